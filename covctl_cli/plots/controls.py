"""The controls against time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from covctl_cli.plots.impulses import impulse_controls
from covctl_cli.plots.over_time import draw_paths, frame, kept_steps, time_sheet
from covctl_cli.plots.scales import View, quartiles, set_linear, view_of
from covctl_cli.plots.sheet import Sheet
from covctl_cli.plots.style import BOUND, FORBIDDEN, GREY, NOMINAL, PATHS, Look, shown
from covctl_cli.plots.tracks import Track
from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array


def draw_controls(problem: Problem, tracks: Sequence[Track]) -> Sheet:
    """A panel for each control, and then for each limited norm."""
    n, m, pulsed = len(problem.states), len(problem.controls), impulse_controls(problem)
    sheet = time_sheet(problem, m + len(problem.norm_limits), "controls")
    for j, (panel, track) in enumerate(zip(sheet.panels, tracks[n : n + m], strict=False)):
        limits = problem.lower[j], problem.upper[j]
        view = _view(problem, track.nominal, track.paths, limits, j in pulsed)
        view = frame(sheet, panel, problem, n + j, track, view)
        _draw(sheet, panel, problem, track.nominal, track.paths, view, j in pulsed)
        _draw_limits(sheet, panel, limits, view)
    for panel, limit in zip(sheet.panels[m:], problem.norm_limits, strict=False):
        members, limits = [tracks[n + j] for j in limit.controls], (-np.inf, limit.most)
        nominal = np.linalg.norm([track.nominal for track in members], axis=0)
        paths = np.linalg.norm([track.paths for track in members], axis=0)
        stems = pulsed.issuperset(limit.controls)
        view = View(0.0, _view(problem, nominal, paths, limits, stems).including(0).high)
        set_linear(panel.yaxis, view, f"‖{shown(limit.label)}‖")
        _draw(sheet, panel, problem, nominal, paths, view, stems)
        _draw_limits(sheet, panel, limits, view)
    return sheet


def _view(problem: Problem, nominal: Array, paths: Array, limits: tuple[float, float], stems: bool) -> View:
    if stems and problem.impulses:
        steps = list(problem.impulses.steps)
        nominal, paths = np.append(nominal[steps], 0), paths[:, steps]
    view = view_of([nominal, quartiles(paths)], [paths])
    near = view.padded(1.0)
    for limit in limits:
        if near.low < limit < near.high:
            view = view.including(limit)
    return view


def _draw(sheet: Sheet, panel: Axes, problem: Problem, nominal: Array, paths: Array, view: View, stems: bool) -> None:
    if stems and problem.impulses:
        steps = list(problem.impulses.steps)
        return _draw_stems(sheet, panel, problem.times[steps], nominal[steps], paths[:, steps], view)
    kept = kept_steps(problem)
    t, held = np.repeat(problem.times[kept], 2)[1:-1], np.repeat(kept[:-1], 2)
    sheet.legend["nominal"] = panel.plot(t, view.tame(nominal[held]), **NOMINAL)[0]
    draw_paths(sheet, panel, t, view.tame(paths[:, held]))


def _draw_stems(sheet: Sheet, panel: Axes, t: Array, nominal: Array, paths: Array, view: View) -> None:
    marks: Look = {"linestyle": "none"}
    nominal, paths = view.tame(nominal), view.tame(paths)
    panel.axhline(0, color=GREY, linewidth=0.5)
    panel.vlines(t, 0, nominal, color=NOMINAL["color"], linewidth=1.1, zorder=4)
    heads = panel.plot(t, nominal, marker="o", markersize=3.5, **{**NOMINAL, **marks})
    sheet.legend["nominal impulse"] = heads[0]
    if len(paths):
        dashes: Look = {**PATHS, **marks, "marker": "_", "markersize": 9, "markeredgewidth": 0.6}
        sheet.legend["sampled impulses"] = panel.plot(np.tile(t, len(paths)), paths.ravel(), **dashes)[0]


def _draw_limits(sheet: Sheet, panel: Axes, limits: tuple[float, float], view: View) -> None:
    for limit, edge in zip(limits, view, strict=True):
        if view.low < limit < view.high:
            sheet.legend["limit"] = panel.axhline(limit, linestyle=(0, (1, 1)), **BOUND)
            panel.axhspan(limit, edge, facecolor=FORBIDDEN, linewidth=0)
