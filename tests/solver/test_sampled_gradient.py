"""The refinement stage's gradient and Jacobian against finite differences on the same fixed paths."""

from dataclasses import replace

import numpy as np
import pytest

from covctl_cli import load_problem
from covctl_cli.solver.matrices import as_vector
from covctl_cli.solver.montecarlo.evaluation import evaluate
from covctl_cli.solver.refinement.ensemble import Ensemble
from covctl_cli.solver.refinement.lagrangian import Minimiser
from covctl_cli.solver.refinement.noise import whitened_noise
from covctl_cli.solver.refinement.refiner import first_duals
from covctl_cli.solver.refinement.sampled_problem import SampledProblem
from tests.solver.plants import FENCED_CART, ROUGH, ROUGH_MISSION
from tests.solver.stages import linearised_solution, quiet_ledger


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
    excess = as_vector(sample.second_moment - np.eye(len(sample.mean)), problem.targets.pairs)
    return np.concatenate([sample.mean[problem.targets.held > 0], excess, sample.inequalities.values[problem.working]])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "overrides", [{}, {"time.scheme": "euler"}, {"time.scheme": "discrete", "carry": 1}], ids=["sde", "euler", "map"]
)
@pytest.mark.parametrize("document", [ROUGH, ROUGH_MISSION], ids=["plain", "mission"])
def test_the_sampled_gradient_is_the_derivative_of_the_lagrangian(document, overrides, seed):
    problem, rng = sampled_problem(document, overrides, tail_weight=0.01), np.random.default_rng(seed)
    problem.working = problem.inequalities.applies
    point, direction = 0.03 * rng.standard_normal((2, *problem.coordinates.shape))
    y = rng.uniform(0, 0.1, len(residual(problem, problem.origin)))
    gradient = problem.gradient(problem.at(point), y)
    assert 0 < problem.ensemble.saturation_jacobians().diagonal(axis1=1, axis2=2).min() < 0.99, (
        "some paths must saturate"
    )

    def lagrangian(at):
        sample = problem.at(at)
        return sample.objective + y @ residual(problem, sample)

    difference = (lagrangian(point + 1e-6 * direction) - lagrangian(point - 1e-6 * direction)) / 2e-6
    assert np.vdot(gradient, direction) == pytest.approx(difference, rel=1e-5)


WAYPOINTS = [{"at": 0.6, "states": ["position"], "mean": [0.2]}, {"at": 1, "std": [0.08, 0.2], "match": "at_most"}]


@pytest.mark.parametrize(
    "mission", [{}, {"waypoints": WAYPOINTS, "constraints.0.over": "path"}], ids=["plain", "mission"]
)
def test_the_linearised_jacobian_is_exact_for_a_linear_plant(mission):
    problem = sampled_problem(FENCED_CART, {"top": 0.75 if mission else 0.7, "wall": 1.06} | mission)
    direction = np.random.default_rng(0).standard_normal(problem.coordinates.shape)
    ahead, behind = (residual(problem, problem.at(side * 1e-6 * direction)) for side in (1, -1))
    assert problem.working.sum() > (1 if mission else 5)
    np.testing.assert_allclose(problem.jacobian.times(direction), (ahead - behind) / 2e-6, rtol=0.02, atol=1e-3)

    columns = np.array([problem.jacobian.transposed_times(y).ravel() for y in np.eye(len(ahead))])
    np.testing.assert_allclose(columns @ direction.ravel(), problem.jacobian.times(direction), atol=1e-9)
    np.testing.assert_allclose(problem.jacobian.gram(), columns @ columns.T, atol=1e-9)


def test_a_joint_risk_earns_no_more_for_being_far_inside_its_aim():
    problem = sampled_problem(FENCED_CART, {"top": 0.75, "constraints.0.over": "path"})
    rollout, intersample = problem.origin.rollout, np.zeros((len(problem.working), 0))

    def joint_row(slower):
        return problem.inequalities.at(
            replace(rollout, constraint_means=rollout.constraint_means - slower), intersample
        ).values[-1, -1]

    at_aim, safe, safer = map(joint_row, (0.0, 0.5, 1.0))
    assert safe < at_aim - 0.3
    assert safer == pytest.approx(safe, abs=1e-3)


def test_a_descent_that_can_take_no_step_stops_and_leaves_the_multipliers_alone(monkeypatch):
    problem = sampled_problem(FENCED_CART, {"top": 0.7})
    start = problem.at(0.3 * np.random.default_rng(0).standard_normal(problem.coordinates.shape))
    duals = problem.duals
    monkeypatch.setattr(problem, "gradient", lambda sample, y, cost_weight: np.zeros(start.point.shape))
    descent = Minimiser(problem, start)
    with np.errstate(all="ignore"):
        assert descent.run().point is start.point
    assert descent.steps == 2
    assert problem.duals is duals


@pytest.mark.parametrize(("substeps", "runs"), [(20, 20), (200, 50)])
def test_the_fixed_noise_is_white_over_all_steps_or_over_runs_of_them(substeps, runs):
    noise = whitened_noise(np.random.default_rng(0), 128, 2, (substeps, 1), (substeps, 1))
    sums = np.dstack(noise.series).reshape(128, runs, -1, 2).sum(axis=2) / (substeps / runs) ** 0.5
    normals = np.hstack([noise.start, sums.reshape(128, -1)])
    np.testing.assert_allclose(normals.T @ normals / 128, np.eye(2 + 2 * runs), atol=1e-9)
