"""Chance constraints and actuator limits."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.stats import norm

from covctl_cli import load_problem, solve
from tests.solver.plants import CART, FENCED_CART, LIMITED_CART, shipped
from tests.solver.reference import assert_confirmed, exact_moments


def cone_optimum(top, wall, risk):
    """The fenced cart's least cost under any causal affine feedback on the start and on the noise so far."""
    steps, h, q = 20, 0.1, norm.isf(risk)
    A, B, G = np.array([[1, h], [0, 1]]), np.array([[0], [h]]), np.array([[0], [0.1 * h**0.5]])
    x, cost, constraints = cp.Constant(np.hstack([np.zeros((2, 1)), 0.1 * np.eye(2)])), 0, []
    for _ in range(steps):  # the first column is the mean, and each other one multiplies a standard normal
        u = cp.Variable((1, x.shape[1]))
        cost += h * cp.sum_squares(u)
        x, following = cp.Variable((2, x.shape[1] + 1)), cp.hstack([A @ x + B @ u, G])
        constraints += [x == following, x[:, 0] + q * cp.norm(x[:, 1:], axis=1) <= [wall, top]]
    constraints += [x[:, 0] == [1, 0], cp.sigma_max(np.diag([1 / 0.05, 1 / 0.08]) @ x[:, 1:]) <= 1]
    program = cp.Problem(cp.Minimize(cost), constraints)
    program.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    assert program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)  # even the latter is ten times closer than is asked
    return program.value


def exact_rates_above(run, state, bound):
    means, covariances, _ = exact_moments(load_problem(CART), run.policy)
    return norm.sf(bound, means[1:, state], np.sqrt(covariances[1:, state, state]))


@pytest.mark.parametrize(
    ("plant", "overrides"), [(FENCED_CART, {}), (LIMITED_CART, {"limits.push": [-100, 100]})], ids=["fence", "limits"]
)
def test_what_never_binds_changes_nothing(plant, overrides):
    free, run = solve(CART), solve(plant, overrides)
    assert run.solved, run.message
    assert run.solution.predicted_cost == pytest.approx(free.solution.predicted_cost, rel=1e-4)
    np.testing.assert_allclose(run.policy.u_ref, free.policy.u_ref, atol=1e-3)
    np.testing.assert_allclose(run.policy.K, free.policy.K, atol=5e-3 * np.abs(free.policy.K).max())
    assert not run.solution.multipliers.constraints.any()
    assert not run.solution.check.saturation.any()


def test_a_smaller_risk_costs_more_and_is_neither_passed_nor_wasted():
    costs = [solve(CART).solution.predicted_cost]
    for risk in (0.2, 0.05, 0.005):
        run = solve(FENCED_CART, {"top": 0.75, "constraints.0.risk": risk})
        assert run.solved, run.message
        assert 0.8 * risk < exact_rates_above(run, 1, 0.75).max() < 1.1 * risk
        costs.append(run.solution.predicted_cost)
    assert (np.diff(costs) > 0.01 * costs[0]).all(), costs


@pytest.mark.parametrize(("top", "wall", "risk"), [(0.75, 100, 0.05), (0.7, 1.06, 0.01)])
def test_a_linear_problem_has_the_cost_of_its_cone_program(top, wall, risk):
    risks = {"constraints.0.risk": risk, "constraints.1.risk": risk}
    run = solve(FENCED_CART, {"top": top, "wall": wall, "solver.moments": "analytic", **risks})
    assert run.solved, run.message
    assert run.solution.predicted_cost == pytest.approx(cone_optimum(top, wall, risk), rel=1e-3)
    assert run.solution.predicted_cost > 1.02 * solve(CART).solution.predicted_cost


def test_a_constraint_holds_only_during_its_window():
    run = solve(FENCED_CART, {"top": 0.6, "constraints.0.during": [0, 0.8]})
    assert run.solved, run.message
    rates = exact_rates_above(run, 1, 0.6)
    assert rates[:8].max() < 1.1 * 0.05
    assert rates[8:].max() > 0.9


def test_a_path_through_the_centre_of_an_obstacle_goes_round_it():
    run = solve(shipped("obstacle", {"constraints": [{"keep": "(x - 3)^2 + y^2 >= 0.5", "risk": 0.01}]}))
    assert_confirmed(run)
    assert np.abs(run.policy.x_ref[:, 1]).max() > 0.9 * 0.5**0.5  # no grid time need fall where it is widest


def test_a_risk_too_small_to_count_is_kept_within_the_bound_that_is_stated():
    run = solve(FENCED_CART, {"top": 0.85, "constraints.0.risk": 1e-8, "solver.samples": 50_000})
    assert run.solved, run.message
    assert [report.confirmed for report in run.solution.check.risks] == [False, True, True]
    assert "speed <= top" in run.message
    assert "not certified" in run.message
    rate, stated = exact_rates_above(run, 1, 0.85).max(), run.solution.check.risks[0].worst
    assert 1e-10 < rate < min(stated.bound + stated.sampling_error, 1.5e-8)  # a bound alone is passed by 1 seed in 700


def test_limits_saturate_as_often_as_is_reported():
    run = solve(LIMITED_CART)
    saturated = np.abs(assert_confirmed(run).u) == 1.4
    assert saturated.mean() > 0.01
    assert run.solution.check.saturation[0] == pytest.approx(saturated.mean(), abs=0.003)
    np.testing.assert_allclose(run.solution.samples.saturation, saturated.mean(axis=2), atol=0.02)
    assert np.abs(run.solution.samples.controls).max() == 1.4
