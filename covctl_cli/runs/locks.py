"""Renaming and deleting on Windows, which refuses both while another program has the file open.

A virus scanner or an indexer opens every new file for a moment, so a refusal is worth waiting out. Shared drives do the
same to other systems.
"""

from __future__ import annotations

import errno
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.6, 1.0)  # seconds between attempts

T = TypeVar("T")


def is_lock(error: BaseException | None) -> bool:
    """Whether another program's hold on a file may be the cause. Windows reports it like a lack of rights."""
    return isinstance(error, PermissionError) or (isinstance(error, OSError) and error.errno == errno.EBUSY)


def patiently(action: Callable[..., T], *paths: Path) -> T:
    for pause in PAUSES:
        try:
            return action(*paths)
        except OSError as error:
            if not is_lock(error):
                raise
        time.sleep(pause)
    return action(*paths)


def discard(path: Path) -> None:
    """Delete a file or a folder if it is there and can be. Leaving it is no reason to fail."""
    with suppress(OSError):
        patiently(shutil.rmtree if path.is_dir() else Path.unlink, path)
