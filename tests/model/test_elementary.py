"""The branch-free elementary functions, as compiled, against NumPy."""

import itertools

import numpy as np
import pytest
import scipy.special

from covctl_cli.model.compiled import compile_model
from covctl_cli.model.parts import DYNAMICS
from tests.model.models import outputs_at, problem_with

SPECIAL_FUNCTIONS = ("asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh", "erf")
UNARY = ("sin", "cos", "tan", "exp", "log", "tanh", *SPECIAL_FUNCTIONS)
EPSILON, TINIEST, LARGEST = np.finfo(float).eps, np.finfo(float).smallest_subnormal, np.finfo(float).max
SPECIAL = np.array([0.0, -0.0, 1.0, -1.0, TINIEST, -TINIEST, 1e-310, 1e-200, np.inf, -np.inf, np.nan])


@pytest.fixture(scope="module")
def compiled():
    dynamics = {f"row_{name}": f"{name}(u)" for name in UNARY} | {
        "angle": "atan2(u, exponent)",
        "exponent": "u^exponent",
    }
    model = compile_model(problem_with(dynamics))

    def call(name, x, exponent=1.0):
        points = np.zeros((model.n + 2, len(x)))
        points[model.n - 1], points[model.n] = exponent, x
        return outputs_at(model, DYNAMICS, points)[(*UNARY, "atan2", "power").index(name)]

    return call


def in_numpy(name, *arguments):
    with np.errstate(all="ignore"):
        return getattr(scipy.special if name == "erf" else np, name)(*arguments)


def of_both_signs(least, most):
    sizes = np.geomspace(least, most, 20_001)
    return np.concatenate([sizes, -sizes])


@pytest.mark.parametrize(
    ("name", "x"),
    [
        *((name, of_both_signs(1e-300, 1e-3)) for name in ("sin", "cos", "tan", "exp", "tanh")),
        *((name, of_both_signs(1e-3, 1e7)) for name in ("sin", "cos", "tan", "tanh")),
        *((name, of_both_signs(1e-300, 1e308)) for name in SPECIAL_FUNCTIONS),
        *((name, np.linspace(-7, 7, 40_001)) for name in SPECIAL_FUNCTIONS),
        *((name, 1 + of_both_signs(1e-16, 0.9)) for name in ("asin", "acos", "acosh", "atanh")),
        ("exp", np.linspace(-708, 709.78, 40_001)),
        ("log", np.geomspace(TINIEST, 1e308, 40_001)),
        ("log", 1 + of_both_signs(1e-16, 0.9)),
    ],
)
def test_a_function_is_good_to_a_few_units_in_the_last_place(compiled, name, x):
    np.testing.assert_allclose(compiled(name, x), in_numpy(name, x), rtol=8 * EPSILON, atol=0)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sine_and_cosine_are_accurate_at_their_zeros(compiled, name):
    x = np.arange(-2000, 2001) * (np.pi / 2)
    np.testing.assert_allclose(compiled(name, x), in_numpy(name, x), rtol=1e-12, atol=0)


@pytest.mark.parametrize("name", UNARY)
def test_zeros_subnormals_infinities_and_nan_give_what_numpy_gives(compiled, name):
    np.testing.assert_allclose(compiled(name, SPECIAL), in_numpy(name, SPECIAL), rtol=8 * EPSILON, atol=TINIEST)


@pytest.mark.parametrize("name", ["exp", "log", "tanh", *SPECIAL_FUNCTIONS])
def test_results_overflow_underflow_and_saturate_as_in_numpy(compiled, name):
    x = np.concatenate([np.linspace(-760, -700, 601), np.linspace(700, 760, 601), [1e5, -1e5, LARGEST, -LARGEST]])
    np.testing.assert_allclose(compiled(name, x), in_numpy(name, x), rtol=8 * EPSILON, atol=TINIEST)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sine_and_cosine_stay_bounded_where_the_phase_is_lost(compiled, name):
    assert np.abs(compiled(name, of_both_signs(1e7, 1e300))).max() <= 1 + 4 * EPSILON


def test_a_rest_position_is_exact(compiled):
    assert [compiled(name, np.zeros(1))[0] for name in ("sin", "cos", "tan", "exp", "tanh")] == [0, 1, 0, 1, 0]
    assert compiled("log", np.ones(1))[0] == 0


def test_a_power_loses_no_more_digits_than_its_logarithm_has(compiled):
    rng = np.random.default_rng(0)
    base, exponent = 10 ** rng.uniform(-30, 30, 40_000), rng.uniform(-9, 9, 40_000)
    error = np.abs(compiled("power", base, exponent) / base**exponent - 1)
    assert (error <= 4 * EPSILON * (1 + np.abs(exponent * np.log(base)))).all()


def test_powers_of_zero_negative_and_infinite_bases_give_what_numpy_gives(compiled):
    """Each pair fills a pack, since one unusual base sends its neighbours to the C library too."""
    pairs = itertools.product([*SPECIAL, -2.5, 0.5, 3.0], [0.0, 1.0, 2.0, 3.0, -1.0, 0.5, -1.5, 2000.0])
    base, exponent = np.repeat(list(pairs), 4, axis=0).T
    expected = np.where(np.isnan(base), np.nan, in_numpy("power", base, exponent))
    np.testing.assert_allclose(compiled("power", base, exponent), expected, rtol=1e-12)


def test_an_angle_is_right_in_every_quadrant_and_on_every_axis(compiled):
    sizes = np.concatenate([SPECIAL, of_both_signs(1e-3, 1e3)[::200], [LARGEST, -LARGEST, 0.7 * LARGEST]])
    y, x = np.array(list(itertools.product(sizes, sizes))).T
    np.testing.assert_allclose(compiled("atan2", y, x), np.arctan2(y, x), rtol=8 * EPSILON, atol=2 * TINIEST)


def test_a_negative_base_does_not_spoil_the_others_in_its_pack(compiled):
    found = compiled("power", np.array([4.0, -4.0, 9.0, 0.0]), 0.5)
    np.testing.assert_allclose(found, [2, np.nan, 3, 0], rtol=1e-15)
