"""Parsing, printing, evaluating and converting formulas, held against sympy and the math module."""

import math
from random import Random

import numpy as np
import pytest
import sympy

from covctl_cli.problem import bounds, evaluate, format_expression
from covctl_cli.problem.document.sympy_data import formula_text
from covctl_cli.problem.formulas.evaluation import walk
from covctl_cli.problem.formulas.expression import FUNCTIONS
from covctl_cli.problem.formulas.notation import ARRAY_FUNCTIONS
from covctl_cli.problem.formulas.parser import Parser
from covctl_cli.problem.formulas.spellings import ARGUMENT_COUNTS
from covctl_cli.problem.formulas.symbolic import to_sympy
from tests.problem.examples import MANUAL, random_expression

SYMBOLS = {name: sympy.Symbol(name, real=True) for name in "xyz"}
POINT = {"x": 0.37, "y": 1.9, "z": -0.61}
x, y, z = SYMBOLS.values()


def parse(text):
    (expression,) = Parser("xyz").parse(text).sides
    return expression


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *{"-x^2": -9, "2^3^2": 512, "2**-1": 0.5, "-2^-x*8": -1, "1 - 2 - 3": -4, "24/4/2": 3, "24/4*2": 12}.items(),
        *{"x - -x": 6, "--x": 3, "(-x)^2": 9, "x⁻¹": 1 / 3, "-x²": -9, "2×10⁻³": 0.002, "1_000": 1000}.items(),
        *{"√4*x": 6, "√(x + 1)": 2, "90°": math.pi / 2, "min(5, x, 4)": 3, "sign(-x)": -1, "abs(-x)": 3}.items(),
        *{"ln(x)": math.log(3), "log10(1000)": 3, "log2(8)": 3, "hypot(x, 4)": 5, "pow(x, 2)": 9}.items(),
        *{"arctan(x)": math.atan(3), "arctan2(1, -x)": math.atan2(1, -3), "arccosh(x)": math.acosh(3)}.items(),
        *{"sec(x)": 1 / math.cos(3), "csc(x)": 1 / math.sin(3), "cot(x)": 1 / math.tan(3)}.items(),
        *{"norm(x, 4)": 5, "norm(-x)": 3, "Norm(2, -x, 6)": 7, "norm(x*1e200, 4e200)": 5e200, "norm(0, 0)": 0}.items(),
        *{"sech(x)": 1 / math.cosh(3), "clip(x, 0, 2)": 2, "clip(-x, 0, 2)": 0, "degrees(pi)": 180}.items(),
    ],
)
def test_values(text, value):
    assert evaluate(parse(text), {"x": 3}) == pytest.approx(value, rel=1e-15)


def test_evaluation_broadcasts_and_is_silent_outside_a_domain():
    with np.errstate(all="raise"):
        value = evaluate(parse("sqrt(z) + erf(y)"), {"x": np.array([[4], [-1]]), "y": np.zeros(3)}, {"z": parse("x")})
        assert evaluate(parse("1/x"), {"x": 0}) == math.inf
    np.testing.assert_array_equal(value, [[2] * 3, [math.nan] * 3])


def test_printing_and_parsing_give_the_same_tree():
    random = Random(0)
    for _ in range(2000):
        expression = random_expression(random, 4)
        assert parse(format_expression(expression)) == expression


def is_well_conditioned(expression):
    """Whether every part is real and modest, and rounding cannot tell in the result."""
    nearby = {name: value * (1 + 1e-13) for name, value in POINT.items()}
    parts = [evaluate(part, POINT) for part in walk(expression)]
    is_modest = all(1e-6 < abs(part) < 1e3 for part in parts)
    return is_modest and math.isclose(parts[0], evaluate(expression, nearby), rel_tol=1e-10)


def test_random_expressions_round_trip_against_sympy():
    random, operators, count = Random(1), set(), 0
    point = {SYMBOLS[name]: sympy.Float(value, 30) for name, value in POINT.items()}
    while count < 300:
        expression = random_expression(random, 3)
        if not is_well_conditioned(expression):
            continue
        count += 1
        operators |= {getattr(part, "operator", None) for part in walk(expression)}
        text = format_expression(expression)
        names = {str(s): v for s, v in point.items()} | {"norm": lambda *parts: sympy.Matrix(parts).norm()}
        expected = pytest.approx(float(sympy.sympify(text, names)), rel=1e-7)
        converted = to_sympy(expression, SYMBOLS)
        assert evaluate(expression, POINT) == expected, text
        assert float(converted.xreplace(point).doit()) == expected, text
        assert sympy.lambdify([x, y, z], converted, "math")(*POINT.values()) == expected, text
        assert evaluate(parse(formula_text(converted)), POINT) == expected, text
    assert operators >= set(FUNCTIONS)


def test_sympy_gets_exact_small_numbers_and_full_floats():
    assert to_sympy(parse("2*x^3"), SYMBOLS) == 2 * x**3
    assert to_sympy(parse("x^(1/2)"), SYMBOLS) == sympy.sqrt(x)
    assert to_sympy(parse("x*sin(y)^2/z"), SYMBOLS).diff(x).equals(sympy.sin(y) ** 2 / z)
    for value in (0.1 + 0.2, math.pi, 3.986004418e14, 1e-300):
        number = to_sympy(parse(repr(value)), SYMBOLS)
        assert number.is_Float
        assert float(str(number)) == value


def test_towers_that_appear_only_after_cancelling():
    assert to_sympy(parse("(9*x/x)^(9*x/x)^(9*x/x)^(9*x/x)"), SYMBOLS) is sympy.nan
    assert to_sympy(parse("y/(x - x)"), SYMBOLS) is sympy.nan
    assert to_sympy(parse("(1/2)^9^9"), SYMBOLS) == 0


@pytest.mark.parametrize(
    "step",
    ["norm(z)", "(2*z)^1000", "2^z", "abs(z + x)", "tanh(z)", "max(z, y)", "norm(z, y)", "x/z", "exp(9*log(2*z))"],
)
def test_the_deepest_chain_of_definitions_converts(step):
    value = x
    for _ in range(bounds.MAX_EXPANDED_DEPTH):
        value = to_sympy(parse(step), SYMBOLS | {"z": value})
    assert isinstance(value, sympy.Expr)
    assert value is not sympy.nan


def test_the_manual_names_every_function():
    names = [*ARGUMENT_COUNTS, *ARRAY_FUNCTIONS]
    assert [name for name in names if f"`{name}`" not in MANUAL and f"`{name}(" not in MANUAL] == []
