"""An added constraint that does not bind."""

from __future__ import annotations

from random import Random
from typing import NamedTuple

import numpy as np

from benchmarks.generated.draws import factor_between
from benchmarks.generated.sections import declared_states, is_fixed
from benchmarks.generated.sources import Case, Declined, Source
from benchmarks.generated.spelling import band_spellings

# By Chebyshev's inequality, at most 1/900 of any distribution lies this many deviations from its mean.
DEVIATIONS = 30
RISKS = (0.002, 0.01, 0.05)  # each above that share


class Range(NamedTuple):
    """A variable stays in it under a policy whose objective is `bound`."""

    name: str
    low: float
    high: float
    bound: float


def slack_constraint(source: Source, random: Random) -> Case:
    """It lies well beyond the limits of a control, or beyond where the known policy takes a state."""
    limited = _limited_controls(source)
    inside = _control_range(source, random.choice(limited)) if limited and random.random() < 0.3 else None
    name, low, high, bound = inside or _state_range(source, random)
    margin = factor_between(0.5, 5, random) * (high - low)
    low, high = low - margin, high + margin
    spellings = [
        f"{name} <= {high}",
        f"{name} >= {low}",
        f"({name} - ({high + margin}))^2 >= {margin**2}",  # an obstacle that is never approached
        *band_spellings(name, low, high).values(),
    ]
    document = source.document()
    document.setdefault("constraints", []).append({"keep": random.choice(spellings), "risk": random.choice(RISKS)})
    return Case(document, bound)


def _limited_controls(source: Source) -> list[int]:
    problem, document = source.problem, source.document()
    if not is_fixed(document.get("limits"), document):
        return []
    return np.flatnonzero(np.isfinite(problem.upper - problem.lower)).tolist()


def _control_range(source: Source, index: int) -> Range:
    """No policy leaves it."""
    problem = source.problem
    return Range(problem.controls[index], float(problem.lower[index]), float(problem.upper[index]), source.bound)


def _state_range(source: Source, random: Random) -> Range:
    states, samples = declared_states(source.problem), source.run.solution.samples
    spread = DEVIATIONS * np.sqrt(samples.covariance.diagonal(axis1=1, axis2=2).clip(0))
    low, high = (samples.mean - spread).min(axis=0), (samples.mean + spread).max(axis=0)
    # A range that is narrow beside its place would be lost in rounding.
    moving = [i for i in range(len(states)) if high[i] - low[i] > 1e-6 * abs(high[i])]
    if not moving:
        raise Declined("no state moves")
    index = random.choice(moving)
    # The recorded cost may be that of another policy, which goes elsewhere.
    return Range(states[index], float(low[index]), float(high[index]), max(source.bound, source.run.objective))
