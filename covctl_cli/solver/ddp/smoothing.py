"""How widely each kink is smoothed. Sampled paths smooth a kink by their spread, and the planner imitates that."""

import math

import numpy as np
from numpy.typing import NDArray

from covctl_cli.model.compiled import linearised_at
from covctl_cli.problem.definition import Array
from covctl_cli.solver.plant import Plant

# Of its argument's largest size: the least width of a kink that the optimum may sit on. A control that should be off
# is left on by about this much. Less makes the problem more like a linear program, which takes more steps.
MIN_WIDTH = 2e-3


class Kinks:
    """The kinks' arguments, linearised at each grid time of a trajectory."""

    def __init__(self, plant: Plant, z: Array) -> None:
        """`z` has a row for each grid time."""
        model = plant.model
        values, self._slopes = linearised_at(model, model.kink_arguments, z, plant.problem.times)
        self._values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
        self._members = (model.kink_of[:, None] == np.arange(len(model.priced_kinks))).astype(float)
        self.priced = model.priced_kinks > 0
        self.distance = np.sqrt(self._values**2 @ self._members)  # (N + 1, kinks)

    def change_by(self, change: Array) -> Array:
        """(kinks,) how far such a change in every variable moves each argument, at most."""
        return np.sqrt(((self._slopes * change) ** 2).sum(axis=2) @ self._members).max(axis=0)

    def min_widths(self) -> Array:
        return MIN_WIDTH * self.distance.max(axis=0) * self.priced

    def widths_under(self, Sigma: Array) -> Array:
        """(N + 1, kinks) at which the smooth form is about the mean of the sharp one, under covariances of z."""
        nz = self._slopes.shape[2]
        Sigma = Sigma[:, :nz, :nz]
        whole = ((self._slopes @ Sigma) * self._slopes).sum(axis=2) @ self._members
        # At the kink itself every direction is radial, and an even share serves.
        sizes = self._members.sum(axis=0)
        radial_slopes = self._members.T @ (self._values[:, :, None] * self._slopes)
        along = ((radial_slopes @ Sigma) * radial_slopes).sum(axis=2)
        radial = np.where(self.distance > 0, along / self.distance**2, whole / sizes).clip(0.0, whole)
        # The smooth form's long tails guide the search. Where the kink is incidental they would only be a bias.
        nearness = np.where(self.priced, 1.0, np.exp(-0.5 * self.distance**2 / (whole + 1e-300)))
        return np.sqrt(np.nan_to_num((whole + (math.pi / 2 - 1) * radial) * nearness).clip(0.0))


def smoothing_of(widths: Array, steps: int, *, dropped: NDArray[np.bool_] | bool = False) -> Array:
    """(N + 1, 2 kinks). A kink that is `dropped` keeps its value at the kink, however wide it is."""
    smoothing = np.zeros((steps + 1, 2, widths.shape[-1]))
    smoothing[:, 0], smoothing[:, 1] = widths, widths * dropped
    return smoothing.reshape(steps + 1, -1)
