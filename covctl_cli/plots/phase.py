"""The phase plane: paths coloured by time, with the spread as ellipses."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from covctl_cli.plots.definitions import output_moments
from covctl_cli.plots.ellipse import ellipse
from covctl_cli.plots.regions import regions_in_plane, shade, widened
from covctl_cli.plots.scales import View, quartiles, set_linear, view_of
from covctl_cli.plots.selection import variable_of, variables_of
from covctl_cli.plots.sheet import Sheet
from covctl_cli.plots.style import GREY, MEAN, NOMINAL, PURPLE, TARGET, TIME_COLOURS, Look
from covctl_cli.plots.tracks import Track
from covctl_cli.problem import Problem, names_in
from covctl_cli.problem.definition import Array
from covctl_cli.problem.formulas.evaluation import walk
from covctl_cli.problem.formulas.expression import Expression, Operation
from covctl_cli.solver.solution import Solution

_ELLIPSES, _SHADES = 11, 48
_SMALL = 0.01  # of the panel: an ellipse with shorter half-axes is a dot
_OF_LIKE_TERMS = ("add", "norm", "min", "max", "atan2")


def draw_phase(problem: Problem, solution: Solution, tracks: Sequence[Track], plane: tuple[int, int]) -> Sheet:
    """Where the ellipses are too small to see, a second panel shows them about the nominal path."""
    pair = [tracks[index] for index in plane]
    covariance = plane_covariance(problem, solution, plane)
    regions = regions_in_plane(problem, tracks, plane, solution.samples.violation)
    across, up = widened(regions, pair[0].view, pair[1].view)
    small = 0 < np.median(np.maximum(pair[0].deviation / across.span, pair[1].deviation / up.span)) < _SMALL
    shape, to_scale = up.span / across.span, has_one_scale(problem, plane, across, up)
    aspect = 0.9 if small else min(max(shape, 0.55), 1.0) if to_scale else 0.8
    sheet = Sheet(1 + int(small), aspect=aspect, colour_bar=True)
    if to_scale:
        across, up = on_one_scale(across, up, aspect)
    colours = ScalarMappable(Normalize(0, problem.horizon), TIME_COLOURS)
    set_linear(sheet.add_colour_bar(colours, "t"), View(0.0, problem.horizon), "")

    _draw_spread(sheet, sheet.panels[0], problem, pair, covariance, (across, up), colours)
    first, second = (track.with_jumps() for track in pair)
    nominal, mean = (
        points_in_sight(first.nominal, second.nominal, (across, up)),
        points_in_sight(first.mean, second.mean, (across, up)),
    )
    sheet.legend["nominal"] = sheet.panels[0].plot(*nominal.T, **NOMINAL)[0]
    sheet.legend["mean"] = sheet.panels[0].plot(*mean.T, **MEAN)[0]
    draw_targets(sheet, sheet.panels[0], problem, pair, plane)
    shade(sheet, sheet.panels[0], regions, across, up)

    if small:
        pair = [track.about_nominal() for track in pair]
        across, up = (view_of([quartiles(track.paths), track.aimed], [_two_sigma(track)]) for track in pair)
        _draw_spread(sheet, sheet.panels[1], problem, pair, covariance, (across, up), colours, faint=True)
        draw_targets(sheet, sheet.panels[1], problem, pair, plane)
        sheet.notes.append("Δ is the deviation from the nominal path")
    return sheet


def has_one_scale(problem: Problem, plane: tuple[int, int], across: View, up: View) -> bool:
    """States that a constraint adds up tend to share a unit, and then a disc should look round."""
    faces = (face for constraint in problem.constraints for face in constraint.faces)
    names = {variables_of(problem)[index] for index in plane}
    return 1 / 8 < up.span / across.span < 8 and any(_adds_up(problem, face, names) for face in faces)


def _adds_up(problem: Problem, formula: Expression, names: set[str]) -> bool:
    """Whether some sum in it has a term in each of `names` alone, as x^2 + y^2 has and density(h)*v^2 has not."""
    definitions = {name: definition for name, definition in problem.definitions.items() if name not in names}
    reached = names_in(formula, definitions)
    formulas = [formula, *(definitions[name] for name in reached & definitions.keys())] if names <= reached else []
    for node in (node for each in formulas for node in walk(each)):
        if isinstance(node, Operation) and node.operator in _OF_LIKE_TERMS:
            terms = [names_in(operand, definitions) & names for operand in node.operands]
            if all({name} in terms for name in names):
                return True
    return False


def on_one_scale(across: View, up: View, aspect: float) -> tuple[View, View]:
    shape = up.span / across.span
    return across.padded(max(shape / aspect - 1, 0) / 2), up.padded(max(aspect / shape - 1, 0) / 2)


def _two_sigma(track: Track) -> Array:
    return track.mean + np.outer([-2, 2], track.deviation)


def plane_covariance(problem: Problem, solution: Solution, plane: tuple[int, int]) -> Array:
    """(N + 1, 2, 2). That of a control is the policy's before clipping, and unknown at the last time."""
    covariance, gains = solution.samples.covariance, solution.policy.K
    steps, m, n = gains.shape
    if max(plane) < n:
        return covariance[:, list(plane)][:, :, list(plane)]
    if max(plane) >= n + m:
        names = tuple(variables_of(problem)[i] for i in plane)
        return output_moments(problem, names, solution.samples.mean, covariance)[1]
    gains = np.concatenate([gains, np.full((1, m, n), np.nan)])
    rows = np.concatenate([np.tile(np.eye(n), (steps + 1, 1, 1)), gains], axis=1)[:, list(plane)]
    if (unknown := solution.samples.error_covariance) is None:
        return rows @ covariance @ rows.mT
    own = rows * (np.array(plane) < n)[:, None]  # the estimation error is in the state, and not in the control
    return rows @ (covariance - unknown) @ rows.mT + own @ unknown @ own.mT


def points_in_sight(x: Array, y: Array, views: tuple[View, View]) -> Array:
    """(..., 2). A point far out of sight is left out, since pulling it in would turn the line that leads to it."""
    near = (views[0].tame(x) == x) & (views[1].tame(y) == y)
    return np.where(near[..., None], np.stack([x, y], axis=-1), np.nan)


def _draw_spread(
    sheet: Sheet,
    panel: Axes,
    problem: Problem,
    pair: Sequence[Track],
    covariance: Array,
    views: tuple[View, View],
    colours: ScalarMappable,
    faint: bool = False,
) -> None:
    def spaced(count: int) -> list[int]:
        return sorted(set(np.linspace(0, problem.steps, count).round().astype(int)))

    # One broken line for each shade, not one for each step, keeps vector files small.
    paths, edges = points_in_sight(pair[0].with_jumps().paths, pair[1].with_jumps().paths, views), spaced(_SHADES + 1)
    gap, each = np.full((len(paths), 1, 2), np.nan), 2 if problem.impulses else 1
    pieces = [
        np.hstack([paths[:, each * start : each * end + 1], gap]).reshape(-1, 2) for start, end in pairwise(edges)
    ]
    if len(paths):
        shades = colours.to_rgba(np.convolve(problem.times[edges], [0.5, 0.5], "valid"))
        lines = LineCollection(pieces, colors=shades, linewidths=0.45, alpha=0.25 if faint else 0.6, zorder=3)
        panel.add_collection(lines, autolim=False)
        sheet.legend["sample paths"] = Line2D([], [], color=colours.cmap(0.5), linewidth=0.8)

    steps, mean = spaced(_ELLIPSES), np.column_stack([track.mean for track in pair])
    rings = [points_in_sight(x, y, views) for x, y in (ellipse(mean[k], covariance[k]) for k in steps)]
    for colour, width in ((GREY, 1.5), (colours.to_rgba(problem.times[steps]), 0.9)):
        panel.add_collection(LineCollection(rings, colors=colour, linewidths=width, zorder=5.5), autolim=False)
    ring: Look = {"marker": "o", "markersize": 7, "markerfacecolor": "none", "linestyle": "none"}
    sheet.legend["1σ ellipses"] = Line2D([], [], color=GREY, **ring)
    for axis, view, track in zip((panel.xaxis, panel.yaxis), views, pair, strict=True):
        set_linear(axis, view, track.label)


def draw_targets(
    sheet: Sheet, panel: Axes, problem: Problem, pair: Sequence[Track], plane: tuple[int, int], sigmas: int = 1
) -> None:
    for target in problem.targets:
        name, colour = ("target", TARGET["color"]) if target is problem.target else ("waypoint", PURPLE)
        look: Look = {**TARGET, "color": colour, "linestyle": (0, (2, 1)), "linewidth": 0.9}
        aims = [next((aim for aim in track.aims if aim.target is target), None) for track in pair]
        if aims[0] and aims[1]:
            centre, small = np.array([aims[0].mean, aims[1].mean]), True
            if target.covariance is not None:
                places = [[variable_of(problem, output) for output in target.states].index(index) for index in plane]
                outline = ellipse(centre, target.covariance[np.ix_(places, places)], sigmas)
                sheet.legend[f"{name}, {sigmas}σ"] = panel.plot(*outline, **look)[0]
                small = np.ptp(outline[0]) < _SMALL * np.ptp(panel.get_xlim())
            if small:
                cross: Look = {**look, "marker": "+", "markersize": 7, "linestyle": "none"}
                sheet.legend[name] = panel.plot(*centre, **cross)[0]
            continue
        for axis, aim in enumerate(aims):
            if aim is None or not abs(aim.mean) < 1e150:
                continue
            label = name if target.covariance is None else f"{name}, {sigmas}σ"
            sides = aim.mean + aim.deviation * np.array([-sigmas, sigmas])
            if target is problem.target:  # a free state leaves the target a strip
                for side in sides:
                    sheet.legend[label] = (panel.axvline, panel.axhline)[axis](side, **look)
            else:  # a strip would seem to hold at all times
                other = np.full(2, pair[1 - axis].mean[target.step])
                gate = (other, sides) if axis else (sides, other)
                sheet.legend[label] = panel.plot(*gate, marker="_" if axis else "|", **look)[0]
