"""Run folder -> Run."""

from __future__ import annotations

import csv
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, get_args

import numpy as np

from covctl_cli.problem import Problem, load_problem
from covctl_cli.problem.definition import Array
from covctl_cli.runs import layout
from covctl_cli.runs.entries import Shape, as_array, as_number, as_type, read_check, read_free, read_multipliers
from covctl_cli.runs.errors import RunError, cause_of
from covctl_cli.runs.formats import NEWEST_FORMAT, format_of
from covctl_cli.runs.run import Run, as_chosen
from covctl_cli.runs.tables import cell_text
from covctl_cli.solver.solution import Filter, LogEntry, Policy, Samples, Seconds, Solution, Status, Update


def load_run(path: str | os.PathLike[str]) -> Run:
    """Read a run folder. Raises RunError if it is missing, damaged or of a newer format."""
    folder = Path(path)
    _require_run(folder)
    with _reading(folder, layout.SUMMARY) as file:
        summary = json.loads(file.read_bytes())
        version = as_type(summary["format"], int)
        if version < 1:
            raise ValueError(f"there is no format {version}")
    if version > NEWEST_FORMAT:
        raise RunError(
            f"{folder} is a run of format {version}, from a newer covctl; this one reads up to format "
            f"{NEWEST_FORMAT}. Upgrade covctl to open it."
        )
    with _reading(folder, layout.PROBLEM) as file:
        problem = load_problem(file)
    with _reading(folder, layout.SUMMARY):
        free = read_free(summary, problem)
        problem = as_chosen(problem, free)
    with _reading(folder, layout.POLICY) as file:
        policy = _policy(file, problem, must_be_finite=summary.get("status") == "solved")
    with _reading(folder, layout.SAMPLES) as file:
        samples = _samples(file, problem)
    with _reading(folder, layout.HISTORY) as file:
        history = _history(file)
    log: tuple[LogEntry, ...] = ()
    if (folder / layout.LOG).exists():
        with _reading(folder, layout.LOG) as file:
            log = _log(file)
    with _reading(folder, layout.SUMMARY):
        if summary["status"] not in get_args(Status):
            raise ValueError(f"{summary['status']!r} is not a status")
        solution = Solution(
            status=summary["status"],
            message=as_type(summary["message"], str),
            policy=policy,
            predicted_cost=as_number(summary["cost"]["predicted"]),
            check=read_check(summary, problem),
            samples=samples,
            multipliers=read_multipliers(summary["multipliers"], problem),
            history=history,
            counts={name: as_type(count, int) for name, count in summary["iterations"].items()},
            seconds=Seconds(*(as_number(summary["seconds"][part.name]) for part in fields(Seconds))),
            log=log,
            free=free,
            noiseless_cost=as_number(summary["cost"].get("noiseless")),
            cut_off=as_type(summary.get("cut_off", False), bool),
            warnings=tuple(as_type(each, str) for each in as_type(summary.get("warnings", []), list)),
        )
        return Run(problem, solution, folder, summary["warm_start"], as_type(summary["versions"], dict))


def _require_run(folder: Path) -> None:
    try:
        names = {entry.name for entry in folder.iterdir()}
    except NotADirectoryError:
        raise RunError(f"{folder} is a file, not a run folder. Name the folder that `covctl solve` wrote.") from None
    except OSError as error:
        raise RunError(f"cannot open the run folder {folder}: {cause_of(error)}.") from None
    if not names & layout.RESULT_FILES:
        inside = sorted(name for name in names if os.path.isfile(folder / name / layout.SUMMARY))
        hint = f"Did you mean {folder / inside[-1]}?" if inside else "Name the folder that `covctl solve` wrote."
        raise RunError(f"{folder} is not a run folder: it has no {layout.SUMMARY}. {hint}")


@contextmanager
def _reading(folder: Path, name: str) -> Iterator[Path]:
    """Blame any failure on this file: zip, JSON and CSV readers each have many ways to fail."""
    file = folder / name
    try:
        if not file.is_file():
            raise ValueError("the file is missing")
        yield file
    except PermissionError as error:
        raise RunError(f"cannot read {file}: {cause_of(error)}.") from error
    except Exception as error:
        if isinstance(error, KeyError):
            cause = f"the entry {error} is missing"
        else:
            cause = str(error) if isinstance(error, ValueError) else cause_of(error)
        advice = "" if name == layout.PROBLEM else f", or solve {folder / layout.PROBLEM} again"
        raise RunError(f"the run {folder} is damaged. {name}: {cause}\nRestore the file{advice}.") from error


def _arrays(file: Path, shapes: Mapping[str, Shape], optional: Mapping[str, Shape]) -> dict[str, Array]:
    with file.open("rb") as stream:
        if stream.read(2) != b"PK":  # numpy would advise unpickling it
            raise ValueError("it is not an .npz archive")
        stream.seek(0)
        with np.load(stream, allow_pickle=False) as archive:
            shapes = {**shapes, **{name: shape for name, shape in optional.items() if name in archive}}
            return {name: as_array(archive, name, shape) for name, shape in shapes.items()}


def _policy(file: Path, problem: Problem, *, must_be_finite: bool) -> Policy:
    N, n, m, s = problem.steps, len(problem.states), len(problem.controls), len(problem.sensors)
    shapes: dict[str, Shape] = {"t": (N + 1,), "x_ref": (N + 1, n), "u_ref": (N, m), "K": (N, m, n)}
    if problem.sensors:
        shapes |= {"L": (N, n, s), "P": (N + 1, n, n), "substeps": (N,)}
    arrays = _arrays(file, shapes, {})
    if not np.allclose(arrays["t"], problem.times, rtol=1e-9, atol=0):
        raise ValueError(f"its times are not those of {layout.PROBLEM}")
    if must_be_finite and not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds a number that is not finite")
    estimator = _filter(arrays.pop("L"), arrays.pop("P"), arrays.pop("substeps")) if problem.sensors else None
    return Policy(**arrays, lower=problem.lower, upper=problem.upper, norm_limits=problem.norm_limits, filter=estimator)


def _filter(L: Array, P: Array, substeps: Array) -> Filter:
    if not ((substeps >= 1) & (substeps < 2**31) & (substeps == substeps.round())).all():
        raise ValueError("'substeps' holds a number that is not a count")
    return Filter(L, P, substeps.astype(np.int64))


def _samples(file: Path, problem: Problem) -> Samples:
    N, n, m = problem.steps, len(problem.states), len(problem.controls)
    outputs = [i for target in problem.targets for i in target.states]
    shapes: dict[str, Shape] = {
        "mean": (N + 1, n),
        "covariance": (N + 1, n, n),
        "paths": (None, N + 1, n),
        "controls": (None, N, m),
        "terminal": (None, n),
        "violation": (len(problem.constraints), N + 1),
        "saturation": (N, m),
    }
    optional: dict[str, Shape] = {
        "costs": (None,),
        "outputs": (None, len(outputs)),
        "error_mean": (N + 1, n),
        "error_covariance": (N + 1, n, n),
        "errors": (None, N + 1, n),
    }
    arrays = _arrays(file, shapes, optional)
    if "outputs" not in arrays and format_of(problem) == 1:
        arrays["outputs"] = arrays["terminal"][:, outputs]
    return Samples(**arrays)


def _history(file: Path) -> tuple[Update, ...]:
    figures = ("cost", "mean_error", "covariance_error", "lambda_norm", "gamma_norm")
    with file.open(encoding="utf-8-sig", newline="") as stream:
        table = csv.DictReader(stream)
        if "stage" not in (table.fieldnames or ()):
            raise KeyError("stage")
        rows: list[Any] = list(table)
    return tuple(
        Update(stage=row["stage"], samples=int(row["samples"]), **{name: float(row[name]) for name in figures})
        for row in rows
    )


def _log(file: Path) -> tuple[LogEntry, ...]:
    columns = [column.name for column in fields(LogEntry)]
    entries = []
    with file.open(encoding="utf-8-sig", newline="") as stream:
        table = csv.DictReader(stream)
        if missing := [column for column in columns if column not in (table.fieldnames or ())]:
            raise ValueError(f"the column '{missing[0]}' is missing")
        for row in table:
            if None in row.values():
                raise ValueError(f"line {table.line_num} has too few cells")
            cells: dict[str, Any] = {column: cell_text(row[column]) for column in columns}
            entries.append(LogEntry(**cells))
    return tuple(entries)
