"""Puts arrays together and takes them apart."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.formulas.notation import Shape, described, is_vector
from covctl_cli.problem.formulas.parser import FormulaError


def common_shape(shapes: Sequence[Shape]) -> Shape:
    """Of an operation on each component, in which a single number stands for all."""
    arrays = [shape for shape in shapes if math.prod(shape) > 1]
    if not arrays:
        return max(shapes, key=len)
    first = min(arrays, key=len)
    for shape in arrays:
        if shape != first and not (len(first) == 1 and is_vector(shape) and math.prod(shape) == first[0]):
            fix = "give both the same shape, or make one a scalar"
            raise FormulaError(f"{described(first)} does not match {described(shape)}", fix)
    return first


def stacked(entries: Sequence[NDArray[Any]], are_lists: bool) -> NDArray[Any]:
    """The value of [a, b, ...]. `are_lists` says whether each entry is written as a list itself."""
    if are_lists:
        return _joined([np.atleast_2d(entry) for entry in entries], 0, "rows of one length")
    if any(not is_vector(entry.shape) for entry in entries):
        blocks = [entry if entry.ndim == 2 else entry.reshape(-1, 1) for entry in entries]
        return _joined(blocks, 1, "blocks of one height")
    if len({entry.size for entry in entries}) == 1 and entries[0].size > 1:
        return np.stack([entry.ravel() for entry in entries])
    return np.concatenate([entry.ravel() for entry in entries])


def _joined(blocks: Sequence[NDArray[Any]], axis: int, wanted: str) -> NDArray[Any]:
    for block in blocks:
        if block.shape[1 - axis] != blocks[0].shape[1 - axis]:
            first, other = (described(each.shape[1:] if len(each) == 1 else each.shape) for each in (blocks[0], block))
            raise FormulaError(f"{other} cannot stand {'beside' if axis else 'under'} {first}", f"give it {wanted}")
    return np.concatenate(blocks, axis=axis)


def selected(array: NDArray[Any], places: Sequence[int | slice]) -> NDArray[Any]:
    """As numpy indexes, except that a slice may not reach past the end, nor be empty."""
    shape = array.shape
    if len(places) == 1 and is_vector(shape):
        array = array.ravel()
    if len(places) > array.ndim:
        fix = "give one index for a vector, as in r[0], and two for a matrix, as in A[0, 1]"
        raise FormulaError(f"{described(shape)} cannot take {len(places)} indices", fix)
    for place, length in zip(places, array.shape, strict=False):
        fix = f"indices start at 0, so use 0 to {length - 1}"
        if isinstance(place, int):
            if not -length <= place < length:
                raise FormulaError(f"the index {place} is outside {described(shape)}", fix)
            continue
        fix += f"; a slice stops before its end, so 0:{length} is all"
        if any(end is not None and abs(end) > length for end in (place.start, place.stop)):
            raise FormulaError(f"the slice reaches outside {described(shape)}", fix)
        if place.step == 0 or not range(length)[place]:
            raise FormulaError(f"the slice holds nothing of {described(shape)}", fix)
    return array[(*places, ...)]


def product_shapes(left: Shape, right: Shape) -> tuple[Shape, Shape]:
    """The shapes in which `@` takes its two sides."""
    if len(left) == 1 and left[0] > 1 and right in ((), (1,)):  # the B @ u of a plant with one input
        return (left[0], 1), (1,)
    for first in _readings(left):
        for second in _readings(right):
            if first[-1] == second[0]:
                return first, second
    fix = "give the left side as many columns as the right has rows, perhaps with transpose(...)"
    if not (left and right):
        fix = "write * to multiply by a scalar"
    raise FormulaError(f"{described(left)} cannot multiply {described(right)}", fix)


def _readings(shape: Shape) -> list[Shape]:
    """A data file cannot say that it holds a vector, and saves one as a row or a column."""
    return [shape or (1,), *([(math.prod(shape),)] if is_vector(shape) else [])]
