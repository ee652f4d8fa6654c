"""What the linearised problem is asked to achieve. Sampling moves it until the real plant meets the target."""

from dataclasses import dataclass, field, replace
from statistics import NormalDist

import numpy as np

from covctl_cli.problem.definition import Array, Problem
from covctl_cli.solver.sddp import Goal, Sddp

HEADROOM = 2.0  # deviations of a control that are kept inside its limits, to begin with


@dataclass(frozen=True, eq=False)
class Aim:
    goal: Goal
    quantiles: Array  # (C,) q of each constraint, and then of each limit
    margins: Array  # (N + 1, C) added to q σ
    kappa: int
    spread_price: float = 0.0  # on the mean over time of the whitened spread
    first_gain: int = 0  # steps before it get no feedback
    # How far a correction moves the mean, the covariance and the margins, for each unit of their miss.
    pace: Array = field(default_factory=lambda: np.ones(3))


def quantile(risk: float) -> float:
    return -NormalDist().inv_cdf(risk)


def first_aim(sddp: Sddp) -> Aim:
    problem = sddp.problem
    quantiles = np.full(sddp.E.c.shape[1], HEADROOM)
    quantiles[: len(problem.constraints)] = [max(quantile(c.risk), 0.0) for c in problem.constraints]
    # With no spread to act on, a first gain would only add a needless condition on Q_uu.
    return Aim(
        sddp.target,
        quantiles,
        np.zeros(sddp.E.c.shape),
        problem.settings.kappa or 0,
        first_gain=int(not problem.initial_covariance.any()),
    )


def headroom_of(aim: Aim) -> float:
    """For a problem with limits."""
    return float(aim.quantiles[-1])


def with_headroom(problem: Problem, aim: Aim, headroom: float) -> Aim:
    quantiles = aim.quantiles.copy()
    quantiles[len(problem.constraints) :] = headroom
    return replace(aim, quantiles=quantiles)
