"""A table's points, in any order and either layout -> rising axes, with a value at each crossing."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from covctl_cli.problem.bounds import MAX_DATA_VALUES
from covctl_cli.problem.definition import Array
from covctl_cli.problem.formulas.notation import described, is_vector


class DataError(Exception):
    def __init__(self, cause: str, fix: str, line: int = 0, text: str = "") -> None:
        self.cause, self.fix, self.line, self.text = cause, fix, line, text


def check_size(shape: tuple[int, ...], what: str) -> None:
    if math.prod(shape) > MAX_DATA_VALUES:
        cause = f"{what} has {math.prod(shape):,} numbers, above the limit of {MAX_DATA_VALUES:,}"
        raise DataError(cause, "save a smaller array, or a coarser table")


def on_grid(columns: Mapping[str, Array], lines: Sequence[int] = ()) -> dict[str, Array]:
    """`columns` holds x, perhaps y, and values. `lines` says where each row of the values stands in a file."""
    inputs, values = {key: array for key, array in columns.items() if key != "values"}, columns["values"]
    if len(inputs) == 2 and not is_vector(values.shape):
        lines = np.repeat(lines, values.shape[1]).tolist()
        inputs, values = _spread_out(inputs["x"], inputs["y"], values)
    for key, array in inputs.items():
        if not (is_vector(array.shape) and is_vector(values.shape) and array.size == values.size):
            fix = "give a value for each point" + ("; a second input is 'y'" if len(inputs) == 1 else ", or a matrix")
            raise DataError(f"'{key}' is {described(array.shape)}, but 'values' is {described(values.shape)}", fix)
    axes, places = {}, []
    for key, array in inputs.items():
        axes[key], place = np.unique(array.ravel(), return_inverse=True)
        places.append(place.tolist())
        if len(axes[key]) < 2:
            raise DataError(f"the table has only one value of '{key}'", "give at least two points along each input")

    def point(index: tuple[int, ...]) -> str:
        return " and ".join(f"{key} = {axis[i]:.12g}" for (key, axis), i in zip(axes.items(), index, strict=True))

    rows: dict[tuple[int, ...], int] = {}
    numbers = values.ravel().tolist()
    for row, index in enumerate(zip(*places, strict=True)):
        if numbers[first := rows.setdefault(index, row)] != numbers[row]:
            where = f" on line {lines[first]}" if lines else ""
            cause = f"{point(index)} has two values: {numbers[first]:.12g}{where}, and {numbers[row]:.12g}"
            fix = "keep one value for each point" + ", or name a second input as 'y'" * (len(axes) == 1)
            raise DataError(cause, fix, lines[row] if lines else 0)
    shape = tuple(map(len, axes.values()))
    if missing := next((index for index in np.ndindex(shape) if index not in rows), None):
        raise DataError(f"there is no value at {point(missing)}", "give a value at every pair of the two inputs")
    return axes | {"values": np.reshape([numbers[rows[index]] for index in np.ndindex(shape)], shape)}


def _spread_out(x: Array, y: Array, values: Array) -> tuple[dict[str, Array], Array]:
    """A matrix has a row for each x and a column for each y, or else is one of three from meshgrid."""
    if values.shape == (x.size, y.size) and is_vector(x.shape) and is_vector(y.shape):
        x, y = np.meshgrid(x, y, indexing="ij")
    elif not x.shape == y.shape == values.shape:
        cause = (
            f"'values' is {described(values.shape)}, but 'x' is {described(x.shape)} and 'y' is {described(y.shape)}"
        )
        swap = ", or swap 'x' and 'y'" * (values.shape == (y.size, x.size))
        raise DataError(cause, f"give a row for each x, and a column for each y{swap}")
    return {"x": x.ravel(), "y": y.ravel()}, values.ravel()
