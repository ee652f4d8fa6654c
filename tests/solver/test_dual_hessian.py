"""The Newton step's Hessian against finite differences of the dual's gradient."""

from dataclasses import replace

import numpy as np
import pytest

from covctl_cli import load_problem
from covctl_cli.model.grid import grid_of
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.estimation.estimator import Estimator, workspace_with_errors
from covctl_cli.solver.steering.dual import evaluate_dual
from covctl_cli.solver.steering.newton import Newton, additive_hessian, dual_for
from covctl_cli.solver.steering.result import subproblem_of
from tests.solver.plants import CART, FENCED_CART, LIMITED_CART, ROUGH_MISSION, SWING, shipped
from tests.solver.random_linear import random_linear
from tests.solver.stages import compiled

ADDITIVE = {
    "a correlated target": lambda: shipped("double_integrator"),
    "a subset of the states": lambda: load_problem(CART, {"target": {"states": ["speed"], "mean": [0], "std": [0.1]}}),
    "an sde": lambda: load_problem(CART, {"time.scheme": "sde", "stiffness": 3}),
    "waypoints": lambda: load_problem(CART, {"waypoints": [{"at": 1, "std": [0.1, 0.1]}, {"at": 0.5, "mean": [0, 0]}]}),
    "eight states": lambda: load_problem(random_linear(39)),
}
MULTIPLICATIVE = {
    "noise in states and controls": lambda: shipped("multiplicative"),
    "a nonlinear sde": lambda: load_problem(SWING),
    "eight states with such noise": lambda: load_problem(random_linear(13)),
}


CONSTRAINED = {
    "fences": lambda: load_problem(FENCED_CART),
    "limits": lambda: load_problem(LIMITED_CART),
    "a curved row, with substeps and multiplicative noise": lambda: load_problem(
        SWING, {"constraints": [{"keep": "theta^2 + u*omega <= 3", "risk": 0.05}]}
    ),
}


def measured_dual(problem, barrier=0.0, carried=1.0):
    """At multipliers with no structure, on a trajectory with no merit, with uneven substeps."""
    rng, plant = np.random.default_rng(0), compiled(problem)
    order = len(plant.targets)
    workspace = workspace_with_errors(
        plant, grid_of(problem, rng.integers(1, 4, problem.steps) if problem.scheme == "sde" else 1)
    )
    trajectory = workspace.follow(
        Reference(x=problem.initial_mean, u=rng.standard_normal((problem.steps, workspace.m)))
    )
    scales = workspace.scales_along(trajectory)
    if problem.sensors:
        Estimator(workspace, scales).redesign(None)
        workspace.E.errors.Z[:, workspace.E.errors.noises :] *= carried
    subproblem = replace(subproblem_of(plant), barrier=barrier * scales.unit_cost)
    dual, root = dual_for(workspace, subproblem, scales, trajectory), rng.standard_normal((order, order))
    dual.gamma[:order, :order] = scales.unit_cost * (root @ root.T / order + np.eye(order)) * plant.targets.pattern
    dual.descent.Q[:order, :order] = 100 * scales.unit_cost * np.eye(order)
    some = plant.inequalities.applies * (rng.random(trajectory.c.shape) < 0.2)
    dual.descent.nu[:] = scales.unit_cost / scales.c * rng.uniform(0.05, 0.2, trajectory.c.shape) * some
    assert evaluate_dual(dual)
    return workspace, dual


def by_differences(workspace, dual):
    """The negated derivative of (Cov e, each working row's excess) in (γ, ν), in an orthonormal basis of matrices."""
    W, nu, count = workspace.target_jacobian(), dual.descent.nu, int(dual.state.working_set_size)
    gamma, rows = dual.gamma[: len(W), : len(W)], (dual.step[:count].copy(), dual.row[:count].copy())
    units = np.eye(len(W))
    basis = [np.outer(units[a], units[b]) + np.outer(units[b], units[a]) for a, b in dual.pairs]
    basis = np.array([direction / np.linalg.norm(direction) for direction in basis])
    centre, centre_nu = gamma.copy(), nu[rows]
    steps = 1e-4 * np.append(np.full(len(basis), np.abs(gamma).max()), np.full(count, nu.max(initial=0.0)))

    def gradient(change):
        gamma[:], nu[rows] = centre + np.tensordot(change[: len(basis)], basis, 1), centre_nu + change[len(basis) :]
        assert evaluate_dual(dual)
        covariance = workspace.target_covariance()
        return np.append(np.tensordot(basis, covariance), dual.excess[rows])

    return np.array([(gradient(-change) - gradient(change)) / (2 * change.max()) for change in np.diag(steps)])


def assert_matches_differences(hessian, workspace, dual, error=1e-5):
    expected = by_differences(workspace, dual)
    units = np.sqrt(np.outer(expected.diagonal(), expected.diagonal())) + 1e-9 * expected.max()
    np.testing.assert_allclose(hessian / units, expected / units, rtol=0, atol=error, equal_nan=False)


@pytest.mark.parametrize("case", ADDITIVE | MULTIPLICATIVE)
def test_the_newton_steps_hessian_is_the_derivative_of_the_terminal_covariance(case):
    workspace, dual = measured_dual((ADDITIVE | MULTIPLICATIVE)[case]())
    assert bool(workspace.plant.model.multiplicative) == (case in MULTIPLICATIVE)
    assert_matches_differences(Newton(workspace, dual).hessian(), workspace, dual)


@pytest.mark.parametrize("case", ADDITIVE)
def test_the_closed_form_is_that_derivative_for_additive_noise(case):
    workspace, dual = measured_dual(ADDITIVE[case]())
    assert_matches_differences(additive_hessian(workspace, workspace.target_jacobian(), dual.pairs), workspace, dual)


@pytest.mark.parametrize("case", CONSTRAINED)
def test_its_constraint_rows_are_the_derivatives_of_their_excesses(case):
    workspace, dual = measured_dual(CONSTRAINED[case]())
    assert dual.state.working_set_size > 5
    assert_matches_differences(Newton(workspace, dual).hessian(), workspace, dual)


@pytest.mark.parametrize(("carried", "error"), [(0.0, 1e-3), (1.0, 0.02)], ids=["its noises", "all its channels"])
def test_it_follows_the_filters_error(carried, error):
    workspace, dual = measured_dual(load_problem(ROUGH_MISSION), carried=carried)
    assert workspace.E.errors.Z.any()
    assert_matches_differences(Newton(workspace, dual).hessian(), workspace, dual, error)


@pytest.mark.parametrize("case", ["a correlated target", "noise in states and controls", "fences"])
def test_it_stays_exact_under_the_barrier(case):
    problem = (ADDITIVE | MULTIPLICATIVE | CONSTRAINED)[case]()
    (workspace, dual), plain = measured_dual(problem, barrier=0.3), Newton(*measured_dual(problem)).hessian()
    hessian = Newton(workspace, dual).hessian()
    assert hessian[0, 0] > 1.01 * plain[0, 0]
    assert_matches_differences(hessian, workspace, dual)
