"""What range an axis shows, and its ticks, for numbers of any size, finite or not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from covctl_cli.problem.definition import Array

_HUGE = 1e150  # its square is still finite
_REACH = 4.0  # Gaussian tails end within this many interquartile ranges; what lies further is running away
_LONGEST_TICK = 6
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class View(NamedTuple):
    low: float
    high: float

    @property
    def span(self) -> float:
        return self.high - self.low

    def padded(self, share: float) -> View:
        return View(self.low - share * self.span, self.high + share * self.span)

    def including(self, value: float) -> View:
        """Widened, if need be, to show `value` and a strip beyond it."""
        margin = 0.08 * (max(self.high, value) - min(self.low, value))
        return View(min(self.low, value - margin), max(self.high, value + margin))

    def tame(self, values: ArrayLike) -> Array:
        """Values far outside are pulled in, still out of sight, because renderers overflow on them."""
        return np.clip(np.where(np.isinf(values), np.nan, values), *self.padded(100))


def finite(*arrays: ArrayLike) -> Array:
    values = np.concatenate([np.ravel(array) for array in arrays]).astype(float)
    return values[np.abs(values) < _HUGE]


def view_of(core: Sequence[ArrayLike], fringe: Sequence[ArrayLike] = ()) -> View:
    """A range that holds all of `core`, and as much of `fringe` as does not dwarf it."""
    inner, outer = finite([], *core), finite([], *fringe)
    if len(inner) and np.ptp(inner) > 0:
        reach = View(inner.min(), inner.max()).padded(_REACH)
        outer = outer[(reach.low <= outer) & (outer <= reach.high)]
    values = np.concatenate([inner, outer])
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    if high - low <= max(1e-13 * abs(high), 1 / _HUGE):
        half = 0.1 * abs(high) if abs(high) > 1 / _HUGE else 1.0
        return View(low - half, high + half)
    return View(low, high).padded(0.05)


def quartiles(paths: Array) -> Array:
    """The lower and upper quartile along the first axis. Unlike the moments, they ignore a few runaway paths."""
    quarter = len(paths) // 4
    return np.sort(paths, axis=0)[[quarter, -1 - quarter]] if len(paths) else paths


def set_linear(axis: Axis, view: View, name: str, *, whole: bool = False) -> None:
    """Short tick labels: a common offset and a power of ten move into the axis label."""
    ticks = _ticks(axis, view, whole)
    offset = 0.0
    labels, power = _short_labels(ticks)
    if max(map(len, labels)) > _LONGEST_TICK:
        offset = min(ticks, key=lambda tick: len(f"{tick:.14e}".partition("e")[0].rstrip("0")))
        labels, power = _short_labels(ticks - offset)
    if offset:
        name = f"{name} {'−' if offset > 0 else '+'} {abs(offset):.14g}"
    if power and not name:
        name = f"× {power_of_ten(power)}"
    elif power:
        name = f"({name}) / {power_of_ten(power)}" if " " in name else f"{name} / {power_of_ten(power)}"
    set_ticks(axis, view, name, ticks, labels)


def set_logarithmic(axis: Axis, view: View, name: str) -> None:
    """For values that are drawn as their log10, which `view` is too."""
    if view.span < 2.5:
        view = view.padded(max(0.0, 0.4 / view.span - 0.5))
        decades = range(math.floor(view.low), math.ceil(view.high))
        marks = [(digit, power) for power in decades for digit in ((1, 2, 5) if view.span < 1.7 else (1, 3))]
    else:
        marks = [(1, round(power)) for power in _ticks(axis, view, whole=True)]
    plain = all(-4 <= power <= 4 for _, power in marks)
    labels = [
        f"{digit * 10.0**power:g}" if plain else f"{digit}·".removeprefix("1·") + power_of_ten(power)
        for digit, power in marks
    ]
    set_ticks(axis, view, name, np.array([math.log10(digit) + power for digit, power in marks]), labels)


def set_ticks(axis: Axis, view: View, name: str, ticks: Array, labels: Sequence[str]) -> None:
    inside = np.flatnonzero(np.abs(ticks - (view.low + view.high) / 2) <= view.span * 0.500001)
    axis.set_ticks(ticks[inside], [labels[i] for i in inside.tolist()])
    (axis.axes.set_xlim if isinstance(axis, XAxis) else axis.axes.set_ylim)(view)
    axis.set_label_text(name)
    # About 16 letters fit in an inch.
    axis.label.set_fontsize(np.clip(8 * 16 * (_inches(axis) + 0.15) / max(len(name), 1), 5, 8))


def power_of_ten(power: int) -> str:
    return "10" + str(power).translate(_SUPERSCRIPTS)


def _inches(axis: Axis) -> float:
    place = axis.axes.get_position(original=True)  # a Sheet keeps it in inches until it saves
    return place.width if isinstance(axis, XAxis) else place.height


def _ticks(axis: Axis, view: View, whole: bool) -> Array:
    bins = int(np.clip(_inches(axis) * (3 if isinstance(axis, XAxis) else 5), 4, 7))
    unit = 1.0 if whole else 10.0 ** math.floor(math.log10(view.span))  # the locator takes tiny ranges for empty ones
    locator = MaxNLocator(bins, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1 if whole else 2)
    ticks = unit * np.asarray(locator.tick_values(view.low / unit, view.high / unit))
    inside = ticks[np.abs(ticks - (view.low + view.high) / 2) <= view.span * 0.500001]
    return inside if len(inside) else np.array(view)


def _short_labels(ticks: Array) -> tuple[list[str], int]:
    """The labels, and the power of ten that they leave out."""
    largest = np.abs(ticks).max() or 1.0
    step = math.floor(math.log10(ticks[1] - ticks[0] if len(ticks) > 1 else largest) + 0.01)
    power = 0 if largest < 1e5 and (step >= -3 or largest >= 0.01) else math.floor(math.log10(largest) + 1e-9)
    decimals = max(0, power - step)
    return [f"{tick / 10.0**power:z.{decimals}f}".replace("-", "−") for tick in ticks], power
