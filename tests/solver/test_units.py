"""A problem restated in other units has the same policy."""

import numpy as np
import pytest

from covctl_cli import solve
from tests.solver.plants import FENCED_CART, SWING
from tests.solver.stages import fallbacks

# The model is a number only for a feed between 0.5 and 3 units, which no limit announces.
NARROW_DOMAIN = {
    "states": ["x"],
    "controls": ["feed"],
    "parameters": {"unit": 1},
    "dynamics": {"x": "log(feed/unit - 0.5) - log(3 - feed/unit)"},
    "diffusion": {"x": [0.01]},
    "cost": {"running": "(feed/unit)^2"},
    "time": {"horizon": 1, "steps": 10},
    "initial": {"mean": [0], "std": [0.01]},
    "target": {"mean": [0.2], "std": [0.05], "match": "at_most"},
}


def assert_same_policy(run, usual, state_units=(1, 1), control_unit=1, price=1):
    assert run.solved and usual.solved, run.message
    restated = {
        "x_ref": run.policy.x_ref / state_units,
        "u_ref": run.policy.u_ref / control_unit,
        "K": run.policy.K * state_units / control_unit,
    }
    for name, values in restated.items():
        expected = getattr(usual.policy, name)
        np.testing.assert_allclose(values, expected, rtol=0, atol=1e-4 * np.abs(expected).max(), err_msg=name)
    assert run.cost / price == pytest.approx(usual.cost, rel=1e-5)


@pytest.mark.parametrize(
    ("unit", "torque_unit", "price"), [(1e-3, 1, 1), (1e3, 1e-3, 1), (1, 1e6, 1), (1, 1, 1e8), (1, 1, 1e-8)]
)
def test_a_swing_up_does_not_depend_on_the_units_of_a_state_the_control_or_the_cost(unit, torque_unit, price):
    run = solve(SWING, {"unit": unit, "torque_unit": torque_unit, "price": price})
    assert_same_policy(run, solve(SWING), (unit, 1), torque_unit, price)


@pytest.mark.parametrize(("unit", "price"), [(1e-3, 1), (1e3, 1), (1, 1e8), (1, 1e-8)])
def test_a_constrained_cart_does_not_depend_on_kilometres_or_the_currency(unit, price):
    lengths = {"noise": 0.1, "top": 0.75, "wall": 100, "back": -100}
    lengths |= {"initial.std": [0.1, 0.1], "target.mean": [1, 0], "target.std": [0.05, 0.08]}
    restated = {key: np.multiply(unit, value).tolist() for key, value in lengths.items()}
    run = solve(FENCED_CART, restated | {"price": price / unit**2})
    assert_same_policy(run, solve(FENCED_CART, lengths), (unit, unit), unit, price)


@pytest.mark.parametrize("unit", [1e-7, 1, 37, 1e8])
def test_first_controls_inside_the_models_domain_are_found_in_any_units(unit):
    run = solve(NARROW_DOMAIN, {"unit": unit})
    assert run.solved, run.message
    assert "controls inside the domain" in fallbacks(run)
    steady = (0.5 + 3 * np.exp(0.2)) / (1 + np.exp(0.2))  # the constant feed that arrives
    np.testing.assert_allclose(run.policy.u_ref / unit, steady, rtol=1e-2)
