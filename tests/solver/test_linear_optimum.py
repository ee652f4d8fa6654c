"""Linear problems against their exact semidefinite programs."""

import numpy as np
import pytest

from benchmarks.peers.semidefinite import solve_semidefinite
from covctl_cli import load_problem, solve
from tests.solver.plants import CART, LINE, shipped
from tests.solver.random_linear import random_linear
from tests.solver.reference import assert_exactly_on_target, errors_of, exact_moments, least_mean_square_miss

FEASIBLE = {
    "2 states, equal, multiplicative": 14,
    "4 states, at most, multiplicative": 1,
    "6 states, equal, multiplicative": 4,
    "8 states, at most, additive": 39,
    "6 of 8 states, at most, multiplicative": 13,
    "7 states, equal, near the edge of the dual's domain": 96,
}
# Each with a factor on its target covariance, which makes a new problem and compiles nothing.
INFEASIBLE = {"6 states, as drawn": (8, 1), "4 states, tightened": (1, 0.03), "8 states, tightened": (39, 0.02)}


def assert_optimal(problem):
    """Whether Clarabel calls its answer accurate turns on rounding. That two solvers agree shows it to be so."""
    optimum, run = solve_semidefinite(problem), solve(problem)
    assert optimum.feasible and optimum.dither < 1e-3, "this is no reference"
    assert least_mean_square_miss(problem) < 1
    assert_exactly_on_target(run)
    assert run.solution.predicted_cost == pytest.approx(optimum.cost, rel=1e-4)
    return run


def test_the_double_integrator_is_optimal_with_an_indefinite_gamma():
    run = assert_optimal(shipped("double_integrator"))
    assert np.sign(np.linalg.eigvalsh(run.solution.multipliers.covariance)).tolist() == [-1, 1]


def test_the_multiplicative_problem_is_optimal_with_a_semidefinite_gamma():
    levels = np.linalg.eigvalsh(assert_optimal(shipped("multiplicative")).solution.multipliers.covariance)
    assert levels[0] > -1e-9 * levels[-1]


@pytest.mark.parametrize(
    "overrides",
    [
        pytest.param({"target": {"states": ["position"], "mean": [1], "std": [0.05]}}, id="a target on one state"),
        pytest.param({"target": {"states": ["speed"], "mean": [1], "std": [0.05]}}, id="a target on the other"),
        pytest.param({"target.states": ["speed", "position"]}, id="targeted states in another order"),
        pytest.param({"initial.std": [0, 0]}, id="a certain start"),
        pytest.param({"initial.std": [0, 0], "target.match": "equal"}, id="a certain start and an equal target"),
        pytest.param({"initial.std": [0.1, 0]}, id="one certain state"),
        pytest.param({"initial.covariance": [[0.01, -0.01], [-0.01, 0.01]]}, id="a start on a line"),
        pytest.param({"target.std": [5, 5]}, id="a target that does not bind"),
    ],
)
def test_partial_targets_and_singular_starts_are_optimal(overrides):
    assert_optimal(load_problem(CART, overrides))


@pytest.mark.parametrize("seed", FEASIBLE.values(), ids=list(FEASIBLE))
def test_a_feasible_random_problem_is_optimal(seed):
    assert_optimal(load_problem(random_linear(seed)))


def test_the_least_miss_of_a_line_is_the_noise_of_its_last_step():
    problem = load_problem(LINE, {"time.scheme": "euler", "target.std": [0.05]})
    assert least_mean_square_miss(problem) == pytest.approx(0.2**2 * 0.1 / 0.05**2)


@pytest.mark.parametrize(("seed", "factor"), INFEASIBLE.values(), ids=list(INFEASIBLE))
def test_an_infeasible_random_problem_is_called_so(seed, factor):
    document = random_linear(seed)
    problem = load_problem(document, {"target.covariance": factor * np.array(document["target"]["covariance"])})
    assert least_mean_square_miss(problem) > 1.5, "the target is not clearly out of reach"
    run = solve(problem)
    assert run.status == "infeasible", run.message
    means, covariances, _ = exact_moments(problem, run.policy)
    assert errors_of(problem, means[-1], covariances[-1])[0] < 0.1, "the mean was given up for the spread"
