"""States and controls against time."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.path import Path

from covctl_cli.plots.regions import regions_over_time, shade, widened
from covctl_cli.plots.scales import View, finite, set_linear
from covctl_cli.plots.sheet import MOST_PANELS, Sheet
from covctl_cli.plots.style import BAND, BOUND, FORBIDDEN, MEAN, NOMINAL, PATHS, TARGET
from covctl_cli.plots.tracks import Track
from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array

_MOST_TIMES = 2000
_BAR = Path([(-0.6, 1), (0.6, 1), (0, 1), (0, -1), (-0.6, -1), (0.6, -1), (0, -1), (0, 1)])


def draw_states(problem: Problem, tracks: Mapping[int, Track]) -> Sheet:
    sheet = time_sheet(problem, len(tracks), "states")
    kept = np.unique(np.linspace(0, problem.steps, _MOST_TIMES).round().astype(int))
    t = problem.times[kept]
    for panel, (index, track) in zip(sheet.panels, tracks.items(), strict=False):
        view = _frame(sheet, panel, problem, index, track, track.view)
        sheet.legend["nominal"] = panel.plot(t, view.tame(track.nominal[kept]), **NOMINAL)[0]
        sheet.legend["mean"] = panel.plot(t, view.tame(track.mean[kept]), **MEAN)[0]
        _draw_paths(sheet, panel, t, view.tame(track.paths[:, kept]))
        sheet.legend["mean ± 3σ"] = panel.fill_between(t, *view.tame(track.band[:, kept]), **BAND)
        if len(finite(track.target)) == 2:
            marks = [track.target[0], track.target.mean(), track.target[1]]
            panel.plot([problem.horizon] * 3, marks, marker="_", markersize=6, clip_on=False, **TARGET)
            sheet.legend["target ± 3σ"] = Line2D([], [], marker=_BAR, markersize=8, linestyle="none", **TARGET)
    return sheet


def draw_deviations(problem: Problem, tracks: Mapping[int, Track]) -> Sheet:
    sheet = draw_states(problem, {index: track.about_nominal() for index, track in tracks.items()})
    sheet.notes.append("Δ is the deviation from the nominal path")
    return sheet


def draw_controls(problem: Problem, tracks: Mapping[int, Track]) -> Sheet:
    sheet = time_sheet(problem, len(tracks), "controls")
    kept = np.unique(np.linspace(0, problem.steps, _MOST_TIMES).round().astype(int))
    t, held = np.repeat(problem.times[kept], 2)[1:-1], np.repeat(kept[:-1], 2)
    for j, (panel, (index, track)) in enumerate(zip(sheet.panels, tracks.items(), strict=False)):
        limits = problem.lower[j], problem.upper[j]
        view, near = track.view, track.view.padded(1.0)
        for limit in limits:
            if near.low < limit < near.high:
                view = view.including(limit)
        view = _frame(sheet, panel, problem, index, track, view)
        sheet.legend["nominal"] = panel.plot(t, view.tame(track.nominal[held]), **NOMINAL)[0]
        _draw_paths(sheet, panel, t, view.tame(track.paths[:, held]))
        for limit, edge in zip(limits, view, strict=True):
            if view.low < limit < view.high:
                sheet.legend["limit"] = panel.axhline(limit, linestyle=(0, (1, 1)), **BOUND)
                panel.axhspan(limit, edge, facecolor=FORBIDDEN, linewidth=0)
    return sheet


def time_sheet(problem: Problem, count: int, what: str, *, titled: bool = False, colour_bar: bool = False) -> Sheet:
    """Panels that have the run's time on their x axes."""
    sheet = Sheet(min(count, MOST_PANELS), same_x=True, titled=titled, colour_bar=colour_bar)
    if count > MOST_PANELS:
        sheet.notes.append(f"the first {MOST_PANELS} of {count} {what}")
    counted = problem.scheme == "discrete" and problem.dt == 1
    for panel in sheet.panels:
        set_linear(panel.xaxis, View(0.0, problem.horizon), "step" if counted else "t", whole=counted)
    return sheet


def _frame(sheet: Sheet, panel: Axes, problem: Problem, index: int, track: Track, view: View) -> View:
    """Shades what is forbidden and sets the y axis, whose range it returns."""
    regions, duration = regions_over_time(problem, index, track.origin), View(0.0, problem.horizon)
    _, view = widened(regions, duration, view)
    shade(sheet, panel, regions, duration, view)
    set_linear(panel.yaxis, view, track.label)
    return view


def _draw_paths(sheet: Sheet, panel: Axes, t: Array, paths: Array) -> None:
    if len(paths):
        lines = np.stack(np.broadcast_arrays(t, paths), axis=-1)
        panel.add_collection(LineCollection(list(lines), **PATHS), autolim=False)
        sheet.legend["sample paths"] = Line2D([], [], **{**PATHS, "linewidth": 0.8})
