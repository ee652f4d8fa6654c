"""The Newton step's Hessian against finite differences of the whitened terminal covariance in γ."""

import numpy as np
import pytest
from covctl_cli.solver.aim import first_aim
from covctl_cli.solver.scales import scales_along

from covctl_cli import load_problem
from covctl_cli.model.compiled import compile_model
from covctl_cli.solver.ddp.workspace import Sddp
from covctl_cli.solver.steering.dual import evaluate_dual
from covctl_cli.solver.steering.newton import Newton, additive_hessian, dual_for
from tests.solver.plants import CART, SWING, shipped
from tests.solver.random_linear import random_linear

ADDITIVE = {
    "a correlated target": lambda: shipped("double_integrator"),
    "a subset of the states": lambda: load_problem(CART, {"target": {"states": ["speed"], "mean": [0], "std": [0.1]}}),
    "an sde": lambda: load_problem(CART, {"time.scheme": "sde", "stiffness": 3}),
    "eight states": lambda: load_problem(random_linear(39)),
}
MULTIPLICATIVE = {
    "noise in states and controls": lambda: shipped("multiplicative"),
    "a nonlinear sde": lambda: load_problem(SWING),
    "eight states with such noise": lambda: load_problem(random_linear(13)),
}


def measured_dual(problem):
    """At a γ with no structure, on a path with no merit."""
    rng, order = np.random.default_rng(0), len(problem.target.states)
    sddp = Sddp(problem, compile_model(problem), 3 if problem.scheme == "sde" else 1)
    path = sddp.follow(problem.initial_mean, rng.standard_normal((sddp.steps, sddp.m)))
    scales = scales_along(sddp, path)
    dual, root = dual_for(sddp, first_aim(sddp), scales, path), rng.standard_normal((order, order))
    dual.gamma[:order, :order] = scales.effort * (root @ root.T / order + np.eye(order))
    dual.descent.Q[:order, :order] = 100 * scales.effort * np.eye(order)
    assert evaluate_dual(dual, 0.0)
    return sddp, dual


def by_differences(sddp, dual):
    """-∂Σ_N/∂γ, in an orthonormal basis of the symmetric matrices."""
    W, gamma = sddp.target.W, dual.gamma[: len(sddp.target.W), : len(sddp.target.W)]
    centre, step, units = gamma.copy(), 1e-4 * np.abs(gamma).max(), np.eye(len(W))
    basis = [
        np.outer(units[a], units[b]) + np.outer(units[b], units[a])
        for a, b in zip(*np.triu_indices(len(W)), strict=True)
    ]
    basis = [direction / np.linalg.norm(direction) for direction in basis]

    def covariance(at):
        gamma[:] = at
        assert evaluate_dual(dual, 0.0)
        return W @ sddp.moments.Sigma[-1, : sddp.n, : sddp.n] @ W.T

    falls = [(covariance(centre - step * each) - covariance(centre + step * each)) / (2 * step) for each in basis]
    return np.einsum("iab,jab->ij", basis, falls)


def assert_matches_differences(hessian, sddp, dual):
    expected = by_differences(sddp, dual)
    units = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(hessian / units, expected / units, rtol=0, atol=1e-5, equal_nan=False)


@pytest.mark.parametrize("case", ADDITIVE | MULTIPLICATIVE)
def test_the_newton_steps_hessian_is_the_derivative_of_the_terminal_covariance(case):
    sddp, dual = measured_dual((ADDITIVE | MULTIPLICATIVE)[case]())
    assert bool(sddp.model.multiplicative) == (case in MULTIPLICATIVE)
    assert_matches_differences(Newton(sddp, dual).hessian(), sddp, dual)


@pytest.mark.parametrize("case", ADDITIVE)
def test_the_closed_form_is_that_derivative_for_additive_noise(case):
    sddp, dual = measured_dual(ADDITIVE[case]())
    assert_matches_differences(additive_hessian(sddp, sddp.target.W), sddp, dual)
