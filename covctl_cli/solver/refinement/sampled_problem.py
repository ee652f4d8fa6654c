"""The problem on fixed paths: their cost, under constraints on their moments.

A few thousand paths miss the real moments a little, and cannot count a small risk at all. So the constraints are
calibrated: at the policy that they start from, they have the values that an evaluation on many fresh paths found.
"""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.matrices import as_vector, matrix_power
from covctl_cli.solver.matrix_free.gram import is_better_matrix_free, product_work
from covctl_cli.solver.montecarlo.estimates import covariance_error
from covctl_cli.solver.montecarlo.evaluation import ROW_MISS, Evaluation
from covctl_cli.solver.refinement.coordinates import Coordinates, Jacobian, MatrixFreeJacobian
from covctl_cli.solver.refinement.ensemble import Ensemble, Flight
from covctl_cli.solver.refinement.multipliers import Duals, MatrixFreeMetric, Metric
from covctl_cli.solver.refinement.objective import Objective
from covctl_cli.solver.refinement.sampled_rows import RowValues, SampledRows
from covctl_cli.solver.steering.newton import FLOOR
from covctl_cli.solver.steering.result import SubproblemSolution

SLIGHT = 1e-3  # a whitened variance; what is this far inside the target need not be matched
NEARLY_BINDING = 1.0  # deviations: a row this near has a multiplier. More misses fewer, and makes each step dearer.
LEAST_STAKE = 0.01  # of the cost: what one deviation of the target is taken to be worth, beside its multipliers
ROW_WEIGHT = 4 * ROW_MISS  # of a row's excess in its deviations, beside the target's errors


@dataclass(frozen=True, eq=False)
class Sample:
    """The sampled problem at one point."""

    point: Array
    flight: Flight
    objective: float
    cost_slopes: Array | float
    mean: Array  # calibrated
    second_moment: Array
    rows: RowValues

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.objective + self.second_moment.sum() + self.rows.values.sum()))


@dataclass(frozen=True)
class Caution:
    """How far inside its limits a policy is aimed after a failed check."""

    rows: float = 0.0  # in deviations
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
        ensemble.paths.centre[:] = evaluation.sampler.centre[:, : len(self.plant.rows.sampled)]
        flight = ensemble.first_flight()
        self.usable = bool(np.isfinite(flight.cost + flight.covariance.sum()))
        if self.usable:
            self.coordinates, self.objective = Coordinates(ensemble, solution), Objective.fitted_to(evaluation.moments)
            quantiles, floor = solution.subproblem.quantiles, FLOOR * solution.iterate.scales.c
            self.rows = SampledRows(self.plant.rows, flight, evaluation, quantiles, floor, caution.rows)
            self._calibrate(flight, evaluation, caution.spread)
            self.origin = self._sample(np.zeros(self.coordinates.shape), flight)
            self.linearise(self.origin)

    def _calibrate(self, flight: Flight, evaluation: Evaluation, narrowing: float) -> None:
        slight, pattern, moments = SLIGHT * np.eye(len(flight.mean)), self.targets.pattern, evaluation.moments
        own, real = flight.covariance * pattern + slight, moments.covariance * pattern + slight
        real *= 1 + narrowing * self.targets.at_most
        root, inverse_root = matrix_power(own, 0.5), matrix_power(own, -0.5)
        distortion = inverse_root @ matrix_power(root @ real @ root, 0.5) @ inverse_root
        self.distortion = np.where(pattern, distortion, np.eye(len(pattern)))
        self.bias = moments.mean * self.targets.held - self.distortion @ flight.mean
        self.units = self.targets.units(moments.covariance.diagonal())

    def at(self, point: Array) -> Sample:
        self.coordinates.apply(point)
        return self._sample(point, self.ensemble.fly())

    def _sample(self, point: Array, flight: Flight) -> Sample:
        mean, columns, E = self.distortion @ flight.mean + self.bias, self.rows.passages, self.coordinates.workspace.E
        passages = E.c[:, columns]
        if len(columns):  # linear in the mean path
            moved = self.ensemble.mean_z() - self.coordinates.mean_z
            passages += (E.c_z[:, columns, : moved.shape[1]] * moved[:, None]).sum(axis=2)
        objective, cost_slopes = self.objective.on_paths(self.ensemble.paths.cost, self.ensemble.paths.weight)
        return Sample(
            point=point,
            flight=flight,
            objective=objective,
            cost_slopes=cost_slopes,
            mean=mean,
            second_moment=self.distortion @ flight.covariance @ self.distortion + np.outer(mean, mean),
            rows=self.rows.at(flight, passages),
        )

    def linearise(self, sample: Sample) -> None:
        """Gives a multiplier to every row that is near binding at `sample`."""
        rows, duals = sample.rows, self.duals
        binds = duals.nu * rows.units > 1e-7 * self.cost_scale
        self.working = self.rows.applies & (binds | (rows.room < NEARLY_BINDING))
        cells, mix = self.rows.cells_of(rows, self.working)
        W = self.distortion @ self.coordinates.workspace.target_slopes()
        moments = self.coordinates, W, cells, (rows.quantiles / rows.deviations)[cells], mix
        stake = float(np.linalg.norm(duals.gamma) + np.linalg.norm(duals.lam * self.units))
        weighing = self.units, rows.units[self.working], LEAST_STAKE * self.cost_scale + stake
        self.jacobian: Jacobian | MatrixFreeJacobian
        self.metric: Metric | MatrixFreeMetric
        if self._is_large(int(cells.sum())):
            self.jacobian = MatrixFreeJacobian(*moments)
            self.metric = MatrixFreeMetric(self.jacobian.gram, *weighing)
        else:
            self.jacobian = Jacobian(*moments)
            self.metric = Metric(self.jacobian.gram(), self.targets, *weighing)

    def _is_large(self, cells: int) -> bool:
        (steps, m, columns), size = self.coordinates.shape, len(self.targets.pairs) + int(self.working.sum())
        product = product_work(steps, columns - 1, m, len(self.targets), cells)
        return is_better_matrix_free(steps * m * columns * cells**2 / 16, max(size, cells), product)

    def has_new_rows(self, sample: Sample) -> bool:
        """Whether one that has no multiplier is broken."""
        return bool((sample.rows.values[~self.working] > 0).any())

    @property
    def y(self) -> Array:
        """The multipliers in hand."""
        return self.duals.as_vector(self.targets, self.working)

    def as_duals(self, y: Array) -> Duals:
        return Duals.from_vector(y, self.targets, self.working)

    def multipliers(self, sample: Sample, penalty: float) -> tuple[Array, float]:
        """The augmented Lagrangian's multipliers at `sample`, and its value."""
        excess = as_vector(sample.second_moment - np.eye(len(sample.mean)), self.targets.pairs)
        residual = np.concatenate((sample.mean[self.targets.held > 0], excess, sample.rows.values[self.working]))
        y = self.y
        updated = self.metric.updated(y, penalty * residual)
        self.ensemble.ledger.budget.charge(self.metric.work)
        return updated, sample.objective + float(residual @ updated) - self.metric.length(updated - y) / penalty

    def adopt(self, y: Array) -> None:
        self.duals = self.as_duals(y)

    def gradient(self, sample: Sample, y: Array) -> Array:
        """Of the Lagrangian. `sample` must be the last that was flown."""
        return self.coordinates.gradient(self.policy_gradient(sample, self.as_duals(y)))

    def policy_gradient(self, sample: Sample, duals: Duals) -> Array:
        """The same in the policy's own entries."""
        paths, passages = self.ensemble.paths, self.rows.passages
        ends = self.distortion @ sample.flight.ends + self.bias[:, None]
        paths.y_slope[:] = (self.distortion @ self.targets.whitening).T @ (duals.lam[:, None] + 2 * duals.gamma @ ends)
        nu = self.rows.on_cells(sample.rows, duals.nu)
        paths.cost_slope[:] = sample.cost_slopes
        paths.row_slope[:] = self.rows.path_slopes(sample.flight, sample.rows, nu, paths.centre)
        slopes = self.coordinates.workspace.E.c_z[:, passages, : paths.z_slope.shape[1]]
        paths.z_slope[:] = (nu[:, passages, None] * slopes).sum(axis=1)
        return self.ensemble.gradient()

    def real_gain(self, sample: Sample, before: Evaluation, after: Evaluation) -> tuple[float, float]:
        """How far the real Lagrangian fell from the origin to `sample`, and how much further it did on the fixed paths.

        Both are shares of the cost. The rows are left out of the second, since their sampled quantiles are noisy.
        """

        def priced(cost: float, mean: Array, second_moment: Array) -> float:
            return cost + float(self.duals.lam @ mean + np.vdot(self.duals.gamma, second_moment))

        real, fixed = 0.0, 0.0
        for sign, moments, own in ((1, before.moments, self.origin), (-1, after.moments, sample)):
            mean = moments.mean * self.targets.held
            real += sign * priced(
                self.objective.on_fresh_paths(moments), mean, moments.covariance + np.outer(mean, mean)
            )
            fixed += sign * priced(own.objective, own.mean, own.second_moment)
        rows = float(np.vdot(self.duals.nu, self.origin.rows.values - sample.rows.values))
        return (real + rows) / self.cost_scale, (fixed - real) / self.cost_scale

    def price_of_excess(self, after: Evaluation) -> float:
        """What moving the rows to where fresh paths say that they belong would cost or save, as a share of the cost."""
        nu = self.duals.nu
        priced = np.hstack((nu[:, : len(self.plant.rows.sampled)], nu[:, len(self.plant.rows) :]))
        return abs(float(np.vdot(priced, np.nan_to_num(after.quantiles)))) / self.cost_scale

    def violation(self, sample: Sample) -> float:
        """In the tolerance's units."""
        targets, errors = self.targets, [ROW_WEIGHT * (sample.rows.values / sample.rows.units).max(initial=0.0)]
        for block in targets.blocks:
            errors.append(float(np.linalg.norm((sample.mean / self.units)[block])))
            if targets.block_of[block.start] >= 0:
                errors.append(covariance_error(sample.second_moment[block, block], bool(targets.at_most[block.start])))
        return max(errors)
