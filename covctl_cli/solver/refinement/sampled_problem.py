"""The sample average approximation: the ensemble's cost, under constraints on its moments.

A few thousand paths miss the real moments a little, and cannot count a small risk at all. So the constraints are
calibrated: at the policy that they start from, they have the values that an evaluation on many held-out paths found.
"""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.matrices import as_vector, distortion_between
from covctl_cli.solver.matrix_free.gram import is_better_matrix_free, product_work
from covctl_cli.solver.montecarlo.estimates import covariance_error
from covctl_cli.solver.montecarlo.evaluation import CONSTRAINT_MISS, Evaluation
from covctl_cli.solver.refinement.coordinates import Coordinates, Jacobian, MatrixFreeJacobian
from covctl_cli.solver.refinement.ensemble import Ensemble, Rollout
from covctl_cli.solver.refinement.multipliers import Duals, MatrixFreeMetric, Metric
from covctl_cli.solver.refinement.objective import Objective
from covctl_cli.solver.refinement.sampled_constraints import ConstraintValues, SampledConstraints
from covctl_cli.solver.steering.newton import FLOOR
from covctl_cli.solver.steering.result import SubproblemSolution

NEARLY_BINDING = 1.0  # deviations: a constraint this near has a multiplier. More makes each step costlier.
MIN_MULTIPLIER_SIZE = 0.01  # of the cost: what one deviation of the target is taken to be worth, beside its multipliers
CONSTRAINT_WEIGHT = 4 * CONSTRAINT_MISS  # of a constraint's excess in its deviations, beside the target's errors


@dataclass(frozen=True, eq=False)
class Sample:
    """The sampled problem at one point."""

    point: Array
    rollout: Rollout
    objective: float
    cost_gradients: Array | float
    mean: Array  # calibrated
    second_moment: Array
    inequalities: ConstraintValues

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.objective + self.second_moment.sum() + self.inequalities.values.sum()))


@dataclass(frozen=True)
class Caution:
    """How far inside its limits a policy is aimed after a failed check."""

    inequalities: float = 0.0  # in deviations
    spread: float = 0.0  # of the variance of each `at_most` target


NO_CAUTION = Caution()


class SampledProblem:
    def __init__(
        self,
        ensemble: Ensemble,
        solution: SubproblemSolution,
        evaluation: Evaluation,
        duals: Duals,
        caution: Caution = NO_CAUTION,
    ) -> None:
        """`evaluation` is of the ensemble's policy."""
        self.ensemble, self.plant, self.targets, self.duals = ensemble, ensemble.plant, ensemble.plant.targets, duals
        self.cost_scale = solution.iterate.cost_scale + abs(solution.cost - solution.iterate.trajectory.cost)
        self.tolerance = self.plant.problem.settings.tolerance
        ensemble.paths.centre[:] = evaluation.sampler.centre[:, : len(self.plant.inequalities.sampled)]
        rollout = ensemble.first_rollout()
        self.usable = bool(np.isfinite(rollout.cost + rollout.covariance.sum()))
        if self.usable:
            self.coordinates, self.objective = Coordinates(ensemble, solution), Objective.fitted_to(evaluation.moments)
            quantiles, floor = solution.subproblem.quantiles, FLOOR * solution.iterate.scales.c
            self.inequalities = SampledConstraints(
                self.plant.inequalities, rollout, evaluation, quantiles, floor, caution.inequalities
            )
            self._calibrate(rollout, evaluation, caution.spread)
            self.origin = self._sample(np.zeros(self.coordinates.shape), rollout)
            self.linearise(self.origin)

    def _calibrate(self, rollout: Rollout, evaluation: Evaluation, narrowing: float) -> None:
        moments = evaluation.moments
        real = moments.covariance * (1 + narrowing * self.targets.at_most)
        self.distortion = distortion_between(rollout.covariance, real, self.targets.pattern)
        self.bias = moments.mean * self.targets.held - self.distortion @ rollout.mean
        self.units = self.targets.units(moments.covariance.diagonal())

    def at(self, point: Array) -> Sample:
        self.coordinates.apply(point)
        return self._sample(point, self.ensemble.simulate())

    def _sample(self, point: Array, rollout: Rollout) -> Sample:
        mean, columns, E = (
            self.distortion @ rollout.mean + self.bias,
            self.inequalities.intersample,
            self.coordinates.workspace.E,
        )
        intersample = E.c[:, columns]
        if len(columns):  # linear in the mean path
            moved = self.ensemble.mean_z() - self.coordinates.mean_z
            intersample += (E.c_z[:, columns, : moved.shape[1]] * moved[:, None]).sum(axis=2)
        objective, cost_gradients = self.objective.on_paths(self.ensemble.paths.cost, self.ensemble.paths.weight)
        return Sample(
            point=point,
            rollout=rollout,
            objective=objective,
            cost_gradients=cost_gradients,
            mean=mean,
            second_moment=self.distortion @ rollout.covariance @ self.distortion + np.outer(mean, mean),
            inequalities=self.inequalities.at(rollout, intersample),
        )

    def linearise(self, sample: Sample) -> None:
        """Gives a multiplier to every constraint that is near binding at `sample`."""
        values, duals = sample.inequalities, self.duals
        binds = duals.nu * values.units > 1e-7 * self.cost_scale
        self.working = self.inequalities.applies & (binds | (values.room < NEARLY_BINDING))
        active, mix = self.inequalities.steps_of_working_set(values, self.working)
        W = self.distortion @ self.coordinates.workspace.target_jacobian()
        moments = self.coordinates, W, active, (values.quantiles / values.deviations)[active], mix
        multiplier_size = float(np.linalg.norm(duals.gamma) + np.linalg.norm(duals.lam * self.units))
        weighing = self.units, values.units[self.working], MIN_MULTIPLIER_SIZE * self.cost_scale + multiplier_size
        self.jacobian: Jacobian | MatrixFreeJacobian
        self.metric: Metric | MatrixFreeMetric
        if self._is_large(int(active.sum())):
            self.jacobian = MatrixFreeJacobian(*moments)
            self.metric = MatrixFreeMetric(self.jacobian.gram, *weighing)
        else:
            self.jacobian = Jacobian(*moments)
            self.metric = Metric(self.jacobian.gram(), self.targets, *weighing)

    def _is_large(self, active: int) -> bool:
        (steps, m, columns), size = self.coordinates.shape, len(self.targets.pairs) + int(self.working.sum())
        product = product_work(steps, columns - 1, m, len(self.targets), active)
        return is_better_matrix_free(steps * m * columns * active**2 / 16, max(size, active), product)

    def has_new_constraints(self, sample: Sample) -> bool:
        """Whether one that has no multiplier is broken."""
        return bool((sample.inequalities.values[~self.working] > 0).any())

    @property
    def y(self) -> Array:
        """The current multipliers."""
        return self.duals.as_vector(self.targets, self.working)

    def as_duals(self, y: Array) -> Duals:
        return Duals.from_vector(y, self.targets, self.working)

    def _residual(self, sample: Sample) -> Array:
        excess = as_vector(sample.second_moment - np.eye(len(sample.mean)), self.targets.pairs)
        return np.concatenate((sample.mean[self.targets.held > 0], excess, sample.inequalities.values[self.working]))

    def multipliers(self, sample: Sample, penalty: float) -> tuple[Array, float]:
        """The augmented Lagrangian's multipliers at `sample`, and what it adds to the objective."""
        y, residual = self.y, self._residual(sample)
        updated = self.metric.updated(y, penalty * residual)
        self.ensemble.ledger.budget.charge(self.metric.work)
        return updated, float(residual @ updated) - self.metric.length(updated - y) / penalty

    def adopt(self, y: Array) -> None:
        self.duals = self.as_duals(y)

    def gradient(self, sample: Sample, y: Array, cost_weight: float = 1.0) -> Array:
        """Of the Lagrangian. `sample` must be the last that was simulated."""
        duals = self.as_duals(y)
        paths, intersample = self.ensemble.paths, self.inequalities.intersample
        ends = self.distortion @ sample.rollout.ends + self.bias[:, None]
        paths.y_gradient[:] = (self.distortion @ self.targets.whitening).T @ (
            duals.lam[:, None] + 2 * duals.gamma @ ends
        )
        nu = self.inequalities.on_faces(sample.inequalities, duals.nu)
        paths.cost_gradient[:] = cost_weight * sample.cost_gradients
        paths.constraint_gradient[:] = self.inequalities.path_gradients(
            sample.rollout, sample.inequalities, nu, paths.centre
        )
        jacobian = self.coordinates.workspace.E.c_z[:, intersample, : paths.z_gradient.shape[1]]
        paths.z_gradient[:] = (nu[:, intersample, None] * jacobian).sum(axis=1)
        return self.coordinates.gradient(self.ensemble.gradient())

    def gain(self, sample: Sample) -> float:
        """How far the Lagrangian falls from the origin to `sample`."""
        y = self.y
        return (
            self.origin.objective - sample.objective + float(y @ (self._residual(self.origin) - self._residual(sample)))
        )

    def violation(self, sample: Sample) -> float:
        """In the tolerance's units."""
        targets, errors = (
            self.targets,
            [CONSTRAINT_WEIGHT * (sample.inequalities.values / sample.inequalities.units).max(initial=0.0)],
        )
        for block in targets.blocks:
            errors.append(float(np.linalg.norm((sample.mean / self.units)[block])))
            if targets.block_of[block.start] >= 0:
                errors.append(covariance_error(sample.second_moment[block, block], bool(targets.at_most[block.start])))
        return max(errors)
