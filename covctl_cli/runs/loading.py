"""Run folder -> Run."""

from __future__ import annotations

import csv
import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np

from covctl_cli.problem import Problem, load_problem
from covctl_cli.problem.definition import Array
from covctl_cli.runs import layout
from covctl_cli.runs.errors import RunError, cause_of
from covctl_cli.runs.run import Run
from covctl_cli.runs.tables import cell_text
from covctl_cli.solver.solution import (
    Check,
    Estimate,
    LogEntry,
    Multipliers,
    Policy,
    RiskReport,
    Samples,
    Seconds,
    Solution,
    Status,
    Update,
)

Shape = tuple[int | None, ...]  # None is any length
T = TypeVar("T")


def load_run(path: str | os.PathLike[str]) -> Run:
    """Read a run folder. Raises RunError if it is missing, damaged or of a newer format."""
    folder = Path(path)
    _require_run(folder)
    with _reading(folder, layout.SUMMARY) as file:
        summary = json.loads(file.read_bytes())
        version = _typed(summary["format"], int)
        if version < 1:
            raise ValueError(f"there is no format {version}")
    if version > layout.FORMAT:
        raise RunError(
            f"{folder} is a run of format {version}, from a newer covctl; this one reads format {layout.FORMAT}. "
            "Upgrade covctl to open it."
        )
    with _reading(folder, layout.PROBLEM) as file:
        problem = load_problem(file)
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
            message=_typed(summary["message"], str),
            policy=policy,
            predicted_cost=_number(summary["cost"]["predicted"]),
            check=_check(summary, problem),
            samples=samples,
            multipliers=_multipliers(summary["multipliers"], problem),
            history=history,
            counts={name: _typed(count, int) for name, count in summary["iterations"].items()},
            seconds=Seconds(*(_number(summary["seconds"][part.name]) for part in fields(Seconds))),
            log=log,
        )
        return Run(problem, solution, folder, summary["warm_start"], _typed(summary["versions"], dict))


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


def _typed(value: object, kind: type[T]) -> T:
    if type(value) is not kind:
        raise ValueError(f"{value!r:.40} is not of type {kind.__name__}")
    return value


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)


def _array(source: Mapping[str, Any], name: str, shape: Shape) -> Array:
    if name not in source:
        raise KeyError(name)
    array = np.asarray(source[name], dtype=float)
    if array.size == 0 and 0 in shape:  # JSON cannot give the shape of an empty matrix
        return np.empty([length or 0 for length in shape])
    if array.ndim != len(shape) or any(due not in (None, got) for due, got in zip(shape, array.shape, strict=True)):
        wanted = str(shape).replace("None", "any")
        raise ValueError(f"'{name}' has shape {array.shape}, but {layout.PROBLEM} calls for {wanted}")
    return array


def _arrays(file: Path, **shapes: Shape) -> dict[str, Array]:
    with file.open("rb") as stream:
        if stream.read(2) != b"PK":  # numpy would advise unpickling it
            raise ValueError("it is not an .npz archive")
        stream.seek(0)
        with np.load(stream, allow_pickle=False) as archive:
            return {name: _array(archive, name, shape) for name, shape in shapes.items()}


def _policy(file: Path, problem: Problem, *, must_be_finite: bool) -> Policy:
    N, n, m = problem.steps, len(problem.states), len(problem.controls)
    arrays = _arrays(file, t=(N + 1,), x_ref=(N + 1, n), u_ref=(N, m), K=(N, m, n))
    if not np.allclose(arrays["t"], problem.times, rtol=1e-9, atol=0):
        raise ValueError(f"its times are not those of {layout.PROBLEM}")
    policy = Policy(**arrays, lower=problem.lower, upper=problem.upper)
    if must_be_finite and not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds a number that is not finite")
    return policy


def _samples(file: Path, problem: Problem) -> Samples:
    N, n, m = problem.steps, len(problem.states), len(problem.controls)
    arrays = _arrays(
        file,
        mean=(N + 1, n),
        covariance=(N + 1, n, n),
        paths=(None, N + 1, n),
        controls=(None, N, m),
        terminal=(None, n),
        violation=(len(problem.constraints), N + 1),
        saturation=(N, m),
    )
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


def _check(summary: Mapping[str, Any], problem: Problem) -> Check:
    r, check, sampling = len(problem.target.states), summary["check"], summary["sampling_errors"]
    bounds = summary.get("bounds", {})  # an early run has none, and is not certified

    def error(name: str) -> Estimate:
        value, bound = _number(summary["errors"][name]), _number(bounds.get(name))
        return Estimate(value=value, sampling_error=_number(sampling[name]), bound=bound)

    return Check(
        holds=_typed(check["holds"], bool),
        certified=_typed(check.get("certified", False), bool),
        tolerance=_number(check["tolerance"]),
        samples=_typed(check["samples"], int),
        seed=_typed(check["seed"], int),
        diverged=_typed(check["diverged"], int),
        mean=_array(summary["reached"], "mean", (r,)),
        covariance=_array(summary["reached"], "covariance", (r, r)),
        mean_error=error("mean"),
        covariance_error=error("covariance"),
        cost=Estimate(value=_number(summary["cost"]["sampled"]), sampling_error=_number(sampling["cost"])),
        risks=tuple(map(_risk_report, summary["constraints"])),
        saturation=np.array([_number(summary["saturation"][control]) for control in problem.controls]),
    )


def _risk_report(entry: Mapping[str, Any]) -> RiskReport:
    return RiskReport(
        constraint=_typed(entry["keep"], str),
        risk=_number(entry["risk"]),
        worst=Estimate(
            value=_number(entry["worst_rate"]),
            sampling_error=_number(entry["sampling_error"]),
            bound=_number(entry.get("bound")),
        ),
        time=_number(entry["time"]),
        holds=_typed(entry["holds"], bool),
        confirmed=_typed(entry["confirmed"], bool),
        note=_typed(entry["note"], str),
        tilted_paths=_typed(entry.get("tilted_paths", 0), int),
    )


def _multipliers(entry: Mapping[str, Any], problem: Problem) -> Multipliers:
    r = len(problem.target.states)
    return Multipliers(
        mean=_array(entry, "mean", (r,)),
        covariance=_array(entry, "covariance", (r, r)),
        constraints=_array(entry, "constraints", (len(problem.constraints), problem.steps + 1)),
        spread_price=_number(entry["spread_price"]),
    )
