"""The variables in Octave's text format, whose comments say what the numbers below them mean."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np

from covctl_cli.problem.data.points import DataError, check_size
from covctl_cli.problem.definition import Array
from covctl_cli.problem.errors import quoted

_START = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)$", re.MULTILINE)
_KEY = re.compile(r"^[#%] (\w+): (.*)$", re.MULTILINE)
_COMMENT = re.compile(r"[#%].*")
_SIGNATURE = re.compile(
    r"\A[#%] Created by Octave.*\n+[#%] name: .*\n[#%] type: "
    r"|^[#%] name: .*\n[#%] type: .*\n"
    r"[#%] (?:rows: [0-9]+\n[#%] columns:|ndims:|nnz:|size: [0-9]+\n[#%] orient:|base,)",
    re.MULTILINE,
)
_REAL = re.compile(r"(?:float |bool |u?int[0-9]+ )?(scalar|matrix|diagonal matrix)|bool|sparse (?:bool )?matrix")
_ROUNDING = 4 * np.finfo(float).eps
_MAX_NAME = 1000  # with the structs around it


class Variable(NamedTuple):
    name: str
    kind: str
    text: str  # below its type
    line: int  # of its name

    @property
    def last_line(self) -> int:
        return self.line + 1 + self.text.rstrip().count("\n")

    def array(self) -> Array:
        """Raises DataError."""
        if not (_REAL.fullmatch(self.kind) or self.kind in ("range", "double_range", "permutation matrix")):
            cause = f"{quoted(self.name)} has Octave's type {quoted(self.kind)}, which is not read"
            raise DataError(cause, "save a real number, vector or matrix", self.line)
        try:
            return self._array()
        except (ValueError, LookupError, ArithmeticError):
            cause = f"the numbers of {quoted(self.name)} do not fit the type and the size that Octave's comments give"
            raise DataError(cause, "save it again, or remove the comments to read it as it stands", self.line) from None

    def _array(self) -> Array:
        keys = dict(_KEY.findall(self.text))
        numbers = np.array(_COMMENT.sub("", self.text).replace("NA", "nan").split(), dtype=float)
        if self.kind.endswith("range"):
            return self._range(*numbers.reshape(3).tolist())
        if self.kind.endswith(("scalar", "bool")):
            return numbers.reshape(())
        if "ndims" in keys:  # the sizes come first, and then the entries column by column
            count = int(keys["ndims"])
            return numbers[count:].reshape([int(size) for size in numbers[:count]], order="F")
        shape = (int(keys["size"]),) * 2 if "size" in keys else (int(keys["rows"]), int(keys["columns"]))
        check_size(tuple(max(size, 1) for size in shape), quoted(self.name))
        matrix = np.zeros(shape)
        if self.kind.startswith("sparse"):
            rows, columns, values = numbers.reshape(int(keys["nnz"]), 3).T
            matrix[_indices(rows), _indices(columns)] = values
        elif self.kind.startswith("permutation"):
            matrix[_indices(numbers.reshape(shape[0])), range(shape[0])] = 1
            return matrix if keys["orient"].strip() == "c" else matrix.T
        elif "diagonal" in self.kind:
            np.fill_diagonal(matrix, numbers.reshape(min(shape)))
        else:
            matrix = numbers.reshape(shape)
        return matrix

    def _range(self, base: float, limit: float, step: float) -> Array:
        """As in Octave, a last point that passes the limit only by rounding is the limit."""
        slack = min(_ROUNDING * max(abs(base), abs(limit)) / abs(step), 0.5)
        count = max(math.floor((limit - base) / step + slack) + 1, 0)
        check_size((count,), quoted(self.name))
        return (base + step * np.arange(count)).clip(min(base, limit), max(base, limit))[None]


def is_octave_text(text: str) -> bool:
    return bool(_SIGNATURE.search(text))


def variables(text: str) -> dict[str, Variable]:
    """By name. A struct is there as its fields, such as plant.A. Raises DataError."""
    opening, *parts = _START.split(text)
    if _COMMENT.sub("", opening).strip():
        raise DataError("there is other text above Octave's first variable", "remove it, or save the file again", 1)
    found: dict[str, Variable] = {}
    line = opening.count("\n") + 1
    parents: list[tuple[str | None, int]] = []  # the prefix of their members, if those have names; how many are to come
    for name, kind, rest in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        while parents and not parents[-1][1]:
            parents.pop()
        prefix, left = parents.pop() if parents else ("", 1)
        variable = Variable(f"{prefix}{name.strip()}"[:_MAX_NAME], kind.strip(), rest, line)
        is_struct = prefix is not None and variable.kind == "scalar struct"
        if prefix is not None and not is_struct:
            found[variable.name] = variable  # after `save -append`, the last one counts
        parents += [(prefix, left - 1), (f"{variable.name}." if is_struct else None, _members(variable))]
        line += 1 + rest.count("\n")
    return found


def _members(variable: Variable) -> int:
    """How many of the variables that follow belong to it."""
    if variable.kind == "cell":
        sizes = re.findall("[0-9]{1,9}", re.sub("ndims: [0-9]+", "", variable.text))
        return math.prod(map(int, sizes[:32]))
    length = re.search("^[#%] length: ([0-9]{1,9})", variable.text, re.MULTILINE)
    return int(length[1]) if length and "string" not in variable.kind else 0


def _indices(numbers: Array) -> list[int]:
    if not all(number >= 1 and number.is_integer() for number in numbers.tolist()):
        raise ValueError
    return [int(number) - 1 for number in numbers]
