"""The inequalities on fixed paths, as smooth functions of their moments, calibrated to what fresh paths found.

A cell, one row at one step, is its mean plus a multiple of its deviation, bent by its skew. A joint row is the
logarithm of the sum of its cells' normal risks, so that risk goes to the faces and steps where it saves most. Below its
aim it is the sum itself: the logarithm has no floor, and a descent would go on buying safety that nobody asked for.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.definition import Array
from covctl_cli.solver.inequalities import Inequalities, Inequality, Kind, quantile
from covctl_cli.solver.matrices import normal_tail
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.montecarlo.margins import constraint_moments
from covctl_cli.solver.refinement.ensemble import Rollout

QUANTILE_RANGE = 0.5, 2.0  # times the normal one, for the part of a row's quantile that follows its deviation
MAX_BEND = 1.0  # of the normal quantile, that skew may add or take
# A long tail on the safe side, as a spread along a round obstacle gives, helps half as much as the expansion says.
# Trusting it more lets a descent gain by growing such a tail.
SAFE_SIDE, SLIGHT_SKEW = 0.5, 0.1
# Deviations that a face may gain by a change of its skew, between two calibrations. A few far paths change the skew
# at little cost, and the risk may not depend on them at all.
MAX_CREDIT = 0.5
FARTHEST = 25.0  # deviations; a cell's risk is not taken to fall past this, where it would underflow
HAZARD_AT_ZERO = (2 / np.pi) ** 0.5  # the slope of log Φ, which a cell that is broken on average keeps
SLIGHT_SHARE = 1e-3  # of a joint row's largest: a cell with less is left out of its Jacobian


@dataclass(frozen=True, eq=False)
class ConstraintValues:
    values: Array  # (N + 1, C and then the joint rows); each should be at most zero
    units: Array  # the same shape, as is the next
    room: Array  # in deviations, before it binds
    deviations: Array  # (N + 1, C), as are the next two
    quantiles: Array  # the slope of each cell in its deviation, but for the bend's
    shares: Array  # the slope of a face's joint row in that cell


def joint_slope(joint: Inequality) -> float:
    """Of the logarithm of its rate, in deviations."""
    return max(quantile(joint.risk), 1.0)


class SampledConstraints:
    def __init__(
        self,
        rows: Inequalities,
        rollout: Rollout,
        evaluation: Evaluation,
        normal_quantiles: Array,
        floor: Array,
        caution: float,
    ) -> None:
        """`caution` is in deviations, and is kept clear of each row."""
        self.inequalities, self.sampled, self.intersample = rows, slice(len(rows.sampled)), rows.of(Kind.INTERSAMPLE)
        self.normal_quantiles, self.floor, self._in_force = normal_quantiles[self.sampled], floor, rows.applies > 0
        own = np.array([row.kind not in (Kind.LIMIT, Kind.FACE) for row in rows.each], dtype=bool)
        self.applies = np.hstack((self._in_force & own, rows.mask_of(rows.joints) > 0))

        self._quantiles, self._margins = np.zeros(rows.applies.shape), np.zeros(rows.applies.shape)
        std, q = np.sqrt(rollout.constraint_variances), self.normal_quantiles
        deviations = np.hypot(std, floor[self.sampled])
        self._first_bend = np.full(deviations.shape, -np.inf)  # of each face
        bend = self._bend(rollout, deviations)[0]
        self._first_bend = np.where([row.kind is Kind.FACE for row in rows.sampled], bend, -np.inf)
        reach = np.nan_to_num(evaluation.quantiles[:, self.sampled] - rollout.constraint_means) + (caution - bend) * std
        fitted = np.where(std > floor[self.sampled], reach / std, q).clip(QUANTILE_RANGE[0] * q, QUANTILE_RANGE[1] * q)
        self._quantiles[:, self.sampled], self._margins[:, self.sampled] = fitted, reach - fitted * std
        self._offsets, self._aims = np.zeros(rows.applies.shape), list[Array | float]()
        if rows.joints:
            self._calibrate_joints(
                rollout.constraint_means / deviations + bend, std > floor[self.sampled], evaluation, caution
            )

    def _calibrate_joints(
        self, scores: Array, varies: NDArray[np.bool_], evaluation: Evaluation, caution: float
    ) -> None:
        """Given each cell's score, which is how many deviations past its bound the fixed paths put it."""
        rows, units = self.inequalities, constraint_moments(evaluation.sampler, evaluation.accumulator).unit
        # Each face is as near as fresh paths found it, or a descent would move the risk to where the moments hide it.
        found = (evaluation.quantiles / units)[:, self.sampled] - [quantile(row.risk) for row in rows.sampled]
        self._offsets[:, self.sampled] = offsets = np.where(varies & np.isfinite(found), found - scores, 0.0)
        # A joint row is at its aim when all its cells have moved back by its own quantile. That is in linearised
        # deviations, which understate the real ones if its own is above one.
        shifts = np.nan_to_num(evaluation.quantiles / np.maximum(units, 1.0))[:, len(rows.sampled) :] + caution
        for joint, shift in zip(rows.joints, shifts.T, strict=True):
            back = shift[joint.steps[-1]] if joint.over_path and joint.steps else shift[:, None]
            self._aims.append(self._log_rate(joint, scores + offsets - back)[0] if joint.steps else 0.0)

    def _bend(self, rollout: Rollout, deviations: Array) -> tuple[Array, Array, Array]:
        """What skew adds to each sampled row's quantile (Cornish–Fisher, levelled off); its slope; and the skew."""
        q = self.normal_quantiles
        skew = np.where(self._in_force[:, self.sampled], rollout.constraint_third_moments / deviations**3, 0.0)
        slope, most = np.maximum(q * q - 1, 0.0) / 6, MAX_BEND * np.maximum(q, 1.0)
        side = np.tanh(skew / SLIGHT_SKEW)
        trust, rise = (1 + SAFE_SIDE + (1 - SAFE_SIDE) * side) / 2, (1 - SAFE_SIDE) * (1 - side**2) / (2 * SLIGHT_SKEW)
        share = np.tanh(slope * trust * skew / most)
        bend, slope = most * share, slope * (trust + rise * skew) * (1 - share**2)
        credit = np.maximum(self._first_bend - bend, 0.0)
        trusted = np.tanh(credit / MAX_CREDIT)
        return bend + credit - MAX_CREDIT * trusted, slope * (1 - trusted**2), skew

    def _log_rate(self, joint: Inequality, scores: Array) -> tuple[Array, Array]:
        """At each step, or over them all; and its slope in the score of each cell (N + 1, faces)."""
        in_force, scores = self._in_force[:, joint.faces], scores[:, joint.faces]
        inside = np.where(in_force, scores, 0.0).clip(-FARTHEST, 0.0)
        risks = normal_tail(-inside)
        logarithms = np.where(in_force, np.log(risks) + HAZARD_AT_ZERO * scores.clip(0.0), -(FARTHEST**3))
        axis = None if joint.over_path else 1
        largest = logarithms.max(axis=axis, keepdims=True)
        parts = np.exp(logarithms - largest)
        total = parts.sum(axis=axis, keepdims=True)
        hazards = np.exp(-0.5 * inside**2) / (2 * np.pi) ** 0.5 / risks * (scores > -FARTHEST)
        return (largest + np.log(total))[:, 0], np.where(in_force, parts / total * hazards, 0.0)

    def at(self, rollout: Rollout, intersample: Array) -> ConstraintValues:
        """Given the values of the passages, which are the mean path's."""
        means, variances = np.zeros(self._in_force.shape), np.zeros(self._in_force.shape)
        means[:, self.sampled], variances[:, self.sampled] = rollout.constraint_means, rollout.constraint_variances
        means[:, self.intersample] = intersample
        deviations = np.sqrt(np.where(self._in_force, variances, 0.0) + self.floor**2)
        means[:, self.sampled] += self._bend(rollout, deviations[:, self.sampled])[0] * deviations[:, self.sampled]
        values, units = np.zeros(self.applies.shape), np.ones(self.applies.shape)
        values[:, : len(self.inequalities)] = means + self._quantiles * deviations + self._margins
        units[:, : len(self.inequalities)] = deviations
        units[:, self.intersample] = deviations[:, self.inequalities.intersample_sources]
        quantiles, shares, scores = self._quantiles.copy(), np.zeros(means.shape), means / deviations
        room = -values / units
        for column, (joint, aim) in enumerate(
            zip(self.inequalities.joints, self._aims, strict=True), start=len(self.inequalities)
        ):
            log_rate, slopes = self._log_rate(joint, scores + self._offsets)
            excess, slope = log_rate - aim, joint_slope(joint)
            of_aim = np.exp(np.minimum(excess, 0.0))
            values[:, column], room[:, column] = (np.maximum(excess, 0.0) + of_aim - 1) / slope, -excess / slope
            shares[:, joint.faces] = slopes * of_aim[:, None] / (slope * deviations[:, joint.faces])
            quantiles[:, joint.faces] = np.where(slopes > 0, -scores[:, joint.faces], 0.0)
        values = np.where(self.applies, values, 0.0)
        return ConstraintValues(
            values=values, units=units, room=room, deviations=deviations, quantiles=quantiles, shares=shares
        )

    def on_cells(self, at: ConstraintValues, nu: Array) -> Array:
        """(..., N + 1, C): multipliers on the cells that stand for these on the rows."""
        cells = nu[..., : len(self.inequalities)].copy()
        for column, joint in enumerate(self.inequalities.joints, start=len(self.inequalities)):
            own = nu[..., column, None].sum(-2, keepdims=True) if joint.over_path else nu[..., column, None]
            cells[..., joint.faces] = at.shares[:, joint.faces] * own
        return cells

    def steps_of_working_set(
        self, at: ConstraintValues, working: NDArray[np.bool_]
    ) -> tuple[NDArray[np.bool_], Array | None]:
        """The cells that the working rows are made of, and each row's slope in each; None if they are the rows."""
        if not working[:, len(self.inequalities) :].any():
            return working[:, : len(self.inequalities)], None
        ones = np.zeros((int(working.sum()), *working.shape))
        ones[(np.arange(len(ones)), *working.nonzero())] = 1.0
        slopes = self.on_cells(at, ones)
        sizes = slopes * at.deviations
        cells = (sizes > SLIGHT_SHARE * sizes.max(axis=(1, 2), keepdims=True)).any(axis=0)
        return cells, slopes[:, cells]

    def path_gradients(self, rollout: Rollout, at: ConstraintValues, on_cells: Array, centre: Array) -> Array:
        """(N + 1, sampled rows, 3): the slope of the weighted cells in one path's value, as a + b d + c d²."""
        # A cell is its mean, plus σ (q + bend(μ₃ / σ³)). A path moves those moments by 1, 2 δ and 3 (δ² - σ²).
        nu, deviations = on_cells[:, self.sampled], at.deviations[:, self.sampled]
        bend, bend_slope, skew = self._bend(rollout, deviations)
        linear = nu * (at.quantiles[:, self.sampled] + bend - 3 * bend_slope * skew) / deviations
        square = nu * 3 * bend_slope / deviations**2
        offset, variance = np.nan_to_num(rollout.constraint_means - centre), np.nan_to_num(rollout.constraint_variances)
        constant = nu - linear * offset + square * (offset**2 - variance)
        return np.stack((constant, linear - 2 * square * offset, square), axis=2)
