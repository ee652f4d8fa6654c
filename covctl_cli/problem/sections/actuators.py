"""Reads `limits` and `guess`."""

from __future__ import annotations

from typing import Any

import numpy as np

from covctl_cli.problem.bounds import MAX_GUESS_WORK
from covctl_cli.problem.definition import Array
from covctl_cli.problem.formulas.evaluation import evaluate
from covctl_cli.problem.formulas.measures import Variable
from covctl_cli.problem.sections.constraints import read_interval
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.time_grid import Grid

_TIME_ALONE: tuple[Variable, ...] = ("time",)
_STEPS_PER_CALL = 1000  # a call into numpy costs as much as some hundreds of values do


def read_limits(field: Field, declared: Declarations, document: dict[str, Any]) -> tuple[Array, Array]:
    _, controls, scope = declared
    lower, upper = np.full(len(controls), -np.inf), np.full(len(controls), np.inf)
    if not field.given or not controls or not field.items():
        return lower, upper
    entries = field.rows_by_name(controls, "control", scope.kinds)
    for control, entry in (entries or {}).items():
        if entry.given and (ends := read_interval(entry, scope, "[lowest, highest]")):
            low, high = ends
            if low.value >= high.value:
                cause = f"the lower limit {low.value:g} is not below the upper limit {high.value:g}"
                entry.fail(cause, "write [lowest, highest]")
            index = controls.index(control)
            lower[index], upper[index] = low.value, high.value
            document.setdefault("limits", {})[control] = [low.written, high.written]
    return lower, upper


def read_guess(field: Field, declared: Declarations, grid: Grid | None, document: dict[str, Any]) -> Array | None:
    _, controls, scope = declared
    entries = field.by_name(controls, "control", scope.kinds) if field.given and controls and field.items() else None
    readings = {
        control: (entry, reading)
        for control, entry in (entries or {}).items()
        if (entry.given or entry.name in scope.kinds) and (reading := scope.formula(entry, allowed=_TIME_ALONE))
    }
    if not readings or grid is None:
        return None
    size = sum(reading.measure.size for _, reading in readings.values())
    most = MAX_GUESS_WORK // max(grid.steps, _STEPS_PER_CALL)
    if size > most:
        field.fail(f"the guess has {size:,} terms, above the limit of {most:,} on this grid", "use a simpler guess")
        return None
    times = np.linspace(0.0, grid.horizon, grid.steps + 1)[:-1]
    guess = np.zeros((grid.steps, len(controls)))
    for control, (entry, reading) in readings.items():
        column = guess[:, controls.index(control)]
        column[:] = evaluate(reading.expression, {**scope.parameters, "t": times}, scope.definitions)
        if not np.isfinite(column).all():
            cause = f"the guess is not a finite real number at t = {times[~np.isfinite(column)][0]:g}"
            entry.fail(cause, "use a formula that is defined from t = 0 to the horizon")
    document["guess"] = {control: reading.written for control, (_, reading) in readings.items()}
    return guess
