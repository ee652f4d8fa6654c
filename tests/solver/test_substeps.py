"""The `sde` scheme on grids that are coarse for the plant, against exact or much finer solutions."""

from dataclasses import replace

import numpy as np
import pytest

from covctl_cli import solve
from tests.solver.plants import LINE, SWING
from tests.solver.reference import assert_confirmed, errors_of


def exact_errors(problem, policy):
    """Those of the line, which is an Ornstein–Uhlenbeck process while the control is held."""
    rate, noise = problem.parameters["rate"], problem.parameters["noise"]
    decay, reach = np.exp(rate * problem.dt), np.expm1(rate * problem.dt) / rate
    mean, variance = problem.initial_mean, problem.initial_covariance
    for k, K in enumerate(policy.K):
        mean = decay * mean + reach * policy(k, mean)
        variance = (decay + reach * K) ** 2 * variance + noise**2 * (decay**2 - 1) / (2 * rate)
    return errors_of(problem, mean, variance)


@pytest.mark.parametrize(
    ("rate", "steps", "std", "match"),
    [(-3, 2, 0.12, "equal"), (3, 3, 0.3, "equal"), (-20, 5, 0.045, "equal"), (-300, 5, 0.0083, "at_most")],
)
def test_a_coarse_grid_or_a_fast_mode_meets_the_target_of_the_exact_solution(rate, steps, std, match):
    run = solve(LINE, {"rate": rate, "time.steps": steps, "target": {"mean": [0.5], "std": [std], "match": match}})
    assert run.solved, run.message
    assert max(exact_errors(run.problem, run.policy)) < 0.01


def test_a_swing_up_in_five_control_steps_holds_under_a_fine_integrator():
    run = solve(SWING, {"time.steps": 5, "target.std": [0.1, 0.3], "target.match": "at_most"})
    assert_confirmed(run, substeps=10)


def test_a_fast_mode_is_widened_to_an_equal_target_that_one_gain_can_reach():
    """The mode forgets its state within a step, so the gain that widens it lies where Q_uu is all but singular."""
    run = solve(LINE, {"rate": -30, "time.steps": 5, "target": {"mean": [0.5], "std": [0.038]}})
    last_gain = np.zeros((5, 1, 1))
    last_gain[-1] = -30 * (0.038**2 / (0.2**2 / 60) - 1) ** 0.5
    witness = replace(run.policy, K=last_gain)
    assert max(exact_errors(run.problem, witness)) < 0.01
    assert run.solved, run.message
    assert max(exact_errors(run.problem, run.policy)) < 0.01
