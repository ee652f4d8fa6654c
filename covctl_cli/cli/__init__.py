"""The `covctl` command. Nothing imported here may load numpy or Rich: help and completion must be instant."""

import io
import signal
import sys


def main() -> None:
    from covctl_cli.cli.app import app

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Greek name on a terminal that has no Greek
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's time limit saves work as Ctrl-C does
    app(prog_name="covctl")
