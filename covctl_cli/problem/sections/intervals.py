"""Reads pairs of ends: a control's range, and the window of time in `during`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

from covctl_cli.problem.document.nodes import Scalar
from covctl_cli.problem.formulas.notation import described
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.scope import CONSTANT, Constant, Scope
from covctl_cli.problem.sections.time_grid import Grid


def read_interval(field: Field, scope: Scope, form: str) -> tuple[Constant, Constant] | None:
    ends = ends_of(field, scope, form)
    if ends is None:
        return None
    low, high = scope.bound(ends[0], -math.inf), scope.bound(ends[1], math.inf)
    return (low, high) if low and high else None


def ends_of(field: Field, scope: Scope, form: str) -> list[Field] | None:
    ends = field.vector()
    if len(ends) == 1 and scope.may_be_array(ends[0]):
        if not (value := scope.array(ends[0], CONSTANT)):
            return None
        if len(value.entries) == 2:
            return [replace(field, node=Scalar(field.place, f"({value.written})[{i}]")) for i in range(2)]
        field.fail(f"expected a vector of 2, but found {described(value.shape)}", f"write {form}")
    elif len(ends) == 2:
        return ends
    elif not field.fail_on_decimal_comma():
        field.fail(f"expected 2 entries, but found {len(ends):,}", f"write {form}; null leaves an end open")
    return None


class Window(NamedTuple):
    field: Field
    ends: tuple[Constant, Constant] | None  # None is always

    def steps(self, grid: Grid, among: range, what: str, written: dict[str, Any]) -> range:
        """Those of `among` that it holds. `what` opens the fix for a window that holds none."""
        if self.ends is None:
            return among
        written["during"] = [end.written for end in self.ends]
        steps = grid.steps_inside(among, *(end.value for end in self.ends))
        if not steps:
            spacing = "at the times of 'time.grid'" if grid.is_listed else f"every {grid.dt:g}"
            fix = f"widen it: {what} from t = {grid.times[among[0]]:g} to {grid.times[among[-1]]:g}, {spacing}"
            self.field.fail("the window holds no time of the grid", fix)
        return steps


def read_window(field: Field, scope: Scope) -> Window | None:
    if not field.given:
        return Window(field, None)
    ends = read_interval(field, scope, "[start, end]")
    if ends and ends[0].value > ends[1].value:
        field.fail("the window ends before it starts", "write [start, end], with the earlier time first")
        return None
    return Window(field, ends) if ends else None
