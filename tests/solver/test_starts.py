"""Where the search begins: a guess, an earlier run, or a first path that is of little use."""

import numpy as np
import pytest

from covctl_cli import SolverInputError, load_problem, solve, solver
from tests.solver.plants import CART, CUBIC, LINE, SWING, shipped
from tests.solver.reference import assert_confirmed, assert_exactly_on_target
from tests.solver.stages import fallbacks, notes

# Only x² is steered, so x may end near 1 or near -1 at the same cost.
FORK = {
    "states": ["x", "height"],
    "controls": ["u"],
    "dynamics": {"x": "u", "height": "x^2"},
    "diffusion": {"x": [0.01]},
    "cost": {"running": "u^2"},
    "time": {"horizon": 1, "steps": 20},
    "initial": {"mean": [0, 0], "std": [0.01, 0.01]},
    "target": {"states": ["height"], "mean": [0.4], "std": [0.05], "match": "at_most"},
}

PUCK = {
    "states": ["x", "y", "vx", "vy"],
    "controls": ["ax", "ay"],
    "definitions": {"drag": "0.3*sqrt(vx^2 + vy^2)"},
    "dynamics": {"x": "vx", "y": "vy", "vx": "ax - drag*vx", "vy": "ay - drag*vy"},
    "diffusion": {"vx": [0.05, 0], "vy": [0, 0.05]},
    "cost": {"running": "ax^2 + ay^2"},
    "time": {"horizon": 3, "steps": 30},
    "initial": {"mean": [0, 0, 0, 0], "std": [0.05, 0.05, 0.02, 0.02]},
    "target": {"mean": [2, 1, 0, 0], "std": [0.04, 0.04, 0.05, 0.05], "match": "at_most"},
}


@pytest.mark.parametrize("side", [1, -1])
def test_a_guess_chooses_between_two_equal_optima(side):
    run = solve(FORK, {"guess": {"u": f"{side}*(1 - t)"}})
    assert_confirmed(run)
    assert side * run.policy.x_ref[-1, 0] > 0.5


@pytest.mark.parametrize("steps", [20, 7, 53])
@pytest.mark.parametrize("side", [1, -1])
def test_a_warm_start_from_any_grid_keeps_its_optimum(side, steps):
    earlier = solve(FORK, {"guess": {"u": side}, "time.steps": steps})
    run = solve(FORK, {"target.mean": [0.5]}, warm_start=earlier)
    assert run.solved, run.message
    assert side * run.policy.x_ref[-1, 0] > 0.5
    assert run.cost == pytest.approx(0.5 * np.pi**2 / 4, rel=0.01)  # the least ∫x'² / ∫x² with x(0) = 0 is (π/2)²


def test_a_warm_start_from_a_coarser_grid_ends_at_the_cost_of_a_cold_one():
    run = solve(SWING, warm_start=solve(SWING, {"time.steps": 25}))
    assert_confirmed(run)
    assert run.cost == pytest.approx(solve(SWING).cost, rel=0.01)


@pytest.mark.parametrize("side", [1, -1])
def test_guessed_states_choose_between_them_too(side):
    run = solve(FORK, {"guess": {"x": f"{side}*sin(pi*t/2)"}})
    assert_confirmed(run)
    assert side * run.policy.x_ref[-1, 0] > 0.5


def test_a_warm_start_that_meets_the_problem_more_cheaply_is_kept():
    """It was solved for a wider target, but is within the tolerance of this one."""
    first, loose = solve(CART, {"target.std": [0.053, 0.085]}), {"solver.tolerance": 0.2}
    assert solve(CART, loose).solution.predicted_cost > 1.001 * first.solution.predicted_cost
    run = solve(CART, loose, warm_start=first)
    assert run.solved, run.message
    assert "kept the start" in notes(run)
    np.testing.assert_array_equal(run.policy.K, first.policy.K)


def test_a_warm_start_that_misses_is_not_kept_however_cheap():
    run = solve(CART, warm_start=solve(CART, {"target.std": [0.06, 0.1]}))
    assert_exactly_on_target(run)
    assert "kept the start" not in notes(run)


def test_a_guess_that_meets_the_problem_is_never_beaten_by_a_dearer_answer():
    """The guess stops within the tolerance of the target mean, which is cheaper than reaching it."""
    loose = {"initial.std": [0.01], "noise": 0.01, "target": {"mean": [0], "std": [2], "match": "at_most"}}
    run = solve(LINE, loose | {"guess": {"u": -0.98}})
    assert run.solved, run.message
    assert run.cost == pytest.approx(0.98**2)


def test_a_warm_start_of_another_size_is_refused():
    with pytest.raises(SolverInputError, match="warm start has 1 states"):
        solver.solve(load_problem(CART), warm_start=solve(LINE).policy)


def test_an_open_loop_that_grows_by_forty_orders_is_held():
    assert_exactly_on_target(solve(CART, {"stiffness": -16, "time.horizon": 30, "time.steps": 300}))


@pytest.mark.parametrize("scheme", ["sde", "euler"])
def test_a_first_rollout_that_overflows_is_recovered_from(scheme):
    assert_confirmed(solve(CUBIC, {"time.scheme": scheme}))


def test_a_car_at_rest_finds_a_way_to_move_sideways():
    assert_confirmed(solve(shipped("parking")), paths=5000)


def test_a_speed_whose_derivative_is_singular_at_rest_is_no_obstacle():
    assert_confirmed(solve(PUCK))


def test_a_cost_with_no_curvature_at_the_first_controls_reaches_its_optimum():
    run = solve(LINE, {"cost.running": "u^4", "initial.std": [0.05], "noise": 0.05, "target.match": "at_most"})
    assert_confirmed(run)
    assert run.cost == pytest.approx(1, rel=0.01)  # no feedback is needed, and by Jensen u = -1 throughout is cheapest


def test_a_control_that_costs_nothing_gets_a_policy_that_works():
    assert_exactly_on_target(solve(CART, {"price": 0}))


@pytest.mark.slow
def test_paths_are_kept_inside_the_domain_of_a_square_root():
    run = solve(shipped("tanks"))
    assert assert_confirmed(run, paths=5000, substeps=3).x.min() > 0
    assert "domain guard" in fallbacks(run)
    assert run.solution.check.risks == ()
