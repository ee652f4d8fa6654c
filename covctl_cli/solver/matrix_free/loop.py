"""A linearised closed loop over whole control steps, with u = K x + Rᵀ a. Its input a is a change of the policy."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.native.record import Indices
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.expansion import Expansion


def step_maps(E: Expansion) -> Array:
    """Returns [A B] (N, n, n + m), the Jacobian of each whole control step, on the trajectory last expanded."""
    n, nz, grid = E.model.n, E.model.n + E.model.m, E.grid
    maps, counts = E.T[grid.first[1:] - 1, :n, :nz], np.diff(grid.first)
    for back in range(2, counts.max() + 1):
        (steps,) = (counts >= back).nonzero()
        maps[steps] = maps[steps] @ E.T[grid.first[steps + 1] - back, :nz, :nz]
    return maps


@dataclass(frozen=True, eq=False)
class Loop:
    open_maps: Array  # (N, n, n + m) from `step_maps`
    K: Array  # (N, m, n)
    R: Array  # (N, m, m)

    def _closed(self, jacobian: Array, K: Array, R: Array) -> Array:
        in_x, in_u = np.split(jacobian, [K.shape[-1]], axis=-1)
        return np.nan_to_num(np.concatenate((in_x + in_u @ K, in_u @ R.mT), axis=-1), posinf=0.0, neginf=0.0)

    def maps(self) -> Array:
        """(N, n, n + m) from (x, a) to the next state."""
        return self._closed(self.open_maps, self.K, self.R)

    def gradients(self, in_z: Array, steps: Indices) -> Array:
        """(outputs, n + m) in (x, a), of outputs that have the gradients `in_z` in (x, u) at these grid times."""
        acting = steps.clip(max=len(self.K) - 1)  # a final output does not depend on u, so any step's gains will do
        return self._closed(in_z[:, None], self.K[acting], self.R[acting])[:, 0]

    def gramians(self, jacobian: Array, steps: Indices, Sigma: Array) -> tuple[Array, Array]:
        """Returns two stacks (N, r, r), mapped to the outputs that have this Jacobian in x at these grid times.

        They are each step's term of the controllability Gramian, and the covariance `Sigma` that its feedback acts on.
        """
        maps, n = self.maps(), jacobian.shape[1]
        sensitivities, adjoint = np.empty((len(maps), len(jacobian), maps.shape[2])), np.zeros(jacobian.shape)
        for k in range(len(maps) - 1, -1, -1):
            sensitivities[k] = (adjoint + jacobian * (steps == k + 1)[:, None]) @ maps[k]
            adjoint = sensitivities[k, :, :n]
        to_state, to_input = np.split(np.nan_to_num(sensitivities, posinf=0.0, neginf=0.0), [n], axis=2)
        return to_input @ to_input.mT, to_state @ Sigma @ to_state.mT
