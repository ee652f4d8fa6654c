"""The products and functions of vectors and matrices, on arrays of scalar expressions."""

from __future__ import annotations

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.problem.formulas import elimination
from covctl_cli.problem.formulas.arithmetic import difference, product, quotient, total
from covctl_cli.problem.formulas.expression import ONE, ZERO, Expression, Number, Operation
from covctl_cli.problem.formulas.formatting import format_expression
from covctl_cli.problem.formulas.namespace import Namespace
from covctl_cli.problem.formulas.notation import Entries, Shape, described, entries_of, is_vector
from covctl_cli.problem.formulas.parser import FormulaError
from covctl_cli.problem.formulas.shapes import product_shapes

_SAMPLES = 16  # points at which a matrix that varies is tested for being a mass matrix


class Algebra:
    """Each of `ARRAY_FUNCTIONS` is the method of that name. They raise FormulaError for a mistake of shape."""

    def __init__(self, names: Namespace, *, folds: bool) -> None:
        """With `folds`, what is constant is worked out at once, for a formula that will not be compiled."""
        self._names, self._folds = names, folds

    def named(self, entry: Expression) -> Expression:
        """What to write for an entry that is used more than once."""
        if isinstance(entry, Operation) and entry.operator == "neg" and isinstance(entry.operands[0], Number):
            return Number(-entry.operands[0].value)
        if self._folds and not (reading := self._names.read(entry)).variables:
            return Number(reading.value)
        return self._names.part(entry)

    def all_named(self, array: Entries) -> Entries:
        return entries_of(map(self.named, array.flat), array.shape)

    def matmul(self, left: Entries, right: Entries) -> Entries:
        first, second = product_shapes(left.shape, right.shape)
        shape, inner = first[:-1] + second[1:], second[0]
        rows, columns = left.reshape(-1, inner), right.reshape(inner, -1)
        rows = self.all_named(rows) if self._folds or columns.shape[1] > 1 else rows
        columns = self.all_named(columns) if self._folds or len(rows) > 1 else columns
        if (a := _numbers(rows)) is not None and (b := _numbers(columns)) is not None:
            self._names.spend(shape)
            with np.errstate(all="ignore"):
                return _as_entries((a @ b).reshape(shape))
        self._names.spend(shape, inner)
        return entries_of((total(map(product, row, column)) for row in rows for column in columns.T), shape)

    def dot(self, a: Entries, b: Entries) -> Entries:
        if not (is_vector(a.shape) and is_vector(b.shape) and a.size == b.size):
            raise _mismatch("dot takes two vectors of one length", a, b, fix="write @ for the matrix product")
        return self.matmul(a.ravel(), b.ravel())

    def outer(self, a: Entries, b: Entries) -> Entries:
        if not (is_vector(a.shape) and is_vector(b.shape)):
            raise _mismatch("outer takes two vectors", a, b, fix="write A @ transpose(B) for matrices")
        return self.matmul(a.reshape(-1, 1), b.reshape(1, -1))

    def cross(self, a: Entries, b: Entries) -> Entries:
        if not (is_vector(a.shape) and is_vector(b.shape) and a.size == b.size and a.size in (2, 3)):
            raise _mismatch("cross takes two vectors of 3, or two of 2", a, b, fix="give both the same length")
        a, b = self.all_named(a.ravel()), self.all_named(b.ravel())
        pairs, shape = (((1, 2), (2, 0), (0, 1)), (3,)) if a.size == 3 else (((0, 1),), ())
        return entries_of((difference(product(a[i], b[j]), product(a[j], b[i])) for i, j in pairs), shape)

    def sum(self, array: Entries) -> Entries:
        self._names.spend((), array.size)
        return entries_of([total(array.flat)], ())

    def trace(self, matrix: Entries) -> Entries:
        return self.sum(np.diagonal(_square("trace", matrix)))

    def transpose(self, array: Entries) -> Entries:
        return array.T

    def concat(self, *vectors: Entries) -> Entries:
        for vector in vectors:
            if not is_vector(vector.shape):
                raise _mismatch("concat takes vectors and scalars", vector, fix="write [[A, B], [C, D]] for blocks")
        self._names.spend((int(np.sum([vector.size for vector in vectors])),))
        return np.concatenate([vector.ravel() for vector in vectors])

    def diag(self, array: Entries) -> Entries:
        if not is_vector(array.shape):
            return np.diagonal(array)
        matrix = self._filled((array.size, array.size), ZERO)
        np.fill_diagonal(matrix, array.ravel())
        return matrix

    def eye(self, size: Entries) -> Entries:
        return self.diag(self.ones(size))

    def zeros(self, *sizes: Entries) -> Entries:
        return self._filled(self._shape(sizes), ZERO)

    def ones(self, *sizes: Entries) -> Entries:
        return self._filled(self._shape(sizes), ONE)

    def inv(self, matrix: Entries) -> Entries:
        size = len(_square("inv", matrix))
        return self.solve(matrix, self.diag(self._filled((size,), ONE))).reshape(matrix.shape)

    def solve(self, matrix: Entries, right: Entries) -> Entries:
        square = self.all_named(_square("solve", matrix))
        size = len(square)
        if right.shape[:1] != (size,) and not (is_vector(right.shape) and right.size == size):
            raise _mismatch("solve needs a row of b for each of M", matrix, right, fix="give both as many rows")
        shape = right.shape if right.shape[:1] == (size,) or not right.shape else (size,)
        return self._solved(square, self.all_named(right.reshape(size, -1))).reshape(shape)

    def whole_number(self, value: Entries, noun: str) -> int:
        if value.size != 1:
            raise FormulaError(f"{noun} is {described(value.shape)}", "give a whole number")
        reading = self._names.read(value.flat[0])
        if reading.variables:
            cause = f"{noun} cannot depend on '{next(iter(reading.variables.values()))}'"
            raise FormulaError(cause, "give a whole number, or a parameter that is neither free nor uncertain")
        if abs(reading.value - round(reading.value)) > 1e-9 or abs(reading.value) > 1e15:
            raise FormulaError(f"{noun} is {reading.value:g}", "give a whole number of a modest size")
        return round(reading.value)

    def _solved(self, matrix: Entries, right: Entries) -> Entries:
        size = len(matrix)
        if np.count_nonzero(matrix != ZERO) == np.count_nonzero(np.diagonal(matrix) != ZERO):
            self._names.spend(right.shape)
            pairs = zip(right, np.diagonal(matrix), strict=True)
            return entries_of((quotient(entry, divisor) for row, divisor in pairs for entry in row), right.shape)
        readings = [self._names.read(entry) for entry in matrix.flat]
        variables = {kind: name for reading in readings for kind, name in reading.variables.items()}
        if variables.keys() <= {"free"}:
            inverse = elimination.inverse_of(np.reshape([reading.value for reading in readings], matrix.shape))
            self._names.spend(matrix.shape)
            if _numbers(matrix) is not None:
                return self.matmul(_as_entries(inverse), right)
            text = f"the inverse of {format_expression(matrix[0, 0])}, ..."
            return self.matmul(self._names.worked_out(text, inverse, variables), right)
        self._names.spend(matrix.shape, size + right.shape[1])
        if size <= elimination.LARGEST_BY_COFACTORS:
            return elimination.by_cofactors(matrix, right, self.named)
        pivoting = not elimination.needs_no_pivoting(self._names.sampled(matrix, _SAMPLES))
        return elimination.by_elimination(matrix, right, self.named, pivoting=pivoting)

    def _shape(self, sizes: tuple[Entries, ...]) -> Shape:
        shape = tuple(self.whole_number(size, "a size") for size in sizes)
        if min(shape) < 1:
            raise FormulaError(f"a size is {min(shape)}", "give a size of 1 or more")
        return shape

    def _filled(self, shape: Shape, entry: Expression) -> Entries:
        self._names.spend(shape)
        return np.full(shape, entry, dtype=object)


def _square(function: str, matrix: Entries) -> Entries:
    if matrix.size == 1:
        return matrix.reshape(1, 1)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise _mismatch(
            f"{function} takes a square matrix", matrix, fix="give as many rows as columns; diag(v) makes one"
        )
    return matrix


def _mismatch(wanted: str, *found: Entries, fix: str) -> FormulaError:
    return FormulaError(f"{wanted}, but has {' and '.join(described(each.shape) for each in found)}", fix)


def _numbers(array: Entries) -> Array | None:
    if all(isinstance(entry, Number) for entry in array.flat):
        return np.reshape([entry.value for entry in array.flat], array.shape)
    return None


def _as_entries(values: Array) -> Entries:
    if not np.isfinite(values).all():
        raise FormulaError("the result is not finite", "keep every value within the limit of a float, 1e308")
    return entries_of(map(Number, values.ravel().tolist()), values.shape)
