"""The disk cache of compiled code. A damaged entry counts as missing, and a cache that cannot be written is skipped."""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import llvmlite
import platformdirs

from covctl_cli.native import loader

DIGEST_SIZE = hashlib.sha256().digest_size
LONGEST_WAIT = 600.0  # seconds for another process to finish compiling, before doing it ourselves


@functools.cache
def _toolchain() -> bytes:
    """All that shapes machine code besides its source."""
    settings = loader.host(), loader.CHECK_BOUNDS, llvmlite.__version__, sys.version_info[:2]
    digest = hashlib.sha256(repr(settings).encode())
    for file in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(file.read_bytes())
    return digest.digest()


def key_for(label: str, description: str) -> str:
    return f"{label}-{hashlib.sha256(_toolchain() + description.encode()).hexdigest()[:32]}"


def _folders() -> Iterator[Path]:
    yield Path(os.environ.get("COVCTL_CACHE_DIR") or platformdirs.user_cache_dir("covctl", appauthor=False))
    # For a read-only home. What is in it gets run, so it must be ours alone.
    with contextlib.suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else 0
        spare = Path(tempfile.gettempdir()) / f"covctl-cache-{user}"
        spare.mkdir(mode=0o700, exist_ok=True)
        status = spare.lstat()
        if os.name == "nt" or (status.st_uid == user and not status.st_mode & 0o077):
            yield spare


def _writable_folder() -> Path | None:
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    for folder in _folders():
        with contextlib.suppress(OSError):
            stored = (folder / key).read_bytes()
            if stored[:DIGEST_SIZE] == _checksum(key, stored[DIGEST_SIZE:]):
                return stored[DIGEST_SIZE:]
        if os.access(folder, os.W_OK) and folder.is_dir():
            break
    return None


def write(key: str, content: bytes) -> None:
    folder = _writable_folder()
    if folder is None:
        return
    partial = folder / f".{key}.{os.urandom(8).hex()}"
    try:
        partial.write_bytes(_checksum(key, content) + content)
        partial.replace(folder / key)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def only_builder(name: str) -> Iterator[None]:
    """Keep other processes from building the same thing meanwhile. Entries are safe without it; it saves work."""
    import filelock

    folder = _writable_folder()
    with contextlib.ExitStack() as held:
        if folder is not None:
            with contextlib.suppress(OSError, NotImplementedError):  # a timeout, or a file system with no locks
                held.enter_context(filelock.FileLock(folder / f".{name}.lock", timeout=LONGEST_WAIT))
        yield
