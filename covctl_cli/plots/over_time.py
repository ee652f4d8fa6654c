"""States against time, and what all figures over time share."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.path import Path
from numpy.typing import NDArray

from covctl_cli.plots.regions import regions_over_time, shade, widened
from covctl_cli.plots.scales import View, finite, set_linear
from covctl_cli.plots.sheet import MOST_PANELS, Sheet
from covctl_cli.plots.style import BAND, MEAN, NOMINAL, PATHS, TARGET, Look
from covctl_cli.plots.tracks import Aim, Track, times_with_jumps
from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array

_MOST_TIMES = 2000
_BAR = Path([(-0.6, 1), (0.6, 1), (0, 1), (0, -1), (-0.6, -1), (0.6, -1), (0, -1), (0, 1)])


def draw_states(problem: Problem, tracks: Mapping[int, Track]) -> Sheet:
    sheet = time_sheet(problem, len(tracks), "states")
    kept = kept_steps(problem)
    if problem.impulses:
        kept = np.column_stack([2 * kept, 2 * kept + 1]).ravel()
    t = times_with_jumps(problem)[kept]
    for panel, (index, track) in zip(sheet.panels, tracks.items(), strict=False):
        view, line = frame(sheet, panel, problem, index, track, track.view), track.with_jumps()
        sheet.legend["nominal"] = panel.plot(t, view.tame(line.nominal[kept]), **NOMINAL)[0]
        sheet.legend["mean"] = panel.plot(t, view.tame(line.mean[kept]), **MEAN)[0]
        draw_paths(sheet, panel, t, view.tame(line.paths[:, kept]))
        sheet.legend["mean ± 3σ"] = panel.fill_between(t, *view.tame(line.band[:, kept]), **BAND)
        for aim in track.aims:
            draw_aim(sheet, panel, problem, aim)
    return sheet


def draw_aim(sheet: Sheet, panel: Axes, problem: Problem, aim: Aim) -> None:
    target, time = aim.target, problem.times[aim.target.step]
    name = "target" if not problem.waypoints else "waypoint" if problem.target is None else "waypoint or target"
    if len(finite(aim.ends)) < 2:
        return
    if target.covariance is None:
        cross: Look = {"marker": "x", "markersize": 5, "linestyle": "none", "clip_on": False}
        sheet.legend[f"{name} mean"] = panel.plot(time, aim.mean, **cross, **TARGET)[0]
        return
    marks = aim.ends if target.mean is None else np.insert(aim.ends, 1, aim.mean)
    panel.plot([time] * len(marks), marks, marker="_", markersize=6, clip_on=False, **TARGET)
    sheet.legend[f"{name} ± 3σ"] = Line2D([], [], marker=_BAR, markersize=8, linestyle="none", **TARGET)


def draw_deviations(problem: Problem, tracks: Mapping[int, Track]) -> Sheet:
    sheet = draw_states(problem, {index: track.about_nominal() for index, track in tracks.items()})
    sheet.notes.append("Δ is the deviation from the nominal path")
    return sheet


def kept_steps(problem: Problem) -> NDArray[np.int_]:
    """Of a very fine grid, only as many times as can be seen, and those of a few impulses."""
    kept = np.linspace(0, problem.steps, _MOST_TIMES).round().astype(int)
    if problem.impulses and len(problem.impulses.steps) <= _MOST_TIMES:
        kept = np.append(kept, problem.impulses.steps)
    return np.unique(kept)


def time_sheet(problem: Problem, count: int, what: str, *, titled: bool = False, colour_bar: bool = False) -> Sheet:
    """Panels that have the run's time on their x axes."""
    sheet = Sheet(min(count, MOST_PANELS), same_x=True, titled=titled, colour_bar=colour_bar)
    if count > MOST_PANELS:
        sheet.notes.append(f"the first {MOST_PANELS} of {count} {what}")
    counted = problem.scheme == "discrete" and np.allclose(np.diff(problem.times), 1, rtol=1e-12)
    start = -0.025 * problem.horizon if problem.impulses else 0.0  # the y axis would hide a first impulse
    for panel in sheet.panels:
        set_linear(panel.xaxis, View(start, problem.horizon), "step" if counted else "t", whole=counted)
    return sheet


def frame(sheet: Sheet, panel: Axes, problem: Problem, index: int, track: Track, view: View) -> View:
    """Shades what is forbidden and sets the y axis, whose range it returns."""
    regions, duration = regions_over_time(problem, index, track.origin), View(0.0, problem.horizon)
    _, view = widened(regions, duration, view)
    shade(sheet, panel, regions, duration, view)
    set_linear(panel.yaxis, view, track.label)
    return view


def draw_paths(sheet: Sheet, panel: Axes, t: Array, paths: Array) -> None:
    if len(paths):
        lines = np.stack(np.broadcast_arrays(t, paths), axis=-1)
        panel.add_collection(LineCollection(list(lines), **PATHS), autolim=False)
        sheet.legend["sample paths"] = Line2D([], [], **{**PATHS, "linewidth": 0.8})
