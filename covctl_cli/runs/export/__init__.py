"""A policy as a file that needs no covctl."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from covctl_cli.runs.atomic import write_file
from covctl_cli.runs.errors import RunError, cause_of
from covctl_cli.runs.export.c_header import c_header
from covctl_cli.runs.export.mat_file import mat_file
from covctl_cli.runs.export.python_module import python_module
from covctl_cli.runs.export.stamp import STAMP
from covctl_cli.runs.names import identifier
from covctl_cli.runs.reuse import finite_policy
from covctl_cli.runs.run import Run


@dataclass(frozen=True)
class Format:
    suffix: str
    render: Callable[[Run], bytes]


FORMATS = {"c": Format(".h", c_header), "python": Format(".py", python_module), "mat": Format(".mat", mat_file)}


def export_policy(run: Run, file: Path | None, to: str | None, *, force: bool) -> Path:
    """Either of `file` and `to` implies the other."""
    if to is None and file is not None:
        to = next((name for name, kind in FORMATS.items() if kind.suffix == file.suffix.lower()), None)
    if to not in FORMATS:
        raise RunError("say what to export: --to c, python or mat, or a file name that ends in .h, .py or .mat.")
    finite_policy(run)
    file = file or Path(f"{identifier(run.problem.name)}_policy{FORMATS[to].suffix}")
    if not force and _holds_other_work(file):
        raise RunError(f"{file} already exists and is not an earlier export. Add --force to replace it.")
    write_file(file, FORMATS[to].render(run))
    return file


def _holds_other_work(file: Path) -> bool:
    try:
        if not file.is_file():
            return False
        with file.open("rb") as stream:
            opening = stream.read(100)
    except OSError as error:
        raise RunError(f"cannot write {file}: {cause_of(error)}.") from error
    return bool(opening) and STAMP.encode() not in opening
