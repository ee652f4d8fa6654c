"""Problems that need a fallback: it fires, and the answer is right."""

import json

import numpy as np
import pytest

from covctl_cli import solve
from tests.solver.plants import CART, LINE, SHIPPED, benchmark
from tests.solver.reference import assert_confirmed, assert_exactly_on_target
from tests.solver.stages import fallbacks, nominal_of, notes, stops

IPOPT = json.loads((SHIPPED.parent / "benchmarks" / "literature" / "nominal_costs.json").read_text(encoding="utf-8"))

# The cheapest noiseless push is two spikes with a = 0 between them, where feedback has no hold.
CUBED_PUSH = {
    "states": ["x", "v"],
    "controls": ["a"],
    "dynamics": {"x": "v", "v": "a^3"},
    "diffusion": {"v": [0.05]},
    "cost": {"running": "a^2"},
    "time": {"horizon": 2, "steps": 20},
    "initial": {"mean": [0, 0], "std": [0.05, 0.05]},
    "target": {"mean": [1, 0], "std": [0.05, 0.05], "match": "at_most"},
}


def test_a_control_with_no_hold_at_zero_is_solved():
    run = solve(CUBED_PUSH)
    assert_confirmed(run)


@pytest.mark.slow
def test_a_target_on_the_edge_of_what_can_be_reached_is_left_to_the_noise():
    run = solve(benchmark("qubit"))
    assert run.solved, run.message
    assert "elastic target" in fallbacks(run)


@pytest.mark.slow
def test_controls_that_rest_on_their_limits_get_less_room():
    run = solve(benchmark("lotka_volterra"))
    assert "elastic subproblem" in fallbacks(run)
    assert_confirmed(run, paths=5000)


@pytest.mark.slow
def test_an_unstable_plant_keeps_its_actuator_off_the_stops():
    run = solve(benchmark("rate_limit"))
    assert "domain guard" in fallbacks(run)
    assert run.solved, run.message
    assert np.abs(12 * (run.policy.u_ref[:, 0] - run.policy.x_ref[:-1, 3])).max() < 0.7
    assert run.cost < 1.15 * IPOPT["rate_limit"]


@pytest.mark.slow
def test_a_search_that_jumps_a_pole_starts_again_clear_of_it():
    run = solve(benchmark("fed_batch"), {"solver.moments": "analytic", "solver.samples": 128})
    assert "domain guard" in fallbacks(run)
    assert run.policy.x_ref[:, 1].min() > -0.001


@pytest.mark.slow
@pytest.mark.parametrize("name", ["goddard", "pendubot"], ids=["a first guess at rest", "many local optima"])
def test_a_hard_nominal_is_as_cheap_as_ipopt_finds_it(name):
    best = nominal_of(benchmark(name)).optima[0]
    assert best.arrives
    assert best.lagrangian < IPOPT[name] + 0.01 * abs(IPOPT[name])


def test_widening_a_singular_spread_fiftyfold_follows_a_barrier():
    run = solve(CART, {"target.match": "equal", "target.std": [5, 5], "initial.std": [0.1, 0]})
    assert "barrier" in fallbacks(run)
    assert_exactly_on_target(run)


@pytest.mark.slow
def test_a_descent_that_fits_itself_to_chance_gets_more_paths():
    run = solve(benchmark("portfolio"))
    assert "larger ensemble" in notes(run)
    assert run.solved, run.message


@pytest.mark.slow
def test_gains_that_see_the_thrust_turn_leave_a_descent_nothing_to_do():
    run = solve(SHIPPED / "landing_6dof.yaml")
    assert "curved gains" in fallbacks(run)
    assert run.solved, run.message
    assert stops(run, "refinement") == ["feasible"]


def test_curved_gains_are_tried_before_a_descent_unless_kappa_is_given():
    chosen, given = (solve(benchmark("stock_survey", overrides)) for overrides in ({}, {"solver.kappa": 0}))
    assert "curved gains" in fallbacks(chosen)
    assert "curved gains" not in fallbacks(given)
    assert chosen.cost == pytest.approx(given.cost, rel=5e-3)


def test_a_control_that_a_coarse_grid_averages_away_is_found_on_the_full_one():
    ripple = {"dynamics.x": "u*sin(80*pi*t) + 0.01*x^2", "time.steps": 160, "limits": {"u": [-9, 9]}}
    run = solve(LINE, ripple | {"target.match": "at_most"})
    assert "search on the full grid" in fallbacks(run)
    assert_confirmed(run, paths=5000, substeps=4)


def test_a_cheap_way_whose_noise_the_linearisation_cannot_see_gives_way_to_a_dearer_one():
    """x gains by going up. But there a product of two noises, zero to first order, shakes the height."""
    run = solve(
        {
            "states": ["x", "height", "a", "b"],
            "controls": ["u"],
            "dynamics": {"x": "u", "height": "x^2 + 10*a*b*(1 + tanh(9*x - 5))", "a": "-10*a", "b": "-10*b"},
            "diffusion": {"x": [0.01, 0, 0], "a": [0, 1, 0], "b": [0, 0, 1]},
            "cost": {"running": "u^2*(1 - 0.1*tanh(x))"},
            "time": {"horizon": 1, "steps": 10, "scheme": "euler"},
            "initial": {"mean": [0, 0, 0, 0], "std": [0.003, 0.003, 0, 0]},
            "target": {"states": ["height"], "mean": [0.4], "std": [0.05], "match": "at_most"},
        }
    )
    assert len(stops(run, "steering")) > 1
    assert_confirmed(run)
    assert run.policy.x_ref[-1, 0] < 0
