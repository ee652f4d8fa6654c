"""Confidence bounds that hold although the samples are looked at again and again.

All the bounds on one figure in one solve share a single chance of being wrong. Look l of check j gets the share
1 / (j (j + 1) l (l + 1)) of it, and those add up to one. So a bound holds whichever look the solve stops at.
"""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.inequalities import quantile

SIGNIFICANCE = 0.003  # that a figure lies outside its interval, half on each side


@dataclass(frozen=True)
class Confidence:
    significance: float = SIGNIFICANCE

    def at_turn(self, number: int) -> "Confidence":
        """For one of any number of turns, counted from 1."""
        return Confidence(significance=self.significance / (number * (number + 1)))

    def shared_by(self, count: int) -> "Confidence":
        return Confidence(significance=self.significance / max(count, 1))

    @property
    def normal(self) -> float:
        """Standard errors on each side."""
        return quantile(self.significance / 2)

    def student(self, batches: int) -> float:
        """The same, for a standard error that is estimated from these batches (Wallace's approximation)."""
        freedom = batches - 1
        z = self.normal * (8 * freedom + 3) / (8 * freedom + 1)
        return float(np.sqrt(freedom * np.expm1(z * z / freedom)))


def count_quantile(total: Array, variance: Array, z: float) -> Array:
    """Of the gamma distribution with this mean and variance, at z standard normals (Wilson and Hilferty).

    It bounds a sum of rare weighted hits as the Poisson interval bounds a count (Fay and Feuer).
    """
    spread = np.sqrt(variance) / (3 * np.where(total > 0, total, 1.0))
    return total * np.maximum(1 - spread**2 + z * spread, 0.0) ** 3
