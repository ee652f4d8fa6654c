"""First and second derivatives of the problem's expressions, by sympy.

The expressions are cut into a straight-line program of small assignments. sympy differentiates each assignment, and the
chain rule joins them, so the work grows with the length of the file and not with the size of the expanded formulas.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from covctl_cli.model.tables import start_of
from covctl_cli.problem.formulas.expression import Expression, Lookup, Name, Number, Operation
from covctl_cli.problem.formulas.symbolic import to_sympy


class Sign(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class Abs(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Sign(self.args[0])


class Max(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return (1 + Sign(self.args[argindex - 1] - self.args[2 - argindex])) / 2


class Tabulated(sp.Function):
    """Its arguments are where the table starts, and then each input with the order of the derivative in it."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Tabulated(*self.args[:argindex], self.args[argindex] + 1, *self.args[argindex + 1 :])


class Atan2(sp.Function):
    """sympy's own turns into complex logarithms when an argument is a constant."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        y, x = self.args
        return (x if argindex == 1 else -y) / (x**2 + y**2)


class Where(sp.Function):
    """Its second argument where its first is positive, and else its third."""


# The last argument of each smooth function is a width, which is an input and never a variable.
class SmoothSpike(sp.Function):
    pass


class SmoothSign(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return SmoothSpike(*self.args)


class SmoothAbs(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return SmoothSign(*self.args)


class SmoothMax(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        a, b, width = self.args
        return (1 + (1 if argindex == 1 else -1) * SmoothSign(a - b, width)) / 2


OWN_FUNCTIONS = {
    **{"abs": Abs, "sign": Sign, "atan2": Atan2, "where": Where},
    **{"smooth_abs": SmoothAbs, "smooth_max": SmoothMax},
}


@dataclass(frozen=True)
class Tensors:
    """A list of expressions with its non-zero derivatives."""

    values: list[sp.Expr]
    first: dict[tuple[int, int], sp.Expr]  # (output, variable)
    second: dict[tuple[int, int, int], sp.Expr]  # (output, variable, variable not below the first)


class Program:
    """Assignments in order of dependence. An atom is a number, an input, or an assigned symbol."""

    def __init__(self, inputs: Mapping[str, sp.Symbol], variables: Sequence[sp.Symbol]) -> None:
        self.assignments: dict[sp.Symbol, sp.Expr] = {}
        self._names: dict[str, sp.Expr] = dict(inputs)
        self._symbol_of: dict[sp.Expr, sp.Symbol] = {}
        self._gradients: dict[sp.Expr, dict[int, sp.Expr]] = {v: {i: sp.S.One} for i, v in enumerate(variables)}
        self._underived: list[sp.Symbol] = []

    def define(self, name: str, expression: Expression) -> None:
        self._names[name] = self.add(expression)

    def add(self, expression: Expression) -> sp.Expr:
        """The atom that holds the expression's value."""
        if isinstance(expression, Number | Name):
            return to_sympy(expression, self._names)
        operator, atoms = expression.operator, [self.add(operand) for operand in expression.operands]
        if isinstance(expression, Lookup):
            inputs = (each for atom in atoms for each in (atom, 0))
            return self.assign(Tabulated(self._names[start_of(expression.table)], *inputs))
        if operator in OWN_FUNCTIONS:
            return self.assign(OWN_FUNCTIONS[operator](*atoms))
        if operator in ("min", "max"):
            side = 1 if operator == "max" else -1
            extreme = side * atoms[0]
            for atom in atoms[1:]:
                extreme = self.assign(Max(extreme, side * atom))
            return self.assign(side * extreme)
        names = {str(i): atom for i, atom in enumerate(atoms)}
        return self.assign(to_sympy(Operation(operator, tuple(map(Name, names))), names))

    def assign(self, value: sp.Expr) -> sp.Expr:
        if value.is_Atom:
            return value
        if value not in self._symbol_of:
            symbol = sp.Symbol(f"v{len(self.assignments)}")
            self._symbol_of[value], self.assignments[symbol] = symbol, value
            self._underived.append(symbol)
        return self._symbol_of[value]

    def tensors(self, outputs: Sequence[Sequence[Expression]]) -> list[Tensors]:
        values = [[self.add(expression) for expression in group] for group in outputs]
        self._differentiate()
        firsts = [{(i, a): d for i, atom in enumerate(group) for a, d in self._gradient(atom)} for group in values]
        self._differentiate()
        seconds = [
            {(i, a, b): d for (i, a), atom in first.items() for b, d in self._gradient(atom) if b >= a}
            for first in firsts
        ]
        return [Tensors(*orders) for orders in zip(values, firsts, seconds, strict=True)]

    def is_constant(self, atom: sp.Expr) -> bool:
        """Whether it is free of the variables."""
        pending, seen = [atom], set()
        while pending:
            if self._gradients.get(symbol := pending.pop()):
                return False
            if symbol in self.assignments and symbol not in seen:
                seen.add(symbol)
                pending += self.assignments[symbol].free_symbols
        return True

    def has_steps(self, atoms: Sequence[sp.Expr]) -> bool:
        """Whether one of them jumps as the variables change, which no derivative shows."""
        pending, seen = list(atoms), set()
        while pending:
            if (symbol := pending.pop()) in self.assignments and symbol not in seen:
                seen.add(symbol)
                value = self.assignments[symbol]
                if isinstance(value, Sign | Where) and not self.is_constant(value.args[0]):
                    return True
                pending += value.free_symbols
        return False

    def _gradient(self, atom: sp.Expr) -> list[tuple[int, sp.Expr]]:
        return sorted(self._gradients.get(atom, {}).items())

    def _differentiate(self) -> None:
        """Give a gradient to each assignment so far; those that this makes wait for the next call."""
        pending, self._underived = self._underived, []
        for symbol in pending:
            value = self.assignments[symbol]
            if isinstance(value, Where):  # the chain rule would multiply the other branch, perhaps a NaN, by zero
                self._gradients[symbol] = self._branchwise(*value.args)
                continue
            terms: dict[int, list[sp.Expr]] = {}
            for operand in sorted(value.free_symbols, key=str):
                if self._gradients.get(operand):
                    partial = self.assign(_partial(value, operand))
                    for variable, inner in self._gradient(operand):
                        terms.setdefault(variable, []).append(partial * inner)
            sums = {variable: sp.Add(*parts) for variable, parts in sorted(terms.items())}
            # Asking a sum whether it is zero would take most of the time, and sympy has cancelled what it can.
            self._gradients[symbol] = {a: self.assign(d) for a, d in sums.items() if not (d.is_Atom and d.is_zero)}

    def _branchwise(self, condition: sp.Expr, *branches: sp.Expr) -> dict[int, sp.Expr]:
        gradients = [self._gradients.get(branch, {}) for branch in branches]
        return {
            variable: self.assign(Where(condition, *(each.get(variable, sp.S.Zero) for each in gradients)))
            for variable in sorted(set().union(*gradients))
        }


def _partial(value: sp.Expr, operand: sp.Symbol) -> sp.Expr:
    if value.is_Add:  # sympy would visit every term, and a long sum has as many operands as terms
        return sp.Add(*(_partial(term, operand) for term in value.args if operand in term.free_symbols))
    if value.is_Mul and value.args.count(operand) == 1 and all(factor.is_Atom for factor in value.args):
        return sp.Mul(*(factor for factor in value.args if factor != operand))  # far quicker than sympy's rule
    derivative = value.diff(operand)
    symbolic_power = any(not power.exp.is_number for power in derivative.atoms(sp.Pow))
    return sp.powsimp(derivative) if symbolic_power else derivative  # n x^n / x would fail at 0
