"""Costs, dynamics and constraints with kinks, against optima that are known by other means."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import erf

from covctl_cli import load_problem, solve
from covctl_cli.model.compiled import compile_model
from covctl_cli.model.parts import DYNAMICS, FIRST, SECOND
from tests.model.models import outputs_at, problem_with
from tests.solver.plants import benchmark
from tests.solver.reference import assert_confirmed
from tests.solver.stages import fallbacks

DOSING = {
    "states": ["x", "v"],
    "controls": ["u"],
    "dynamics": {"x": "x + 0.5*v", "v": "0.9*v + 0.5*u"},
    "diffusion": {"v": [0.04]},
    "cost": {"running": "abs(u)"},
    "time": {"steps": 6, "scheme": "discrete"},
    "initial": {"mean": [0, 0], "std": [0.3, 0.1]},
    "target": {"mean": [0.5, 0], "std": [0.12, 0.1], "match": "at_most"},
}

# A puck that moves 10 along a diagonal in 10 s, with a push of at most 1.
PUCK = {
    "states": ["x", "y", "vx", "vy", "mass"],
    "controls": ["ax", "ay"],
    "dynamics": {"x": "vx", "y": "vy", "vx": "ax", "vy": "ay", "mass": 0},
    "diffusion": {"vx": [1e-4, 0], "vy": [0, 1e-4]},
    "time": {"horizon": 10, "steps": 50},
    "initial": {"mean": [0, 0, 0, 0, 0], "std": [1e-3, 1e-3, 1e-4, 1e-4, 0]},
    "target": {"states": ["x", "y", "vx", "vy"], "mean": [6, 8, 0, 0], "std": [0.01] * 4, "match": "at_most"},
    "constraints": [{"keep": "norm(ax, ay) <= 1", "risk": 0.05}],
}

WALLED = {
    "states": ["x", "y"],
    "controls": ["vx", "vy"],
    "parameters": {"half": 1, "low": -1, "high": 3},
    "dynamics": {"x": "vx", "y": "vy"},
    "diffusion": {"x": [0.002, 0], "y": [0, 0.002]},
    "cost": {"running": "vx^2 + vy^2"},
    "time": {"horizon": 1, "steps": 25},
    "initial": {"mean": [-3, 0], "std": [0.002, 0.002]},
    "target": {"mean": [3, 0], "std": [0.05, 0.05], "match": "at_most"},
    "constraints": [{"keep": "max(-half - x, x - half, low - y, y - high) >= 0", "risk": 0.05}],
}


def dosing_figures(law):
    """The exact expected cost, terminal mean and whitened covariance: each control is Gaussian."""
    A, B = np.array([[1, 0.5], [0, 0.9]]), np.array([0, 0.5])
    mean, covariance, cost = np.zeros(2), np.diag([0.09, 0.01]), 0
    for u, *K in law.reshape(6, 3):
        std = (K @ covariance @ K + 1e-12) ** 0.5
        cost += std * (2 / np.pi) ** 0.5 * np.exp(-0.5 * (u / std) ** 2) + u * erf(u / std / 2**0.5)
        mean, loop = A @ mean + B * u, A + np.outer(B, K)
        covariance = loop @ covariance @ loop.T + np.diag([0, 0.04**2])
    return cost, mean, covariance / np.outer([0.12, 0.1], [0.12, 0.1])


@pytest.mark.slow
def test_a_policy_on_an_abs_cost_is_as_cheap_as_the_optimum_of_its_closed_form():
    constraints = [
        {"type": "eq", "fun": lambda law: dosing_figures(law)[1] - [0.5, 0]},
        {"type": "ineq", "fun": lambda law: 1 - np.linalg.eigvalsh(dosing_figures(law)[2])},
    ]
    starts = np.random.default_rng(0).normal(-0.3, 0.2, (3, 18))
    found = [
        minimize(
            lambda law: dosing_figures(law)[0],
            start,
            method="SLSQP",
            constraints=constraints,
            options={"maxiter": 200, "ftol": 1e-6},
        )
        for start in starts
    ]
    # Whether SLSQP claims success beside a kink turns on rounding, so its answers are judged here.
    met, room = (each["fun"] for each in constraints)
    optimum = min(each.fun for each in found if np.abs(met(each.x)).max() < 1e-4 and room(each.x).min() > -1e-3)

    run = solve(DOSING)
    assert run.solved, run.message
    means = [np.zeros(2)]
    for k in range(6):
        means.append(np.array([[1, 0.5], [0, 0.9]]) @ means[-1] + [0, 0.5 * run.policy(k, means[-1])[0]])
    cost, mean, covariance = dosing_figures(
        np.array([[*run.policy(k, means[k]), *run.policy.K[k, 0]] for k in range(6)])
    )
    assert np.abs((mean - [0.5, 0]) / [0.12, 0.1]).max() < 0.02
    assert np.linalg.eigvalsh(covariance)[-1] < 1.02
    assert cost == pytest.approx(optimum, rel=0.01)


@pytest.mark.parametrize(
    "fuel",
    [
        {"cost": {"running": "norm(ax, ay)"}},
        {"cost": {"running": "sqrt(ax^2 + ay*ay)"}},
        {"cost": {"terminal": "-mass"}, "dynamics": PUCK["dynamics"] | {"mass": "-(ax^2 + ay^2)^0.5"}},
    ],
    ids=["norm", "root", "flow"],
)
def test_the_least_fuel_burns_coasts_and_burns(fuel):
    run, burn = solve(PUCK | fuel), 5 - 15**0.5  # burn (10 - burn) = 10
    assert run.solved, run.message
    assert run.cost == pytest.approx(2 * burn, rel=0.015)
    push = np.linalg.norm(run.policy.u_ref, axis=1)
    assert min(push[:5].min(), push[-5:].min()) > 0.97
    assert push[8:-8].max() < 0.01


@pytest.mark.parametrize("half", [1, 0.01], ids=["a box", "a wall thinner than a step"])
@pytest.mark.parametrize("side", [-1, 1])
def test_an_obstacle_is_passed_on_its_nearer_side_and_never_jumped(half, side):
    run = solve(WALLED, {"half": half, "low": -1 if side < 0 else -3, "high": 3 if side < 0 else 1})
    assert_confirmed(run)
    assert "detour" in fallbacks(run)
    taut = 2 * np.hypot(3 - half, 1) + 2 * half  # a string round the corners, walked at one speed
    assert taut**2 < run.cost < 1.03 * taut**2
    x, y = (np.interp(np.linspace(0, 25, 20_000), np.arange(26), column) for column in run.policy.x_ref.T)
    assert (side * y[np.abs(x) < half]).min() > 0.99


def test_a_wall_with_no_way_round_is_not_called_solved():
    run = solve(WALLED, {"half": 0.01, "low": -1e9, "high": 1e9, "limits": {"vy": [-5, 5]}})
    assert not run.solved
    assert "max(-half - x" in run.message


def test_three_walls_with_gaps_are_threaded():
    run = solve(benchmark("gaps"))
    assert run.solved, run.message
    x, y = run.policy.x_ref[:, :2].T
    assert -2 < np.interp(2, x, y) < -1 and np.interp(5, x, y) < -1.5 and np.interp(7.5, x, y) > -1


def test_a_smoothed_kink_has_the_derivatives_of_its_values():
    model = compile_model(problem_with({"x": "max(x*u, 0.3, u) - min(x, u^2) + abs(x - u)*norm(x, u - 1)"}))
    rng, kinks = np.random.default_rng(0), len(model.priced_kinks)
    points = np.vstack([rng.uniform(0, 1, (3, 9)), rng.uniform(0.1, 0.5, (kinks, 9)), np.zeros((kinks, 9))])
    first, second = (outputs_at(model, DYNAMICS + order, points) for order in (FIRST, SECOND))
    for a, move in enumerate(1e-6 * np.eye(len(points))[:2, :, None]):
        slopes = (
            outputs_at(model, DYNAMICS + FIRST, points + move) - outputs_at(model, DYNAMICS + FIRST, points - move)
        ) / 2e-6
        np.testing.assert_allclose(first[2 + a], slopes[0], atol=1e-6)
        np.testing.assert_allclose(second[a], slopes[2], atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "kinks"),
    [
        ("sqrt(2*u^2 + x^2 + 1)", 1),
        ("abs(u) + abs(u)*x", 1),
        ("sqrt(x^2 + 1)", 0),
        ("sqrt(1 - u^2)", 0),
        ("abs(t - 1)", 0),
    ],
)
def test_only_what_can_be_a_kink_is_smoothed(formula, kinks):
    assert len(compile_model(problem_with({"x": formula})).priced_kinks) == kinks


def test_smoothing_leaves_the_problem_itself_alone():
    problem = load_problem(DOSING)
    points = np.array([[0.0, 1.0], [0.0, 0.0], [0.0, -1e-9], [0.0, 0.0]])
    assert outputs_at(compile_model(problem), DYNAMICS, points)[2].tolist() == [0, 1e-9]
