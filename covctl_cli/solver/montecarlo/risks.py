"""How each row is measured: by counting or by importance sampling, and at what rate the policy aims."""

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
NEAR = 1.0  # deviations between a row's quantile and its bound. More measures more steps, each less sharply.
NEAREST = 0.3  # deviations behind a far row's nearest step, within which its other steps are measured too
# Of the risk. Less costs more, and leaves more room below what is allowed, which takes fewer paths to show.
AIM, SMALL_RISK_AIM, MIN_AIM = 0.98, 0.96, 0.3
AIM_MARGIN = 5.5  # standard errors of the sharpest check that is affordable, kept below what is allowed
IMPORTANCE_HIT_RATE = 0.02  # what a tilted path is commonly worth at each step, in independent violations


def small_risks(plant: Plant) -> NDArray[np.bool_]:
    """For each counted row. A guard is never judged, so its quantile may be rough."""
    return np.array([row.judged and row.risk < SMALL_RISK for row in plant.inequalities.counted], dtype=bool)


def in_force(plant: Plant) -> NDArray[np.bool_]:
    """(N + 1, counted rows)"""
    return plant.inequalities.mask_of(plant.inequalities.counted) > 0


def aimed_rates(sampler: Sampler) -> Array:
    """For each counted row: nearly its risk, or less where the check's own noise could take it over what is allowed."""
    paths, rates = max_paths(sampler.plant, sampler.grid), []
    for row, small in zip(sampler.plant.inequalities.counted, small_risks(sampler.plant), strict=True):
        hits = paths * (IMPORTANCE_HIT_RATE if small else row.risk)
        aim = min(max(ALLOWED - AIM_MARGIN / math.sqrt(hits), MIN_AIM), SMALL_RISK_AIM if small else AIM)
        rates.append(row.risk * (aim if row.judged else 1.0))
    return np.array(rates)


def nearly_binding(sampler: Sampler, accumulator: Accumulator, moments: ConstraintMoments) -> NDArray[np.bool_]:
    """The steps at which a row with a small risk may bind, whether its tail is normal or as skewed as its bulk."""
    q = np.array([quantile(row.risk) for row in sampler.plant.inequalities.counted]) + NEAR
    near = (np.maximum(moments.reach(q), moments.mean + q * moments.std) > 0) | (accumulator.excess[:, :, BROKEN] > 0)
    return near & in_force(sampler.plant) & small_risks(sampler.plant)


def nearest_to_binding(plant: Plant, moments: ConstraintMoments, quantiles: Array) -> NDArray[np.bool_]:
    """The steps at which a row with a small risk comes nearest to binding, however far that is."""
    room = np.where(in_force(plant), -quantiles / moments.unit, np.inf)
    return (room <= room.min(axis=0) + NEAREST) & in_force(plant) & small_risks(plant)
