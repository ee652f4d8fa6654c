"""Waypoints, impulses, joint risks, quantiles and free parameters, against semidefinite programs and closed forms."""

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import norm

from covctl_cli import SolverInputError, load_problem, solve
from covctl_cli.solver import verify
from tests.solver.linear_missions import Linear
from tests.solver.plants import CART, LINE, ROUGH_MISSION, benchmark, shipped
from tests.solver.policies import constant_policy
from tests.solver.reference import assert_near
from tests.solver.stages import fallbacks, linearised_solution

# Each step's x is new, with a noise of its own, and the cost pulls it upward more and more.
FRESH_STEPS = {
    "states": ["x"],
    "controls": ["u"],
    "parameters": {"top": 1, "bottom": -9},
    "dynamics": {"x": "u"},
    "diffusion": {"x": [0.1]},
    "cost": {"running": "(1 + t)^2*(u - 1)^2"},
    "time": {"steps": 6, "scheme": "discrete"},
    "initial": {"mean": [0], "std": [0]},
    "constraints": [{"keep": ["x <= top", "x >= bottom"], "risk": 0.05, "over": "path"}],
}


@pytest.mark.parametrize("sensors", [False, True], ids=["known", "estimated"])
@pytest.mark.parametrize("seed", range(4))
def test_waypoints_of_every_kind_agree_with_a_semidefinite_program(seed, sensors):
    plant = Linear.drawn(rng := np.random.default_rng(seed))
    waypoints = [
        {"at": 6, "states": ["x2", "x0"], "std": [0.25, 0.3], "match": "at_most"},
        {"at": 3, "states": ["x1"], "mean": [0.4]},
        {"at": 4, "states": ["x0"], "mean": [-0.2], "std": [0.25], "match": "equal"},
    ]
    target = {"target": {"mean": [0, 0, 1], "std": [0.4, 0.4, 0.4], "match": "at_most"}} if seed % 2 else {}
    problem = plant.problem(rng, sensors, waypoints=waypoints, **target)
    run = solve(problem)
    assert run.solved, run.message
    assert run.solution.predicted_cost == pytest.approx(plant.least_cost(problem), rel=2e-4)
    assert run.solution.check.reached[1].mean == pytest.approx([0.4], abs=1e-3)


def test_a_missed_waypoint_fails_the_run_and_is_named():
    run = solve(
        CART, {"waypoints": [{"at": 0.1, "states": ["position"], "mean": [0.5], "std": [0.2], "match": "at_most"}]}
    )
    assert not run.solved and "position at t = 0.1" in run.message


def test_a_mean_alone_is_judged_in_the_deviations_that_are_reached():
    problem = load_problem(LINE, {"time.scheme": "euler", "target": {"mean": [0.9]}})
    check = verify(problem, constant_policy(problem))
    assert check.mean_error.value == pytest.approx(0.1 / np.hypot(0.3, 0.2), rel=1e-6) and not check.holds


def test_the_hand_passes_its_slot():
    run = solve(shipped("pick_and_place"))
    assert run.solved, run.message
    angles = run.solution.samples.paths[:, 20, :3].cumsum(axis=1)
    hand = np.stack((np.cos(angles) @ [0.4, 0.3, 0.2], np.sin(angles) @ [0.4, 0.3, 0.2]), axis=1)
    assert (np.abs(hand - [0.3, 0.5]) < [5 * 0.004, 5 * 0.02]).all()


def test_two_burns_with_a_free_time_between_them_are_hohmanns():
    run, outer = solve(benchmark("hohmann")), 1.5
    first, second = (2 * outer / (1 + outer)) ** 0.5 - 1, (1 - (2 / (1 + outer)) ** 0.5) / outer**0.5
    assert run.solved, run.message
    assert run.cost == pytest.approx(first + second, rel=1e-4)
    assert run.solution.free["T"] == pytest.approx(np.pi * ((1 + outer) / 2) ** 1.5, rel=5e-3)
    np.testing.assert_allclose(run.policy.u_ref, [[0, first], [0, second]], atol=1e-3)


@pytest.mark.parametrize(("bounds", "on_bound"), [((0.1, 20), False), ((3, 5), True)])
def test_a_free_time_is_that_of_the_closed_form(bounds, on_bound):
    """A unit move in N held steps costs 12 N² / (N² - 1) / T³, so with T it is least where T⁴ is three times that."""
    effort = 12 * 20**2 / (20**2 - 1)
    run = solve(
        CART,
        {
            "parameters.T": dict(zip(("min", "max"), bounds, strict=True)),
            "time": {"horizon": "T", "steps": 20},
            "cost.running": "1 + push^2",
            "target": {"mean": [1, 0]},
        },
    )
    best = bounds[0] if on_bound else (3 * effort) ** 0.25
    assert run.solved, run.message
    assert run.solution.free["T"] == run.policy.t[-1] == pytest.approx(best, rel=0 if on_bound else 3e-3)
    assert run.cost == pytest.approx(best + effort / best**3, rel=1e-4)


def test_free_values_that_fail_on_the_real_plant_give_way_to_safer_ones():
    """Haste pays, but it feeds a product of two noises into x, which no linearisation sees."""
    run = solve(
        {
            "states": ["x", "a", "b"],
            "controls": ["u"],
            "parameters": {"haste": {"min": 0, "max": 1}},
            "dynamics": {"x": "u + haste^2*a*b", "a": 0, "b": 0},
            "diffusion": {"x": [0.03, 0, 0], "a": [0, 0.5, 0], "b": [0, 0, 0.5]},
            "sensors": {"gauge": {"measures": "x", "std": 0.1}},
            "cost": {"running": "u^2 + 2 - haste"},
            "time": {"steps": 3, "scheme": "discrete"},
            "initial": {"mean": [0, 0, 0], "std": [0, 0, 0]},
            "target": {"states": ["x"], "mean": [0.5], "std": [0.1], "match": "at_most"},
        }
    )
    assert "safer free values" in fallbacks(run)
    assert run.solved and 0.3 < run.solution.free["haste"] < 0.61  # past which 0.03² + (haste² / 4)² is over 0.1²


@pytest.mark.parametrize("risk", [0.05, 1e-4])
def test_a_risk_over_the_path_is_shared_as_its_closed_form_says(risk):
    run = solve(FRESH_STEPS, {"constraints.0.risk": risk})
    weights = np.arange(1, 7) ** 2

    def rate(room):
        return -np.expm1(norm.logcdf(room / 0.1).sum())

    real = rate(1 - run.policy.u_ref[:, 0])
    kept = {"type": "eq", "fun": lambda room: np.log(rate(room) / real)}
    best = minimize(lambda room: weights @ room**2, np.full(6, 0.3), constraints=kept)
    even = weights.sum() * (0.1 * norm.isf(real / 6)) ** 2
    report = run.solution.check.risks[0]
    assert run.solved and 0.75 * risk < real < 1.1 * risk
    assert_near(report.worst, real)
    assert bool(report.tilted_paths) == (risk < 0.01)
    assert run.cost == pytest.approx(best.fun, rel=0.01) and run.cost < 0.98 * even


@pytest.mark.parametrize("over", ["step", "path"])
@pytest.mark.parametrize(("top", "bottom"), [(0.2, -0.22), (0.46, -0.47)])
def test_several_inequalities_are_counted_together(over, top, bottom):
    step = norm.sf(top / 0.1) + norm.cdf(bottom / 0.1)
    rate = step if over == "step" else 1 - (1 - step) ** 6
    problem = load_problem(
        FRESH_STEPS, {"top": top, "bottom": bottom, "constraints.0.over": over, "constraints.0.risk": rate}
    )
    [report] = verify(problem, constant_policy(problem)).risks
    assert report.holds and report.worst.sampling_error < 0.2 * rate
    assert_near(report.worst, rate)


def test_a_quantile_of_the_cost_is_minimised_in_place_of_its_mean():
    """A stake u gains 1 on average, with a deviation of 0.3 u, and costs u²."""
    bet = FRESH_STEPS | {"diffusion": {"x": ["0.3*u"]}, "constraints": [], "time": {"steps": 1, "scheme": "discrete"}}
    run = solve(bet, {"cost": {"running": "u^2", "terminal": "-x", "quantile": 0.95}})

    def quantile(u):
        return u * u - u + 0.3 * abs(u) * norm.ppf(0.95)

    best, found = minimize_scalar(quantile), run.solution.check.cost_quantiles
    assert run.solved and quantile(run.policy.u_ref.item()) < best.fun + 1e-3  # the least mean is 0.06 above it
    assert_near(found[0.95], quantile(run.policy.u_ref.item()))
    assert list(found) == [0.5, 0.9, 0.95, 0.99]


def test_a_limit_on_a_norm_scales_the_real_controls_back():
    run = solve(benchmark("least_fuel"))
    sizes = np.linalg.norm(run.solution.samples.controls, axis=2)
    assert run.solved and sizes.max() <= 0.006 * (1 + 1e-12)
    assert np.median(sizes, axis=0).max() > 0.005 and np.median(sizes) < 0.001, "it burns, coasts and burns"


def test_a_whole_mission_has_the_moments_of_a_simulation_written_out_here():
    run, rng = solve(ROUGH_MISSION, {"time.scheme": "euler", "solver.moments": "analytic"}), np.random.default_rng(0)
    paths, times, check = 100_000, run.problem.times, run.solution.check

    def normal(std=1.0):
        return rng.normal(0, std, paths)

    first = np.stack((0.7 + normal(0.03**0.5), -0.5 + normal(0.0175**0.5), np.full(paths, 0.1)), axis=1)
    x, y, pull = first[:, 0] + normal(0.1), first[:, 1] + normal(0.15), 0.1 + normal(0.02)
    controller, cost = run.controller(first), 0.0
    for k, (t, h) in enumerate(zip(times, np.diff(times), strict=False)):
        readings = np.hypot(x - 2, y) + (0.03 + 0.02 * y**2) * normal(), y + 0.1 * np.sin(t) * x + normal(0.04)
        u, w = controller.step(np.stack(readings, axis=1)).T
        if k == 3:
            reach = x + 0.2 * y**2 + pull
        if k in (1, 4):
            x, cost = x + 0.1 * w * np.cos(y) + 0.02 * w * normal(), cost + 0.1 * (w - x) ** 2
        cost = cost + h * (u**2 + w**2 + 0.3 * np.hypot(u, w) + (1 + t) * y**2)
        a, b = normal(h**0.5), normal(h**0.5)
        x, y = (
            x + h * (0.2 * y + 0.3 * w + 0.05 * np.sin(x * u + t)) + 0.03 * a + 0.03 * x * y * b,
            y + h * (0.4 * u - pull * x - 0.05 * abs(y) * y) + 0.04 * np.sin(u + t) * a + 0.05 * b,
        )
    cost = cost + np.exp(0.5 * x) + (x - y) ** 2
    np.testing.assert_allclose([x.mean(), y.mean(), reach.mean()], [*check.mean, *check.reached[0].mean], atol=4e-3)
    np.testing.assert_allclose(np.cov(x, y), check.covariance, atol=2e-3)
    assert cost.mean() == pytest.approx(run.cost, abs=check.cost.sampling_error + 4 * cost.std() / paths**0.5)
    assert np.quantile(cost, 0.9) == pytest.approx(check.cost_quantiles[0.9].value, rel=0.01)


@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        ({"waypoints": [{"at": 1, "mean": [0.5, 0]}]}, "waypoints"),
        ({"target": {"mean": [1, 0]}}, "a target without both"),
        ({"cost.quantile": 0.9}, "cost.quantile"),
        ({"price": {"min": 1, "max": 2}}, "free parameters"),
        ({"price": {"mean": 1, "std": 0.1}}, "uncertain parameters"),
        ({"sensors": {"gauge": {"measures": "position", "std": 0.1}}}, "sensors"),
        ({"limits": {"all": {"norm": ["push"], "max": 3}}}, "limits"),
    ],
)
def test_the_gradient_method_refuses_what_it_cannot_do(overrides, named):
    with pytest.raises(SolverInputError, match=named):
        solve(CART, overrides | {"solver.method": "gradient"})


@pytest.mark.parametrize(
    "changes", [{"price": -1}, {"cost.terminal": "-3*position^2"}, {"price": 0, "cost.terminal": "-position"}]
)
def test_a_cost_with_no_least_value_is_called_so(changes):
    run = solve(CART, {"target": None} | changes)
    assert run.status == "not_converged" and "no least value" in run.message


def test_a_concave_cost_is_followed_from_its_top_to_the_limits():
    run = solve(CART, {"target": None, "price": -1, "limits": {"push": [-1, 1]}})
    assert run.solved and run.cost == pytest.approx(-2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["overtake", "reservoir"], ids=["a long safe tail", "a long unsafe tail"])
def test_a_descent_under_a_skewed_joint_risk_ends_cheaper_than_boole_s_bound(name):
    run, cautious = solve(benchmark(name)), linearised_solution(benchmark(name))
    assert run.solved, run.message
    assert run.cost < cautious.cost - 0.015 * abs(cautious.cost)
