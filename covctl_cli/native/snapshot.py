"""Source files as they were before this process imported any of them.

The translator and the model's generator are imported only when something must be compiled, so a key can hash only
their files. A snapshot holds that text, and makes sure that the modules which then do the work were made from it.
"""

import hashlib
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from covctl_cli.native.errors import changed_on_disk
from covctl_cli.native.texts import without_positions

ROOT = Path(__file__).parents[2]


class _File(NamedTuple):
    path: Path
    written: int  # shows a change that was undone, perhaps after an import
    content: bytes


def _read(path: Path) -> _File:
    try:
        return _File(path, path.stat().st_mtime_ns, path.read_bytes())
    except FileNotFoundError:
        return _File(path, 0, b"")


def _has_stale_bytecode(spec: Any, file: _File) -> bool:
    """Python trusts old bytecode if an edit kept the file's size and fell within the same second."""
    try:
        if not spec.cached or Path(spec.cached).stat().st_mtime_ns > file.written:
            return False
    except OSError:
        return False
    fresh = compile(file.content, file.path, "exec", dont_inherit=True)
    return without_positions(spec.loader.get_code(spec.name)) != without_positions(fresh)


class Snapshot:
    def __init__(self, paths: Iterable[Path]) -> None:
        self.files = {
            ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): _read(path)
            for path in sorted(paths)
        }
        contents = (hashlib.sha256(file.content).digest() for file in self.files.values())
        self.digest = hashlib.sha256(b"".join(contents)).hexdigest()
        self._imported: dict[str, Any] = {}  # the spec of each module that passed; a reload replaces it

    def check_imported(self) -> None:
        """Quick. A module that has passed once stays sound, whatever then happens to its file."""
        for name, file in self.files.items():
            spec = getattr(sys.modules.get(name), "__spec__", None)
            if spec is not None and self._imported.get(name) is not spec:
                if _read(file.path) != file:
                    raise changed_on_disk(file.path)
                self._imported[name] = spec

    def import_all(self) -> None:
        """What must come before compiling."""
        for name, file in self.files.items():
            if name not in sys.modules and _read(file.path) != file:
                raise changed_on_disk(file.path)
        for name in self.files:
            __import__(name)
        self.check_imported()
        for name, file in self.files.items():
            if _read(file.path) == file and _has_stale_bytecode(self._imported[name], file):
                raise changed_on_disk(file.path)
