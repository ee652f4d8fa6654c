"""The directions of the noise in which a row is most likely to be broken.

The state's spread is taken from the linearised loop, but the row is the real one. A curved row, such as a bound on a
norm, can be broken on several sides, so its slope is taken at many points of that spread.
"""

from dataclasses import dataclass

import numpy as np

from covctl_cli.model.compiled import outputs_at
from covctl_cli.model.parts import CONSTRAINTS, FIRST
from covctl_cli.native.record import Indices
from covctl_cli.problem.definition import Array
from covctl_cli.solver.inequalities import quantile
from covctl_cli.solver.montecarlo.linear_loop import LinearLoop

PROBES = 12  # mirrored pairs of points for a curved row. More find more of its sides, and take longer.
PROBE_REACH = 0.6  # their deviation, as a share of the distance at which the row is broken
FARTHEST_SIDE = 1.0  # deviations beyond the nearest; a side that is farther adds little to the rate
SAME_SIDE = 0.5  # the squared distance within which two shifts of one cell count as one


@dataclass(frozen=True, eq=False)
class Sides:
    """Ways to break one row, each at one step."""

    steps: Indices
    slopes: Array  # (sides, n + m) of the row in z; none in a control that is saturated there
    behind: Array  # deviations by which each is farther off than its step's nearest


class SideFinder:
    def __init__(self, loop: LinearLoop) -> None:
        self._plant, self._policy, n = loop.plant, loop.policy, loop.plant.model.n
        covariances = np.nan_to_num(loop.state_covariances(), posinf=0.0, neginf=0.0)
        std = np.sqrt(np.abs(covariances.diagonal(axis1=1, axis2=2))) + np.finfo(float).tiny
        correlations = np.nan_to_num(covariances / std[:, None] / std[:, :, None]).clip(-1.0, 1.0)
        levels, axes = np.linalg.eigh(correlations)
        self._roots = std[:, :, None] * axes * np.sqrt(levels.clip(0.0))[:, None]
        scatter = np.random.default_rng(0).standard_normal((PROBES, n))
        self._probes = np.vstack((np.zeros(n), scatter, -scatter))

    def sides(self, row: int, steps: Indices) -> Sides:
        distance, roots = quantile(self._plant.inequalities.counted[row].risk), self._roots[steps]
        curved = row in self._plant.model.constraints.second[:, 0]
        probes = PROBE_REACH * distance * (self._probes if curved else self._probes[:1])
        _, slopes = self._row_at(row, steps, probes @ roots.mT)
        whitened = self._under_feedback(slopes, steps) @ roots
        shifts = np.nan_to_num(distance * whitened / np.linalg.norm(whitened, axis=2, keepdims=True))
        values, there = self._row_at(row, steps, shifts @ roots.mT)
        values = np.where(shifts.any(axis=2) & np.isfinite(values), values, -np.inf)
        steepness = np.maximum(
            np.linalg.norm(self._under_feedback(there, steps) @ roots, axis=2), np.linalg.norm(whitened, axis=2)
        )
        behind = np.nan_to_num((values.max(axis=1, keepdims=True) - values) / steepness, nan=np.inf)

        order = np.arange(len(steps))[:, None], behind.argsort(axis=1, kind="stable")
        behind, shifts, slopes = behind[order], shifts[order], slopes[order]
        close = 2 * (distance**2 - shifts @ shifts.mT) < SAME_SIDE
        kept = behind < FARTHEST_SIDE
        for probe in range(1, len(probes)):
            kept[:, probe] &= ~(close[:, probe, :probe] & kept[:, :probe]).any(axis=1)
        return Sides(steps=steps[kept.nonzero()[0]], slopes=slopes[kept], behind=behind[kept])

    def _row_at(self, row: int, steps: Indices, deviations: Array) -> tuple[Array, Array]:
        """The row's values and slopes at `deviations` (steps, points, n) from the reference."""
        model, policy, (count, points, n) = self._plant.model, self._policy, deviations.shape
        held = np.minimum(steps, len(policy.K) - 1)  # no row at the last time has a control in it
        asked = policy.u_ref[held, None] + deviations @ policy.K[held].mT
        u = policy.saturate(asked)
        z = np.concatenate((policy.x_ref[steps, None] + deviations, u), axis=2).reshape(count * points, -1)
        out = outputs_at(model, CONSTRAINTS + FIRST, z, policy.t[steps].repeat(points))
        entries, c_z = np.flatnonzero(model.constraints.first[:, 0] == row), np.zeros(z.shape)
        c_z[:, model.constraints.first[entries, 1]] = out[:, model.constraints.outputs + entries]
        slopes = np.nan_to_num(c_z, posinf=0.0, neginf=0.0).reshape(count, points, -1)
        slopes[:, :, n:] *= u == asked
        return out[:, row].reshape(count, points), slopes

    def _under_feedback(self, slopes: Array, steps: Indices) -> Array:
        K, n = self._policy.K, self._plant.model.n
        return slopes[:, :, :n] + slopes[:, :, n:] @ K[np.minimum(steps, len(K) - 1)]
