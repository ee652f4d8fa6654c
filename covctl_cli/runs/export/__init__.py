"""A policy as a file that needs no covctl."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from covctl_cli.runs.atomic import write_file
from covctl_cli.runs.errors import RunError, cause_of
from covctl_cli.runs.export.c_header import c_header
from covctl_cli.runs.export.contents import STAMP, Naming
from covctl_cli.runs.export.mat_file import mat_file
from covctl_cli.runs.export.matlab_class import LONGEST_NAME, matlab_class
from covctl_cli.runs.export.prefix import check_prefix, renaming
from covctl_cli.runs.export.python_module import python_module
from covctl_cli.runs.names import identifier
from covctl_cli.runs.reuse import finite_policy, label
from covctl_cli.runs.run import Run


@dataclass(frozen=True)
class Format:
    suffix: str
    render: Callable[[Run, Naming], bytes]
    ending: str = "_policy"  # of the default name
    longest_name: int = 250


FORMATS = {
    "c": Format(".h", c_header),
    "python": Format(".py", python_module),
    "mat": Format(".mat", mat_file),
    "matlab": Format(".m", matlab_class, "_controller", LONGEST_NAME),
}


def export_policy(
    run: Run, file: Path | None, to: str | None, *, force: bool, precision: str = "double", prefix: str | None = None
) -> Path:
    """Either of `file` and `to` implies the other."""
    if to is None and file is not None:
        to = next((name for name, kind in FORMATS.items() if kind.suffix == file.suffix.lower()), None)
    if to not in FORMATS:
        raise RunError(
            "say what to export: --to c, python, matlab or mat, or a file name that ends in .h, .py, .m or .mat."
        )
    if precision not in ("single", "double"):
        raise RunError(f"the precision is single or double, not {precision!r}.")
    if precision == "single" and to != "c":
        raise RunError("only a C header can be in single precision. Add --to c, or leave out --precision.")
    if prefix is not None:
        check_prefix(prefix, to)
    _require_finite(run)
    kind = Format(".h", partial(c_header, single=True)) if precision == "single" else FORMATS[to]
    stem = (prefix or identifier(run.problem.name)[: kind.longest_name - len(kind.ending)]) + kind.ending
    warning = None if prefix else renaming(run.problem.name, to, names_the_file=file is None)
    file = file or Path(stem + kind.suffix)
    if not force and _holds_other_work(file):
        raise RunError(f"{file} already exists and is not an earlier export. Add --force to replace it.")
    write_file(file, kind.render(run, Naming(prefix, file.stem if file.suffix.lower() == kind.suffix else stem)))
    if warning:
        warnings.warn(warning, stacklevel=3)
    return file


def _require_finite(run: Run) -> None:
    gains = finite_policy(run).L
    if gains is not None and not np.isfinite(gains).all():
        raise RunError(f"{label(run)} ended as '{run.status}', and its filter holds numbers that are not finite.")


def _holds_other_work(file: Path) -> bool:
    try:
        if not file.is_file():
            return False
        with file.open("rb") as stream:
            opening = stream.read(100)
    except OSError as error:
        raise RunError(f"cannot write {file}: {cause_of(error)}.") from error
    return bool(opening) and STAMP.encode() not in opening
