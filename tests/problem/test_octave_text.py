"""octave_variables.txt is from Octave 7.3's `save -text`. Each case gives what its variable was set to."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from covctl_cli.problem import ProblemError

pytestmark = pytest.mark.filterwarnings("error")

SAVED = Path(__file__).with_name("octave_variables.txt").read_text()
MATRIX = [[0.02, -1.5], [0, 1250], [3, 0.125]]
ONE = "# name: A\n# type: matrix\n# rows: 3\n# columns: 2\n 0.02 -1.5\n 0 1250\n 3 0.125\n"


def a_range(numbers):
    return f"# name: r\n# type: range\n# base, limit, increment\n{numbers}\n"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("r", [[0, 0.5, 1, 1.5, 2]]),  # 0:0.5:2
        ("rr", [[0, 0.1, 0.2, 0.3]]),  # 0:0.1:0.3
        ("dn", [[5, 3, 1]]),  # 5:-2:0
        ("k", 7),
        ("i8", 5),  # int8(5)
        ("t", 1),  # true
        ("b", [[1, 0]]),  # [true false]
        ("f", [[1.5, 2.5]]),  # single([1.5 2.5])
        ("g", [[1, 2]]),  # a global
        ("D", [[3, 0], [0, 3]]),  # 3*eye(2)
        ("I", [[1, 2, 3], [4, 5, 6]]),  # int32([1 2 3; 4 5 6])
        ("P", [[0, 0, 1], [1, 0, 0], [0, 1, 0]]),  # eye(3)(:, [2 3 1])
        ("A", MATRIX),
        ("S", MATRIX),  # sparse(A)
        ("st.B", MATRIX),
        ("st.k", 2),
    ],
)
def test_each_type(read, name, value):
    assert read(SAVED, "parameters", "a.mat", name=name) == value


@pytest.mark.parametrize(
    "data", [ONE, ONE.replace("\n", "\r\n"), ONE.encode("utf-16"), gzip.compress(ONE.encode(), mtime=0)]
)
def test_one_variable_needs_no_name(read, data):
    assert read(data, "parameters", "a.txt") == MATRIX
    assert read.source.where == "the array 'A' on lines 1 to 7"
    assert read(data, "parameters", "a.txt", name=1) == [-1.5, 1250, 0.125]
    assert read(data, "tables", "a.txt") == [[0, 0.02, 3], [1250, -1.5, 0.125]]


def test_a_range_keeps_its_last_point_whatever_the_rounding(read):
    random = np.random.default_rng(0)
    for _ in range(40):
        first, step, steps = random.integers(-999, 999), random.choice([-7, -1, 1, 3]), random.integers(1, 50)
        points = (first + step * np.arange(steps + 1)) / 100
        (found,) = read(a_range(f"{points[0]} {points[-1]} {step / 100}"), "parameters", "a.txt")
        np.testing.assert_allclose(found, points, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "name", "words"),
    [
        (SAVED, None, "add 'name: ...'"),
        (SAVED, "c", "type 'complex matrix'"),
        (SAVED, "s", "type 'string'"),
        (SAVED, "ce", "type 'cell'"),
        (SAVED, "st", "st.B"),
        (SAVED, "<cell-element>", "holds no array"),
        (SAVED, "N", "shape (2, 2, 2)"),
        (ONE.replace("1250", "NA"), None, "not finite at [1, 1]"),
        (ONE + " 4 5\n", None, "do not fit"),
        ("1 2\n" + ONE, None, "other text above"),
        (a_range("0 1 0"), None, "do not fit"),
        (a_range("0 1e12 1"), None, "limit of 50,000"),
        (SAVED.replace("\n3 1 3\n", "\n0 1 3\n"), "S", "do not fit"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_what_is_refused(read, text, name, words):
    with pytest.raises(ProblemError) as caught:
        read(text, "parameters", "a.mat", name=name)
    assert words in str(caught.value)
