"""Python data -> nodes: dicts, lists, numbers, numpy arrays, and sympy expressions and matrices."""

from __future__ import annotations

import math
import numbers
import os
import sys
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.bounds import MAX_VALUES
from covctl_cli.problem.document.nodes import Allowance, Items, Node, Scalar, Table
from covctl_cli.problem.errors import Fault, Faults, Place, excerpt
from covctl_cli.problem.formulas.parser import FormulaError


def from_data(data: Any, place: Place) -> Node:
    """Raises ProblemError if some value has no place in a problem."""
    allowance, faults = Allowance(), Faults()
    sympy = sys.modules.get("sympy")  # data can hold sympy's objects only if the caller has imported it

    def convert(value: Any, path: str, depth: int) -> Node:
        allowance.spend(place, depth=depth)
        is_sparse = hasattr(value, "toarray") and hasattr(value, "nnz")  # scipy's
        if is_sparse or (sympy and isinstance(value, sympy.MatrixBase | sympy.NDimArray)):
            if math.prod(value.shape) > MAX_VALUES:  # a sparse one is small until it is written out
                allowance.spend(place, values=math.prod(value.shape))
            value = value.toarray() if is_sparse else value.tolist()
        if isinstance(value, np.ndarray):
            if hasattr(value, "mask") and np.ma.is_masked(value):
                faults.add(Fault(place, path, "the array has masked entries", "give them values with .filled(...)"))
            value = _plain(value)
        if isinstance(value, Mapping):
            entries: list[tuple[Scalar, Node]] = []
            for key, item in value.items():
                name = scalar(key, path)
                entries.append((name, convert(item, f"{path}.{excerpt(name.text)}".lstrip("."), depth + 1)))
            return Table(place, entries)
        if isinstance(value, Sequence | np.ndarray) and not isinstance(value, str | bytes):
            return Items(place, [convert(item, f"{path}[{index}]", depth + 1) for index, item in enumerate(value)])
        if sympy and isinstance(value, sympy.Tuple):
            return convert(value.args, path, depth)
        return scalar(value, path)

    def scalar(value: Any, path: str) -> Scalar:
        try:
            if sympy and isinstance(value, sympy.Basic):
                from covctl_cli.problem.document.sympy_data import formula_text

                text = formula_text(value)
            else:
                text = _text(value)
        except FormulaError as error:
            faults.add(Fault(place, path, error.cause, error.fix))
            text = ""
        allowance.spend(place, values=0, characters=len(text))
        return Scalar(place, text, is_null=value is None)

    node = convert(data, "", 0)
    faults.raise_if_any()
    return node


def _plain(array: NDArray[Any]) -> Any:
    """Of real numbers if it can be, as an array from a data file is."""
    array = np.asarray(array)  # a row of np.matrix is a matrix again
    kind = array.dtype.kind
    if array.ndim and array.size <= MAX_VALUES and (kind == "b" or (kind == "c" and not array.imag.any())):
        return array.real.astype(float)
    return array[()]  # a 0-d array has no rows


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, numbers.Integral) and abs(int(value)) < 2**64:
        return str(int(value))
    if isinstance(value, numbers.Real | Decimal):
        try:
            return repr(float(value))
        except (OverflowError, ValueError):
            raise FormulaError("the number is not finite as a float", "use a number below 1e308") from None
    if isinstance(value, numbers.Complex):
        raise FormulaError(f"{value} is not a real number", "use a real number")
    fix = "use text, numbers, lists, dicts, numpy arrays or sympy expressions"
    if hasattr(value, "__array__"):  # whose labels, as those of pandas, may not be in the problem's order
        fix = "convert it with numpy.asarray"
    raise FormulaError(f"a value of type {type(value).__name__} cannot be read", fix)
