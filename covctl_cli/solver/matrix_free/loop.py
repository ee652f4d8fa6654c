"""A linearised closed loop over whole control steps, with u = K x + Rᵀ a. Its input a is a change of the policy."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.native.record import Indices
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.expansion import Expansion


def step_maps(E: Expansion) -> Array:
    """(N, n, n + m) from the state and the held control to the next state, on the trajectory last expanded."""
    n, nz, grid = E.model.n, E.model.n + E.model.m, E.grid
    maps, counts = E.T[grid.first[1:] - 1, :n, :nz], np.diff(grid.first)
    for back in range(2, counts.max() + 1):
        (steps,) = (counts >= back).nonzero()
        maps[steps] = maps[steps] @ E.T[grid.first[steps + 1] - back, :nz, :nz]
    return maps


@dataclass(frozen=True, eq=False)
class Loop:
    open_maps: Array
    K: Array  # (N, m, n)
    R: Array  # (N, m, m)

    def _closed(self, slopes: Array, K: Array, R: Array) -> Array:
        in_x, in_u = np.split(slopes, [K.shape[-1]], axis=-1)
        return np.nan_to_num(np.concatenate((in_x + in_u @ K, in_u @ R.mT), axis=-1), posinf=0.0, neginf=0.0)

    def maps(self) -> Array:
        """(N, n, n + m) from (x, a) to the next state."""
        return self._closed(self.open_maps, self.K, self.R)

    def slopes(self, in_z: Array, steps: Indices) -> Array:
        """(outputs, n + m) in (x, a), of outputs that have these slopes in (x, u) at these grid times."""
        acting = steps.clip(max=len(self.K) - 1)  # an output at the end has no slope in u, so any step's gains will do
        return self._closed(in_z[:, None], self.K[acting], self.R[acting])[:, 0]

    def gramians(self, slopes: Array, steps: Indices, Sigma: Array) -> tuple[Array, Array]:
        """(N, r, r) twice, as outputs of the state see them: each step's reach, and the spread that it acts on."""
        maps, n = self.maps(), slopes.shape[1]
        answers, onward = np.empty((len(maps), len(slopes), maps.shape[2])), np.zeros(slopes.shape)
        for k in range(len(maps) - 1, -1, -1):
            answers[k] = (onward + slopes * (steps == k + 1)[:, None]) @ maps[k]
            onward = answers[k, :, :n]
        to_state, to_input = np.split(np.nan_to_num(answers, posinf=0.0, neginf=0.0), [n], axis=2)
        return to_input @ to_input.mT, to_state @ Sigma @ to_state.mT
