"""The disk cache of compiled code. A damaged entry counts as missing.

What is in it gets run, so a folder or a file that another user could have written is not used.
"""

import contextlib
import functools
import hashlib
import os
import stat
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import llvmlite
import platformdirs

from covctl_cli.native import TOOLCHAIN, processor, switches

KEY_FORMAT = 2  # under the first, an entry could hold other code than its key says
DIGEST_SIZE = hashlib.sha256().digest_size
LONGEST_WAIT = 600.0  # seconds for another process to finish compiling, before doing it ourselves

_said: set[str] = set()


@functools.cache
def _toolchain() -> bytes:
    """All that shapes machine code besides its source."""
    versions = KEY_FORMAT, TOOLCHAIN.digest, llvmlite.__version__, sys.version_info[:2]
    return repr((versions, processor.target(), switches.CHECK_BOUNDS)).encode()


def key_for(label: str, description: str) -> str:
    TOOLCHAIN.check_imported()
    return f"{label}-{hashlib.sha256(_toolchain() + description.encode()).hexdigest()[:32]}"


def _warn_once(message: str) -> None:
    if message not in _said:
        _said.add(message)
        warnings.warn(message, stacklevel=2)


def _is_own_group(group: int) -> bool:
    """Many systems give each user a group of their own, and let it write all their files."""
    import grp
    import pwd

    try:
        user, found = pwd.getpwuid(os.getuid()), grp.getgrgid(group)
    except KeyError:
        return False
    return group == user.pw_gid and found.gr_name == user.pw_name and set(found.gr_mem) <= {user.pw_name}


def _others_can_write(status: os.stat_result) -> bool:
    if os.name == "nt":  # its permissions are not in the mode
        return False
    if status.st_uid not in (os.getuid(), 0) or status.st_mode & stat.S_IWOTH:
        return True
    return bool(status.st_mode & stat.S_IWGRP) and not _is_own_group(status.st_gid)


def _folders() -> Iterator[Path]:
    """The chosen one, and then a spare for a home that is read-only or full. Either may not exist yet."""
    chosen = Path(os.environ.get("COVCTL_CACHE_DIR") or platformdirs.user_cache_dir("covctl", appauthor=False))
    if _is_shared(chosen):
        _warn_once(
            f"not using the cache folder {chosen}: other users can write to it, and covctl would run what they put "
            "there. Make it yours alone (chmod 700), or set COVCTL_CACHE_DIR to a folder that is."
        )
    else:
        yield chosen
    with contextlib.suppress(OSError):
        spare = Path(tempfile.gettempdir()) / f"covctl-cache-{os.getuid() if hasattr(os, 'getuid') else 0}"
        if not (spare.is_symlink() or _is_shared(spare)):
            yield spare


def _is_shared(folder: Path) -> bool:
    try:
        return folder.is_dir() and _others_can_write(folder.stat())
    except OSError:
        return False


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    for folder in _folders():
        with contextlib.suppress(OSError), (folder / key).open("rb") as file:
            stored = b"" if _others_can_write(os.fstat(file.fileno())) else file.read()
            if stored[:DIGEST_SIZE] == _checksum(key, stored[DIGEST_SIZE:]):
                return stored[DIGEST_SIZE:]
    return None


def _write_in(folder: Path, key: str, content: bytes) -> None:
    partial = folder / f".{key}.{os.urandom(8).hex()}"  # not tempfile's, which on Windows spins where it may not write
    try:
        folder.mkdir(mode=0o755, parents=True, exist_ok=True)
        partial.touch(mode=0o644, exist_ok=False)
        partial.write_bytes(_checksum(key, content) + content)
        partial.replace(folder / key)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


def write(key: str, content: bytes) -> None:
    refusal, outcome = "", "so every run will compile it again"
    for folder in _folders():
        try:
            _write_in(folder, key, content)
        except OSError as error:
            refusal = refusal or f"cannot keep compiled code in {folder} ({error.strerror or error})"
        else:
            outcome = f"so it goes to {folder}"
            break
    if refusal:
        _warn_once(f"{refusal}, {outcome}. COVCTL_CACHE_DIR chooses another folder.")


@contextlib.contextmanager
def only_builder(name: str) -> Iterator[None]:
    """Keep other processes from building the same thing meanwhile. Entries are safe without it; it saves work."""
    import filelock

    with contextlib.ExitStack() as held:
        for folder in _folders():
            with contextlib.suppress(OSError, NotImplementedError):  # a timeout, or a file system with no locks
                folder.mkdir(mode=0o755, parents=True, exist_ok=True)
                if os.access(folder, os.W_OK):
                    held.enter_context(filelock.FileLock(folder / f".{name}.lock", timeout=LONGEST_WAIT))
                    break
        yield
