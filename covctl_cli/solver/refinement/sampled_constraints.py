"""The constraints on the ensemble, as smooth functions of their moments, calibrated on held-out paths.

A constraint at one step is its mean plus a multiple of its deviation, with a Cornish–Fisher term for its skew. A joint
constraint is the logarithm of the sum of its faces' normal risks, so that risk goes to the faces and steps where it
saves most. Below its aim it is the sum itself: the logarithm has no floor, and a descent would go on buying safety that
nobody asked for.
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

QUANTILE_RANGE = 0.5, 2.0  # times the normal one, for the part of a constraint's quantile that follows its deviation
MAX_SKEW_TERM = 1.0  # of the normal quantile, that skew may add or take
# A long tail on the safe side, as a spread along a round obstacle gives, helps half as much as the expansion says.
# Trusting it more lets a descent gain by growing such a tail.
SAFE_SIDE, SLIGHT_SKEW = 0.5, 0.1
# Deviations that a face may gain by a change of its skew, between two calibrations. A few far paths change the skew
# at little cost, and the risk may not depend on them at all.
MAX_CREDIT = 0.5
FARTHEST = 25.0  # deviations; a face's risk is not taken to fall past this, where it would underflow
HAZARD_AT_ZERO = (2 / np.pi) ** 0.5  # the gradient of log Φ, which a face that is broken on average keeps
SLIGHT_SHARE = 1e-3  # of a joint constraint's largest: a face with less is left out of its Jacobian


@dataclass(frozen=True, eq=False)
class ConstraintValues:
    values: Array  # (N + 1, C and then the joint constraints); each should be at most zero
    units: Array  # the same shape, as is the next
    room: Array  # in deviations, before it binds
    deviations: Array  # (N + 1, C), as are the next two
    quantiles: Array  # the derivative of each in its deviation, leaving out the skew term
    shares: Array  # the derivative of a joint constraint in each of its faces


def log_rate_derivative(joint: Inequality) -> float:
    """Of the logarithm of its rate, in deviations."""
    return max(quantile(joint.risk), 1.0)


class SampledConstraints:
    def __init__(
        self,
        inequalities: Inequalities,
        rollout: Rollout,
        evaluation: Evaluation,
        normal_quantiles: Array,
        floor: Array,
        caution: float,
    ) -> None:
        """`caution` is in deviations, and is kept clear of each constraint."""
        self.inequalities, self.sampled, self.intersample = (
            inequalities,
            slice(len(inequalities.sampled)),
            inequalities.of(Kind.INTERSAMPLE),
        )
        self.normal_quantiles, self.floor, self._in_force = (
            normal_quantiles[self.sampled],
            floor,
            inequalities.applies > 0,
        )
        own = np.array([each.kind not in (Kind.LIMIT, Kind.FACE) for each in inequalities.each], dtype=bool)
        self.applies = np.hstack((self._in_force & own, inequalities.mask_of(inequalities.joints) > 0))

        self._quantiles, self._margins = np.zeros(inequalities.applies.shape), np.zeros(inequalities.applies.shape)
        std, q = np.sqrt(rollout.constraint_variances), self.normal_quantiles
        deviations = np.hypot(std, floor[self.sampled])
        self._first_skew_term = np.full(deviations.shape, -np.inf)  # of each face
        skew_term = self._skew_term(rollout, deviations)[0]
        self._first_skew_term = np.where([each.kind is Kind.FACE for each in inequalities.sampled], skew_term, -np.inf)
        reach = (
            np.nan_to_num(evaluation.quantiles[:, self.sampled] - rollout.constraint_means)
            + (caution - skew_term) * std
        )
        fitted = np.where(std > floor[self.sampled], reach / std, q).clip(QUANTILE_RANGE[0] * q, QUANTILE_RANGE[1] * q)
        self._quantiles[:, self.sampled], self._margins[:, self.sampled] = fitted, reach - fitted * std
        self._offsets, self._aims = np.zeros(inequalities.applies.shape), list[Array | float]()
        if inequalities.joints:
            self._calibrate_joints(
                rollout.constraint_means / deviations + skew_term, std > floor[self.sampled], evaluation, caution
            )

    def _calibrate_joints(
        self, scores: Array, varies: NDArray[np.bool_], evaluation: Evaluation, caution: float
    ) -> None:
        """`scores` says how many deviations past its bound the ensemble puts each constraint at each step."""
        inequalities, units = self.inequalities, constraint_moments(evaluation.sampler, evaluation.accumulator).unit
        # Each face is as near as held-out paths found it, or a descent would move risk to where the moments hide it.
        found = (evaluation.quantiles / units)[:, self.sampled] - [quantile(each.risk) for each in inequalities.sampled]
        self._offsets[:, self.sampled] = offsets = np.where(varies & np.isfinite(found), found - scores, 0.0)
        # A joint constraint is at its aim when all its faces have moved back by its own quantile. That is in linearised
        # deviations, which understate the real ones if its own is above one.
        shifts = np.nan_to_num(evaluation.quantiles / np.maximum(units, 1.0))[:, len(inequalities.sampled) :] + caution
        for joint, shift in zip(inequalities.joints, shifts.T, strict=True):
            back = shift[joint.steps[-1]] if joint.over_path and joint.steps else shift[:, None]
            self._aims.append(self._log_rate(joint, scores + offsets - back)[0] if joint.steps else 0.0)

    def _skew_term(self, rollout: Rollout, deviations: Array) -> tuple[Array, Array, Array]:
        """What skew adds to each quantile (Cornish–Fisher, levelled off); its derivative; and the skew."""
        q = self.normal_quantiles
        skew = np.where(self._in_force[:, self.sampled], rollout.constraint_third_moments / deviations**3, 0.0)
        derivative, limit = np.maximum(q * q - 1, 0.0) / 6, MAX_SKEW_TERM * np.maximum(q, 1.0)
        side = np.tanh(skew / SLIGHT_SKEW)
        trust, rise = (1 + SAFE_SIDE + (1 - SAFE_SIDE) * side) / 2, (1 - SAFE_SIDE) * (1 - side**2) / (2 * SLIGHT_SKEW)
        share = np.tanh(derivative * trust * skew / limit)
        skew_term, derivative = limit * share, derivative * (trust + rise * skew) * (1 - share**2)
        credit = np.maximum(self._first_skew_term - skew_term, 0.0)
        trusted = np.tanh(credit / MAX_CREDIT)
        return skew_term + credit - MAX_CREDIT * trusted, derivative * (1 - trusted**2), skew

    def _log_rate(self, joint: Inequality, scores: Array) -> tuple[Array, Array]:
        """At each step, or over them all; and its derivative in each score (N + 1, faces)."""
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
        """Given the values of the inter-sample constraints, which are the mean path's."""
        means, variances = np.zeros(self._in_force.shape), np.zeros(self._in_force.shape)
        means[:, self.sampled], variances[:, self.sampled] = rollout.constraint_means, rollout.constraint_variances
        means[:, self.intersample] = intersample
        deviations = np.sqrt(np.where(self._in_force, variances, 0.0) + self.floor**2)
        means[:, self.sampled] += self._skew_term(rollout, deviations[:, self.sampled])[0] * deviations[:, self.sampled]
        values, units = np.zeros(self.applies.shape), np.ones(self.applies.shape)
        values[:, : len(self.inequalities)] = means + self._quantiles * deviations + self._margins
        units[:, : len(self.inequalities)] = deviations
        units[:, self.intersample] = deviations[:, self.inequalities.intersample_sources]
        quantiles, shares, scores = self._quantiles.copy(), np.zeros(means.shape), means / deviations
        room = -values / units
        for column, (joint, aim) in enumerate(
            zip(self.inequalities.joints, self._aims, strict=True), start=len(self.inequalities)
        ):
            log_rate, gradients = self._log_rate(joint, scores + self._offsets)
            excess, derivative = log_rate - aim, log_rate_derivative(joint)
            of_aim = np.exp(np.minimum(excess, 0.0))
            values[:, column], room[:, column] = (
                (np.maximum(excess, 0.0) + of_aim - 1) / derivative,
                -excess / derivative,
            )
            shares[:, joint.faces] = gradients * of_aim[:, None] / (derivative * deviations[:, joint.faces])
            quantiles[:, joint.faces] = np.where(gradients > 0, -scores[:, joint.faces], 0.0)
        values = np.where(self.applies, values, 0.0)
        return ConstraintValues(
            values=values, units=units, room=room, deviations=deviations, quantiles=quantiles, shares=shares
        )

    def on_faces(self, at: ConstraintValues, nu: Array) -> Array:
        """(..., N + 1, C): these multipliers, with a joint constraint's passed on to its faces."""
        by_step = nu[..., : len(self.inequalities)].copy()
        for column, joint in enumerate(self.inequalities.joints, start=len(self.inequalities)):
            own = nu[..., column, None].sum(-2, keepdims=True) if joint.over_path else nu[..., column, None]
            by_step[..., joint.faces] = at.shares[:, joint.faces] * own
        return by_step

    def steps_of_working_set(
        self, at: ConstraintValues, working: NDArray[np.bool_]
    ) -> tuple[NDArray[np.bool_], Array | None]:
        """The constraints at steps that the working set is made of, and its Jacobian in them; None if that is I."""
        if not working[:, len(self.inequalities) :].any():
            return working[:, : len(self.inequalities)], None
        ones = np.zeros((int(working.sum()), *working.shape))
        ones[(np.arange(len(ones)), *working.nonzero())] = 1.0
        gradients = self.on_faces(at, ones)
        sizes = gradients * at.deviations
        by_step = (sizes > SLIGHT_SHARE * sizes.max(axis=(1, 2), keepdims=True)).any(axis=0)
        return by_step, gradients[:, by_step]

    def path_gradients(self, rollout: Rollout, at: ConstraintValues, on_faces: Array, centre: Array) -> Array:
        """(N + 1, sampled constraints, 3): their weighted derivative in one path's value, as a + b d + c d²."""
        # Each is its mean, plus σ (q + skew term(μ₃ / σ³)). A path moves those moments by 1, 2 δ and 3 (δ² - σ²).
        nu, deviations = on_faces[:, self.sampled], at.deviations[:, self.sampled]
        skew_term, skew_derivative, skew = self._skew_term(rollout, deviations)
        linear = nu * (at.quantiles[:, self.sampled] + skew_term - 3 * skew_derivative * skew) / deviations
        square = nu * 3 * skew_derivative / deviations**2
        offset, variance = np.nan_to_num(rollout.constraint_means - centre), np.nan_to_num(rollout.constraint_variances)
        constant = nu - linear * offset + square * (offset**2 - variance)
        return np.stack((constant, linear - 2 * square * offset, square), axis=2)
