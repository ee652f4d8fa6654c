"""Violation rates and confidence intervals. An antithetic pair is one observation, as its paths may fail together."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.montecarlo.confidence import Confidence, count_quantile
from covctl_cli.solver.montecarlo.sampler import Accumulator
from covctl_cli.solver.montecarlo.simulation import BOTH_BROKEN, BROKEN


@dataclass(frozen=True, eq=False)
class Counts:
    """Weighted violation counts, of any shape. y is the weight of a pair's violations: 0, 1 or 2 for plain paths."""

    paths: int
    total: Array  # Σy
    squares: Array  # Σy²
    unseen: Array | float  # the y of one more pair, which keeps a bound above zero when nothing was seen

    @property
    def rate(self) -> Array:
        return self.total / self.paths

    @property
    def variance(self) -> Array:
        """Of `total`."""
        return np.maximum(self.squares - 2 * self.total**2 / self.paths, 0.0)

    def upper(self, confidence: Confidence) -> Array:
        total = count_quantile(self.total + self.unseen, self.variance + np.square(self.unseen), confidence.normal)
        return np.minimum(total / self.paths, 1.0)

    def lower(self, confidence: Confidence) -> Array:
        # Near a rate of 1 the rare paths are those that satisfy the constraint, so one more such pair is allowed for.
        variance = self.variance + np.square(self.unseen) * self.rate
        return count_quantile(self.total, variance, -confidence.normal) / self.paths


def plain_counts(accumulator: Accumulator) -> Counts:
    """(N + 1, counted constraints)"""
    broken, both = accumulator.excess[:, :, BROKEN], accumulator.excess[:, :, BOTH_BROKEN]
    return Counts(paths=accumulator.paths, total=broken, squares=broken + 2 * both, unseen=2.0)
