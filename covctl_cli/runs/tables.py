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
    header = ["step", "t", *(f"{name}_ref" for name in states + controls)]
    header += [f"{name}_{moment}" for moment in ("mean", "std") for name in states]
    std = np.sqrt(np.maximum(np.diagonal(samples.covariance, axis1=1, axis2=2), 0.0))
    u_ref = [*policy.u_ref.tolist(), [None] * len(controls)]  # no control acts at the last time
    before, after = np.column_stack([policy.t, policy.x_ref]).tolist(), np.hstack([samples.mean, std]).tolist()
    return csv_bytes(header, ([k, *before[k], *u_ref[k], *after[k]] for k in range(len(policy.t))))


def gains_table(run: Run) -> bytes:
    policy = run.policy
    header = [
        "step",
        "t",
        *(f"K.{control}.{state}" for control in run.problem.controls for state in run.problem.states),
    ]
    return csv_bytes(header, ([k, float(policy.t[k]), *gain.ravel().tolist()] for k, gain in enumerate(policy.K)))


def history_table(run: Run) -> bytes:
    header = ["update", *(column.name for column in fields(Update))]
    return csv_bytes(header, ([i, *astuple(update)] for i, update in enumerate(run.solution.history)))


def log_table(run: Run) -> bytes:
    rows = ([entry.stage, entry.event, entry.name, _shortened(entry.detail)] for entry in run.solution.log)
    return csv_bytes(["stage", "event", "name", "detail"], rows)


def _shortened(detail: str) -> str:
    return detail if len(detail) <= _LONGEST_DETAIL else f"{detail[: _LONGEST_DETAIL - 3]}..."
