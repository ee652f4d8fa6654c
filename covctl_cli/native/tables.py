"""Piecewise cubic tables at a pack of points. `LookupTable` in the problem layer says in NumPy what they mean.

A table lies in raw memory from the pack `start` on, each number filling a pack: the number of points along x and along
y (0 with one input), those points, and then `LookupTable.nodes`.
"""

from covctl_cli.native.simd import PACK, Pack, gather, select, splat, total

HEADER = 2


def table_cell(memory: int, start: Pack, axis: int, x: Pack) -> Pack:
    """The interval of an axis that holds x, or else the nearest, by bisection. It is a valid one also for NaN."""
    points = start + HEADER + axis * gather(memory, start)
    cell, span = splat(0.0), int(total(gather(memory, start + axis))) // PACK - 1
    while span > 1:
        half = span // 2
        cell = select(x >= gather(memory, points + cell + half), cell + half, cell)
        span -= half
    return cell


def _hermite(
    first: Pack, first_slope: Pack, last: Pack, last_slope: Pack, width: Pack, offset: Pack, order: int
) -> Pack:
    inverse = 1.0 / width
    inside = select(offset < 0.0, splat(0.0), select(offset > width, width, offset))
    secant, share = (last - first) * inverse, inside * inverse
    square, cube = 3.0 * secant - 2.0 * first_slope - last_slope, first_slope + last_slope - 2.0 * secant
    if order == 0:
        beyond = (offset - inside) * select(offset < 0.0, first_slope, last_slope)
        return first + inside * (first_slope + share * (square + share * cube)) + beyond
    if order == 1:
        return first_slope + share * (2.0 * square + 3.0 * share * cube)
    return select(offset == inside, (2.0 * square + 6.0 * share * cube) * inverse, 0.0 * inside)


def _between(memory: int, node: Pack, stride: Pack, width: Pack, offset: Pack, order: int) -> Pack:
    """From the value and the slope at `node` to those `stride` further on."""
    first, first_slope = gather(memory, node), gather(memory, node + 1.0)
    last, last_slope = gather(memory, node + stride), gather(memory, node + stride + 1.0)
    return _hermite(first, first_slope, last, last_slope, width, offset, order)


def curve(memory: int, start: Pack, cell: Pack, x: Pack, order: int) -> Pack:
    """A table of one input, or its first or second derivative."""
    points = start + HEADER
    left, node = gather(memory, points + cell), points + gather(memory, start) + 2.0 * cell
    return _between(memory, node, splat(2.0), gather(memory, points + cell + 1.0) - left, x - left, order)


def surface(memory: int, start: Pack, row: Pack, x: Pack, x_order: int, column: Pack, y: Pack, y_order: int) -> Pack:
    """A table of two inputs, or one of its derivatives."""
    xs, columns = start + HEADER, gather(memory, start + 1.0)
    ys = xs + gather(memory, start)
    left, bottom = gather(memory, xs + row), gather(memory, ys + column)
    width, height = gather(memory, xs + row + 1.0) - left, gather(memory, ys + column + 1.0) - bottom
    node, stride = ys + columns + 4.0 * (row * columns + column), 4.0 * columns
    below = _between(memory, node, stride, width, x - left, x_order)
    below_slope = _between(memory, node + 2.0, stride, width, x - left, x_order)
    above = _between(memory, node + 4.0, stride, width, x - left, x_order)
    above_slope = _between(memory, node + 6.0, stride, width, x - left, x_order)
    return _hermite(below, below_slope, above, above_slope, height, y - bottom, y_order)
