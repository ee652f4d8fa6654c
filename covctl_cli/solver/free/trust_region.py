"""Quasi-Newton steps in the unit box, in a trust region.

The cheapest values often lie at the edge of what is feasible. A trial beyond it gives a cutting plane. The step is then
projected back across that plane, and later steps keep clear of it, as in the generalised reduced gradient method.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array

FIRST_RADIUS = 0.15
POOR_RATIO, GOOD_RATIO = 0.25, 0.75  # of the actual reduction to the predicted one
SHRINK = 0.4  # of a failed step's length
OVERSHOOT = 1.5  # of a projection, since the edge is curved
CUT_RANGE = 3.0  # radii, within which a cut is trusted
DAMPING = 0.2  # Powell's, which keeps BFGS positive definite


@dataclass(frozen=True, eq=False)
class Tangent:
    """The optimal cost at a point, or a lower bound on it; and its gradient, which may be NaN."""

    point: Array
    value: float
    gradient: Array

    def at(self, point: Array) -> float:
        return self.value + float(self.gradient @ (point - self.point))


class TrustRegion:
    def __init__(self, centre: Tangent) -> None:
        self.centre, self.radius = centre, FIRST_RADIUS
        self._hessian = np.zeros((len(centre.point), len(centre.point)))
        self._cuts: deque[Tangent] = deque(maxlen=len(centre.point) + 1)

    def predicted_reduction(self, point: Array) -> float:
        step = point - self.centre.point
        return -float(self.centre.gradient @ step + 0.5 * step @ self._hessian @ step)

    def proposal(self) -> Array:
        """The minimum of the model, inside the box and the trust region, and clear of the cuts."""
        from scipy import optimize

        centre, radius = self.centre, self.radius
        size = float(np.linalg.norm(centre.gradient)) * radius
        if not size > 0:
            return centre.point

        cuts = [cut for cut in self._cuts if np.linalg.norm(cut.point - centre.point) < CUT_RANGE * radius]

        def clearances(step: Array) -> Array:
            """In radii. The edge bends away from a cut, by about the square of the step."""
            point = centre.point + radius * step
            distances = [(centre.value - cut.at(point)) / np.linalg.norm(cut.gradient) for cut in cuts]
            return np.append(np.array(distances) / radius - radius * (step @ step), 1 - step @ step)

        found = optimize.minimize(
            lambda step: -self.predicted_reduction(centre.point + radius * step) / size,
            np.zeros(len(centre.point)),
            method="SLSQP",
            bounds=optimize.Bounds(-centre.point / radius, (1 - centre.point) / radius),
            constraints={"type": "ineq", "fun": clearances},
        )
        return np.clip(centre.point + radius * found.x, 0.0, 1.0)

    def learn(self, trial: Tangent) -> None:
        """Moves the centre there if it is cheaper."""
        step = trial.point - self.centre.point
        length, ratio = (
            float(np.linalg.norm(step)),
            (self.centre.value - trial.value) / self.predicted_reduction(trial.point),
        )
        if ratio < POOR_RATIO:
            self.radius = SHRINK * length
        elif ratio > GOOD_RATIO:
            self.radius = max(self.radius, 2 * length)
        if not np.isfinite(trial.gradient).all():
            self.radius = SHRINK * length
            return
        self._update_hessian(step, trial.gradient - self.centre.gradient)
        if ratio > 0:
            self.centre = trial
            valid = [cut for cut in self._cuts if cut.at(trial.point) < trial.value]
            self._cuts = deque(valid, maxlen=self._cuts.maxlen)

    def projected(self, bound: Tangent, margin: float) -> Array | None:
        """The infeasible point of `bound`, moved across its cut. None if that is no cut, or leaves nothing to gain."""
        if not bound.at(self.centre.point) < self.centre.value < bound.value:
            return None
        self._cuts.append(bound)
        size = float(np.linalg.norm(bound.gradient))
        depth = (bound.value - self.centre.value) / size
        point = np.clip(bound.point - (OVERSHOOT * depth + margin) * bound.gradient / size, 0.0, 1.0)
        return point if self.predicted_reduction(point) > 0 else None

    def reject(self, point: Array) -> None:
        self.radius = SHRINK * float(np.linalg.norm(point - self.centre.point))

    def _update_hessian(self, step: Array, change: Array) -> None:
        along = float(step @ change)
        if not self._hessian.any():
            if along > 0:
                self._hessian = along / float(step @ step) * np.eye(len(step))
            return
        expected = self._hessian @ step
        curvature = float(step @ expected)
        if along < DAMPING * curvature:
            change = expected + (1 - DAMPING) * curvature / (curvature - along) * (change - expected)
        self._hessian += np.outer(change, change) / float(step @ change) - np.outer(expected, expected) / curvature
