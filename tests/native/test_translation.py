"""Compiled functions against the same functions run by Python."""

import itertools
import math

import numpy as np
import pytest

from covctl_cli.native import switches
from covctl_cli.native.record import Figures, IndexTable, Matrix, Record, Stack
from covctl_cli.native.simd import any_true, packed, select, splat, total
from covctl_cli.solver.montecarlo.normals import mix
from tests.native.compiling import compiled, module_from, outcome

WEIGHTS = (0.5, -2.0, 7.0)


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
    function = compiled(loops)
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
    assert compiled(arrays)(ours, 2 * seed) == pytest.approx(arrays(pythons, 2 * seed))
    np.testing.assert_allclose(ours.out, pythons.out, rtol=1e-13)
    assert ours.table.tolist() == pythons.table.tolist()
    assert (ours.tally.count, ours.tally.most) == pytest.approx((pythons.tally.count, pythons.tally.most))


def test_the_seeds_are_those_of_splitmix64():
    """The first outputs of Vigna's reference code for the state 1234567."""
    function = compiled(mix)
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [function(1234567, i) % 2**64 for i in range(3)] == [mix(1234567, i) % 2**64 for i in range(3)] == expected


GRID = """
class Grid(Record):
    m: Matrix

LAST = -1
WEIGHTS = (0.5, -2.0, 7.0)

def entry(row, i):
    return row[i]

def f(grid: Grid, i: int) -> float:
    m = grid.m
    {}
"""


@pytest.mark.parametrize(
    "body",
    [
        "return m[1, -1]",
        "return m[-1, -2]",
        "return m[-3][LAST]",
        "return m[1, -i]",
        "return m[1, i - 2 * i + LAST]",
        "return m[1, -2:][0] + len(m[-i:])",
        "return WEIGHTS[-i]",
        "return entry(m[1], -i)",
        "return m[1, 2 if i else -1]",
        "return packed(m)[1, -1 :].size",
        "m[1, -1] = 0.5; return m[1, 3] + m[0, 3]",
        "k = 0\n    for _ in range(2): x, k = m[1, k], -1; m[0, 0] += x\n    return m[0, 0]",
        "for k in range(i, -3, -1): m[0, 0] += m[1, k]\n    return m[0, 0]",
    ],
)
def test_a_negative_index_counts_from_the_end(tmp_path, body):
    module = module_from(GRID.format(body), tmp_path)
    function = compiled(module.f)
    for i in range(3):
        ours, pythons = (module.Grid(m=np.arange(12.0).reshape(3, 4) ** 2) for _ in range(2))
        assert function(ours, i) == module.f(pythons, i)


ENDS = (-(2**63), -65, -7, -1, 0, 1, 3, 63, 64, 65, 2**63 - 1)


@pytest.mark.parametrize("formula", ["a // b", "a % b", "a // -1", "a % -1", "a >> b", "a >> 70", "a < 2**63 - 1"])
def test_ints_give_or_raise_what_python_does(tmp_path, formula):
    module = module_from(f"def f(a: int, b: int) -> int:\n    return {formula}", tmp_path)
    function = compiled(module.f)
    for case in itertools.product(ENDS, ENDS):
        expected = outcome(module.f, *case)
        assert outcome(function, *case) == (OverflowError if expected == 2**63 else expected), case


def test_a_range_whose_step_turns_out_zero_raises():
    with pytest.raises(ValueError, match="step of a range is zero in loops"):
        compiled(loops)(0, 3, 0)


@pytest.mark.parametrize(
    ("body", "i", "error"),
    [
        ("return m[1, i]", 4, IndexError),
        ("return m[1, i - 1]", 0, IndexError),
        ("return m[1, -i]", 5, IndexError),
        ("return i * i", 2**32, OverflowError),
        ("return i + i", 2**62, OverflowError),
        ("return abs(i)", -(2**63), OverflowError),
        ("return 3 << i", 62, OverflowError),
        ("return 3 << i", 64, OverflowError),
        ("return len(packed(m[0, i:]))", 1, ValueError),
    ],
)
def test_the_mode_that_checks_catches_what_is_left_to_the_kernel(tmp_path, monkeypatch, body, i, error):
    monkeypatch.setattr(switches, "CHECK_BOUNDS", True)
    module = module_from(GRID.format(body), tmp_path)
    assert outcome(compiled(module.f), module.Grid(m=np.zeros((3, 4))), i) is error


@pytest.mark.parametrize(
    "definitions",
    [
        pytest.param("def g(x): return x\nif True:\n    def g(x): return 2 * x", id="defined again under an if"),
        pytest.param("def g(x): return 2 * x\nif False:\n    def g(x): return x", id="not defined again"),
        pytest.param("def g(x): return 2 * x\nh = g\ndef g(x): return x\ng = h", id="the first of two"),
        pytest.param(
            "def inner(x): return x\n@functools.wraps(inner)\ndef g(x): return 2 * inner(x)", id="under wraps"
        ),
        pytest.param(
            "@kernel\ndef inner(x: float) -> float: return x\n@functools.wraps(inner)\ndef g(x): return x + x",
            id="with a kernel's attributes",
        ),
        pytest.param("def g(x):\n    while True:\n        y = 2 * x\n        break\n    return y", id="while True"),
        pytest.param("def g(x):\n    if x > 9: return x\n    else: y = x + x\n    return y", id="a branch that leaves"),
    ],
)
def test_the_function_that_python_calls_is_the_one_that_is_compiled(tmp_path, definitions):
    module = module_from(f"{definitions}\ndef f(x: float) -> float:\n    return g(x)", tmp_path)
    assert compiled(module.f)(3.0) == module.f(3.0) == 6.0


def packs_are_values(data: Data) -> float:
    entries = packed(data.cube)
    first = second = entries[0, 0, 0]
    first += 1.0
    entries[0, 0, 0] = splat(10.0)
    return total(first) + 100.0 * total(second) + total(math.sqrt(4.0) * abs(-entries[0, 0, 0]))


def test_a_pack_is_a_value_in_python_too():
    for function in (packs_are_values, compiled(packs_are_values)):
        table = np.zeros((1, 1), dtype=np.int64)
        data = Data(cube=np.ones((1, 1, 4)), table=table, out=np.zeros((1, 1)), flag=True, scale=1.0, tally=Tally())
        assert function(data) == 8.0 + 400.0 + 80.0
