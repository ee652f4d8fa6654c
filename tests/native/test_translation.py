"""Compiled functions against the same functions run by Python."""

import ctypes
import functools
import itertools
import math
import random

import numpy as np
import pytest

from covctl_cli.native import loader, simd
from covctl_cli.native.compiler import object_code
from covctl_cli.native.kernel import C_TYPES
from covctl_cli.native.record import Figures, IndexTable, Matrix, Record, Stack
from covctl_cli.native.simd import any_true, packed, select, splat, total
from covctl_cli.native.translation.sources import source_in, source_of
from covctl_cli.native.translation.translator import translate
from covctl_cli.native.translation.values import TranslationError
from covctl_cli.solver.montecarlo.normals import mix

WEIGHTS = (0.5, -2.0, 7.0)
_numbers = itertools.count()


class Tally(Figures):
    count: float = 0.0
    most: float = 0.0


class Data(Record):
    cube: Stack
    table: IndexTable
    out: Matrix
    flag: bool
    scale: float
    tally: Tally


def compiled(source, result, *arguments):
    symbol = f"tested_{next(_numbers)}"
    [address] = loader.load({symbol: object_code(translate(source, symbol))})
    return ctypes.CFUNCTYPE(C_TYPES[result], *(C_TYPES.get(kind, ctypes.c_void_p) for kind in arguments))(address)


def loops(first: int, last: int, step: int) -> int:
    trace = 0
    for i in range(first, last, step):
        if i % 5 == 0:
            continue
        j = 0
        while j < abs(i):
            j += 2
            if j > 6:
                break
        else_taken = 0 if i // 3 < 0 else 1
        i = 100  # which does not disturb the loop
        trace = (trace * 31 + i + j + else_taken) % 1000003
        if trace % 17 == 0:
            return -trace
    return trace


def test_loops_go_as_in_python():
    function = compiled(source_of(loops), int, int, int, int)
    for case in itertools.product(range(-12, 13, 3), range(-11, 12, 2), (-3, -1, 1, 2)):
        assert function(*case) == loops(*case), case


def _ordered(a, b):
    return (a, b) if a <= b else (b, a)


def _weighed(weights, row):
    value = 0.0
    for i in range(min(len(weights), len(row))):
        value += weights[i] * row[i]
    return value


def arrays(data: Data, start: int) -> float:
    pages, rows, _ = data.cube.shape
    for page in range(pages):
        for row in range(rows):
            low, high = _ordered(data.table[page, row], data.table[row % pages, 0])
            data.out[page, row] = data.out[row, page] = _weighed(WEIGHTS, data.cube[page, row, start:]) + low / high
            data.table[page, row] += high > 2 * low
            data.tally.most = max(data.tally.most, data.out[page, row] * data.scale)
    for sign in (-1.0, 1.0):
        data.tally.count += sign * WEIGHTS[2] if data.flag and sign > 0 else data.cube[1:].size
    pack = packed(data.cube)[1, 2, 1]
    return total(select((pack > 0.0) & ~(pack > 1.0), pack * start, splat(3) - pack)) + any_true(pack > 1.5)


@pytest.mark.parametrize("seed", range(4))
def test_arrays_records_tuples_and_packs_behave_as_in_python(seed):
    def data():
        rng = np.random.default_rng(seed)
        cube, table = rng.normal(size=(3, 4, 8)), rng.integers(1, 9, size=(3, 4))
        return Data(cube=cube, table=table, out=np.zeros((4, 4)), flag=bool(seed % 2), scale=1.5, tally=Tally())

    ours, pythons = data(), data()
    assert compiled(source_of(arrays), float, Data, int)(ours, 2 * seed) == pytest.approx(arrays(pythons, 2 * seed))
    np.testing.assert_allclose(ours.out, pythons.out, rtol=1e-13)
    assert ours.table.tolist() == pythons.table.tolist()
    assert (ours.tally.count, ours.tally.most) == pytest.approx((pythons.tally.count, pythons.tally.most))


def formula(rng, kind, depth):
    if not depth:
        return rng.choice(
            {int: ["i", "j", "3", "-4"], float: ["x", "y", "0.5", "-2.0"], bool: ["(x < y)", "(i != j)"]}[kind]
        )
    I, F, B = (functools.partial(formula, rng, each, depth - 1) for each in (int, float, bool))
    choices = {
        int: [
            lambda: f"({I()} {rng.choice('+-*&|^')} {I()})",
            lambda: f"({I()} {rng.choice(['//', '%'])} {rng.choice(['4', '3', '-5', '(2 * j + 1)'])})",
            lambda: f"({I()} {rng.choice(['<<', '>>'])} 2)",
            lambda: f"({B()} + {B()})",
            lambda: f"({I()} if {F()} else {I()})",
            lambda: f"{rng.choice(['min', 'max'])}({I()}, {I()})",
            lambda: f"{rng.choice(['abs', '-'])}({I()})",
            lambda: f"int({I()} / 4)",
        ],
        float: [
            lambda: f"({F()} {rng.choice('+-*')} {rng.choice([F, I, B])()})",
            lambda: f"{rng.choice(['min', 'max'])}({F()}, {F()}, {F()})",
            lambda: f"({F()} {rng.choice(['or', 'and'])} {F()})",
            lambda: f"({F()} if {B()} else {I()})",
            lambda: f"{rng.choice(['abs', '-', 'float'])}({F()})",
        ],
        bool: [
            lambda: f"({F()} {rng.choice(['<', '<=', '==', '!=', '>', '>='])} {F()} <= {I()})",
            lambda: f"({B()} {rng.choice(['and', 'or', '&', '^'])} {B()})",
            lambda: f"(not {rng.choice([F, I, B])()})",
        ],
    }
    return rng.choice(choices[kind])()


@pytest.mark.parametrize("seed", range(40))
def test_a_random_formula_gives_what_python_gives(seed):
    """The floats are short binary fractions, so that no rounding differs."""
    rng = random.Random(seed)
    text = formula(rng, (int, float, float, bool)[seed % 4], 4)
    source = source_in(f"def f(i: int, j: int, x: float, y: float) -> float:\n    return {text}", {})
    function, in_python = compiled(source, float, int, int, float, float), eval(f"lambda i, j, x, y: {text}")
    for _ in range(200):
        case = *rng.choices(range(-9, 10), k=2), *rng.choices([0.0, 0.5, -1.25, 3.0, math.nan, -2.0], k=2)
        np.testing.assert_equal(function(*case) + 0.0, in_python(*case) + 0.0, f"{text} at {case}")


def test_the_seeds_are_those_of_splitmix64():
    """The first outputs of Vigna's reference code for the state 1234567."""
    function = compiled(source_of(mix), int, int, int)
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [function(1234567, i) % 2**64 for i in range(3)] == [mix(1234567, i) % 2**64 for i in range(3)] == expected


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("n = 0\n    n = 0.5", "double does not fit where there is i64"),
        ("n = [1]", "has no List"),
        ("print(1)", "cannot call print"),
        ("n = missing", "missing has no value"),
        ("n = n + 1", "n is read above"),
        ("data.scale = 1.0", "only the fields of Figures"),
        ("data.out[0] = 1.0", "one entry of an array"),
        ("n = data.out[0, 0, 0]", "3 indices are too many"),
        ("n = data.out[:2]", "has a start, and nothing else"),
        ("n = data.other", "has no field other"),
        ("n = 1 if splat(1.0) else 2", "neither true nor false"),
    ],
)
def test_what_cannot_be_compiled_is_refused_with_its_line(body, cause):
    source = source_in(f"def f(data: Data) -> None:\n    {body}", {"Data": Data} | vars(simd))
    with pytest.raises(TranslationError, match=cause) as refusal:
        translate(source, "refused")
    assert refusal.value.__notes__[0] == f"<generated>, line {2 + body.count(chr(10))}"
