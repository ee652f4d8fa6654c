"""Nonlinear problems, and what is said of them, judged by a separate simulation."""

import pytest

from covctl_cli import solve
from tests.solver.plants import SWING, shipped
from tests.solver.reference import assert_confirmed, simulate, simulated_errors


@pytest.mark.parametrize("kappa", [0, 1])
def test_the_pendulum_swings_up_with_either_kappa(kappa):
    run = solve(shipped("pendulum", {"solver.kappa": kappa}))
    assert run.solution.counts["kappa"] == kappa
    assert_confirmed(run, paths=5000)


@pytest.mark.parametrize("name", ["unicycle", "pendulum_limited"])
def test_a_shipped_problem_is_solved_with_no_options(name):
    assert_confirmed(solve(shipped(name)), paths=5000)


def test_a_spread_that_outgrows_the_linearisation_is_held_in():
    run = solve(SWING, {"time.horizon": 3, "time.steps": 60})
    assert_confirmed(run)
    assert run.solution.multipliers.spread_price > 0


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
