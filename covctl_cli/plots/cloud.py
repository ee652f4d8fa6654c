"""The sampled paths and their spread as they move through one panel of an animation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon

from covctl_cli.plots.ellipse import ellipse
from covctl_cli.plots.phase import points_in_sight
from covctl_cli.plots.scales import View
from covctl_cli.plots.style import BLUE, SKY, TIME_COLOURS, Look
from covctl_cli.plots.tracks import Track
from covctl_cli.problem.definition import Array

SIGMAS = 3
_SPREAD: Look = {"facecolor": to_rgba(SKY, 0.28), "edgecolor": BLUE, "linewidth": 1.1}
_GHOST: Look = {"color": BLUE, "linewidth": 0.6, "alpha": 0.45}
_MOST_TIMES = 400  # in a trail


class Motion(NamedTuple):
    """Two variables at each of `times`, of which two are the same where the state jumps."""

    times: Array
    pair: Sequence[Track]
    covariance: Array  # (times, 2, 2)

    def at(self, time: float, values: Array) -> Array:
        """Between the rows of `values`, on a straight line. At a jump, before it."""
        later = int(np.clip(np.searchsorted(self.times, time), 1, len(self.times) - 1))
        start, end = self.times[later - 1 : later + 1]
        if time <= start or time >= end:
            return values[later - 1 if time <= start else later]
        return values[later - 1] + (time - start) / (end - start) * (values[later] - values[later - 1])


class Cloud:
    def __init__(self, panel: Axes, motion: Motion, views: tuple[View, View], *, tail: float, ghosts: int) -> None:
        """Each path keeps its trail for the share `tail` of the horizon, and so many ellipses are left behind."""
        self._motion, self._views, self._tail = motion, views, tail * motion.times[-1]
        self._marks = np.linspace(0, motion.times[-1], ghosts, endpoint=False)
        across, up = motion.pair
        self._paths = points_in_sight(across.paths.T, up.paths.T, views)  # (times, paths, 2)
        self._mean = np.column_stack([across.mean, up.mean])
        self._kept = np.unique(np.linspace(0, len(motion.times) - 1, _MOST_TIMES).round().astype(int))
        colours = _colours(motion)

        self._trails = LineCollection([], colors=colours, linewidths=0.6, alpha=0.6, zorder=3, animated=True)
        self._ghosts = LineCollection([], zorder=4, animated=True, **_GHOST)
        self._spread = Polygon(np.zeros((1, 2)), zorder=2.8, animated=True, **_SPREAD)
        panel.add_collection(self._trails, autolim=False)
        panel.add_collection(self._ghosts, autolim=False)
        panel.add_artist(self._spread)
        dot: Look = {"s": 14 if tail == 1 else 24, "edgecolors": "white", "linewidths": 0.4, "zorder": 7}
        self._dots = panel.scatter(*np.zeros((2, len(colours))), facecolors=colours, animated=True, **dot)

    @staticmethod
    def legend() -> dict[str, Artist]:
        dot = Line2D([], [], color=colormaps[TIME_COLOURS](0.45), marker="o", markersize=4, linewidth=0.7)
        return {"sample paths": dot, f"spread, {SIGMAS}σ": Patch(**_SPREAD), "earlier": Line2D([], [], **_GHOST)}

    def move_to(self, time: float) -> list[Artist]:
        motion, since = self._motion, max(time - self._tail, 0)
        passed = self._kept[(since <= motion.times[self._kept]) & (motion.times[self._kept] < time)]
        now = motion.at(time, self._paths)
        trails = np.concatenate([[motion.at(since, self._paths)], self._paths[passed], [now]])
        self._trails.set_segments(list(trails.swapaxes(0, 1)))
        self._dots.set_offsets(now)
        self._spread.set_xy(self._outline(time))
        self._ghosts.set_segments([self._outline(mark) for mark in self._marks if mark < time])
        return [self._trails, self._ghosts, self._spread, self._dots]

    def _outline(self, time: float) -> Array:
        mean, covariance = (self._motion.at(time, values) for values in (self._mean, self._motion.covariance))
        x, y = ellipse(mean, covariance, SIGMAS)
        outline = points_in_sight(x, y, self._views)
        return outline if np.isfinite(outline).all() else np.full((1, 2), np.nan)


def _colours(motion: Motion) -> Array:
    """By the order in which the paths start, so that the eye can follow how the feedback sorts and mixes them."""
    varied = next((track for track in reversed(motion.pair) if len(set(track.paths[:, 0])) > 1), motion.pair[1])
    ranks = np.argsort(np.argsort(varied.paths[:, 0]))
    return colormaps[TIME_COLOURS](0.88 * ranks / max(len(ranks) - 1, 1))
