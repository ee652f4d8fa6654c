"""Tables of one or two inputs, as piecewise cubics that have a continuous slope and never overshoot their points."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False, repr=False)
class LookupTable:
    """Beyond the ends of an axis it goes on in a straight line."""

    name: str
    axes: tuple[Array, ...]  # each rises, and has at least two points
    values: Array  # with a dimension for each axis
    holds: bool = False  # whether its calls clip their inputs to the axes

    def __repr__(self) -> str:
        """Compiled models are filed under this text, and take the numbers at run time."""
        return f"LookupTable({self.name!r}, {len(self.axes)} inputs)"

    def __hash__(self) -> int:
        return hash(self.name)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, LookupTable) or repr(self) != repr(other):
            return False
        return self is other or all(map(np.array_equal, (*self.axes, self.values), (*other.axes, other.values)))

    @cached_property
    def nodes(self) -> Array:
        """At each point, along a last dimension: f and f_x; and with two inputs, also f_y and f_xy."""
        with np.errstate(all="ignore"):
            if len(self.axes) == 1:
                return np.stack([self.values, _slopes(self.axes[0], self.values)], axis=-1)
            return _surface_nodes(self.axes[0], self.axes[1], self.values)

    def __call__(self, *inputs: Any) -> Any:
        cells = []
        for axis, value in zip(self.axes, np.broadcast_arrays(*inputs), strict=True):
            cell = np.clip(np.searchsorted(axis, value, side="right") - 1, 0, len(axis) - 2)
            cells.append((cell, axis[cell + 1] - axis[cell], value - axis[cell]))
        (i, *along_x), nodes = cells[0], self.nodes
        if len(cells) == 1:
            return _hermite(nodes[i, 0], nodes[i, 1], nodes[i + 1, 0], nodes[i + 1, 1], *along_x)[()]
        j, *along_y = cells[1]
        edges = [
            _hermite(nodes[i, k, d], nodes[i, k, d + 1], nodes[i + 1, k, d], nodes[i + 1, k, d + 1], *along_x)
            for k in (j, j + 1)
            for d in (0, 2)
        ]
        return _hermite(*edges, *along_y)[()]


def _hermite(*arguments: Any) -> Any:
    """The cubic with a value and a slope at either end of a cell, at an offset from its start."""
    first, first_slope, last, last_slope, width, offset = arguments
    inside, secant = np.clip(offset, 0, width), (last - first) / width
    share = inside / width
    square, cube = 3 * secant - 2 * first_slope - last_slope, first_slope + last_slope - 2 * secant
    beyond = (offset - inside) * np.where(offset < 0, first_slope, last_slope)
    return first + inside * (first_slope + share * (square + share * cube)) + beyond


def _slopes(axis: Array, values: Array) -> Array:
    """Fritsch and Butland's, along the first dimension. scipy has them too, but takes longer to import than a check."""
    widths = np.diff(axis).reshape(-1, *[1] * (values.ndim - 1))
    secants = np.diff(values, axis=0) / widths
    if len(axis) == 2:
        return np.concatenate([secants, secants])
    before, after = secants[:-1], secants[1:]
    weight = (widths[:-1] + 2 * widths[1:]) / (3 * (widths[:-1] + widths[1:]))
    inner = np.where(np.sign(before) * np.sign(after) > 0, 1 / (weight / before + (1 - weight) / after), 0.0)

    def at_end(last: int, next_in: int) -> Array:
        slope = secants[last] + (secants[last] - secants[next_in]) * widths[last] / (widths[last] + widths[next_in])
        return np.clip(slope, np.minimum(3 * secants[last], 0), np.maximum(3 * secants[last], 0))

    return np.concatenate([[at_end(0, 1)], inner, [at_end(-1, -2)]])


def _surface_nodes(x: Array, y: Array, values: Array) -> Array:
    """A bicubic patch lies within its Bézier points, so those are kept within the values at the cell's corners.

    The slopes see to that along the edges. For the inner points the twist gives way first, and then the slopes.
    """
    along_x, along_y = _slopes(x, values), _slopes(y, values.T).T
    twist = (_slopes(y, along_x.T).T + _slopes(x, along_y)) / 2
    ends = {1: slice(None, -1), -1: slice(1, None)}  # the points that have a cell on this side
    corners = [(ends[a], ends[b]) for a in ends for b in ends]
    reaches = [(a * np.diff(x)[:, None] / 3, b * np.diff(y) / 3) for a in ends for b in ends]
    lowest, highest = (extreme([values[at] for at in corners], axis=0) for extreme in (np.min, np.max))

    least, most = np.full_like(values, -np.inf), np.full_like(values, np.inf)
    for at, (dx, dy) in zip(corners, reaches, strict=True):
        plane = values[at] + dx * along_x[at] + dy * along_y[at]
        bounds = (lowest - plane) / (dx * dy), (highest - plane) / (dx * dy)
        least[at], most[at] = np.maximum(least[at], np.minimum(*bounds)), np.minimum(most[at], np.maximum(*bounds))
    twist = np.where(least <= most, np.clip(twist, least, most), (least + most) / 2)

    share = np.ones_like(values)
    for at, (dx, dy) in zip(corners, reaches, strict=True):
        rise = dx * along_x[at] + dy * along_y[at] + dx * dy * twist[at]
        room = np.where(rise > 0, highest, lowest) - values[at]
        is_over = abs(rise) > abs(room) + 1e-12 * (highest - lowest)
        share[at] = np.minimum(share[at], np.where(is_over, room / rise, 1.0))
    return np.stack([values, share * along_x, share * along_y, share * twist], axis=-1)
