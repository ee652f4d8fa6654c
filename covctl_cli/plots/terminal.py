"""Where the paths are at the end or at a waypoint, against what is asked there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from covctl_cli.plots.ellipse import ellipse
from covctl_cli.plots.scales import View, quartiles, set_linear, view_of
from covctl_cli.plots.selection import Selection, variable_of, variables_of
from covctl_cli.plots.sheet import MOST_PANELS, Sheet
from covctl_cli.plots.style import BARS, GREY, MEAN, TARGET, Look, shown
from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array, Target
from covctl_cli.runs.findings import deviations, reached_by
from covctl_cli.solver.solution import Solution

_MOST_POINTS = 1500
_TARGET = {**TARGET, "linestyle": (0, (3, 2))}


@dataclass(frozen=True, eq=False)
class _Arrival:
    """The outputs of one target at its time."""

    target: Target
    goal: str  # its name in the legend
    variables: list[int]
    labels: list[str]
    points: Array  # (paths, outputs)
    mean: Array
    covariance: Array

    @property
    def due_mean(self) -> Array:
        return self.mean if self.target.mean is None else self.target.mean

    def view(self, i: int) -> View:
        due = 0.0 if self.target.covariance is None else deviations(self.target.covariance)[i]
        sigmas, points = np.array([-3, 3]), self.points[:, i]
        reached = self.mean[i] + deviations(self.covariance)[i] * sigmas
        return view_of([self.due_mean[i] + due * sigmas, quartiles(points)], [reached, points])


def draw_terminal(problem: Problem, solution: Solution, selection: Selection) -> Sheet:
    """With no target, it shows where the states end."""
    target = problem.target or Target(tuple(range(len(problem.states))), None, None, "equal", problem.steps)
    arrival = _arrival(problem, solution, target)
    groups = _groups(arrival, selection)
    sheet = _sheet([(arrival, group) for group in groups], aspect=0.62 if len(groups[0]) == 1 else 0.85)
    if len(groups[0]) == 1:
        set_linear(sheet.panels[0].xaxis, arrival.view(groups[0][0]), f"{arrival.labels[groups[0][0]]} at the end")
    return sheet


def draw_waypoints(problem: Problem, solution: Solution, selection: Selection) -> Sheet:
    arrivals = [_arrival(problem, solution, waypoint) for waypoint in problem.waypoints]
    panels = [(arrival, group) for arrival in arrivals for group in _groups(arrival, selection)]
    sheet = _sheet(panels, aspect=0.85, titled=True)
    for panel, (arrival, _) in zip(sheet.panels, panels, strict=False):
        panel.set_title(f"t = {problem.times[arrival.target.step]:.4g}")
    return sheet


def _arrival(problem: Problem, solution: Solution, target: Target) -> _Arrival:
    samples, outputs, names = solution.samples, list(target.states), variables_of(problem)
    variables = [variable_of(problem, output) for output in outputs]
    goal = ("waypoint" if target in problem.waypoints else "target") + " (at most)" * (target.match == "at_most")
    blank = np.full((len(outputs), len(outputs)), np.nan)
    arrival = _Arrival(target, goal, variables, [shown(names[i]) for i in variables], blank[:0], blank[0], blank)
    if target.step == problem.steps and max(outputs) < len(problem.states):
        covariance = samples.covariance[-1][np.ix_(outputs, outputs)]
        return replace(
            arrival, points=samples.terminal[:, outputs], mean=samples.mean[-1, outputs], covariance=covariance
        )
    place = problem.targets.index(target)
    if samples.outputs is not None:
        first = sum(len(earlier.states) for earlier in problem.targets[:place])
        arrival = replace(arrival, points=samples.outputs[:, first : first + len(outputs)])
    if reached := reached_by(problem, solution.check):
        arrival = replace(arrival, mean=reached[place].mean, covariance=reached[place].covariance)
    return arrival


def _groups(arrival: _Arrival, selection: Selection) -> list[list[int]]:
    """The outputs of each panel: every pair of a few; of many, enough pairs to show each. The phase plane is first."""
    chosen = [i for i in selection.states if i in arrival.variables] or arrival.variables
    if set(selection.plane) <= set(chosen):
        chosen = list(dict.fromkeys([*selection.plane, *chosen]))
    places = [arrival.variables.index(i) for i in chosen]
    if len(places) <= 4:
        return [list(pair) for pair in combinations(places, 2)] or [places]
    return [places[min(i, len(places) - 2) :][:2] for i in range(0, len(places), 2)]


def _sheet(panels: Sequence[tuple[_Arrival, list[int]]], *, aspect: float, titled: bool = False) -> Sheet:
    sheet = Sheet(min(len(panels), MOST_PANELS), aspect=aspect, titled=titled)
    if len(panels) > MOST_PANELS:
        sheet.notes.append(f"the first {MOST_PANELS} of {len(panels)} pairs of states")
    for panel, (arrival, group) in zip(sheet.panels, panels, strict=False):
        if len(group) == 2:
            _draw_pair(sheet, panel, arrival, group)
        else:
            _draw_histogram(sheet, panel, arrival, group[0])
    return sheet


def _draw_pair(sheet: Sheet, panel: Axes, arrival: _Arrival, pair: list[int]) -> None:
    target, points = arrival.target, arrival.points[:_MOST_POINTS, pair]
    across, up = map(arrival.view, pair)
    dots: Look = {"marker": "o", "markersize": 1.8, "markeredgewidth": 0, "linestyle": "none", "alpha": 0.4}
    cloud = panel.plot(across.tame(points[:, 0]), up.tame(points[:, 1]), color=GREY, rasterized=True, **dots)
    sheet.legend["samples"] = cloud[0]
    for label, mean, covariance, look in (
        ("reached", arrival.mean[pair], arrival.covariance, MEAN),
        (arrival.goal, arrival.due_mean[pair], target.covariance, _TARGET),
    ):
        centre = across.tame(mean[:1]), up.tame(mean[1:])
        if covariance is not None:
            spread = covariance[np.ix_(pair, pair)]
            x, y = np.hstack([ellipse(mean, spread), np.full((2, 1), np.nan), ellipse(mean, spread, 3)])
            sheet.legend[f"{label}, 1σ and 3σ"] = panel.plot(across.tame(x), up.tame(y), **look)[0]
            panel.plot(*centre, marker="+", **look)
        elif target.mean is not None:
            sheet.legend[f"{label} mean"] = panel.plot(*centre, marker="x", linestyle="none", **TARGET)[0]
    set_linear(panel.xaxis, across, arrival.labels[pair[0]])
    set_linear(panel.yaxis, up, arrival.labels[pair[1]])


def _draw_histogram(sheet: Sheet, panel: Axes, arrival: _Arrival, i: int) -> None:
    target, view, points = arrival.target, arrival.view(i), arrival.points[:, i]
    edges = np.linspace(*view, 61)
    density = np.histogram(points[np.isfinite(points)], edges)[0] / max(len(points), 1) / (view.span / 60)
    sheet.legend["samples"] = panel.stairs(density, edges, **BARS)
    reached = _bell(arrival.mean[i], deviations(arrival.covariance)[i])
    wanted = _bell(arrival.due_mean[i], np.nan if target.covariance is None else deviations(target.covariance)[i])
    height = View(0.0, view_of([0, density, wanted[1]], [reached[1]]).high)
    sheet.legend["Gaussian of the reached moments"] = _draw_curve(panel, reached, view, height, MEAN)
    if target.covariance is not None:
        sheet.legend[arrival.goal] = _draw_curve(panel, wanted, view, height, _TARGET)
    elif target.mean is not None:
        sheet.legend[f"{arrival.goal} mean"] = panel.axvline(target.mean[i], **_TARGET)
    set_linear(panel.xaxis, view, arrival.labels[i])
    set_linear(panel.yaxis, height, "density")


def _bell(mean: float, deviation: float) -> tuple[Array, Array]:
    sigmas = np.linspace(-6, 6, 241)
    return mean + deviation * sigmas, np.exp(-(sigmas**2) / 2) / (deviation * np.sqrt(2 * np.pi))


def _draw_curve(panel: Axes, curve: tuple[Array, Array], across: View, up: View, look: Look) -> Line2D:
    return panel.plot(across.tame(curve[0]), up.tame(curve[1]), **look)[0]
