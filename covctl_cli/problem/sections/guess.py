"""Reads `guess`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from covctl_cli.problem.bounds import MAX_GUESS_WORK
from covctl_cli.problem.definition import Array
from covctl_cli.problem.formulas.evaluation import evaluate
from covctl_cli.problem.formulas.measures import Variable
from covctl_cli.problem.sections.components import read_values
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.time_grid import Grid

_TIME_ALONE: tuple[Variable, ...] = ("time",)
_STEPS_PER_CALL = 1000  # a call into numpy costs as much as some hundreds of values do


class Guess(NamedTuple):
    controls: Array | None = None
    states: Array | None = None


def read_guess(field: Field, declared: Declarations, grid: Grid | None, document: dict[str, Any]) -> Guess:
    states, controls, scope = declared
    if not (field.given and states.names and controls.names and field.items()):
        return Guess()
    values = read_values(field, controls, "control", scope, _TIME_ALONE, optional=True, also=states)
    if not (values and values.readings and grid):
        return Guess()
    readings, entries = values.readings, values.fields
    size = sum(reading.measure.size for reading in readings.values())
    most = MAX_GUESS_WORK // max(grid.steps, _STEPS_PER_CALL)
    if size > most:
        field.fail(f"the guess has {size:,} terms, above the limit of {most:,} on this grid", "use a simpler guess")
        return Guess()

    def tabulated(names: Sequence[str], times: Array, left_out: float) -> Array | None:
        if readings.keys().isdisjoint(names):
            return None
        table = np.full((len(times), len(names)), left_out)
        for name, column in zip(names, table.T, strict=True):
            if name in readings:
                column[:] = evaluate(readings[name].expression, {**scope.constants, "t": times}, scope.definitions)
                if not np.isfinite(column).all():
                    cause = f"the guess is not a finite real number at t = {times[~np.isfinite(column)][0]:g}"
                    entries[name].fail(cause, "use a formula that is defined from t = 0 to the horizon")
        return table

    document["guess"] = values.written
    times = grid.times
    return Guess(controls=tabulated(controls.names, times[:-1], 0.0), states=tabulated(states.names, times, np.nan))
