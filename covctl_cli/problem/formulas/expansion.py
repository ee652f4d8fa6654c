"""A parsed formula -> a scalar expression for each of its entries. One with no arrays in it stays as it is."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from covctl_cli.problem.bounds import MAX_DEPTH
from covctl_cli.problem.errors import counted, quoted
from covctl_cli.problem.formulas.algebra import Algebra
from covctl_cli.problem.formulas.arithmetic import difference, negated, product, quotient, total
from covctl_cli.problem.formulas.evaluation import walk
from covctl_cli.problem.formulas.expression import FUNCTIONS, Expression, Lookup, Name, Number, Operation, is_operation
from covctl_cli.problem.formulas.formatting import format_expression
from covctl_cli.problem.formulas.habits import unclear_block
from covctl_cli.problem.formulas.interpolation import LookupTable
from covctl_cli.problem.formulas.namespace import Namespace
from covctl_cli.problem.formulas.notation import ARRAY_FUNCTIONS, OPEN_END, RELATIONS, Entries, described, entries_of
from covctl_cli.problem.formulas.parser import TOO_DEEP, FormulaError
from covctl_cli.problem.formulas.shapes import common_shape, selected, stacked

_SPARSE: dict[str, Callable[..., Expression]] = {
    "add": lambda *terms: total(terms),
    "mul": product,
    "neg": negated,
    "div": quotient,
}
_SCALAR = {*_SPARSE, "pow", *FUNCTIONS}
_REDUCING = ("norm", "min", "max")


class Expander:
    def __init__(self, names: Namespace, *, folds: bool) -> None:
        self._names, self._algebra = names, Algebra(names, folds=folds)

    def expand(self, formula: Expression) -> Entries:
        """Raises FormulaError."""
        return _scalar(formula) if all(map(self._is_plain, walk(formula))) else self._expanded(formula, 1)

    def _is_plain(self, node: Expression) -> bool:
        if isinstance(node, Operation):
            return node.operator in _SCALAR and (node.operator not in _REDUCING or len(node.operands) > 1)
        return isinstance(node, Number) or not (node.name in self._names.arrays or node.name in self._names.tables)

    def _expanded(self, node: Expression, level: int) -> Entries:
        if level > MAX_DEPTH:
            raise FormulaError(TOO_DEEP, "write it with fewer operations inside each other")
        if isinstance(node, Name) and node.name in self._names.arrays:
            return self._names.arrays[node.name]
        if isinstance(node, Name) and node.name in self._names.tables:
            example = "(x, y)" if len(self._names.tables[node.name].axes) == 2 else "(x)"
            raise FormulaError(f"the table '{node.name}' needs its inputs", f"write {node.name}{example}")
        if not isinstance(node, Operation):
            return _scalar(node)
        operands = [self._expanded(each, level + 1) for each in _values_in(node)]
        try:
            return self._applied(node, operands)
        except FormulaError as error:
            raise FormulaError(f"in {quoted(format_expression(node))}, {error.cause}", error.fix) from None

    def each(self, build: Callable[..., Expression], operands: Sequence[Entries]) -> Entries:
        """`build` on the components of the operands, one place at a time."""
        shape = common_shape([operand.shape for operand in operands])
        if (size := math.prod(shape)) == 1:
            return entries_of([build(*(operand.flat[0] for operand in operands))], shape)
        self._names.spend(shape, len(operands))
        columns = [each.flat if each.size > 1 else [self._algebra.named(each.flat[0])] * size for each in operands]
        return entries_of(map(build, *columns), shape)

    def _applied(self, node: Operation, operands: list[Entries]) -> Entries:
        operator = node.operator
        self._refuse_ambiguous(node, operands)
        match operator:
            case "list":
                self._names.spend((sum(operand.size for operand in operands),))
                return stacked(operands, all(is_operation(entry, "list") for entry in node.operands))
            case "index":
                return self._indexed(node, operands)
            case "call":
                assert isinstance(node.operands[0], Name)
                return self._looked_up(self._names.tables[node.operands[0].name], operands)
            case "if":
                return self._chosen(node, operands)
        if operator == "matmul" or operator in ARRAY_FUNCTIONS:
            return getattr(self._algebra, operator)(*operands)
        if operator == "norm" or (operator in _REDUCING and len(operands) == 1):
            entries = tuple(entry for operand in operands for entry in operand.flat)
            self._names.spend((), len(entries) - len(operands))
            return _scalar(Operation(operator, entries) if operator == "norm" or len(entries) > 1 else entries[0])
        if operator in _SPARSE and any(operand.size > 1 for operand in operands):
            return self.each(_SPARSE[operator], operands)
        return self.each(lambda *entries: Operation(operator, entries), operands)

    def _refuse_ambiguous(self, node: Operation, operands: list[Entries]) -> None:
        """What MATLAB and numpy would read differently, and a call that may be a product without its sign."""
        operator, arrays = node.operator, [operand.shape for operand in operands if operand.size > 1]
        if operator in ("mul", "div") and len(arrays) > 1:
            cause = (
                f"{'*' if operator == 'mul' else '/'} stands between {described(arrays[0])} and {described(arrays[1])}"
            )
            fix = "write a @ b for the matrix or dot product, or diag(a) @ b to multiply component by component"
            if operator == "div":
                fix = "write solve(B, a) to divide by a matrix, or diag(1/b) @ a to divide component by component"
            raise FormulaError(f"{cause}, but needs a scalar on one side", fix)
        if operator == "pow" and any(len(shape) == 2 and shape[0] == shape[1] for shape in arrays):
            raise FormulaError("a power with a square matrix is ambiguous", "write A @ A, or inv(A)")
        if (
            operator == "matmul"
            and is_operation(node.operands[1], "transpose")
            and [len(shape) for shape in arrays] == [1, 1]
        ):
            raise FormulaError("the transpose of a vector is ambiguous", "write outer(a, b) or dot(a, b)")
        if operator == "list" and (slip := unclear_block(node.operands, arrays)):
            raise FormulaError(*slip)
        if operator == "norm" and arrays and node.operands[1:] in ((Number(1.0),), (Number(2.0),)):
            fix = "write norm(v) for the 2-norm, sum(abs(v)) for the 1-norm, or norm([v, 1]) to add a component"
            raise FormulaError("the last argument could be an order or a component", fix)
        if len(operands) == 1 and not operands[0].shape:
            if operator in self._names.kinds and operator in ("norm", *ARRAY_FUNCTIONS):
                cause = f"a call with one scalar is ambiguous, since the problem declares the name '{operator}'"
                other = "abs(...) for the size of one value" if operator == "norm" else "rename it"
                raise FormulaError(cause, f"write {operator}*(...) to multiply, or {other}")
            if operator in ("min", "max"):
                raise FormulaError(
                    f"{operator} takes 2 or more arguments, not 1", f"write {operator}(a, b), or give a vector"
                )

    def _indexed(self, node: Operation, operands: list[Entries]) -> Entries:
        indices = (self._algebra.whole_number(operand, "an index") for operand in operands[1:])
        places = [
            slice(*(None if end == OPEN_END else next(indices) for end in place.operands))
            if isinstance(place, Operation) and place.operator == "slice"
            else next(indices)
            for place in node.operands[1:]
        ]
        return selected(operands[0], places)

    def _looked_up(self, table: LookupTable, inputs: list[Entries]) -> Entries:
        if len(inputs) != len(table.axes):
            cause = f"the table takes {counted(len(table.axes), 'input')}, not {len(inputs)}"
            raise FormulaError(cause, f"write {table.name}({', '.join('xy'[: len(table.axes)])})")

        def held(value: Expression, axis: Sequence[float]) -> Expression:
            return Operation("min", (Operation("max", (value, Number(axis[0]))), Number(axis[-1])))

        def lookup(*values: Expression) -> Expression:
            ends = (axis[[0, -1]].tolist() for axis in table.axes)
            return Lookup("lookup", tuple(map(held, values, ends)) if table.holds else values, table)

        return self.each(lookup, inputs)

    def _chosen(self, node: Operation, operands: list[Entries]) -> Entries:
        comparison = node.operands[0]
        assert isinstance(comparison, Operation)
        left, right, if_true, if_false = operands
        if "=" in comparison.operator:  # a <= b is: not a > b
            left, right, if_true, if_false = right, left, if_false, if_true
        margin = self.each(difference, [left, right] if comparison.operator[0] == ">" else [right, left])
        return self.each(lambda *entries: Operation("where", entries), [margin, if_true, if_false])


def _values_in(node: Operation) -> list[Expression]:
    """The operands that have a value, with those of a slice or a comparison in its place."""
    if node.operator == "call":
        return list(node.operands[1:])
    if node.operator not in ("index", "if"):
        return list(node.operands)
    opened = (
        each.operands if isinstance(each, Operation) and each.operator in ("slice", *RELATIONS) else (each,)
        for each in node.operands
    )
    return [value for values in opened for value in values if value != OPEN_END]


def _scalar(expression: Expression) -> Entries:
    return np.array(expression, dtype=object)
