"""The problem on fixed paths: their cost, under constraints on their moments.

A few thousand paths miss the real moments a little, and cannot count a small risk at all. So the constraints are
calibrated: at the policy that they start from, they have the values that an evaluation on many fresh paths found.
"""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.matrices import as_vector, matrix_power
from covctl_cli.solver.montecarlo.evaluation import ROW_MISS, Evaluation
from covctl_cli.solver.refinement.coordinates import Coordinates, Jacobian
from covctl_cli.solver.refinement.ensemble import Ensemble, Flight
from covctl_cli.solver.refinement.multipliers import Duals, Metric
from covctl_cli.solver.rows import Kind
from covctl_cli.solver.steering.newton import FLOOR
from covctl_cli.solver.steering.result import SubproblemSolution

SLIGHT = 1e-3  # a whitened variance; what is this far inside the target need not be matched
NEARLY_BINDING = (
    1.0  # deviations: a row this near has a multiplier. More misses fewer rows, and makes each step dearer.
)
QUANTILE_RANGE = 0.5, 2.0  # times the normal one, for the part of a row's quantile that follows its deviation
MOST_BEND = 1.0  # of the normal quantile, that skew may add or take
LEAST_STAKE = 0.01  # of the cost: what one deviation of the target is taken to be worth, beside its multipliers
ROW_WEIGHT = 4 * ROW_MISS  # of a row's excess in its deviations, beside the target's errors


@dataclass(frozen=True, eq=False)
class Sample:
    """The sampled problem at one point."""

    point: Array
    flight: Flight
    mean: Array  # calibrated
    second_moment: Array
    rows: Array  # (N + 1, C); each should be at most zero
    deviations: Array  # (N + 1, C)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.flight.cost + self.second_moment.sum() + self.rows.sum()))


class SampledProblem:
    def __init__(
        self,
        ensemble: Ensemble,
        solution: SubproblemSolution,
        evaluation: Evaluation,
        duals: Duals,
        caution: float = 0.0,
    ) -> None:
        """`evaluation` is of the ensemble's policy. `caution` is in deviations, and is kept clear of each row."""
        self.ensemble, self.plant, self.duals = ensemble, ensemble.plant, duals
        rows, self.sampled = self.plant.rows, slice(len(self.plant.rows.sampled))
        self.cost_scale = solution.iterate.cost_scale + abs(solution.cost - solution.iterate.trajectory.cost)
        self.floor = FLOOR * solution.iterate.scales.c
        self.passages = rows.of(Kind.PASSAGE)
        self.applies = (rows.applies > 0) & np.array([row.kind is not Kind.LIMIT for row in rows.each], dtype=bool)
        ensemble.paths.centre[:] = evaluation.sampler.centre
        flight = ensemble.first_flight()
        self.usable = bool(np.isfinite(flight.cost + flight.covariance.sum()))
        if self.usable:
            self.coordinates = Coordinates(ensemble, solution)
            self._calibrate(flight, evaluation, solution.subproblem.quantiles, caution)
            self.origin = self._sample(np.zeros(self.coordinates.shape), flight)
            self.working = np.zeros(self.applies.shape, dtype=bool)
            self.linearise(self.origin)

    def _calibrate(self, flight: Flight, evaluation: Evaluation, normal_quantiles: Array, caution: float) -> None:
        slight = SLIGHT * np.eye(len(flight.mean))
        own, real = flight.covariance + slight, evaluation.moments.covariance + slight
        root, inverse_root = matrix_power(own, 0.5), matrix_power(own, -0.5)
        self.distortion = inverse_root @ matrix_power(root @ real @ root, 0.5) @ inverse_root
        self.bias = evaluation.moments.mean - self.distortion @ flight.mean

        self.quantiles, self.margins, self.normal_quantiles = (
            np.zeros(self.applies.shape),
            np.zeros(self.applies.shape),
            normal_quantiles,
        )
        std, q, floor = np.sqrt(flight.row_variances), normal_quantiles[self.sampled], self.floor[self.sampled]
        bend = self._bend(flight, np.hypot(std, floor))[0]
        reach = np.nan_to_num(evaluation.quantiles - flight.row_means) + (caution - bend) * std
        fitted = np.where(std > floor, reach / std, q).clip(QUANTILE_RANGE[0] * q, QUANTILE_RANGE[1] * q)
        self.quantiles[:, self.sampled], self.margins[:, self.sampled] = fitted, reach - fitted * std

    def _bend(self, flight: Flight, deviations: Array) -> tuple[Array, Array, Array]:
        """What skew adds to each sampled row's quantile (Cornish–Fisher, levelled off); its slope; and the skew."""
        q = self.normal_quantiles[self.sampled]
        skew = np.where(self.applies[:, self.sampled], flight.row_third_moments / deviations**3, 0.0)
        slope, most = np.maximum(q * q - 1, 0.0) / 6, MOST_BEND * np.maximum(q, 1.0)
        share = np.tanh(slope * skew / most)
        return most * share, slope * (1 - share**2), skew

    def at(self, point: Array) -> Sample:
        self.coordinates.apply(point)
        return self._sample(point, self.ensemble.fly())

    def _sample(self, point: Array, flight: Flight) -> Sample:
        mean = self.distortion @ flight.mean + self.bias
        rows, variances = np.zeros(self.applies.shape), np.zeros(self.applies.shape)
        rows[:, self.sampled], variances[:, self.sampled] = flight.row_means, flight.row_variances
        if len(self.passages):  # linear in the mean path
            E, moved = self.coordinates.workspace.E, self.ensemble.mean_z() - self.coordinates.mean_z
            rows[:, self.passages] = E.c[:, self.passages] + (
                E.c_z[:, self.passages, : moved.shape[1]] * moved[:, None]
            ).sum(axis=2)
        deviations = np.sqrt(np.where(self.applies, variances, 0.0) + self.floor**2)
        rows[:, self.sampled] += self._bend(flight, deviations[:, self.sampled])[0] * deviations[:, self.sampled]
        return Sample(
            point=point,
            flight=flight,
            mean=mean,
            second_moment=self.distortion @ flight.covariance @ self.distortion + np.outer(mean, mean),
            rows=np.where(self.applies, rows + self.quantiles * deviations + self.margins, 0.0),
            deviations=deviations,
        )

    def linearise(self, sample: Sample) -> None:
        """Gives a multiplier to every row that is near binding at `sample`."""
        units = self._units(sample)
        binds = self.duals.nu * units > 1e-7 * self.cost_scale
        self.working = self.applies & (binds | (sample.rows > -NEARLY_BINDING * units))
        W, spread_weights = self.distortion @ self.plant.target.W, (self.quantiles / sample.deviations)[self.working]
        self.jacobian = Jacobian(self.coordinates, W, self.working, spread_weights)
        scale = LEAST_STAKE * self.cost_scale + float(np.linalg.norm(self.duals.gamma) + np.linalg.norm(self.duals.lam))
        self.metric = Metric(self.jacobian.gram(), len(W), self.plant.target.at_most, units[self.working], scale)

    def _units(self, sample: Sample) -> Array:
        """Each row's deviation; a passage has that of its constraint."""
        units = sample.deviations.copy()
        units[:, self.passages] = units[:, self.plant.rows.passage_sources]
        return units

    def has_new_rows(self, sample: Sample) -> bool:
        """Whether one that has no multiplier is broken."""
        return bool((sample.rows[~self.working] > 0).any())

    def multipliers(self, sample: Sample, penalty: float) -> tuple[Array, float]:
        """The augmented Lagrangian's multipliers at `sample`, and its value."""
        excess = as_vector(sample.second_moment - np.eye(len(sample.mean)))
        residual, y = (
            np.concatenate((sample.mean, excess, sample.rows[self.working])),
            self.duals.as_vector(self.working),
        )
        updated = self.metric.updated(y, penalty * residual)
        self.ensemble.ledger.budget.charge(self.metric.work)
        return updated, sample.flight.cost + float(residual @ updated) - self.metric.length(updated - y) / penalty

    def adopt(self, y: Array) -> None:
        self.duals = Duals.from_vector(y, len(self.bias), self.working)

    def gradient(self, sample: Sample, y: Array) -> Array:
        """Of the Lagrangian. `sample` must be the last that was flown."""
        return self.coordinates.gradient(
            self.policy_gradient(sample, Duals.from_vector(y, len(self.bias), self.working))
        )

    def policy_gradient(self, sample: Sample, duals: Duals) -> Array:
        """The same in the policy's own entries."""
        paths = self.ensemble.paths
        ends = self.distortion @ sample.flight.ends + self.bias[:, None]
        paths.end_slope[:] = (self.distortion @ self.plant.target.W).T @ (duals.lam[:, None] + 2 * duals.gamma @ ends)
        # A row is its mean, plus σ (q + bend(μ₃ / σ³)). A path moves those moments by 1, 2 δ and 3 (δ² - σ²).
        nu, flight, deviations = duals.nu[:, self.sampled], sample.flight, sample.deviations[:, self.sampled]
        bend, bend_slope, skew = self._bend(flight, deviations)
        linear = nu * (self.quantiles[:, self.sampled] + bend - 3 * bend_slope * skew) / deviations
        square = nu * 3 * bend_slope / deviations**2
        offset, variance = np.nan_to_num(flight.row_means - paths.centre), np.nan_to_num(flight.row_variances)
        paths.row_slope[:, :, 0] = nu - linear * offset + square * (offset**2 - variance)
        paths.row_slope[:, :, 1], paths.row_slope[:, :, 2] = linear - 2 * square * offset, square
        slopes = self.coordinates.workspace.E.c_z[:, self.passages, : paths.z_slope.shape[1]]
        paths.z_slope[:] = (duals.nu[:, self.passages, None] * slopes).sum(axis=1)
        return self.ensemble.gradient()

    def real_gain(self, sample: Sample, before: Evaluation, after: Evaluation) -> tuple[float, float]:
        """How far the real Lagrangian fell from the origin to `sample`, and how much further it did on the fixed paths.

        Both are shares of the cost. The rows are left out of the second, since their sampled quantiles are noisy.
        """

        def priced(cost: float, mean: Array, second_moment: Array) -> float:
            return cost + float(self.duals.lam @ mean + np.vdot(self.duals.gamma, second_moment))

        real, fixed = 0.0, 0.0
        for sign, moments, own in ((1, before.moments, self.origin), (-1, after.moments, sample)):
            real += sign * priced(
                moments.cost.value, moments.mean, moments.covariance + np.outer(moments.mean, moments.mean)
            )
            fixed += sign * priced(own.flight.cost, own.mean, own.second_moment)
        rows = float(np.vdot(self.duals.nu, self.origin.rows - sample.rows))
        return (real + rows) / self.cost_scale, (fixed - real) / self.cost_scale

    def violation(self, sample: Sample) -> float:
        """In the tolerance's units."""
        levels = np.linalg.eigvalsh(sample.second_moment) - 1
        spread = max(levels[-1], 0.0 if self.plant.target.at_most else -levels[0])
        rows = (sample.rows / self._units(sample)).max(initial=0.0)
        return max(float(np.linalg.norm(sample.mean)), spread, ROW_WEIGHT * rows)
