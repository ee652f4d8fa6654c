"""The cloud of sampled paths on its way to the target: from afar, and in a close-up that travels with it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from covctl_cli.plots.cloud import SIGMAS, Cloud, Motion
from covctl_cli.plots.film import Film
from covctl_cli.plots.over_time import draw_aim, frame
from covctl_cli.plots.phase import draw_targets, has_one_scale, on_one_scale, plane_covariance
from covctl_cli.plots.regions import Region, regions_in_plane, shade, widened
from covctl_cli.plots.scales import View, finite, quartiles, set_linear, view_of
from covctl_cli.plots.selection import variables_of
from covctl_cli.plots.sheet import Sheet
from covctl_cli.plots.style import BAND
from covctl_cli.plots.tracks import Track, times_with_jumps, tracks_of
from covctl_cli.problem import Problem, evaluate, names_in
from covctl_cli.problem.definition import Array
from covctl_cli.solver.solution import Solution

_ASPECT, _MOST_PATHS = 0.82, 64
_WIDER = 0.7  # inches that the first panel takes from the close-up
_TAIL = 0.05  # of the horizon: how much of its trail a path keeps in the close-up
_GHOSTS = 8  # ellipses that the cloud leaves behind
_TITLES = ("the whole way", "close-up about the nominal path")
_DARKNESS = ["#ffffff", "#f3f4f6", "#eaecf0", "#e1e4ea", "#d8dce4", "#cfd4de"]

Mover = Callable[[float], Sequence[Artist]]  # from a time to the artists that show it


def film_of(problem: Problem, solution: Solution, plane: tuple[int, int]) -> Film:
    tracks = tracks_of(problem, solution, _MOST_PATHS)
    sheet = Sheet(2, aspect=_ASPECT, titled=True)
    sheet.widen_first(_WIDER)
    if variables_of(problem)[plane[1]] in problem.controls:  # there is no second state
        movers = _over_time(sheet, problem, tracks[plane[0]], plane[0])
    else:
        movers = _in_plane(sheet, problem, solution, tracks, plane)
    for panel, title in zip(sheet.panels, _TITLES, strict=True):
        panel.set_title(title, loc="left")
    movers.append(_clock(sheet.panels[0], problem))
    return Film(sheet, lambda share: [artist for move in movers for artist in move(share * problem.horizon)])


def _in_plane(
    sheet: Sheet, problem: Problem, solution: Solution, tracks: Sequence[Track], plane: tuple[int, int]
) -> list[Mover]:
    def regions(now: int | None) -> list[Region]:
        return regions_in_plane(problem, tracks, plane, solution.samples.violation, now)

    far, near = sheet.panels
    sheet.legend |= Cloud.legend()
    pair = [tracks[index] for index in plane]
    close = [track.about_nominal() for track in pair]
    views, close_views = widened(regions(None), pair[0].view, pair[1].view), (_close(close[0]), _close(close[1]))
    if has_one_scale(problem, plane, *views):
        views = on_one_scale(*views, sheet.panel_height / (sheet.panel_width + _WIDER))
    if has_one_scale(problem, plane, *close_views):
        close_views = on_one_scale(*close_views, sheet.panel_height / (sheet.panel_width - _WIDER))
    _shade_darkness(sheet, far, problem, plane, views)
    shade(sheet, far, [region for region in regions(None) if not region.passing], *views)
    movers = [_passing_regions(sheet, far, problem, regions, views)] if any(r.passing for r in regions(None)) else []

    covariance = _with_jumps(plane_covariance(problem, solution, plane), pair)
    for panel, shown, (across, up) in ((far, pair, views), (near, close, close_views)):
        set_linear(panel.xaxis, across, shown[0].label)
        set_linear(panel.yaxis, up, shown[1].label)
        motion = Motion(times_with_jumps(problem), [track.with_jumps() for track in shown], covariance)
        movers.append(
            Cloud(
                panel, motion, (across, up), tail=1 if panel is far else _TAIL, ghosts=_GHOSTS if panel is far else 1
            ).move_to
        )
    draw_targets(sheet, far, problem, pair, plane, SIGMAS)
    return [*movers, _next_target(sheet, near, problem, close, plane)]


def _over_time(sheet: Sheet, problem: Problem, track: Track, index: int) -> list[Mover]:
    times, movers = times_with_jumps(problem), list[Mover]()
    duration = View(0.0, problem.horizon).padded(0.03)
    sheet.legend["sample paths"] = Cloud.legend()["sample paths"]
    for panel, shown in zip(sheet.panels, (track, track.about_nominal()), strict=True):
        set_linear(panel.xaxis, duration, "t")
        view, line = frame(sheet, panel, problem, index, shown, shown.view), shown.with_jumps()
        sheet.legend["mean ± 3σ"] = panel.fill_between(times, *view.tame(line.band), **{**BAND, "alpha": 0.2})
        for aim in shown.aims:
            draw_aim(sheet, panel, problem, aim)
        clock = Track("t", times, times, 0 * times, np.broadcast_to(times, line.paths.shape), 0 * times)
        covariance = np.zeros((len(times), 2, 2))
        covariance[:, 1, 1] = line.deviation**2
        movers.append(
            Cloud(panel, Motion(times, [clock, line], covariance), (duration, view), tail=1, ghosts=0).move_to
        )
    return movers


def _close(track: Track) -> View:
    """Where the spread changes by orders of magnitude, its widest leaves the panel, so that the end can be seen."""
    line = track.with_jumps()
    view = view_of([quartiles(line.paths), track.aimed], [line.band])
    if len(end := finite(line.band[:, -1], *(aim.ends for aim in track.aims))) and np.ptp(end) > 0:
        limit = View(end.min(), end.max()).padded(6)
        view = view_of([[max(view.low, limit.low), min(view.high, limit.high)]])
    return view


def _with_jumps(covariance: Array, pair: Sequence[Track]) -> Array:
    """The spread just after a jump is not sampled, so that of the next grid time stands in."""
    if pair[0].after is None:
        return covariance
    jumps = np.any([(track.after or track).paths != track.paths for track in pair], axis=(0, 1))
    after = np.where(jumps[:, None, None], np.concatenate([covariance[1:], covariance[-1:]]), covariance)
    return np.stack([covariance, after], axis=1).reshape(-1, 2, 2)


def _added_by(panel: Axes, draw: Callable[[], object]) -> list[Artist]:
    """What `draw` adds to the panel, kept out of the background."""
    before = set(panel.get_children())
    draw()
    added = [artist for artist in panel.get_children() if artist not in before]
    for artist in added:
        artist.set_animated(True)
    return added


def _next_target(sheet: Sheet, panel: Axes, problem: Problem, pair: Sequence[Track], plane: tuple[int, int]) -> Mover:
    """In the close-up all targets lie on top of each other, so each shows only until its time."""
    due: dict[float, list[Artist]] = {}
    for target in problem.targets:
        alone = (
            replace(problem, waypoints=())
            if target is problem.target
            else replace(problem, waypoints=(target,), target=None)
        )
        if drawn := _added_by(panel, partial(draw_targets, sheet, panel, alone, pair, plane, SIGMAS)):
            due.setdefault(problem.times[target.step], []).extend(drawn)
    return lambda time: next((due[when] for when in sorted(due) if when >= time), [])


def _passing_regions(
    sheet: Sheet, panel: Axes, problem: Problem, regions: Callable[[int], list[Region]], views: tuple[View, View]
) -> Mover:
    """Those that move, or hold only for a while."""
    drawn: dict[int, list[Artist]] = {}

    def move_to(time: float) -> list[Artist]:
        step = int(np.abs(problem.times - time).argmin())
        if step not in drawn:
            passing = [region for region in regions(step) if region.passing]
            drawn[step] = _added_by(panel, lambda: shade(sheet, panel, passing, *views))
        return drawn[step]

    for time in np.linspace(0, problem.horizon, 11):  # for the legend, which is drawn first
        move_to(time)
    return move_to


def _shade_darkness(
    sheet: Sheet, panel: Axes, problem: Problem, plane: tuple[int, int], views: tuple[View, View]
) -> None:
    """Where the first sensor whose noise depends only on the place in this plane is poor, which explains a detour."""
    names = [variables_of(problem)[index] for index in plane]
    for sensor in problem.sensors:
        used = names_in(sensor.std, problem.definitions) & {*problem.states, "t"}
        if used and used <= set(names):
            x, y = np.meshgrid(*(np.linspace(*view, 120) for view in views))
            std = evaluate(sensor.std, {**problem.parameters, names[0]: x, names[1]: y}, problem.definitions)
            if len(known := finite(std)) and np.ptp(known) > 1e-6 * known.max():
                levels = np.linspace(known.min(), known.max(), len(_DARKNESS) + 1)
                panel.contourf(x, y, np.broadcast_to(std, x.shape), levels=levels, colors=_DARKNESS, zorder=0.5)
                sheet.legend["noisy readings"] = Patch(facecolor=_DARKNESS[-1])
                return


def _clock(panel: Axes, problem: Problem) -> Mover:
    text = panel.text(1, 1.03, "", transform=panel.transAxes, ha="right", va="baseline", animated=True)
    digits = 2 - int(np.floor(np.log10(problem.horizon)))

    def move_to(time: float) -> list[Artist]:
        if problem.scheme == "discrete":
            text.set_text(f"step {np.searchsorted(problem.times, time * (1 + 1e-12), side='right') - 1}")
        else:
            text.set_text(f"t = {time:.{max(digits, 0)}f}" if -5 < digits < 7 else f"t = {time:.2e}")
        return [text]

    return move_to
