"""Steering on an estimate, against semidefinite programs, closed forms and simulations written out here."""

import numpy as np
import pytest

from covctl_cli import RunError, load_problem, solve, verify
from covctl_cli.model.grid import grid_of
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.estimation.estimator import Estimator, workspace_with_errors
from covctl_cli.solver.montecarlo.linear_loop import LinearLoop
from tests.solver.linear_missions import STEPS, Linear
from tests.solver.plants import LINE, ROUGH_MISSION, SWING, benchmark, shipped
from tests.solver.reference import assert_near
from tests.solver.stages import compiled, fallbacks, stops

# x⁺ = x + gain u + drift, read through a sensor with an offset.
STEPPER = {
    "states": ["x"],
    "controls": ["u"],
    "parameters": {"gain": 1, "drift": {"mean": 0.1, "std": 0.05}, "offset": 0, "blur": 0.05, "jitter": 0},
    "dynamics": {"x": "x + gain*u + drift"},
    "diffusion": {"x": [0.02, "jitter*u"]},
    "sensors": {"gauge": {"measures": "x + offset", "std": "blur"}},
    "cost": {"running": "u^2"},
    "time": {"steps": 10, "scheme": "discrete"},
    "initial": {"mean": [3], "std": [0.5]},
    "target": {"mean": [0], "std": [0.1], "match": "at_most"},
}


def stepper_moments(policy, gain=1.0, drift=(0.1, 0.05), offset=0.0, blur=0.05, jitter=0.0):
    """The exact last mean and deviation of x, and the cost, from the moments of (1, x, drift, their estimates)."""
    mean = np.array([1, 3, drift[0], 3, 0.1])
    second, cost, unit = np.outer(mean, mean) + np.diag([0, 0.25, drift[1] ** 2, 0, 0]), 0.0, np.eye(5)
    for L, K, x_ref, u_ref in zip(policy.L[:, :2], policy.K[:, 0, :2], policy.x_ref[:, :2], policy.u_ref, strict=False):
        moved = np.append(np.zeros(3), L)
        update = unit + np.outer(moved, [offset, 1, 0, -1, 0])
        second = update @ second @ update.T + blur**2 * np.outer(moved, moved)
        u = np.concatenate((u_ref - K @ x_ref, [0, 0], K))
        step = unit + np.outer(unit[1], gain * u + unit[2]) + np.outer(unit[3], u + unit[4])
        cost += (effort := u @ second @ u)
        second = step @ second @ step.T + (0.02**2 + jitter**2 * effort) * np.outer(unit[1], unit[1])
    return second[0, 1], (second[1, 1] - second[0, 1] ** 2) ** 0.5, cost


def test_navigation_costs_its_exact_optimum():
    h, run = 0.2, solve(benchmark("navigation"))
    plant = Linear(
        A=np.kron([[1, h], [0, 1]], np.eye(2)),
        B=np.kron([[h * h / 2], [h]], np.eye(2)),
        G=np.kron([[0], [0.01]], np.eye(2)),
        C=np.eye(2, 4),
        std=np.array([0.1, 0.05]),
        weights=np.zeros(4),
    )
    assert run.solved, run.message
    assert run.solution.predicted_cost == pytest.approx(plant.least_cost(run.problem), rel=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_a_random_linear_problem_agrees_with_its_semidefinite_program(seed):
    plant = Linear.drawn(rng := np.random.default_rng(seed))
    start = rng.bit_generator.state
    unknown = plant.errors(plant.problem(rng, sensors=True))
    rng.bit_generator.state = start
    target = {"mean": rng.spawn(1)[0].standard_normal(3), "covariance": 1.5 * unknown[-1] + 0.02 * np.eye(3)}
    problem = plant.problem(rng, sensors=True, target=target | {"match": "at_most"})
    run = solve(problem)
    assert run.solved, run.message
    assert run.solution.predicted_cost == pytest.approx(plant.least_cost(problem), rel=1e-4)
    np.testing.assert_allclose(run.policy.filter.P, unknown, atol=1e-6)
    sampled = run.solution.samples.error_covariance.diagonal(axis1=1, axis2=2)
    np.testing.assert_allclose(sampled, [P.diagonal() for P in unknown], rtol=0.08)  # five standard errors
    assert len(sampled) == STEPS + 1


def test_noise_that_grows_with_the_control_is_planned_exactly():
    run = solve(STEPPER, {"jitter": 0.15, "solver.moments": "analytic"})
    mean, std, cost = stepper_moments(run.policy, jitter=0.15)
    assert run.solved and run.solution.multipliers.covariance[0, 0] > 0
    assert (mean, std, cost) == pytest.approx((0, 0.1, run.solution.predicted_cost), abs=3e-4)


def test_the_linearised_loop_has_the_variance_of_the_whole_controller():
    run = solve(STEPPER)
    loop = LinearLoop(compiled(run.problem), grid_of(run.problem), run.policy)
    variance = loop.loadings(np.array([[1.0, 0.0]]), np.array([10])).covariance()
    assert variance.item() ** 0.5 == pytest.approx(stepper_moments(run.policy)[1], rel=1e-9)


def test_sharper_sensors_approach_full_state_feedback():
    sensors = {name: {"measures": name, "std": "blur"} for name in SWING["states"]}
    document = SWING | {"sensors": sensors, "parameters": SWING["parameters"] | {"blur": 1}}
    options = {"solver.moments": "analytic", "solver.samples": 128}
    known = solve(SWING, options)
    runs = [solve(document, options | {"blur": blur}) for blur in (0.02, 2e-3, 0)]
    gaps = [run.solution.predicted_cost / known.solution.predicted_cost - 1 for run in runs]
    assert gaps[0] > 10 * abs(gaps[1]) and abs(gaps[2]) < 5e-5
    np.testing.assert_allclose(runs[-1].policy.K, known.policy.K, atol=0.02 * np.abs(known.policy.K).max())
    np.testing.assert_allclose(runs[-1].policy.L, np.broadcast_to(np.eye(2), (40, 2, 2)), atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_error_model_has_the_slope_of_the_kalman_filter_in_the_path(seed):
    """With no spread and no doubt of the parameter, so that the filter has no allowance for either."""
    rng = np.random.default_rng(seed)
    certain = {"pull.std": 0, "initial.std": [0.02, 0.02], "initial.error_std": [0.02, 0.02]}
    plant = compiled(load_problem(ROUGH_MISSION, certain))
    workspace, u = workspace_with_errors(plant, grid_of(plant.problem, 3)), 0.3 * rng.standard_normal((8, 2))

    def designed(controls, scales=None):
        trajectory = workspace.follow(Reference(x=plant.problem.initial_mean, u=controls))
        own = workspace.scales_along(trajectory)
        estimator = Estimator(workspace, scales or own)
        estimator.redesign(None)
        return trajectory.z[workspace.grid.first[:-1], :5], estimator

    _, estimator = designed(u)
    errors = [each.copy() for each in (workspace.E.errors.Phi, workspace.E.errors.y, workspace.E.errors.Z)]
    change = 1e-4 * rng.standard_normal(u.shape)
    (ahead, after), (behind, before) = (designed(u + side * change, estimator.scales) for side in (1, -1))
    foreseen = np.zeros((3, 3))
    for Phi, y, Z, shift in zip(*errors, ahead - behind, strict=True):
        half = y[:, :3].T @ (Z[:, :3, :5] @ shift)
        foreseen = Phi[:3, :3] @ foreseen @ Phi[:3, :3].T + half + half.T
    real = after.filter.P[-1] - before.filter.P[-1]
    np.testing.assert_allclose(foreseen, real, atol=0.02 * np.abs(real).max())


@pytest.mark.slow
def test_the_robot_goes_to_the_light_first():
    run, rng = solve(shipped("light_dark")), np.random.default_rng(0)
    assert run.solved and run.policy.x_ref[:, 0].max() > 4.3
    x, controller, h = rng.normal(2, 0.5, (40_000, 2)), run.controller(), 10 / 30
    for _ in range(30):
        blur = np.sqrt(0.5 * (5 - x[:, :1]) ** 2 + 0.01)
        x = x + h * controller.step(x + blur * rng.standard_normal(x.shape)) + rng.normal(0, 0.01 * h**0.5, x.shape)
    for moment, most in ((x / 0.12, 0.02), ((x / 0.12) ** 2, 1.02)):  # the tolerance, in the target's deviations
        assert (np.abs(moment.mean(axis=0)) < most + 4 * moment.std(axis=0) / len(x) ** 0.5).all()


def dusk(edge):
    """Sharp readings beyond y = edge, and next to none before it."""
    blur = f"0.02 + 3/(1 + exp(4*(y - {edge})))"
    return {
        "states": ["x", "y", "vx", "vy"],
        "controls": ["ax", "ay"],
        "dynamics": {"x": "vx", "y": "vy", "vx": "ax", "vy": "ay"},
        "noise": {"vx": 0.005, "vy": 0.005},
        "sensors": {"east": {"measures": "x", "std": blur}, "north": {"measures": "y", "std": blur}},
        "cost": {"running": "ax^2 + ay^2"},
        "time": {"horizon": 12, "steps": 40},
        "initial": {"mean": [0, 0, 0, 0], "std": [0.5, 0.5, 0.01, 0.01]},
        "target": {"mean": [8, 0, 0, 0], "std": [0.1, 0.1, 0.1, 0.1], "match": "at_most"},
        "solver": {"moments": "analytic", "samples": 2048},
    }


@pytest.mark.parametrize(("edge", "has_a_slope"), [(3, True), (4.5, False)])
def test_a_light_with_a_sharp_edge_is_reached_and_not_overshot(edge, has_a_slope):
    """Going to a height h at half time and back costs 192 h² / T³, on top of the straight flight's 12 · 8² / T³."""
    run = solve(dusk(edge))
    height = run.policy.x_ref[:, 1].max()
    assert stops(run, "steering")[-1] == "converged" and edge < height < edge + 1.5
    assert run.solution.predicted_cost == pytest.approx((192 * height**2 + 12 * 64) / 12**3, rel=0.15)
    if has_a_slope:
        assert "informative waypoint" not in fallbacks(run)
    else:
        assert "informative waypoint" in fallbacks(run)


@pytest.mark.slow
def test_a_boat_swerves_to_make_the_range_observable():
    run = solve(benchmark("bearings_only"))
    assert run.solved, run.message
    assert np.abs(run.policy.x_ref[:, 1]).max() > 0.2


def test_exact_readings_of_a_quiet_plant_do_not_make_the_filter_sure_of_wrong_parameters():
    run = solve(benchmark("motor_friction"))
    assert run.solved, run.message
    assert not run.solution.check.tracking.is_lost


@pytest.mark.parametrize(
    ("overrides", "cause", "remedy"),
    [
        ({"blur": 0.5}, "the noise of gauge", "make gauge more precise"),
        ({"sensors.gauge.during": [0, 0]}, "the uncertainty of drift", "add a sensor that reveals it"),
    ],
)
def test_a_target_tighter_than_what_can_be_known_says_why(overrides, cause, remedy):
    run = solve(STEPPER, overrides)
    assert run.status in ("infeasible", "not_converged")
    assert "tighter than what the sensors can know" in run.message and cause in run.message and remedy in run.message
    assert f"the standard deviation of x is {run.policy.filter.P[-1, 0, 0] ** 0.5:.3g}, against" in run.message


def test_a_filter_that_loses_track_says_so():
    """A sine repeats, so many paths lock on to the wrong turn."""
    run = solve(LINE, {"sensors": {"phase": {"measures": "sin(8*x)", "std": 0.02}}, "time.scheme": "euler"})
    assert not run.solved and run.solution.check.tracking.is_lost
    assert "The filter loses track" in run.message and "its error in x" in run.message


@pytest.mark.parametrize(
    ("overrides", "plant"),
    [
        ({"gain": 1.2}, {"gain": 1.2}),
        ({"offset": 0.3, "blur": 0.2}, {"offset": 0.3, "blur": 0.2}),
        ({"drift": 0.3}, {"drift": (0.3, 0.0)}),
        ({"drift.std": 0.2}, {"drift": (0.1, 0.2)}),
    ],
    ids=["the plant", "its sensor", "a parameter that was uncertain", "its deviation"],
)
def test_verify_changes_the_plant_and_never_the_controllers_model(overrides, plant):
    run = solve(STEPPER)
    check, (mean, std, cost) = verify(run, overrides, samples=20_000).check, stepper_moments(run.policy, **plant)
    assert check.mean[0] == pytest.approx(mean, abs=1e-6)
    assert check.covariance[0, 0] ** 0.5 == pytest.approx(std, rel=0.02)
    assert_near(check.cost, cost)


def test_verify_can_make_a_parameter_uncertain_under_a_policy_that_knew_it():
    known = {key: value for key, value in STEPPER.items() if key != "sensors"}
    run = solve(known, {"drift": 0.1})
    check = verify(run, {"drift": {"mean": 0.1, "std": 0.05}}, samples=20_000).check
    carried = np.cumprod(1 + run.policy.K[:0:-1, 0, 0])
    extra = (0.05 * (1 + carried.sum())) ** 2
    assert check.covariance[0, 0] == pytest.approx(run.solution.check.covariance[0, 0] + extra, rel=1e-6)
    with pytest.raises(RunError, match="has no filter"):
        verify(run, {"sensors": STEPPER["sensors"]})


@pytest.mark.slow
def test_a_descent_puts_no_vast_gain_on_what_has_hardly_been_read_yet():
    run, linearised = (solve(benchmark("two_cars", {"solver.moments": each})) for each in ("sampled", "analytic"))
    assert run.solved, run.message
    assert run.cost < linearised.cost
    assert np.abs(run.policy.K).max() < 10 * np.abs(linearised.policy.K).max()
