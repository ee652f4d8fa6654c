"""Confidence bounds that stay valid under repeated interim analyses, by alpha spending.

All the bounds on one quantity in one solve share a single significance level. Interim analysis l of check j gets the
share 1 / (j (j + 1) l (l + 1)) of it, and those add up to one. So a bound holds at whichever analysis the solve stops.
"""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.inequalities import quantile

SIGNIFICANCE = 0.003  # the probability that a quantity lies outside its interval, half on each side


@dataclass(frozen=True)
class Confidence:
    significance: float = SIGNIFICANCE

    def at_turn(self, number: int) -> "Confidence":
        """The share of test `number`, counted from 1, in a sequence of tests of any length."""
        return Confidence(significance=self.significance / (number * (number + 1)))

    def shared_by(self, count: int) -> "Confidence":
        """The Bonferroni correction for `count` simultaneous bounds."""
        return Confidence(significance=self.significance / max(count, 1))

    @property
    def normal(self) -> float:
        """The interval's half-width, in standard errors."""
        return quantile(self.significance / 2)

    def student(self, batches: int) -> float:
        """Student's quantile, for a standard error that is estimated from these batches (Wallace's approximation)."""
        freedom = batches - 1
        z = self.normal * (8 * freedom + 3) / (8 * freedom + 1)
        return float(np.sqrt(freedom * np.expm1(z * z / freedom)))


def count_quantile(total: Array, variance: Array, z: float) -> Array:
    """The quantile, at the normal score z, of the gamma distribution with this mean and variance (Wilson–Hilferty).

    It bounds a sum of rare weighted hits as the Poisson interval bounds a count (Fay and Feuer).
    """
    spread = np.sqrt(variance) / (3 * np.where(total > 0, total, 1.0))
    return total * np.maximum(1 - spread**2 + z * spread, 0.0) ** 3
