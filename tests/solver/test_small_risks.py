"""Importance sampling, against closed forms."""

import numpy as np
import pytest
from scipy.stats import binom, chi2, ncx2, norm

from covctl_cli import load_problem, solve
from covctl_cli.solver import verify
from tests.fixtures import assert_same
from tests.solver.plants import CART, FENCED_CART, LINE
from tests.solver.policies import constant_policy
from tests.solver.reference import assert_near, exact_moments

# Left alone, x and y are independent, each with a variance of 1 + t.
PLANE = {
    "states": ["x", "y"],
    "controls": ["u"],
    "parameters": {"radius": 1, "centre": 0},
    "dynamics": {"x": "u", "y": 0},
    "diffusion": {"x": [1, 0], "y": [0, 1]},
    "cost": {"running": "u^2"},
    "time": {"horizon": 1, "steps": 4, "scheme": "euler"},
    "initial": {"mean": [0, 0], "std": [1, 1]},
    "target": {"mean": [0, 0], "covariance": [2, 2]},
    "constraints": [{"keep": "norm(x - centre, y) <= radius", "risk": 1e-6}],
}


def fenced(top, risk):
    return load_problem(FENCED_CART, {"top": top, "constraints.0.risk": risk})


def exact_worst_rate(policy, top):
    means, covariances, _ = exact_moments(load_problem(CART), policy)
    return norm.sf(top, means[1:, 1], np.sqrt(covariances[1:, 1, 1])).max()


@pytest.mark.parametrize("risk", [1e-3, 1e-6])
def test_a_solve_spends_a_small_risk_and_confirms_it(risk):
    run = solve(fenced(0.85, risk))
    report, truth = run.solution.check.risks[0], exact_worst_rate(run.policy, 0.85)
    assert run.solved and report.confirmed and report.tilted_paths and run.summary["certified"]
    assert 0.75 * risk < truth < 1.1 * risk and report.worst.value < report.worst.bound <= 1.1 * risk
    assert_near(report.worst, truth)
    assert run.solution.counts["paths"] < 3e6  # plain paths would need a billion for the smaller risk


@pytest.mark.parametrize("risk", [1e-3, 1e-6])
def test_a_constraint_that_no_path_comes_near_is_confirmed_at_almost_no_cost(risk):
    run = solve(fenced(100, risk))
    assert run.summary["certified"]
    assert run.solution.check.samples == solve(CART).solution.check.samples
    assert run.solution.check.risks[0].tilted_paths <= 16_384


@pytest.mark.parametrize("centre", [0, 0.3, 3])
def test_a_norm_that_can_be_broken_on_every_side_has_its_chi_square_tail(centre):
    squared = ncx2(2, centre**2 / 2) if centre else chi2(2)
    problem = load_problem(PLANE, {"centre": centre, "radius": float(np.sqrt(2 * squared.isf(1e-6)))})
    reports = [verify(problem, constant_policy(problem), samples=8192, seed=seed).risks[0] for seed in range(40)]
    values, errors = np.array([(report.worst.value, report.worst.sampling_error) for report in reports]).T
    assert (np.abs(values - 1e-6) > errors).sum() <= binom(len(values), 0.003).isf(1e-4)
    assert values.mean() == pytest.approx(1e-6, abs=5 * values.std() / len(values) ** 0.5)
    assert errors.mean() < 0.5e-6


def test_a_tail_far_heavier_than_the_linearised_one_is_measured():
    """x is lognormal, and its quantile lies 17 of its deviations out. So far out, the integrator needs short steps."""
    top = float(np.exp(-(0.5**2) / 2 + 0.5 * norm.isf(1e-6)))
    changes = {"noise": 0, "volatility": 0.5, "initial.std": [0], "time.steps": 1000}
    moments = {"mean": [1], "covariance": [float(np.expm1(0.5**2))]}
    problem = load_problem(LINE | {"target": moments, "constraints": [{"keep": f"x <= {top}", "risk": 1e-6}]}, changes)
    worst = verify(problem, constant_policy(problem), samples=8192).risks[0].worst
    assert_near(worst, 1e-6)
    assert worst.sampling_error < 0.4e-6


def test_a_tilt_that_cannot_move_the_row_certifies_nothing():
    """The noise of x has no first-order part, as y rests at zero."""
    changes = {"diffusion.x": ["0.001", "y^3"], "initial.std": [0, 0], "constraints.0.keep": "x <= 400"}
    problem = load_problem(PLANE, changes | {"target.match": "at_most", "target.covariance": [100, 100]})
    report = verify(problem, constant_policy(problem), samples=8192).risks[0]
    assert not report.confirmed and report.worst.bound > 1e-4 and "not certified" in report.note


def test_a_small_risk_that_is_exceeded_is_found_although_no_plain_path_breaks_it():
    problem = load_problem(PLANE, {"radius": float(np.sqrt(2 * chi2(2).isf(2e-6)))})
    check = verify(problem, constant_policy(problem))
    assert not check.holds and not check.risks[0].holds and check.risks[0].confirmed


def test_tilted_paths_do_not_depend_on_the_threads():
    problem = load_problem(PLANE, {"radius": 7.5})
    first, *others = (verify(problem, constant_policy(problem), threads=count) for count in (1, 2, 5))
    assert first.risks[0].tilted_paths
    for other in others:
        assert_same(other, first)
