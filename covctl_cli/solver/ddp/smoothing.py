"""Smoothing widths for kinks, the non-differentiable points of abs, min, max and norms.

Averaging over sampled paths smooths a kink by the standard deviation of its argument. The planner imitates that.
"""

import math

import numpy as np
from numpy.typing import NDArray

from covctl_cli.model.compiled import linearised_at
from covctl_cli.problem.definition import Array
from covctl_cli.solver.plant import Plant

# The smallest width of a kink that the optimum may lie on, as a share of its argument's largest size. A control that
# should be off is left on by about this much. Less makes the problem more like a linear program, which takes more
# iterations.
MIN_WIDTH = 2e-3


class Kinks:
    """The kinks' arguments, linearised at each grid time of a trajectory."""

    def __init__(self, plant: Plant, z: Array) -> None:
        """`z` has a row for each grid time."""
        model = plant.model
        values, self._jacobians = linearised_at(model, model.kink_arguments, z, plant.problem.times)
        self._values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
        self._members = (model.kink_of[:, None] == np.arange(len(model.priced_kinks))).astype(float)
        self.priced = model.priced_kinks > 0
        self.distance = np.sqrt(self._values**2 @ self._members)  # (N + 1, kinks)

    def change_by(self, change: Array) -> Array:
        """Returns (kinks,): how far this `change` (n + m,) in the variables moves each kink's argument, at most."""
        return np.sqrt(((self._jacobians * change) ** 2).sum(axis=2) @ self._members).max(axis=0)

    def min_widths(self) -> Array:
        return MIN_WIDTH * self.distance.max(axis=0) * self.priced

    def widths_under(self, Sigma: Array) -> Array:
        """Returns the widths (N + 1, kinks) at which each smoothed kink is about the expected value of the exact one.

        `Sigma` is the covariance of z at each grid time.
        """
        nz = self._jacobians.shape[2]
        Sigma = Sigma[:, :nz, :nz]
        total_variance = ((self._jacobians @ Sigma) * self._jacobians).sum(axis=2) @ self._members
        # At the kink itself every direction is radial, so an equal share of the variance is used.
        sizes = self._members.sum(axis=0)
        radial_gradients = self._members.T @ (self._values[:, :, None] * self._jacobians)
        along = ((radial_gradients @ Sigma) * radial_gradients).sum(axis=2)
        radial = np.where(self.distance > 0, along / self.distance**2, total_variance / sizes).clip(0.0, total_variance)
        # The smooth form's long tails guide the search. Where the kink is incidental they would only be a bias.
        nearness = np.where(self.priced, 1.0, np.exp(-0.5 * self.distance**2 / (total_variance + 1e-300)))
        return np.sqrt(np.nan_to_num((total_variance + (math.pi / 2 - 1) * radial) * nearness).clip(0.0))


def smoothing_of(widths: Array, steps: int, *, dropped: NDArray[np.bool_] | bool = False) -> Array:
    """Returns `Expansion.smoothing` (N + 1, 2 kinks) for `widths` of shape (kinks,) or (N + 1, kinks).

    A kink that is `dropped` is lowered by its width, so that its value at the kink itself stays exact.
    """
    smoothing = np.zeros((steps + 1, 2, widths.shape[-1]))
    smoothing[:, 0], smoothing[:, 1] = widths, widths * dropped
    return smoothing.reshape(steps + 1, -1)
