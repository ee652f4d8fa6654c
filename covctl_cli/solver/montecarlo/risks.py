"""How each constraint is measured: by counting or by importance sampling, and at what rate the policy aims."""

import math

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.definition import Array
from covctl_cli.solver.inequalities import quantile
from covctl_cli.solver.montecarlo.margins import ConstraintMoments
from covctl_cli.solver.montecarlo.paths import max_paths
from covctl_cli.solver.montecarlo.sampler import Accumulator, Sampler
from covctl_cli.solver.montecarlo.simulation import BROKEN
from covctl_cli.solver.plant import Plant

ALLOWED = 1.1  # times the risk
SMALL_RISK = 0.015  # below it, importance sampling needs fewer paths than counting
NEAR = 1.0  # deviations between a constraint's quantile and its bound. More measures more steps, each less precisely.
NEAREST = 0.3  # deviations behind a far constraint's nearest step, within which its other steps are measured too
# The aimed rate, as a share of the risk. Less costs more, and leaves more room below what is allowed, which takes fewer
# paths to show.
AIM, SMALL_RISK_AIM, MIN_AIM = 0.98, 0.96, 0.3
AIM_MARGIN = 5.5  # standard errors of the most precise check that is affordable, kept below what is allowed
IMPORTANCE_HIT_RATE = 0.02  # independent violations that an importance-sampled path is commonly worth at each step


def small_risks(plant: Plant) -> NDArray[np.bool_]:
    """Which counted constraints need importance sampling. A guard is never judged, so its quantile may be rough."""
    return np.array(
        [constraint.judged and constraint.risk < SMALL_RISK for constraint in plant.inequalities.counted], dtype=bool
    )


def in_force(plant: Plant) -> NDArray[np.bool_]:
    """(N + 1, counted constraints)"""
    return plant.inequalities.mask_of(plant.inequalities.counted) > 0


def aimed_rates(sampler: Sampler) -> Array:
    """The rate to aim at for each counted constraint: nearly its risk, or less where the check's noise needs room."""
    paths, rates = max_paths(sampler.plant, sampler.grid), []
    for constraint, small in zip(sampler.plant.inequalities.counted, small_risks(sampler.plant), strict=True):
        hits = paths * (IMPORTANCE_HIT_RATE if small else constraint.risk)
        aim = min(max(ALLOWED - AIM_MARGIN / math.sqrt(hits), MIN_AIM), SMALL_RISK_AIM if small else AIM)
        rates.append(constraint.risk * (aim if constraint.judged else 1.0))
    return np.array(rates)


def nearly_binding(sampler: Sampler, accumulator: Accumulator, moments: ConstraintMoments) -> NDArray[np.bool_]:
    """The steps at which a small-risk constraint may bind, whether its tail is normal or as skewed as its bulk."""
    q = np.array([quantile(constraint.risk) for constraint in sampler.plant.inequalities.counted]) + NEAR
    near = (np.maximum(moments.reach(q), moments.mean + q * moments.std) > 0) | (accumulator.excess[:, :, BROKEN] > 0)
    return near & in_force(sampler.plant) & small_risks(sampler.plant)


def nearest_to_binding(plant: Plant, moments: ConstraintMoments, quantiles: Array) -> NDArray[np.bool_]:
    """The steps at which a constraint with a small risk comes nearest to binding, however far that is."""
    room = np.where(in_force(plant), -quantiles / moments.unit, np.inf)
    return (room <= room.min(axis=0) + NEAREST) & in_force(plant) & small_risks(plant)
