"""The feedback gains over time, one panel for each control."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from numpy.typing import NDArray

from covctl_cli.plots.impulses import impulse_controls
from covctl_cli.plots.over_time import time_sheet
from covctl_cli.plots.scales import View, finite, power_of_ten, set_linear, set_ticks, view_of
from covctl_cli.plots.sheet import Sheet
from covctl_cli.plots.style import Look, series_look, shown
from covctl_cli.plots.tracks import Track
from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array

_MOST_LINES, _MOST_STAIRS = 12, 30
_MOST_DECADES = 4
_COLUMNS = 1000


@dataclass(frozen=True)
class _Scale:
    """Gains tend to soar at the end and to differ in unit, so wide ranges are logarithmic on both sides of zero."""

    knee: int | None  # the power of ten below which the scale is linear; None if it is linear throughout

    @classmethod
    def fitting(cls, gains: Array) -> _Scale:
        """For gains with time along their first axis."""
        sizes = np.abs(gains.reshape(len(gains), -1))
        peak, typical = finite(sizes).max(initial=0), finite(np.median(sizes, axis=0))
        typical = typical[typical > max(1e-6 * peak, 1e-150)]
        if not len(typical) or peak < 30 * np.median(typical):
            return cls(None)
        return cls(max(round(math.log10(np.median(typical))), math.ceil(math.log10(peak)) - _MOST_DECADES))

    def __call__(self, gains: Array) -> Array:
        return gains if self.knee is None else np.arcsinh(2 * gains / 10.0**self.knee)

    def label(self, axis: Axis, view: View, name: str) -> None:
        if self.knee is None:
            return set_linear(axis, view, name)
        powers = range(self.knee, self.knee + _MOST_DECADES + 1)
        sizes = [f"{10.0**power:g}" if -2 <= power <= 3 else power_of_ten(power) for power in powers]
        places = self(10.0 ** np.array(powers))
        ticks, labels = np.concatenate([[0], places, -places]), ["0", *sizes, *(f"−{size}" for size in sizes)]
        set_ticks(axis, view, name, ticks, labels)


def draw_gains(problem: Problem, gains: Array, states: Mapping[int, Track]) -> Sheet:
    pulsed, impulses = impulse_controls(problem), list(problem.impulses.steps) if problem.impulses else []
    gains, names = gains[:, :, list(states)], [track.label for track in states.values()]
    if len(states) > _MOST_LINES:
        return _draw_maps(problem, gains, names)
    sheet = time_sheet(problem, len(problem.controls), "controls")
    powers = _magnification(gains, np.array([np.median(track.deviation) for track in states.values()]))
    gains = gains * 10.0**powers
    names = [f"{name}, gain × {power_of_ten(p)}" if p else name for name, p in zip(names, powers, strict=True)]
    # A few steps are drawn as they are held; many would only make the lines ragged.
    copies = 2 if problem.steps <= _MOST_STAIRS else 1
    t = np.repeat(problem.times, 2)[1:-1] if copies == 2 else problem.times[:-1]
    for j, panel in enumerate(sheet.panels):
        acting = gains[impulses, j] if j in pulsed else gains[:, j]
        scale = _Scale.fitting(acting)
        view = view_of([0, scale(acting)])
        for i, (name, values) in enumerate(zip(names, view.tame(scale(acting)).T, strict=True)):
            if j in pulsed:
                dots: Look = {"linestyle": "none", "marker": "os"[i // 6], "markersize": 3.5}
                sheet.legend.setdefault(name, panel.plot(problem.times[impulses], values, **series_look(i) | dots)[0])
            else:
                sheet.legend[name] = panel.plot(t, np.repeat(values, copies), **series_look(i))[0]
        scale.label(panel.yaxis, view, f"gain of {shown(problem.controls[j])}")
    return sheet


def _magnification(gains: Array, spreads: Array) -> NDArray[np.int_]:
    """A power of ten for each state whose gains matter, but look like zero because its values are large."""

    def shares(sizes: Array) -> Array:
        return np.nan_to_num(sizes / sizes.max(axis=1, keepdims=True)).max(axis=0)

    peaks = np.abs(gains).max(axis=0)
    size, effect = shares(peaks), shares(peaks * spreads)
    return np.where((size > 0) & (size < 0.02) & (effect > 0.05), -np.log10(size), 0).astype(int)


def _draw_maps(problem: Problem, gains: Array, names: Sequence[str]) -> Sheet:
    sheet = time_sheet(problem, len(problem.controls), "controls", titled=True, colour_bar=True)
    scale = _Scale.fitting(gains)
    view = view_of([scale(gains), -scale(gains)])
    colours = ScalarMappable(Normalize(*view), "RdBu_r")
    rows = range(0, len(names), math.ceil(len(names) / (10 * sheet.panel_height)))
    if problem.grid is not None:  # the columns of a picture are all equally wide
        gains = gains[np.searchsorted(problem.times, (np.arange(_COLUMNS) + 0.5) / _COLUMNS * problem.horizon) - 1]
    for j, panel in enumerate(sheet.panels):
        picture = colours.to_rgba(view.tame(scale(gains[:, j])).T)
        panel.imshow(picture, aspect="auto", interpolation="nearest", extent=(0, problem.horizon, len(names), 0))
        set_ticks(panel.yaxis, View(0, len(names)), "", np.array(rows) + 0.5, [shown(names[row], 8) for row in rows])
        panel.invert_yaxis()
        panel.set_title(f"gain of {shown(problem.controls[j])}")
    scale.label(sheet.add_colour_bar(colours, "gain"), view, "")
    return sheet
