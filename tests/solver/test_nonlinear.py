"""Nonlinear problems, and what is said of them, judged by a separate simulation."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

from covctl_cli import solve
from tests.solver.plants import SWING, shipped
from tests.solver.reference import assert_confirmed, simulate, simulated_errors
from tests.solver.stages import fallbacks


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [0, 1])
def test_the_pendulum_swings_up_with_either_kappa(kappa):
    run = solve(shipped("pendulum", {"solver.kappa": kappa}))
    assert run.solution.counts["kappa"] == kappa
    assert_confirmed(run, paths=5000)


def test_a_saturating_motor_swings_the_pendulum_up():
    assert_confirmed(solve(shipped("pendulum_limited")), paths=5000)


def test_linearised_moments_that_miss_are_not_called_solved():
    run = solve(shipped("pendulum", {"solver.moments": "analytic", "solver.kappa": 1}))
    assert max(simulated_errors(run.problem, simulate(run.problem, run.policy, 4000))) > 0.2
    assert run.status == "not_converged"
    assert not run.solution.check.holds
    assert "sampled moments" in run.message


def test_too_few_paths_to_tell_are_not_called_solved():
    run = solve(SWING, {"solver.samples": 128, "solver.tolerance": 0.002})
    assert run.status == "not_converged"
    assert "solver.samples" in run.message


@pytest.mark.slow
def test_a_long_hold_of_an_unstable_rest_costs_about_what_a_regulator_does():
    """The cheapest linearised gains let the pendulum fall, and haul it back at the end for a thousand times more."""
    hold = {"time": {"horizon": 10, "dt": 0.05}, "initial.mean": [0.1, 0], "diffusion.omega": [0.05]}
    run = solve(shipped("pendulum", hold))
    assert_confirmed(run, paths=5000)
    assert "covariance regularisation" in fallbacks(run)
    assert run.solution.multipliers.spread_price > 0
    S = solve_continuous_are([[0, 1], [4, 0]], [[0], [1]], np.zeros((2, 2)), [[0.01]])
    regulator = 0.02 * S[0, 0] + 0.01 * S[1, 1] + 10 * 0.05**2 * S[1, 1]
    assert run.solution.check.cost.value < 1.5 * regulator


@pytest.mark.slow
def test_a_noisy_crossing_between_two_wells_is_solved():
    """A full correction of the first miss asks for a spread below the last step's noise."""
    well = {
        "states": ["x"],
        "controls": ["u"],
        "dynamics": {"x": "4*x - 4*x^3 + u"},
        "diffusion": {"x": [0.5]},
        "cost": {"running": "u^2"},
        "time": {"horizon": 3, "dt": 0.02},
        "initial": {"mean": [-1], "std": [0.2]},
        "target": {"mean": [1], "std": [0.12]},
    }
    assert_confirmed(solve(well), substeps=2)


def test_a_rare_cliff_gets_a_longer_check_than_a_plant_with_none():
    cliff = {
        "states": ["x"],
        "controls": ["u"],
        "parameters": {"edge": 100},
        "dynamics": {"x": "x + u + 1000*max(x - edge, 0)"},
        "diffusion": {"x": [0.1]},
        "cost": {"running": "u^2"},
        "time": {"steps": 3, "scheme": "discrete"},
        "initial": {"mean": [0], "std": [1]},
        "target": {"mean": [0], "std": [0.3]},
    }
    safe = solve(cliff).solution.check
    # One path in two million falls, and even under louder noise one seed in a hundred meets none.
    risky = [solve(cliff, {"edge": 4.9, "solver.seed": seed}).solution.check.samples for seed in range(5)]
    assert safe.holds
    assert np.median(risky) >= 4 * safe.samples


@pytest.mark.slow
def test_heavy_tails_are_corrected_and_not_fought_with_a_dear_hold():
    """However few outliers the first paths hold, the real plant turns out cheaper than its linearisation."""
    runs = [solve(shipped("scalar", {"solver.seed": seed})) for seed in (5, 6, 7)]
    assert any(run.solved for run in runs)  # one far path can leave a check too vague to pass
    linearised = solve(shipped("scalar", {"solver.moments": "analytic", "solver.samples": 128}))
    assert max(run.cost for run in runs) < linearised.solution.predicted_cost
