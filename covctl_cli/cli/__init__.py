"""The `covctl` command. Nothing imported here may load numpy or Rich: help and completion must be instant."""

import gc
import io
import math
import os
import signal
import sys
import time

GRACE = 3.0  # seconds after an interrupt in which to save, before another one counts


def main() -> None:
    # The solver's matrices are small, and BLAS threads take long to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and little garbage, so collecting at the usual pace is wasted.
    gc.set_threshold(200_000)
    from covctl_cli.cli.app import app

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Greek name on a terminal that has no Greek
    _handle_interrupts()
    try:
        app(prog_name="covctl")
    finally:
        gc.freeze()  # spares the collections at exit


def _handle_interrupts() -> None:
    """A batch system's SIGTERM saves work as Ctrl-C does. People press twice, and `timeout` signals twice."""
    last = -math.inf

    def interrupt(*_: object) -> None:
        nonlocal last
        if time.monotonic() - last > GRACE:
            last = time.monotonic()
            raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, interrupt)
