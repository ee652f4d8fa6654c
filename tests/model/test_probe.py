"""The fastest mode and the hard limits, on a plant where both are known."""

import pytest

from covctl_cli.model.compiled import compile_model
from covctl_cli.model.equations import Limit
from covctl_cli.model.probe import fastest_rate, hard_limits
from covctl_cli.problem import with_overrides
from tests.model.models import problem_with


def probed(probe, overrides):
    """The modes are -3 cubic x², -t fading, and ±i spin. The model is real for u ≥ floor and valve ≤ ceiling."""
    plant = problem_with(
        {"x": "-cubic*x^3 + sqrt(u - floor)", "y": "spin*w", "w": "-spin*y + valve", "s": "-t*fading*s"},
        controls=["u", "valve"],
        parameters={"cubic": 0, "spin": 0, "fading": 0, "floor": 0, "ceiling": 1},
        diffusion={"x": ["sqrt(ceiling - valve)"]},
        limits={"u": [0, 5], "valve": [-1, 1]},
    )
    problem = with_overrides(plant, overrides)
    return probe(problem, compile_model(problem))


@pytest.mark.parametrize(
    ("overrides", "rate"),
    [
        pytest.param({"cubic": 1}, 12, id="at the target"),
        pytest.param({"cubic": 1, "initial.mean.x": 5}, 75, id="at the start"),
        pytest.param({"cubic": 1, "spin": 40}, 40, id="an oscillation"),
        pytest.param({"fading": 3, "time.horizon": 7}, 21, id="at the final time"),
        pytest.param({"cubic": 1, "time.scheme": "euler"}, 12, id="under euler"),
        pytest.param({"cubic": 1, "floor": 3}, 12, id="beside a derivative that is not a number"),
    ],
)
def test_the_fastest_rate_is_the_largest_eigenvalue_at_either_end(overrides, rate):
    assert probed(fastest_rate, overrides) == pytest.approx(rate)


def test_a_discrete_plant_has_no_rate():
    assert probed(fastest_rate, {"cubic": 1, "time": {"steps": 4, "scheme": "discrete"}}) == 0


def test_a_limit_is_hard_where_the_drift_or_the_diffusion_ends_at_it():
    assert probed(hard_limits, {}) == [Limit(control=0, side=-1, bound=0), Limit(control=1, side=1, bound=1)]


def test_a_limit_is_hard_where_the_model_ends_a_little_beyond_it():
    assert probed(hard_limits, {"floor": -0.1, "ceiling": 100}) == [Limit(control=0, side=-1, bound=0)]


def test_no_limit_is_hard_where_the_model_goes_on_far_beyond_it():
    assert probed(hard_limits, {"floor": -100, "ceiling": 100}) == []


def test_no_limit_is_blamed_where_the_model_is_undefined_inside_it_too():
    assert probed(hard_limits, {"floor": 100}) == []
