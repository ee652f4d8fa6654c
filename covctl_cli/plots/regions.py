"""The regions that constraints forbid, on a time plot or in the phase plane."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from covctl_cli.plots.scales import View
from covctl_cli.plots.selection import faces_of, variables_in, variables_of
from covctl_cli.plots.sheet import Sheet
from covctl_cli.plots.style import BOUND, FORBIDDEN, HATCHING
from covctl_cli.plots.tracks import Track
from covctl_cli.problem import Problem, evaluate, names_in
from covctl_cli.problem.definition import Array, Constraint

_GRID = 200
_HATCHES = ("///", "\\\\\\", "|||", "---", "xx", "..")
_NEAR = 0.75  # a boundary within this many spans of the view is brought into it


@dataclass(frozen=True)
class Region:
    excess: Callable[[Array, Array], Array]  # of a panel's two coordinates; positive where forbidden
    label: str = "forbidden"
    across: View | None = None  # the part of the x axis where it applies
    passing: bool = False  # it holds only at some times, so a path may cross it at others

    def on_grid(self, across: View, up: View) -> tuple[Array, Array, Array]:
        x, y = np.meshgrid(np.linspace(*(self.across or across), _GRID), np.linspace(*up, _GRID))
        return x, y, np.clip(np.broadcast_to(self.excess(x, y), x.shape), -1e150, 1e150)


def regions_over_time(problem: Problem, variable: int, origin: Array) -> list[Region]:
    """Those of the constraints on this variable alone, in a panel that shows it less `origin`."""
    name, times = variables_of(problem)[variable], problem.times

    def excess(constraint: Constraint, t: Array, value: Array) -> Array:
        return _excess(problem, constraint, {"t": t, name: value + np.interp(t, times, origin)})

    regions = []
    for constraint in (face for whole in problem.constraints for face in faces_of(whole)):
        if variables_in(problem, constraint, [variable]) == [variable]:
            steps = constraint.steps
            if name in problem.controls:
                across = View(times[steps[0]], times[steps[-1] + 1])  # a control is held for a step
            else:
                across = View(times[steps[0]], times[steps[-1]]) if len(steps) > 1 else window_of(problem, steps)
            regions.append(Region(partial(excess, constraint), across=across))
    return regions


def window_of(problem: Problem, steps: range) -> View:
    """From half a step before these grid times to half a step after."""
    times = np.pad(problem.times, 1, mode="reflect", reflect_type="odd")
    return View(times[steps[0] : steps[0] + 2].mean(), times[steps[-1] + 1 : steps[-1] + 3].mean())


def regions_in_plane(
    problem: Problem, tracks: Sequence[Track], plane: tuple[int, int], violation: Array, now: int | None = None
) -> list[Region]:
    """A constraint that also depends on time or on other variables is cut through the mean where it is tightest.

    At a step `now`, such a one is cut there instead, and one that does not apply then is left out.
    """
    names, times = variables_of(problem), problem.times
    means = {"t": times} | {
        name: np.where(np.isfinite(track.mean), track.mean, track.nominal)
        for name, track in zip(problem.states + problem.controls, tracks, strict=False)
    }

    def excess(constraint: Constraint, step: int, x: Array, y: Array) -> Array:
        values = {name: mean[step] for name, mean in means.items()}
        return _excess(problem, constraint, values | {names[plane[0]]: x, names[plane[1]]: y})

    regions = []
    faces = [(face, rates) for c, rates in zip(problem.constraints, violation, strict=True) for face in faces_of(c)]
    for constraint, rates in faces:
        variables, steps = set(variables_in(problem, constraint, plane)), np.array(constraint.steps)
        if constraint.over == "path":
            rates = np.diff(np.nan_to_num(rates), prepend=0)
        if variables.isdisjoint(plane):
            continue
        nearness = np.broadcast_to(_excess(problem, constraint, means), times.shape)
        tightest = steps[np.lexsort(np.nan_to_num([nearness[steps], rates[steps]], nan=-np.inf))[-1]]
        if not variables.issubset(plane) or "t" in names_in(constraint.excess, problem.definitions):
            when = f" at t = {times[tightest]:.3g}"
        elif len(steps) == problem.steps:
            when = ""
        else:
            when = f" at t = {times[steps[0]]:.3g}" + (f" to {times[steps[-1]]:.3g}" if len(steps) > 1 else "")
        if now is None or not when:
            regions.append(Region(partial(excess, constraint, tightest), f"forbidden{when}", passing=bool(when)))
        elif now in constraint.steps:
            regions.append(Region(partial(excess, constraint, now), "forbidden now", passing=True))
    return regions


def widened(regions: Sequence[Region], across: View, up: View) -> tuple[View, View]:
    """The views, grown to show the edge of each region that lies just outside them."""
    wide, high = across, up
    for region in regions:
        x, y, excess = region.on_grid(across.padded(_NEAR), up.padded(_NEAR))
        x, y = x[excess > 0], y[excess > 0]
        if len(x):
            sideways = 0 if region.across else (x - np.mean(across)) / across.span
            nearest = np.argmin(np.hypot(sideways, (y - np.mean(up)) / up.span))
            wide, high = wide if region.across else wide.including(x[nearest]), high.including(y[nearest])
    return wide, high


def shade(sheet: Sheet, panel: Axes, regions: Sequence[Region], across: View, up: View) -> None:
    passing = list(dict.fromkeys(region.label for region in regions if region.passing))
    for region in regions:
        x, y, excess = region.on_grid(across, up)
        if not (excess > 0).any():
            continue
        hatch = _HATCHES[passing.index(region.label) % len(_HATCHES)] if region.passing else None
        fill = "none" if region.passing else FORBIDDEN
        area = panel.contourf(x, y, excess, levels=[0, np.inf], colors=[fill], hatches=[hatch], zorder=1)
        area.set(edgecolor=HATCHING, linewidth=0)
        if (excess <= 0).any():
            panel.contour(x, y, excess, levels=[0], colors=[BOUND["color"]], linewidths=0.9, zorder=BOUND["zorder"])
        sheet.legend[region.label] = Patch(facecolor=fill, edgecolor=BOUND["color"], linewidth=0.9, hatch=hatch)


def _excess(problem: Problem, constraint: Constraint, values: dict[str, Array]) -> Array:
    return evaluate(constraint.excess, {**problem.parameters, **values}, problem.definitions)
