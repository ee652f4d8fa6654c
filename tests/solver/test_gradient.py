"""The paper's Algorithm 1."""

import numpy as np
import pytest

from benchmarks.peers.semidefinite import solve_semidefinite
from covctl_cli import SolverInputError, solve, verify
from tests.solver.plants import CART, CUBIC, FENCED_CART, LIMITED_CART, shipped
from tests.solver.reference import assert_confirmed, errors_of, exact_moments

GRADIENT = {"solver.method": "gradient"}


def sample_counts(run):
    return [update.samples for update in run.solution.history if update.stage == "gradient"]


@pytest.fixture(scope="module")
def pendulum():
    return solve(shipped("pendulum", GRADIENT | {"target.match": "at_most"}))


@pytest.mark.slow
def test_the_scalar_example_meets_ten_percent():
    run = solve(shipped("scalar", GRADIENT))
    assert run.solved, run.message
    check = verify(run, samples=100_000, seed=1).check  # the tails are heavy, so a variance settles slowly
    assert check.diverged == 0
    assert abs(check.mean[0]) < 0.1 * 0.03**0.5
    assert check.covariance[0, 0] == pytest.approx(0.03, rel=0.1 + min(check.covariance_error.sampling_error, 0.1))


def test_the_pendulum_meets_ten_percent_with_a_positive_definite_gamma(pendulum):
    assert pendulum.problem.settings.tolerance == 0.1
    assert_confirmed(pendulum, paths=5000)
    assert np.linalg.eigvalsh(pendulum.solution.multipliers.covariance)[0] > 0


def test_the_sample_count_grows_as_the_target_nears(pendulum):
    counts = sample_counts(pendulum)
    assert counts == sorted(counts)
    assert 0 < counts[0] < counts[-1]


@pytest.mark.parametrize("moments", ["sampled", "analytic"])
def test_either_way_to_the_moments_comes_near_the_linear_optimum(moments):
    run = solve(CART, GRADIENT | {"solver.moments": moments})
    assert run.solved, run.message
    assert {count > 0 for count in sample_counts(run)} == {moments == "sampled"}
    means, covariances, cost = exact_moments(run.problem, run.policy)
    assert max(errors_of(run.problem, means[-1], covariances[-1])) < 0.1
    assert cost == pytest.approx(solve_semidefinite(run.problem).cost, rel=0.03)


def test_an_equal_target_that_needs_an_indefinite_gamma_is_explained():
    run = solve(shipped("double_integrator", GRADIENT))
    assert run.status == "not_converged"
    assert "positive definite gamma" in run.message
    assert "newton" in run.message


def test_updates_whose_paths_diverged_record_no_moments():
    wide = {"initial.mean": [0], "initial.std": [3], "time.scheme": "euler", "solver.samples": 4096}
    run = solve(CUBIC, GRADIENT | wide)
    errors = [(u.mean_error, u.covariance_error) for u in run.solution.history if u.stage == "gradient"]
    assert (np.inf, np.inf) in errors
    assert (0, 3) not in errors
    assert not run.solved


@pytest.mark.parametrize("plant", [FENCED_CART, LIMITED_CART], ids=["constraints", "limits"])
def test_constraints_and_limits_are_refused(plant):
    with pytest.raises(SolverInputError, match="neither constraints nor limits"):
        solve(plant, GRADIENT)
