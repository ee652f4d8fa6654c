"""A problem that cannot be solved ends with the right status, the cause by name, and a policy that can be saved."""

import re
from pathlib import Path

import numpy as np
import pytest

from covctl_cli import solve
from tests.solver.plants import CART, CUBIC, FENCED_CART, LIMITED_CART, shipped
from tests.solver.reference import exact_moments, simulate
from tests.solver.stages import fallbacks, stops

FAULTS = Path(__file__).parents[1] / "fixtures" / "faults"

WINDY = {
    "states": ["boat", "wind"],
    "controls": ["u"],
    "dynamics": {"boat": "u + wind", "wind": "-wind"},
    "diffusion": {"wind": [0.1]},
    "cost": {"running": "u^2"},
    "time": {"horizon": 1, "steps": 10, "scheme": "euler"},
    "initial": {"mean": [0, 0], "std": [0.1, 0.1]},
    "target": {"mean": [1, 0], "std": [0.05, 0.2], "match": "at_most"},
}


def assert_fails(run, status, *named, innocent=()):
    assert run.status == status, run.message
    assert not run.solution.check.holds
    assert [text for text in named if text not in run.message] == [], run.message
    assert [text for text in innocent if text in run.message] == [], run.message
    assert not re.search(r"\de\+?[1-9]\d", run.message), "an absurd figure is quoted"
    assert all(np.isfinite(part).all() for part in (run.policy.x_ref, run.policy.u_ref, run.policy.K))


def test_a_target_below_the_last_steps_noise_is_infeasible_and_the_policy_comes_near_the_floor():
    run, floor = solve(CART, {"target.std": [0.05, 0.02]}), 0.1 * 0.1**0.5
    assert_fails(run, "infeasible", "noise of the last step", f"speed is {floor:.3g}", "0.02", "Widen the target")
    means, covariances, _ = exact_moments(run.problem, run.policy)
    assert "elastic subproblem" in fallbacks(run)
    np.testing.assert_allclose(means[-1], [1, 0], atol=1e-3)
    assert covariances[-1, 1, 1] ** 0.5 < 1.5 * floor


def test_a_target_just_above_that_noise_is_solved():
    assert solve(CART, {"target.std": [0.05, 1.05 * 0.1 * 0.1**0.5]}).solved


@pytest.mark.parametrize("overrides", [{"target.std.wind": 0.05}, {"target.mean.wind": 1}], ids=["spread", "mean"])
def test_a_state_that_no_control_reaches_is_named(overrides):
    assert_fails(solve(WINDY, overrides), "infeasible", "No control acts on wind", innocent=["acts on boat"])


def test_such_a_state_is_no_fault_if_it_meets_its_target_by_itself():
    assert solve(WINDY).solved


def test_a_mean_that_a_zero_parameter_cuts_off_from_the_controls_is_infeasible():
    run = solve(CART, {"coupling": 0, "target.std.position": 0.2})
    assert_fails(run, "infeasible", "mean of position", "cannot bring the mean", innocent=["mean of speed"])


def test_a_mean_beyond_the_limits_is_infeasible():
    """Pushing at 0.5 and then braking covers 0.5, and the target is at 1."""
    assert_fails(solve(LIMITED_CART, {"limits.push": [-0.5, 0.5]}), "infeasible", "mean of position", "limits of push")


def test_a_constraint_that_the_start_breaks_is_named():
    run = solve(FENCED_CART, {"back": 0.5})
    assert_fails(run, "not_converged", "start itself breaks position >= back", innocent=["position <= wall"])


def test_a_constraint_that_the_target_breaks_is_named():
    run = solve(FENCED_CART, {"wall": 0.8})
    assert_fails(run, "not_converged", "target mean itself breaks position <= wall", innocent=["position >= back"])


def test_constraints_that_contradict_each_other_are_both_named():
    windows = {"constraints.1.during": [0.9, 1.1], "constraints.2.during": [0.9, 1.1]}
    run = solve(FENCED_CART, {"wall": 0.4, "back": 0.6, **windows})
    assert_fails(run, "not_converged", "position <= wall", "position >= back", "together", innocent=["speed <= top"])


def test_a_constraint_that_leaves_no_time_to_arrive_is_named_with_the_target():
    assert_fails(solve(FENCED_CART, {"top": 0.3}), "not_converged", "speed <= top", "and the target together")


def test_a_start_where_the_dynamics_are_not_a_number_names_the_expression_and_the_time():
    run = solve(shipped("tanks", {"initial.mean.lower": -0.2}))
    assert_fails(run, "diverged", "sqrt(lower)", "dynamics of lower", "t = 0", innocent=["sqrt(upper)"])


@pytest.mark.slow
def test_diverging_paths_are_counted_and_their_state_is_named():
    """No linear feedback holds a cubic from every start."""
    run = solve(CUBIC, {"initial.mean": [0], "initial.std": [3], "time.scheme": "euler", "solver.samples": 20_000})
    check = run.solution.check
    assert_fails(run, "diverged", f"{check.diverged:,} of {check.samples:,} paths", "x^3 + u", "grows without bound")
    with np.errstate(all="ignore"):
        lost = 1 - (np.abs(simulate(run.problem, run.policy).x[-1]) < 1e6).mean()
    assert lost > 0
    assert check.diverged / check.samples == pytest.approx(lost, abs=6 * (lost / check.samples) ** 0.5)


def test_a_constraint_that_only_the_spread_breaks_is_named_without_the_innocent_ones():
    run = solve(FENCED_CART, {"wall": 1.002})
    assert_fails(run, "not_converged", "satisfies position <= wall and the target", "spread", innocent=["speed <= top"])


def test_a_height_out_of_reach_blames_neither_the_floor_nor_the_noise():
    run = solve(FAULTS / "too_high.yaml")
    assert_fails(
        run, "not_converged", "mean of h", "search did not converge", innocent=["h >= 50", "noise", "satisfies"]
    )
    assert 15_000 < run.solution.check.mean[0] < 19_000


@pytest.mark.slow
def test_a_target_on_a_whole_unit_quaternion_blames_its_norm_and_not_the_cone():
    run = solve(FAULTS / "unit_quaternion.yaml")
    assert_fails(run, "not_converged", "combination of q0, q1, q2 and q3", "Leave one", innocent=["cos(pi/6)"])


@pytest.mark.slow
def test_a_stiff_plant_is_called_so_with_its_fast_state_and_rate():
    run = solve(FAULTS / "stiff.yaml")
    assert_fails(run, "not_converged", "stiff: B has a mode")
    assert stops(run, "nominal") == ["too stiff"]
    # With no control, C reaches 0.284 and B 9.2e-6, where B's own rate is 1e4 C + 6e7 B.
    assert float(re.search(r"rate of (\S+)", run.message)[1]) == pytest.approx(1e4 * 0.284 + 6e7 * 9.2e-6, rel=0.05)
