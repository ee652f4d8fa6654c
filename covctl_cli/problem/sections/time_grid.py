"""Reads `time`."""

from __future__ import annotations

import math
import sys
from typing import Any, NamedTuple, cast

from covctl_cli.problem.bounds import MAX_GRID_ENTRIES, MAX_STEPS
from covctl_cli.problem.definition import Scheme
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field

_ROUNDING = 1e-9  # relative


class Grid(NamedTuple):
    scheme: Scheme
    horizon: float
    steps: int

    @property
    def dt(self) -> float:
        return self.horizon / self.steps


def read_grid(field: Field, declared: Declarations, document: dict[str, Any]) -> Grid | None:
    section = field.section("time") if field.require("{horizon: 5, steps: 100}") else None
    if section is None:
        return None
    known_faults = len(field.faults)
    written = document["time"] = {}
    values: dict[str, float] = {}
    for key in ("horizon", "dt"):
        if section[key].given and (constant := declared.scope.number(section[key])):
            values[key], written[key] = constant
            if constant.value <= 0:
                section[key].fail(f"{constant.value:g} is not positive", "give a time above zero")
    if section["steps"].given and (whole := declared.scope.whole_number(section["steps"], 1, MAX_STEPS)):
        values["steps"], written["steps"] = whole
    given = [key for key in ("horizon", "dt", "steps") if section[key].given]
    are_values_sound = len(field.faults) == known_faults and len(values) == len(given)
    scheme = written["scheme"] = cast(Scheme, section["scheme"].choice())
    is_scheme_sound = len(field.faults) == known_faults
    if not are_values_sound or (given == ["steps"] and not is_scheme_sound):
        return None
    if scheme == "discrete" and given == ["steps"]:
        values["dt"] = 1.0
    if len(values) < 2:
        cause = f"only '{given[0]}' is given" if given else "the time grid is missing"
        field.fail(cause, "give two of horizon, dt and steps; with 'scheme: discrete', steps alone is enough")
        return None

    horizon = values["horizon"] if "horizon" in values else values["steps"] * values["dt"]
    steps = _steps(section["dt"], horizon, values)
    if steps is None:
        return None
    if not math.isfinite(horizon) or horizon / steps < sys.float_info.min:
        field.fail("the horizon or the step is outside the range of a float", "state the time in other units")
        return None
    width = len(declared.states) + len(declared.controls)
    if steps * width**2 > MAX_GRID_ENTRIES:
        cause = f"steps * (states + controls)^2 is {steps * width**2:,}, above the limit of {MAX_GRID_ENTRIES:,}"
        field.fail(cause, f"use at most {MAX_GRID_ENTRIES // width**2:,} steps for a problem of this size")
        return None
    return Grid(scheme, horizon, steps)


def _steps(dt_field: Field, horizon: float, values: dict[str, float]) -> int | None:
    if "horizon" not in values or "dt" not in values:
        return int(values["steps"])
    dt = values["dt"]
    ratio = horizon / dt
    if ratio > MAX_STEPS + 0.5:
        cause = f"dt = {dt:g} gives {ratio:.6g} steps, above the limit of {MAX_STEPS:,}"
        dt_field.fail(cause, f"use a dt of at least {horizon / MAX_STEPS:g}")
        return None
    steps = max(1, round(ratio))
    if abs(ratio - steps) > _ROUNDING * steps:
        cause = f"dt = {dt:.12g} does not divide the horizon {horizon:.12g}: it gives {ratio:.12g} steps"
        dt_field.fail(cause, f"write 'steps: {steps}' in its place (dt = {horizon / steps:.6g}), or change the horizon")
        return None
    if values.get("steps", steps) != steps:
        cause = f"horizon / dt is {steps:,} steps, but 'steps' is {values['steps']:,}"
        dt_field.fail(cause, "give only two of horizon, dt and steps")
        return None
    return steps
