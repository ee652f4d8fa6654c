"""The refinement stage's gradient and Jacobian against finite differences on the same fixed paths."""

import numpy as np
import pytest

from covctl_cli import load_problem
from covctl_cli.solver.matrices import as_vector
from covctl_cli.solver.montecarlo.evaluation import evaluate
from covctl_cli.solver.refinement.ensemble import Ensemble
from covctl_cli.solver.refinement.noise import whitened_noise
from covctl_cli.solver.refinement.rounds import first_duals
from covctl_cli.solver.refinement.sampled_problem import SampledProblem
from tests.solver.plants import FENCED_CART
from tests.solver.stages import linearised_solution, quiet_ledger

# Every kind of term at once: curvature, noise that depends on z, time, kinks, saturation and curved constraints.
ROUGH = {
    "states": ["x", "y"],
    "controls": ["u", "w"],
    "parameters": {"carry": 0},
    "dynamics": {"x": "carry*x + 0.2*y + 0.3*w + 0.05*sin(x*u + t)", "y": "carry*y + 0.4*u - 0.1*x - 0.05*abs(y)*y"},
    "diffusion": {"x": [0.03, "0.03*x*y"], "y": ["0.04*sin(u + t)", 0.05]},
    "cost": {"running": "u^2 + w^2 + 0.3*norm(u, w) + (1 + t)*y^2", "terminal": "exp(0.5*x) + (x - y)^2"},
    "time": {"horizon": 4, "steps": 8},
    "initial": {"mean": [0.7, -0.5], "std": [0.2, 0.2]},
    "target": {"mean": [0, 0.2], "std": [0.16, 0.16], "match": "at_most"},
    "constraints": [{"keep": "x^2 + y^2 <= 1.3", "risk": 0.01}, {"keep": "u^2 + w^2 <= 2", "risk": 0.02}],
    "limits": {"w": [-0.35, 0.35]},
}


def sampled_problem(document, overrides=None, tail_weight=0.0):
    solution, ledger = linearised_solution(load_problem(document, overrides)), quiet_ledger()
    plant, grid = solution.subproblem.plant, solution.iterate.trajectory.grid
    assert solution.on_target
    smoothing = np.zeros(2 * len(plant.model.priced_kinks))
    ensemble = Ensemble(plant, grid, solution.policy, 8, smoothing, ledger, tail_weight)
    with np.errstate(all="ignore"):
        evaluation = evaluate(plant, grid, solution.policy, ledger)
        return SampledProblem(ensemble, solution, evaluation, first_duals(solution))


def residual(problem, sample):
    return np.concatenate([sample.mean, as_vector(sample.second_moment - np.eye(2)), sample.rows[problem.working]])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "overrides", [{}, {"time.scheme": "euler"}, {"time.scheme": "discrete", "carry": 1}], ids=["sde", "euler", "map"]
)
def test_the_sampled_gradient_is_the_derivative_of_the_lagrangian(overrides, seed):
    problem, rng = sampled_problem(ROUGH, overrides, tail_weight=0.01), np.random.default_rng(seed)
    problem.working = problem.applies
    point, direction = 0.03 * rng.standard_normal((2, *problem.coordinates.shape))
    y = rng.uniform(0, 0.1, len(residual(problem, problem.origin)))
    gradient = problem.gradient(problem.at(point), y)
    assert 0 < problem.ensemble.unclipped_shares().min() < 0.99, "some paths must saturate"

    def lagrangian(at):
        sample = problem.at(at)
        return sample.flight.cost + y @ residual(problem, sample)

    difference = (lagrangian(point + 1e-6 * direction) - lagrangian(point - 1e-6 * direction)) / 2e-6
    assert np.vdot(gradient, direction) == pytest.approx(difference, rel=1e-5)


def test_the_linearised_jacobian_is_exact_for_a_linear_plant():
    problem = sampled_problem(FENCED_CART, {"top": 0.7, "wall": 1.06})
    direction = np.random.default_rng(0).standard_normal(problem.coordinates.shape)
    ahead, behind = (residual(problem, problem.at(side * 1e-6 * direction)) for side in (1, -1))
    assert problem.working.sum() > 5
    np.testing.assert_allclose(problem.jacobian.times(direction), (ahead - behind) / 2e-6, rtol=0.02, atol=1e-3)

    columns = np.array([problem.jacobian.transposed_times(y).ravel() for y in np.eye(len(ahead))])
    np.testing.assert_allclose(columns @ direction.ravel(), problem.jacobian.times(direction), atol=1e-9)
    np.testing.assert_allclose(problem.jacobian.gram(), columns @ columns.T, atol=1e-9)


@pytest.mark.parametrize(("substeps", "runs"), [(20, 20), (200, 50)])
def test_the_fixed_noise_is_white_over_all_steps_or_over_runs_of_them(substeps, runs):
    noise = whitened_noise(np.random.default_rng(0), pairs=128, n=2, substeps=substeps, motions=2)
    sums = noise.increments.reshape(128, runs, -1, 2).sum(axis=2) / (substeps / runs) ** 0.5
    normals = np.hstack([noise.start, sums.reshape(128, -1)])
    np.testing.assert_allclose(normals.T @ normals / 128, np.eye(2 + 2 * runs), atol=1e-9)
