"""Where the paths end, against the target."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from covctl_cli.plots.ellipse import ellipse
from covctl_cli.plots.scales import View, quartiles, set_linear, view_of
from covctl_cli.plots.selection import Selection
from covctl_cli.plots.sheet import MOST_PANELS, Sheet
from covctl_cli.plots.style import GREY, MEAN, TARGET, Look
from covctl_cli.plots.tracks import Track
from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array
from covctl_cli.solver.solution import Samples

_MOST_POINTS = 1500
_TARGET = {**TARGET, "linestyle": (0, (3, 2))}


def draw_terminal(problem: Problem, samples: Samples, tracks: Sequence[Track], selection: Selection) -> Sheet:
    target = problem.target
    states = [i for i in selection.states if i in target.states] or list(target.states)
    goal = "target (at most)" if target.match == "at_most" else "target"
    if len(states) == 1:
        return _draw_histogram(tracks[states[0]], samples.terminal[:, states[0]], goal)

    pairs = _pairs(states, selection.plane)
    sheet = Sheet(min(len(pairs), MOST_PANELS), aspect=0.85)
    if len(pairs) > MOST_PANELS:
        sheet.notes.append(f"the first {MOST_PANELS} of {len(pairs)} pairs of states")
    for panel, pair in zip(sheet.panels, pairs, strict=False):
        ends, places = samples.terminal[:_MOST_POINTS, pair], [target.states.index(i) for i in pair]
        across, up = (_view(tracks[i], values) for i, values in zip(pair, ends.T, strict=True))
        dots: Look = {"marker": "o", "markersize": 1.8, "markeredgewidth": 0, "linestyle": "none", "alpha": 0.4}
        cloud = panel.plot(across.tame(ends[:, 0]), up.tame(ends[:, 1]), color=GREY, rasterized=True, **dots)
        sheet.legend["samples"] = cloud[0]
        reached = samples.mean[-1, pair], samples.covariance[-1][np.ix_(pair, pair)]
        wanted = target.mean[places], target.covariance[np.ix_(places, places)]
        for label, (mean, covariance), look in (("reached", reached, MEAN), (goal, wanted, _TARGET)):
            x, y = np.hstack([ellipse(mean, covariance), np.full((2, 1), np.nan), ellipse(mean, covariance, 3)])
            sheet.legend[f"{label}, 1σ and 3σ"] = panel.plot(across.tame(x), up.tame(y), **look)[0]
            panel.plot(across.tame(mean[:1]), up.tame(mean[1:]), marker="+", **look)
        set_linear(panel.xaxis, across, tracks[pair[0]].label)
        set_linear(panel.yaxis, up, tracks[pair[1]].label)
    return sheet


def _pairs(states: list[int], plane: tuple[int, int]) -> list[list[int]]:
    """Every pair of a few states; of many, enough pairs to show each one. The phase plane comes first."""
    if set(plane) <= set(states):
        states = list(dict.fromkeys([*plane, *states]))
    if len(states) <= 4:
        return [list(pair) for pair in combinations(states, 2)]
    return [states[min(i, len(states) - 2) :][:2] for i in range(0, len(states), 2)]


def _view(track: Track, ends: Array) -> View:
    return view_of([track.target, quartiles(ends)], [track.band[:, -1], ends])


def _draw_histogram(track: Track, ends: Array, goal: str) -> Sheet:
    sheet = Sheet(1, aspect=0.62)
    panel, view = sheet.panels[0], _view(track, ends)
    edges = np.linspace(*view, 61)
    density = np.histogram(ends[np.isfinite(ends)], edges)[0] / max(len(ends), 1) / (view.span / 60)
    sheet.legend["samples"] = panel.stairs(density, edges, fill=True, color=GREY, alpha=0.35, linewidth=0)
    wanted = _bell(track.target.mean(), np.ptp(track.target) / 6)
    reached = _bell(track.mean[-1], track.deviation[-1])
    height = View(0.0, view_of([0, density, wanted[1]], [reached[1]]).high)
    sheet.legend["Gaussian of the reached moments"] = _draw_curve(panel, reached, view, height, MEAN)
    sheet.legend[goal] = _draw_curve(panel, wanted, view, height, _TARGET)
    set_linear(panel.xaxis, view, f"{track.label} at the end")
    set_linear(panel.yaxis, height, "density")
    return sheet


def _bell(mean: float, deviation: float) -> tuple[Array, Array]:
    sigmas = np.linspace(-6, 6, 241)
    return mean + deviation * sigmas, np.exp(-(sigmas**2) / 2) / (deviation * np.sqrt(2 * np.pi))


def _draw_curve(panel: Axes, curve: tuple[Array, Array], across: View, up: View, look: Look) -> Line2D:
    return panel.plot(across.tame(curve[0]), up.tame(curve[1]), **look)[0]
