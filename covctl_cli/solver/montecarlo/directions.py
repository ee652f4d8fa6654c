"""The directions of the noise in which a constraint is most likely to be violated (design points, as in FORM).

The state's covariance is taken from the linearised closed loop, but the constraint is the real one. A curved
constraint, such as a bound on a norm, can be violated in several directions, so its gradient is taken at many points of
that distribution.
"""

from dataclasses import dataclass

import numpy as np

from covctl_cli.model.compiled import outputs_at
from covctl_cli.model.parts import CONSTRAINTS, FIRST
from covctl_cli.native.record import Indices
from covctl_cli.problem.definition import Array
from covctl_cli.solver.inequalities import quantile
from covctl_cli.solver.montecarlo.linear_loop import LinearLoop

PROBES = 12  # antithetic pairs of points for a curved constraint. More find more directions, and take longer.
PROBE_REACH = 0.6  # their standard deviation, as a share of the distance at which the constraint is violated
MAX_EXTRA_DISTANCE = 1.0  # deviations beyond the nearest; a direction that is farther adds little to the rate
SAME_DIRECTION = 0.5  # the squared distance within which two shifts for one constraint and step count as one


@dataclass(frozen=True, eq=False)
class FailureDirections:
    """Ways to violate one constraint, each at one step."""

    steps: Indices
    gradients: Array  # (directions, n + m) of the constraint in z; zero in a control that is saturated there
    extra_distance: Array  # deviations by which each is farther off than its step's nearest


class DirectionFinder:
    def __init__(self, loop: LinearLoop) -> None:
        self._plant, self._policy, n = loop.plant, loop.policy, loop.plant.model.n
        covariances = np.nan_to_num(loop.state_covariances(), posinf=0.0, neginf=0.0)
        std = np.sqrt(np.abs(covariances.diagonal(axis1=1, axis2=2))) + np.finfo(float).tiny
        correlations = np.nan_to_num(covariances / std[:, None] / std[:, :, None]).clip(-1.0, 1.0)
        eigenvalues, eigenvectors = np.linalg.eigh(correlations)
        self._roots = std[:, :, None] * eigenvectors * np.sqrt(eigenvalues.clip(0.0))[:, None]
        scatter = np.random.default_rng(0).standard_normal((PROBES, n))
        self._probes = np.vstack((np.zeros(n), scatter, -scatter))

    def directions(self, index: int, steps: Indices) -> FailureDirections:
        distance, roots = quantile(self._plant.inequalities.counted[index].risk), self._roots[steps]
        curved = index in self._plant.model.constraints.second[:, 0]
        probes = PROBE_REACH * distance * (self._probes if curved else self._probes[:1])
        _, gradients = self._constraint_at(index, steps, probes @ roots.mT)
        whitened = self._under_feedback(gradients, steps) @ roots
        shifts = np.nan_to_num(distance * whitened / np.linalg.norm(whitened, axis=2, keepdims=True))
        values, shifted_gradients = self._constraint_at(index, steps, shifts @ roots.mT)
        values = np.where(shifts.any(axis=2) & np.isfinite(values), values, -np.inf)
        gradient_norm = np.maximum(
            np.linalg.norm(self._under_feedback(shifted_gradients, steps) @ roots, axis=2),
            np.linalg.norm(whitened, axis=2),
        )
        extra_distance = np.nan_to_num((values.max(axis=1, keepdims=True) - values) / gradient_norm, nan=np.inf)

        order = np.arange(len(steps))[:, None], extra_distance.argsort(axis=1, kind="stable")
        extra_distance, shifts, gradients = extra_distance[order], shifts[order], gradients[order]
        close = 2 * (distance**2 - shifts @ shifts.mT) < SAME_DIRECTION
        kept = extra_distance < MAX_EXTRA_DISTANCE
        for probe in range(1, len(probes)):
            kept[:, probe] &= ~(close[:, probe, :probe] & kept[:, :probe]).any(axis=1)
        return FailureDirections(
            steps=steps[kept.nonzero()[0]], gradients=gradients[kept], extra_distance=extra_distance[kept]
        )

    def _constraint_at(self, index: int, steps: Indices, deviations: Array) -> tuple[Array, Array]:
        """The constraint's values and gradients at `deviations` (steps, points, n) from the reference."""
        model, policy, (count, points, n) = self._plant.model, self._policy, deviations.shape
        held = np.minimum(steps, len(policy.K) - 1)  # no constraint at the last time has a control in it
        asked = policy.u_ref[held, None] + deviations @ policy.K[held].mT
        u = policy.saturate(asked)
        z = np.concatenate((policy.x_ref[steps, None] + deviations, u), axis=2).reshape(count * points, -1)
        out = outputs_at(model, CONSTRAINTS + FIRST, z, policy.t[steps].repeat(points))
        entries, c_z = np.flatnonzero(model.constraints.first[:, 0] == index), np.zeros(z.shape)
        c_z[:, model.constraints.first[entries, 1]] = out[:, model.constraints.outputs + entries]
        gradients = np.nan_to_num(c_z, posinf=0.0, neginf=0.0).reshape(count, points, -1)
        gradients[:, :, n:] *= u == asked
        return out[:, index].reshape(count, points), gradients

    def _under_feedback(self, gradients: Array, steps: Indices) -> Array:
        K, n = self._policy.K, self._plant.model.n
        return gradients[:, :, :n] + gradients[:, :, n:] @ K[np.minimum(steps, len(K) - 1)]
