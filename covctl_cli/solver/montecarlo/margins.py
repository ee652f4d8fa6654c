"""Each constraint's quantile at each step from plain Monte Carlo paths: by counting, or by Cornish–Fisher."""

import math
from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.inequalities import quantile
from covctl_cli.solver.montecarlo.sampler import Accumulator, Sampler
from covctl_cli.solver.montecarlo.simulation import BROKEN, FIRST_POWER, SECOND_POWER, THIRD_POWER

RELIABLE_COUNT = 25  # violations; with fewer, the moments say more than the count
MIN_INFORMATIVE_COUNT = 4  # violations; more than this overrule moments that predict fewer
MAX_COUNTED = 0.9  # a higher rate says little about how far off the quantile is
SKEW_RANGE = -0.15, 1.0  # of the normal quantile: how far skew may move it. The expansion fails beyond that.
MAX_STRETCH = 3.0  # about that of a squared normal. A few outliers can make the skew far larger.
MIN_DEVIATION = 1e-3  # of a constraint's largest: the unit of its excess at a step where it has hardly any spread


@dataclass(frozen=True, eq=False)
class ConstraintMoments:
    """(N + 1, counted constraints)"""

    mean: Array
    std: Array
    skew: Array
    unit: Array  # `std`, but never zero

    def reach(self, q: Array) -> Array:
        """The value at each constraint's normal quantile q, by Cornish–Fisher. No verdict rests on it."""
        skew_term = np.clip((q * q - 1) * self.skew / 6, SKEW_RANGE[0] * np.abs(q), SKEW_RANGE[1] * np.abs(q))
        return self.mean + (q + skew_term) * self.std


def tail_stretch(moments: ConstraintMoments, q: Array) -> Array:
    """How much farther than a normal one a skewed constraint must move, to lower its rate by as much."""
    return 1 + np.clip(q * moments.skew / 3, 0.0, MAX_STRETCH - 1)


def constraint_moments(sampler: Sampler, accumulator: Accumulator) -> ConstraintMoments:
    offset, second, third = (
        accumulator.excess[:, :, power] / accumulator.paths for power in (FIRST_POWER, SECOND_POWER, THIRD_POWER)
    )
    std = np.sqrt(np.maximum(second - offset**2, 0.0))
    skew = np.nan_to_num((third - 3 * offset * std**2 - offset**3) / std**3, posinf=0.0, neginf=0.0)
    largest = (std * sampler.plant.inequalities.mask_of(sampler.plant.inequalities.counted)).max(axis=0)
    unit = np.maximum(std, MIN_DEVIATION * largest + np.finfo(float).tiny)
    return ConstraintMoments(mean=sampler.centre + offset, std=std, skew=skew, unit=unit)


def plain_quantiles(moments: ConstraintMoments, accumulator: Accumulator, rates: Array) -> Array:
    """Each constraint's value at its rate: from the violations where there are enough, and else from the moments."""
    counts, paths, std = accumulator.excess[:, :, BROKEN], accumulator.paths, moments.std
    q = np.array([quantile(rate) for rate in rates])
    values = moments.reach(q)
    if paths > RELIABLE_COUNT:  # where few violations were seen, there is at least this much room
        scarce = (counts < RELIABLE_COUNT) & (rates * paths > RELIABLE_COUNT)
        values = np.where(scarce, np.minimum(values, (q - quantile(RELIABLE_COUNT / paths)) * std), values)
    stretch = tail_stretch(moments, q)
    for k, i in np.argwhere((counts > MIN_INFORMATIVE_COUNT) & (counts < MAX_COUNTED * paths)):
        count = counts[k, i]
        if count >= RELIABLE_COUNT:
            excess = (q[i] - quantile(count / paths)) * std[k, i]
            values[k, i] = max(excess, stretch[k, i] * excess)  # slack is given up with the shorter, safer step
        else:
            values[k, i] = max(values[k, i], (q[i] - quantile((count - 2 * math.sqrt(count)) / paths)) * std[k, i])
    return values
