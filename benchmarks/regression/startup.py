"""The first thing that a worker's process runs. Importing covctl or numpy here would come before its choices."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Mapping
from pathlib import Path


def prepare_process(checkout: Path | None, environment: Mapping[str, str]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command takes Ctrl-C, and ends its workers
    os.environ.update(environment)
    if checkout:
        sys.path.insert(0, str(checkout))  # `benchmarks` is already imported, and so stays this checkout's
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A command that is killed must not leave a solver running."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
