"""SDDP's backward pass against the same recursion with every derivative taken by finite differences.

With the next value quadratic, Q(z) = l(z) + V(g(z)) + ½ Σ_j G_j(z)ᵀ S G_j(z). κ = 0 first linearises g, G
and the points at which a step takes its cost.
"""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from covctl_cli import load_problem
from covctl_cli.model.grid import grid_of
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.ddp.workspace import Workspace
from tests.solver.reference import drift_step, values_of
from tests.solver.stages import compiled

PLANT = {
    "states": ["x", "y"],
    "controls": ["u", "w"],
    "parameters": {"noise": 1, "bend": 1},
    "dynamics": {
        "x": "0.5*y + 0.4*w + bend*0.3*sin(x*u + t)",
        "y": "u - 0.4*x + bend*(0.2*cos(y)*w^2 - 0.3*x*y)",
    },
    "diffusion": {
        "x": ["noise*0.1", "noise*0.3*x*y", "noise*0.2*w"],
        "y": ["noise*0.2", "noise*0.4*sin(u + t)", "noise*0.3*x*u^2"],
    },
    "cost": {"running": "u^2 + cosh(w) + 0.3*x*u + (1 + t)*y^2", "terminal": "exp(0.5*x) + x^2 + (x - y)^2"},
    "time": {"horizon": 1, "steps": 5},
    "initial": {"mean": [0.7, -0.5], "std": [0.1, 0.1]},
    "target": {"mean": [0, 0], "std": [0.1, 0.1]},
}
CONTROLS = np.random.default_rng(0).uniform(-0.8, 0.8, (5, 2))
STEP = 1e-3
NODES, WEIGHTS = (0, 0.5, 0.5, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def slopes(function):
    """Central differences of a function of columns z, along a new axis before the columns'."""

    def differences(z):
        moves = STEP * np.eye(len(z))[:, :, None]
        ahead, behind = (function(np.hstack(z + side * moves)) for side in (1, -1))
        return (ahead - behind).reshape(*ahead.shape[:-1], *z.shape) / (2 * STEP)

    return differences


def linearised(function, at):
    value, slope = function(at), slopes(function)(at)[..., 0]
    return lambda z: value + slope @ (z - at)


def step_of(problem, t, flat_at=None):
    """g, G and l of the step from t, as functions of columns z. Only the cost is curved if `flat_at` is a point."""
    h = 1.0 if problem.scheme == "discrete" else problem.dt

    def at(expressions, z, time=t):
        return values_of(problem, expressions, z[:2], z[2:], time)

    def flattened(function):
        return function if flat_at is None else linearised(function, flat_at)

    def columns(z, time=t):
        return np.array([at(column, z, time) for column in zip(*problem.diffusion, strict=True)])

    if problem.scheme != "sde":
        return (
            flattened(lambda z: z[:2] * (problem.scheme == "euler") + h * at(problem.drift, z)),
            flattened(lambda z: h**0.5 * columns(z)),
            lambda z: h * at([problem.running_cost], z)[0],
        )

    def moved(z, forcing=0.0):
        return drift_step(problem, z[:2], z[2:], t, h, forcing)[0]

    def stages(z):
        points = [z]
        for before, node in itertools.pairwise(NODES):
            points.append(np.vstack([z[:2] + node * h * at(problem.drift, points[-1], t + before * h), z[2:]]))
        return np.array(points)

    def cost(z):
        rule = zip(WEIGHTS, NODES, flattened(stages)(z), strict=True)
        return h * sum(weight * at([problem.running_cost], point, t + node * h)[0] for weight, node, point in rule)

    def loadings(z):
        """The step's response to a constant forcing F ΔW / h, with F at the noiseless midpoint."""
        forcings = STEP * columns(stages(z)[1], t + h / 2) / h**0.5
        return np.array([moved(z, forcing) - moved(z, -forcing) for forcing in forcings]) / (2 * STEP)

    return flattened(moved), flattened(loadings), cost


def expanded_q(problem, t, at, v, S, kappa):
    g, G, l = step_of(problem, t, flat_at=None if kappa else at)

    def Q(z):
        move, loadings = g(z) - g(at), G(z)
        spread = np.einsum("jap,ab,jbp->p", loadings, S, loadings)
        return l(z) + v @ move + 0.5 * (np.einsum("ap,ab,bp->p", move, S, move) + spread)

    return slopes(Q)(at)[..., 0], slopes(slopes(Q))(at)[..., 0]


def by_differences(problem, kappa):
    """Q_z and Q_zz of the first step, and k and K of all."""
    x, path = problem.initial_mean[:, None], []
    for t, u in zip(problem.times[:-1], CONTROLS, strict=True):
        path.append((t, np.vstack([x, u[:, None]])))
        x = step_of(problem, t)[0](path[-1][1])

    def terminal(x):
        return values_of(problem, [problem.terminal_cost], x, 0 * x, problem.horizon)[0]

    v, S, k, K = slopes(terminal)(x)[..., 0], slopes(slopes(terminal))(x)[..., 0], [], []
    for t, z in reversed(path):
        Q_z, Q_zz = expanded_q(problem, t, z, v, S, kappa)
        k.insert(0, -np.linalg.solve(Q_zz[2:, 2:], Q_z[2:]))
        K.insert(0, -np.linalg.solve(Q_zz[2:, 2:], Q_zz[2:, :2]))
        v, S = Q_z[:2] + Q_zz[:2, 2:] @ k[0], Q_zz[:2, :2] + Q_zz[:2, 2:] @ K[0]
    return {"Q_z": Q_z, "Q_zz": Q_zz, "k": np.array(k), "K": np.array(K)}


def by_the_solver(problem, kappa):
    workspace = Workspace(compiled(problem), grid_of(problem))
    path, value = workspace.follow(Reference(x=problem.initial_mean, u=CONTROLS)), workspace.gains
    for _ in range(problem.steps + 1):  # the curvature is weighed by the last pass's value, which settles a step a pass
        workspace.expand(replace(path, costate=value.v.copy()))
        assert workspace.backward(value, kappa)
    law = {"k": value.k[:, :2].copy(), "K": workspace.feedback(value)}
    assert workspace.backward(value, kappa, first_step=1)  # with no feedback at the first step, its value is its Q
    return {"Q_z": value.v[0, :4], "Q_zz": value.V[0, :4, :4], **law}


def largest_gaps(overrides, kappa):
    problem = load_problem(PLANT, overrides)
    found, expected = by_the_solver(problem, kappa), by_differences(problem, kappa)
    return {term: np.abs(found[term] - expected[term]).max() / np.abs(expected[term]).max() for term in expected}


@pytest.mark.parametrize("kappa", [0, 1])
@pytest.mark.parametrize("scheme", ["euler", "discrete"])
def test_every_term_is_exact_for_a_one_stage_scheme(scheme, kappa):
    gaps = largest_gaps({"time.scheme": scheme}, kappa)
    assert max(gaps.values()) < 1e-5, gaps


@pytest.mark.parametrize("kappa", [0, 1])
def test_every_term_is_exact_for_an_sde_with_a_linear_drift(kappa):
    gaps = largest_gaps({"bend": 0}, kappa)
    assert max(gaps.values()) < 1e-5, gaps


@pytest.mark.parametrize("kappa", [0, 1])
def test_every_term_is_exact_for_a_curved_drift_without_noise(kappa):
    gaps = largest_gaps({"noise": 0}, kappa)
    assert max(gaps.values()) < 1e-5, gaps


@pytest.mark.parametrize("kappa", [0, 1])
def test_the_error_for_a_curved_and_noisy_sde_vanishes_with_the_step(kappa):
    """The solver leaves out how the step's response to the noise changes with z, which is of higher order."""
    coarse, fine = (largest_gaps({"time.horizon": horizon}, kappa) for horizon in (1, 0.25))
    assert max(coarse.values()) < 0.02, coarse
    assert max(fine.values()) < max(coarse.values()) / 3, fine
