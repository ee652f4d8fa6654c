"""Where a run folder goes, and what it may replace."""

from __future__ import annotations

import os
import time
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from covctl_cli.runs import atomic, layout
from covctl_cli.runs.errors import RunError, cause_of_refusal
from covctl_cli.runs.layout import Files
from covctl_cli.runs.names import file_stem

OUTPUTS = Path("outputs")


@dataclass(frozen=True)
class Destination:
    path: Path
    force: bool = False  # replace a run that is there
    numbered: bool = False  # if the name is taken, add -2, -3, ...

    @classmethod
    def timestamped(cls, name: str, parent: Path = OUTPUTS) -> Destination:
        return cls(parent / f"{file_stem(name)}-{time.strftime('%Y%m%d-%H%M%S')}", numbered=True)

    @classmethod
    def choose(cls, name: str, output: str | os.PathLike[str] | None, force: bool) -> Destination:
        return cls.timestamped(name) if output is None else cls(Path(output), force)

    def check(self) -> None:
        """Raise RunError now if `write` would later. This leaves nothing on the disk."""
        try:
            folder = Path(os.path.realpath(self.path))
            if not self.numbered and os.path.lexists(folder):
                self._check_replaceable(folder)
            atomic.probe(folder.parent if os.path.lexists(folder) else folder)
        except OSError as error:
            raise self._unwritable(error) from error

    def write(self, files: Files) -> Path:
        """Make the folder appear, complete, and return its path."""
        try:
            folder = Path(os.path.realpath(self.path))
            folder.parent.mkdir(parents=True, exist_ok=True)
            atomic.remove_abandoned(folder.parent)
            with atomic.staged(folder.parent, files) as staging:
                if atomic.move_if_free(staging, folder):
                    return self.path
                if self.numbered:
                    others = (self.path.with_name(f"{self.path.name}-{number}") for number in count(2))
                    return next(other for other in others if atomic.move_if_free(staging, other))
                self._check_replaceable(folder)
                atomic.swap(staging, folder)
                return self.path
        except OSError as error:
            raise self._unwritable(error) from error

    def _unwritable(self, error: OSError) -> RunError:
        cause = cause_of_refusal(error, self.path)
        return RunError(f"cannot write the run folder {self.path}: {cause}. Name another place with -o.")

    def _check_replaceable(self, folder: Path) -> None:
        if not folder.is_dir():
            raise RunError(f"{self.path} already exists, and is not a folder. Name a new folder with -o.")
        inside = f"Name a new folder with -o, such as {self.path / 'run'}."
        if any(folder.iterdir()):
            if not layout.is_run_folder(folder):
                raise RunError(
                    f"{self.path} already exists and is not a covctl run, so even --force keeps it. {inside}"
                )
            if not self.force:
                raise RunError(f"{self.path} already exists. Add --force to replace that run, or name another folder.")
            if nested := next(folder.glob(f"*/**/{layout.SUMMARY}"), None):
                raise RunError(f"{self.path} has another run inside it, {nested.parent}. Move that one out first.")
        if Path.cwd().is_relative_to(folder):
            raise RunError(f"{self.path} cannot be replaced while it is, or holds, the working directory. {inside}")
        if os.path.ismount(folder):
            raise RunError(f"{self.path} is a mount point, which cannot be replaced. {inside}")
        if not os.access(folder, os.W_OK):
            raise RunError(f"{self.path} is read-only. Name another place with -o.")
