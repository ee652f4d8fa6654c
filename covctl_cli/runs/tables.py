"""The CSV files of a run folder."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import astuple, fields
from itertools import chain

import numpy as np

from covctl_cli.problem import printable
from covctl_cli.problem.definition import Array
from covctl_cli.runs.findings import deviations
from covctl_cli.runs.run import Run
from covctl_cli.solver.solution import Update

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_FORMULA_AHEAD = r'(?=[ "]*[-+=@])'
_LONGEST_DETAIL = 2000  # characters: a detail may quote a formula of any length, and CSV readers limit a cell's


def _as_text(text: str) -> str:
    """One line that a spreadsheet shows and does not evaluate."""
    line = printable(" ".join(text.split()))
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after each one.
    return line if _NUMBER.fullmatch(line) else re.sub(f"(^|;){_FORMULA_AHEAD}", r"\1'", line)


def cell_text(cell: str) -> str:
    """A written cell without the apostrophes that keep a spreadsheet from evaluating it."""
    return re.sub(f"(^|;)'{_FORMULA_AHEAD}", r"\1", cell)


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [_as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in chain([header], rows)
    )
    return text.getvalue().encode()


def trajectory_table(run: Run) -> bytes:
    states, controls = run.problem.states, run.problem.controls
    policy, samples = run.policy, run.solution.samples
    moments = {"mean": samples.mean, "std": deviations(samples.covariance)}
    if policy.filter and samples.error_mean is not None and samples.error_covariance is not None:
        moments["error_mean"], moments["error_std"] = samples.error_mean, deviations(samples.error_covariance)
        moments["believed_std"] = deviations(policy.filter.P)
    header = ["step", "t", *(f"{name}_ref" for name in states + controls)]
    # After a dot, since x_error_std might be the spread of a state named x_error.
    header += [f"{name}{'.' if '_' in moment else '_'}{moment}" for moment in moments for name in states]
    u_ref = [*policy.u_ref.tolist(), [None] * len(controls)]  # no control acts at the last time
    before, after = np.column_stack([policy.t, policy.x_ref]).tolist(), np.hstack([*moments.values()]).tolist()
    return csv_bytes(header, ([k, *before[k], *u_ref[k], *after[k]] for k in range(len(policy.t))))


def gains_table(run: Run) -> bytes:
    return _matrix_table(run, "K", run.policy.K, run.problem.controls, run.problem.states)


def filter_gains_table(run: Run) -> bytes:
    assert run.policy.L is not None
    return _matrix_table(run, "L", run.policy.L, run.problem.states, [sensor.name for sensor in run.problem.sensors])


def _matrix_table(run: Run, letter: str, matrices: Array, rows: Sequence[str], columns: Sequence[str]) -> bytes:
    header, t = ["step", "t", *(f"{letter}.{row}.{column}" for row in rows for column in columns)], run.policy.t
    return csv_bytes(header, ([k, float(t[k]), *matrix.ravel().tolist()] for k, matrix in enumerate(matrices)))


def history_table(run: Run) -> bytes:
    header = ["update", *(column.name for column in fields(Update))]
    return csv_bytes(header, ([i, *astuple(update)] for i, update in enumerate(run.solution.history)))


def log_table(run: Run) -> bytes:
    rows = ([entry.stage, entry.event, entry.name, _shortened(entry.detail)] for entry in run.solution.log)
    return csv_bytes(["stage", "event", "name", "detail"], rows)


def _shortened(detail: str) -> str:
    return detail if len(detail) <= _LONGEST_DETAIL else f"{detail[: _LONGEST_DETAIL - 3]}..."
