"""Python source for a model's parts. It is built from numbers and fixed words alone, never from the user's text."""

import math
from collections.abc import Mapping, Sequence

import sympy as sp

SIGNATURE = "def part(z: int, parameters: int, out: int, stride: int, packs: int) -> None:"

SAME_NAME = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log erf"
FUNCTIONS = {
    **{name: name for name in SAME_NAME.split()},
    **{"Abs": "absolute", "Sign": "sign", "Max": "maximum", "Atan2": "atan2", "Where": "where"},
    **{"SmoothAbs": "smooth_absolute", "SmoothMax": "smooth_maximum"},
    **{"SmoothSign": "smooth_sign", "SmoothSpike": "smooth_spike"},
}
LARGEST_UNROLLED_POWER = 64

# About what each operation costs, in multiplications; any other costs one.
OPERATIONS = {
    **dict.fromkeys(("1.0 / ", "sqrt", "smooth_sign"), 8),
    **dict.fromkeys(("smooth_absolute", "smooth_maximum", "smooth_spike"), 20),
    **dict.fromkeys(("sin", "cos", "exp", "log", "atan", "tanh", "cosh"), 30),
    **dict.fromkeys(("atan2", "asin", "acos", "sinh"), 45),
    **dict.fromkeys(("tan", "power", "erf", "asinh", "acosh", "atanh"), 70),
    **{"table_cell(parameters, ": 40, "curve(parameters, ": 50, "surface(parameters, ": 180},
}


class PartWriter:
    """The lines that compute some expressions, each distinct operation once."""

    def __init__(self, inputs: Sequence[sp.Symbol], parameters: Sequence[sp.Symbol]) -> None:
        self.before_loop: list[str] = []
        self.in_loop: list[str] = []
        self.operations = 0  # in the loop
        self._variables: dict[str, str] = {}
        self._varying: set[str] = set()
        self._inputs = {symbol: i for i, symbol in enumerate(inputs)}
        self._parameters = {symbol: i for i, symbol in enumerate(parameters)}
        self.known: dict[sp.Expr, str] = {}

    def _line(self, template: str, *operands: str, varying: bool = False) -> str:
        code = template.format(*operands)
        if code not in self._variables:
            name = self._variables[code] = f"v{len(self._variables)}"
            if varying or self._varying.intersection(operands):
                self._varying.add(name)
                self.operations += OPERATIONS.get(template.partition("{")[0].removesuffix("("), 1)
            (self.in_loop if name in self._varying else self.before_loop).append(f"{name} = {code}")
        return self._variables[code]

    def _fold(self, operator: str, operands: Sequence[str]) -> str:
        first, *rest = sorted(operands, key=self._varying.__contains__)  # constants meet outside the loop
        for operand in rest:
            first = self._line(f"{{}} {operator} {{}}", first, operand)
        return first

    def write(self, value: sp.Expr) -> str:
        """The variable that holds `value`."""
        if value in self.known:
            return self.known[value]
        if value in self._inputs:
            return self._line(f"load(z, {self._inputs[value]} * stride + q)", varying=True)
        if value in self._parameters:
            return self._line(f"load(parameters, {self._parameters[value]})")
        if value.is_Atom:
            return self._line(f"splat({_as_float(value)!r})")
        if value.is_Add or value.is_Mul:
            return self._fold("+" if value.is_Add else "*", [self.write(operand) for operand in value.args])
        if value.is_Pow:
            return self._power(self.write(value.base), value.exp)
        if type(value).__name__ == "Tabulated":
            return self._tabulated(*value.args)
        operands = [self.write(operand) for operand in value.args]
        return self._line(f"{FUNCTIONS[type(value).__name__]}({', '.join(['{}'] * len(operands))})", *operands)

    def _tabulated(self, start: sp.Expr, *inputs_and_orders: sp.Expr) -> str:
        template, operands = "", [self.write(start)]
        for axis, (value, order) in enumerate(zip(inputs_and_orders[::2], inputs_and_orders[1::2], strict=True)):
            x = self.write(value)
            operands += [self._line(f"table_cell(parameters, {{}}, {axis}, {{}})", operands[0], x), x]
            template += f", {{}}, {{}}, {int(order)}"
        return self._line(f"{'curve' if len(operands) == 3 else 'surface'}(parameters, {{}}{template})", *operands)

    def _power(self, base: str, exponent: sp.Expr) -> str:
        halves = 2 * _as_float(exponent) if exponent.is_Number else math.nan
        if not (halves.is_integer() and 0 < abs(halves) <= 2 * LARGEST_UNROLLED_POWER):
            return self._line("power({}, {})", base, self.write(exponent))
        whole, half = divmod(int(abs(halves)), 2)
        factors = [self._line("sqrt({})", base)] if half else []
        while whole:
            if whole % 2:
                factors.append(base)
            whole //= 2
            base = self._line("{} * {}", base, base) if whole else base
        product = self._fold("*", factors)
        return product if halves > 0 else self._line("1.0 / {}", product)


def _as_float(number: sp.Expr) -> float:
    try:
        return float(number)
    except (TypeError, OverflowError):
        return math.nan


def generate(
    parts: Mapping[int, Sequence[sp.Expr]],
    assignments: Mapping[sp.Symbol, sp.Expr],
    inputs: Sequence[sp.Symbol],
    parameters: Sequence[sp.Symbol],
) -> tuple[list[str], list[int]]:
    """The source of each part by its number, and its cost in multiplications.

    A part reads rows of packs from `z`, and writes its rows to `out`. Its source depends on nothing that it does not
    compute, so that an edit elsewhere leaves it as it was.
    """
    sources, operations = [], []
    for part in range(max(parts) + 1):
        outputs = parts.get(part, ())
        needed = set().union(*(output.free_symbols for output in outputs))
        for symbol, value in reversed(list(assignments.items())):
            if symbol in needed:
                needed |= value.free_symbols
        writer = PartWriter(inputs, parameters)
        for symbol, value in assignments.items():
            if symbol in needed:
                writer.known[symbol] = writer.write(value)
        stores = [f"store(out, {row} * stride + q, {writer.write(output)})" for row, output in enumerate(outputs)]
        body = [*writer.before_loop, "for q in range(packs):", *(f"    {line}" for line in writer.in_loop + stores)]
        sources.append("\n    ".join([SIGNATURE, *(body if outputs else ["return"])]))
        operations.append(writer.operations + len(stores))
    return sources, operations
