"""Reads `time`."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np

from covctl_cli.problem.bounds import MAX_GRID_ENTRIES, MAX_STEPS
from covctl_cli.problem.definition import Array, Scheme
from covctl_cli.problem.layout import EVEN_GRID_KEYS
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.free_values import TRIALS
from covctl_cli.problem.sections.scope import Scope, Time

_ROUNDING = 1e-9  # relative


class Grid(NamedTuple):
    scheme: Scheme
    times: Array
    is_listed: bool
    trials: Array  # (N + 1, TRIALS) the times at a few other values of the free parameters
    free: str  # one of those that the times depend on, if any

    @property
    def horizon(self) -> float:
        return float(self.times[-1])

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def dt(self) -> float:
        return self.horizon / self.steps

    def step_at(self, time: Time) -> int | None:
        """The index of a time that has to be on the grid, whatever the free parameters come to."""
        field, slack = time.field, _ROUNDING * self.horizon
        step = int(np.argmin(abs(self.times - np.clip(time.value, 0, self.horizon))))
        is_on_grid = abs(float(self.times[step]) - time.value) <= slack
        with np.errstate(all="ignore"):
            strays = (abs(self.trials[step] - time.trials) > _ROUNDING * abs(self.trials[-1])).any()
        if is_on_grid and not strays:
            return step
        free = time.free or (self.free if is_on_grid or (time.value > 0 and not self.is_listed) else "")
        if free:
            fix = "list it in 'time.grid'"
            if self.free and not self.is_listed:
                fix = f"write it as a share of the horizon that falls on a step, such as {self.free}/2, or {fix}"
            field.fail(
                f"t = {time.written} is not a time of the grid at every value of the free parameter '{free}'", fix
            )
        elif not 0 <= time.value <= self.horizon:
            field.fail(f"t = {time.value:.12g} is outside the grid", f"give a time from 0 to {self.horizon:.12g}")
        else:
            after = int(np.searchsorted(self.times, time.value))
            nearest = " or ".join(f"{each:.12g}" for each in self.times[after - 1 : after + 1])
            change = "add it to 'time.grid'" if self.is_listed else "list the times in 'time.grid'"
            field.fail(f"t = {time.value:.12g} is not a time of the grid", f"use {nearest}, or {change}")
        return None

    def steps_inside(self, steps: range, start: float, end: float) -> range:
        """Rounding does not drop a time at the window's edge."""
        if self.is_listed:
            slack = _ROUNDING * self.horizon
            first, stop = np.searchsorted(self.times, [start - slack, end + slack]).tolist()
        else:
            slack = min(max(1e-9 / self.dt, 1e-10), 1e-3)  # in steps
            low, high = (min(max(time / self.dt, -1.0), steps.stop) for time in (start, end))
            first, stop = math.ceil(low - slack), math.floor(high + slack) + 1
        return range(max(steps.start, first), min(steps.stop, stop))


def read_grid(field: Field, declared: Declarations, document: dict[str, Any]) -> Grid | None:
    section = field.section("time") if field.require("{horizon: 5, steps: 100}") else None
    if section is None:
        return None
    written = document["time"] = {}
    read = _listed_grid if section["grid"].given else _even_grid
    grid = read(field, section, declared.scope, written)
    width = len(declared.states.names) + len(declared.scope.uncertain) + len(declared.controls.names)
    if grid and grid.steps * width**2 > MAX_GRID_ENTRIES:
        cause = f"steps * (states + controls)^2 is {grid.steps * width**2:,}, above the limit of {MAX_GRID_ENTRIES:,}"
        field.fail(cause, f"use at most {MAX_GRID_ENTRIES // width**2:,} steps for a problem of this size")
        return None
    return grid


def _listed_grid(field: Field, section: Mapping[str, Field], scope: Scope, written: dict[str, Any]) -> Grid | None:
    listing = section["grid"]
    found = scope.times(listing)
    scheme = written["scheme"] = cast(Scheme, section["scheme"].choice())
    if others := [key for key in EVEN_GRID_KEYS if section[key].given]:
        fix = "keep one of the two: 'grid' lists every time, and its last is the horizon"
        section[others[0]].fail(f"both 'grid' and '{others[0]}' are given", fix)
        return None
    if found is None:
        return None
    times, written["grid"] = found
    if len(times) < 2:
        listing.fail("a grid needs at least two times", "list them from 0 to the horizon, as in [0, 0.5, 2]")
        return None
    if times[0].value != 0 or times[0].trials.any():
        times[0].field.fail(
            f"the grid starts at {times[0].written}, not at 0", "put 0 first, and count time from there"
        )
        return None
    values = np.array([0.0, *(time.value for time in times[1:])])
    least_step = max(2 * _ROUNDING * abs(values).max(), sys.float_info.min)
    for before, time in pairwise(times):
        if time.value - before.value < least_step:
            if not listing.fail_on_decimal_comma():
                time.field.fail(*_not_rising(before, time))
            return None
    free = next((time.free for time in reversed(times) if time.free), "")
    return Grid(scheme, values, True, np.array([time.trials for time in times]), free)


def _not_rising(before: Time, time: Time) -> tuple[str, str]:
    first, second = (
        f"{each.written} = {each.value:.12g}" if isinstance(each.written, str) else f"{each.value:.12g}"
        for each in (before, time)
    )
    if time.value > before.value:
        return f"the step from {first} to {second} is too short beside the horizon", "remove one of the two times"
    fix = "list each time once, in rising order"
    if free := time.free or before.free:
        fix += f", and give {free} a guess or bounds at which they rise"
    return f"the grid does not rise: {second} follows {first}", fix


def _even_grid(field: Field, section: Mapping[str, Field], scope: Scope, written: dict[str, Any]) -> Grid | None:
    known_faults = len(field.faults)
    values: dict[str, float] = {}
    lengths: dict[str, Time] = {}
    for key in ("horizon", "dt"):
        if section[key].given and (time := scope.time(section[key])):
            lengths[key], values[key], written[key] = time, time.value, time.written
            if time.value <= 0:
                section[key].fail(f"{time.value:g} is not positive", "give a time above zero")
    if section["steps"].given and (whole := scope.whole_number(section["steps"], 1, MAX_STEPS)):
        values["steps"], written["steps"] = whole
    given = [key for key in EVEN_GRID_KEYS if section[key].given]
    are_values_sound = len(field.faults) == known_faults and len(values) == len(given)
    scheme = written["scheme"] = cast(Scheme, section["scheme"].choice())
    is_scheme_sound = len(field.faults) == known_faults
    if not are_values_sound or (given == ["steps"] and not is_scheme_sound):
        return None
    if scheme == "discrete" and given == ["steps"]:
        values["dt"], lengths["dt"] = 1.0, Time(field, 1.0, 1, np.ones(TRIALS), "")
    if len(values) < 2:
        cause = f"only '{given[0]}' is given" if given else "the time grid is missing"
        fix = "give two of horizon, dt and steps, or a 'grid'; with 'scheme: discrete', steps alone is enough"
        field.fail(cause, fix)
        return None

    free = next((time.free for time in lengths.values() if time.free), "")
    if free and len(lengths) == 2 and not _keep_their_ratio(*lengths.values()):
        cause = f"the number of steps would change with the free parameter '{free}'"
        section["dt"].fail(cause, f"give 'steps' in place of '{'dt' if lengths['horizon'].free else 'horizon'}'")
        return None
    horizon = values["horizon"] if "horizon" in values else values["steps"] * values["dt"]
    steps = _steps(section["dt"], horizon, values)
    if steps is None:
        return None
    if not math.isfinite(horizon) or horizon / steps < sys.float_info.min:
        field.fail("the horizon or the step is outside the range of a float", "state the time in other units")
        return None
    with np.errstate(all="ignore"):
        horizons = lengths["horizon"].trials if "horizon" in lengths else steps * lengths["dt"].trials
        trials = np.outer(np.arange(steps + 1) / steps, horizons)
        return Grid(scheme, np.linspace(0.0, horizon, steps + 1), False, trials, free)


def _keep_their_ratio(horizon: Time, dt: Time) -> bool:
    with np.errstate(all="ignore"):
        return not (abs(horizon.trials / dt.trials * dt.value / horizon.value - 1) > _ROUNDING).any()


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
