"""Files and folders that appear whole or not at all: each is written under a hidden name, then renamed."""

from __future__ import annotations

import ctypes
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from covctl_cli.runs.errors import RunError, cause_of_refusal
from covctl_cli.runs.layout import Files
from covctl_cli.runs.locks import discard, patiently

PARTIAL = ".covctl-partial-"
ABANDONED_AFTER = 3600.0  # seconds; writing takes a fraction of one


def _hidden_in(parent: Path, prefix: str = PARTIAL) -> Path:
    return parent / f"{prefix}{os.urandom(6).hex()}"


def _write(file: Path, content: bytes) -> None:
    with file.open("xb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())  # some file systems only report a full disk here


def write_file(file: Path, content: bytes, *, wait: bool = True) -> None:
    """Create or replace one file. Unless told not to, this waits a moment for another program to let go of it."""
    try:
        if file.exists() and not file.is_file():  # /dev/stdout or a named pipe, which must not be replaced
            file.write_bytes(content)
            return
        real = Path(os.path.realpath(file))
        if not real.parent.exists():
            real.parent.mkdir(parents=True, exist_ok=True)
        partial = _hidden_in(real.parent)
        try:
            _write(partial, content)
            patiently(partial.replace, real) if wait else partial.replace(real)
        finally:
            discard(partial)
    except OSError as error:
        raise RunError(f"cannot write {file}: {cause_of_refusal(error, file)}.") from error


@contextmanager
def staged(parent: Path, files: Files) -> Iterator[Path]:
    """A hidden folder in `parent` that holds `files`. Whatever has its name at the end is deleted."""
    staging = _hidden_in(parent)
    staging.mkdir()
    try:
        for name, content in files.items():
            (staging / name).parent.mkdir(parents=True, exist_ok=True)
            _write(staging / name, content)
        yield staging
    finally:
        discard(staging)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Not tempfile's: on Windows, that spins where it may not write, and fails over a file that it cannot delete."""
    folder = _hidden_in(Path(tempfile.gettempdir()))
    folder.mkdir(mode=0o700)
    try:
        yield folder
    finally:
        discard(folder)


def probe(folder: Path) -> None:
    """Raise OSError unless a file could be written in `folder`, which need not exist. This leaves nothing behind."""
    ancestor = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    with staged(ancestor, {(folder.relative_to(ancestor) / "probe").as_posix(): b"probe"}):
        pass


def remove_abandoned(parent: Path) -> None:
    """Delete what killed processes left half written."""
    for partial in parent.glob(f"{PARTIAL}*"):
        with suppress(OSError):
            if time.time() - partial.lstat().st_mtime > ABANDONED_AFTER:
                shutil.rmtree(partial) if partial.is_dir() else partial.unlink()


def move_if_free(staging: Path, folder: Path) -> bool:
    """Rename, unless that would replace anything but an empty folder."""
    if os.name == "nt":  # elsewhere, rename itself replaces an empty folder
        with suppress(OSError):
            patiently(folder.rmdir)
    return patiently(_move_unless_taken, staging, folder)


def _move_unless_taken(staging: Path, folder: Path) -> bool:
    try:
        staging.rename(folder)
    except OSError:
        if os.path.lexists(folder):
            return False
        raise
    return True


def swap(staging: Path, folder: Path) -> None:
    """Give each folder the other's name."""
    if _swap_in_one_step(os.fsencode(staging), os.fsencode(folder)):
        return
    aside = _hidden_in(folder.parent, ".covctl-replaced-")  # never cleaned up: after a crash it is the only copy
    patiently(folder.rename, aside)
    try:
        patiently(staging.rename, folder)
    except OSError:
        patiently(aside.rename, folder)
        raise
    with suppress(OSError):  # the new folder is in place, and that is what counts
        patiently(aside.rename, staging)


def _swap_in_one_step(first: bytes, second: bytes) -> bool:
    here, exchange = -100, 2  # AT_FDCWD; RENAME_EXCHANGE on Linux and RENAME_SWAP on macOS
    with suppress(AttributeError, OSError):
        if sys.platform == "linux":
            return bool(ctypes.CDLL(None).renameat2(here, first, here, second, exchange) == 0)
        if sys.platform == "darwin":
            return bool(ctypes.CDLL(None).renamex_np(first, second, exchange) == 0)
    return False


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    handled = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) is not None]
    handlers = {number: signal.signal(number, lambda number, _: held.append(number)) for number in handled}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if held:
        signal.raise_signal(held[0])
