"""What a solve guarantees on any problem; docs/method.md lists it."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.regression.costs import RECORDED, read_costs
from covctl_cli import load_problem, load_run, save_run, solve
from covctl_cli.solver import driver, ledger
from covctl_cli.solver.refinement import descent
from covctl_cli.solver.validation.stage import ValidationStop
from tests.solver.plants import CART, FENCED_CART, LIMITED_CART, LINE, SWING, benchmark
from tests.solver.reference import assert_confirmed, exact_moments
from tests.solver.stages import fallbacks, stops

# It saturates on many paths, so that a descent has much to gain.
WEAK_CART = LIMITED_CART | {"limits": {"push": [-1.25, 1.25]}}


@pytest.mark.parametrize("seed", range(3))
def test_a_descent_that_goes_wrong_loses_nothing(monkeypatch, seed):
    """Every step that it proposes is a long random one."""
    rng, results = np.random.default_rng(seed), []

    def random_step(self):
        return self.problem.at(rng.standard_normal(self.problem.coordinates.shape))

    def recorded(refiner, start):
        results.append((start, descend(refiner, start)[0]))
        return results[-1][1], "no descent"

    descend = descent._descend
    monkeypatch.setattr(descent, "Minimiser", type("Random", (descent.Minimiser,), {"run": random_step}))
    monkeypatch.setattr(descent, "_descend", recorded)
    run = solve(WEAK_CART, {"solver.seed": seed})
    assert_confirmed(run)
    assert results
    assert all(start.is_feasible and end.is_feasible and end.objective <= start.objective for start, end in results)


def test_a_failed_check_is_followed_by_a_changed_policy_on_no_fewer_paths(monkeypatch):
    checked = []

    def failing_once(candidate, account, incumbent, *, min_paths):
        validation = validate(candidate, account, incumbent, min_paths=min_paths if checked else 200_000)
        if not checked:
            check = replace(validation.check, holds=False, certified=False)
            validation = replace(validation, stop=ValidationStop.MISSES, check=check)
            incumbent.withdraw(candidate)
        checked.append(validation)
        return validation

    validate = driver.validate
    monkeypatch.setattr(driver, "validate", failing_once)
    run = solve(FENCED_CART, {"top": 0.75})
    first, last = checked
    assert run.solved, run.message
    assert "correction after a check" in fallbacks(run)
    assert run.solution.check is last.check
    assert last.check.samples >= first.check.samples >= 200_000
    assert not np.array_equal(first.candidate.policy.u_ref, last.candidate.policy.u_ref)


def test_a_slack_constraint_on_a_state_that_barely_couples_changes_nothing():
    problem = benchmark("weak_link")
    without = solve({key: value for key, value in problem.document.items() if key != "constraints"})
    assert solve(problem).cost == pytest.approx(without.cost, rel=2e-3)


def test_a_bound_costs_the_same_however_it_is_spelled():
    def cost(*spellings):
        run = solve(CART | {"constraints": [{"keep": each, "risk": 0.02} for each in spellings]})
        assert run.solved, run.message
        return run.cost

    faces = cost("speed <= 0.78", "speed >= -0.78")
    assert faces > 1.01 * solve(CART).cost
    assert cost("speed^2 <= 0.78^2") == pytest.approx(faces, rel=0.01)
    assert cost("abs(speed) <= 0.78") == pytest.approx(faces, rel=0.01)


def test_a_bound_that_keeps_the_state_inside_is_no_obstacle():
    run = solve(benchmark("keep_in"))
    assert run.solved, run.message
    assert "detour" not in fallbacks(run)


def test_a_switch_on_a_grid_time_costs_no_substeps():
    switched, plain = (solve(benchmark("switch", overrides)) for overrides in ({}, {"second": 1}))
    assert switched.solved, switched.message
    assert switched.solution.counts["substeps"] <= 2 * plain.solution.counts["substeps"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["crystalliser", "double_cart", "goddard_scaled", "kite", "seir_looser", "two_burn"])
def test_a_problem_that_is_hard_on_a_search_is_solved_near_its_recorded_cost(name):
    run, recorded = solve(benchmark(name)), read_costs(RECORDED)[name]
    assert run.solved, run.message
    assert run.cost < recorded + 0.02 * abs(recorded)


def test_a_failure_does_not_blame_a_slack_constraint():
    run = solve(FENCED_CART, {"top": 0.3, "wall": 5, "back": -5})
    assert "speed <= top" in run.message
    assert "wall" not in run.message and "back" not in run.message


def test_an_elastic_policy_holds_the_mean_and_every_spread_that_can_be_held():
    run = solve(CART, {"target.std": [0.05, 0.01]})
    means, covariances, _ = exact_moments(run.problem, run.policy)
    assert run.status == "infeasible"
    np.testing.assert_allclose(means[-1], [1, 0], atol=1e-3)
    assert covariances[-1, 0, 0] ** 0.5 < 1.2 * 0.05


def test_the_noiseless_cost_is_that_of_the_closed_form_and_is_kept_in_the_run_folder(tmp_path):
    """A unit move in N held steps over a time of 2 costs 12 N² / (N² - 1) / 2³."""
    run = save_run(solve(CART, {"time.scheme": "sde"}), tmp_path / "run", plots=False)
    assert run.summary["cost"]["noiseless"] == pytest.approx(12 * 20**2 / (20**2 - 1) / 2**3, rel=1e-3)
    assert run.summary["warnings"] == [] and not run.summary["cut_off"]
    assert load_run(run.path).solution.noiseless_cost == run.solution.noiseless_cost


def test_a_cost_far_above_the_noiseless_one_earns_a_warning_with_its_reason(tmp_path):
    run = solve(LINE, {"initial.mean": [0.1], "initial.std": [1]})
    [warning] = run.solution.warnings
    assert "far above" in warning and "the spread and the feedback" in warning
    assert load_run(save_run(run, tmp_path / "run", plots=False).path).solution.warnings == (warning,)


def test_a_control_that_is_saturated_throughout_earns_a_warning():
    flat_out = {key: value for key, value in LINE.items() if key != "target"} | {"limits": {"u": [-1, 1]}}
    [warning] = solve(flat_out, {"cost": {"running": "0.01*u^2", "terminal": "10 - x"}}).solution.warnings
    assert warning.startswith("u is saturated in 100%") and "noiseless optimum" in warning


def test_a_descent_that_is_cut_off_says_so_and_a_warm_start_goes_on_from_there(monkeypatch):
    problem = load_problem(WEAK_CART)
    whole = solve(problem)
    with monkeypatch.context() as patch:
        patch.setattr(descent, "BUDGET_SHARE", 2e7 / ledger.MIN_BUDGET)
        short = solve(problem)
    assert short.solved and short.solution.cut_off and not whole.solution.cut_off
    assert "budget spent" in stops(short, "refinement")
    assert any("cut off" in warning for warning in short.solution.warnings)
    resumed = solve(problem, warm_start=short)
    assert resumed.cost == pytest.approx(whole.cost, rel=5e-3)
    assert resumed.cost < short.cost


def test_the_units_change_nothing_but_the_numbers():
    usual, scaled = solve(SWING), solve(SWING, {"unit": 1e3, "torque_unit": 1e-2, "price": 1e4})
    assert scaled.solution.noiseless_cost == pytest.approx(1e4 * usual.solution.noiseless_cost, rel=2e-3)
