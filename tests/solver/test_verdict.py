"""A verdict claims what was shown, and no more."""

from dataclasses import replace

import pytest

from covctl_cli import load_problem, solve
from covctl_cli.runs.verification import Verification
from covctl_cli.solver import Estimate, verify
from covctl_cli.solver.montecarlo.paths import CHUNK
from covctl_cli.solver.validation.claims import describe_pass, rounded_up
from tests.solver.plants import CART, FENCED_CART, LINE
from tests.solver.policies import constant_policy


def test_a_certified_run_has_its_bounds_within_the_tolerance():
    run = solve(CART)
    assert run.summary["certified"] and max(run.summary["bounds"].values()) <= 0.02
    assert "meets the target within 0.02" in run.message


def test_too_few_paths_keep_the_status_and_state_the_bound_that_was_shown():
    run = solve(LINE, {"volatility": 0.5, "time.scheme": "euler", "solver.samples": 32_768})
    bound = max(run.summary["bounds"].values())
    assert run.solved and not run.summary["certified"] and bound > 0.02
    assert f"within {rounded_up(bound)}" in run.message and "within 0.02," not in run.message


def test_a_bound_beyond_the_tolerance_is_never_called_the_tolerance():
    run = solve(CART)
    check = replace(run.solution.check, covariance_error=Estimate(value=0.015, sampling_error=0.0461))
    assert "within 0.062" in describe_pass(run.problem, check) and "not certified" in describe_pass(run.problem, check)


@pytest.mark.parametrize(("bound", "shown"), [(0.0201, "0.021"), (0.02, "0.02"), (0.0996, "0.1"), (1.04e-6, "1.1e-06")])
def test_a_bound_is_rounded_up(bound, shown):
    assert rounded_up(bound) == shown


def test_a_constraint_that_most_paths_break_gets_no_note_however_small_its_risk():
    problem = load_problem(FENCED_CART, {"top": -0.2, "constraints.0.risk": 1e-6})
    report = verify(problem, constant_policy(problem)).risks[0]
    assert report.worst.value > 0.9 and not report.holds and not report.note


def test_a_policy_that_has_run_away_is_not_sampled_on_and_its_figures_are_not_quoted():
    problem = load_problem(LINE, {"time.scheme": "euler"})
    check = verify(problem, constant_policy(problem, gain=1000))
    assert check.has_run_away and check.samples == CHUNK
    assert Verification(problem, check).message.endswith("the paths end more than 10,000 target deviations away.")


def test_paths_that_leave_the_domain_inside_a_min_diverge():
    problem = load_problem(LINE, {"dynamics.x": "u - 0.2*min(1, sqrt(x))"})
    check = verify(problem, constant_policy(problem, control=-0.2))
    assert check.diverged and not check.holds
