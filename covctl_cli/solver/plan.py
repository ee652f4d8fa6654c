"""A policy with all that the linearised model says of it, and all that is needed to go on from it."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.aim import Aim
from covctl_cli.solver.path import Route
from covctl_cli.solver.scales import Scales
from covctl_cli.solver.sddp import Path
from covctl_cli.solver.solution import Policy

ON_TARGET = 1e-3  # in target deviations and variances


@dataclass(frozen=True, eq=False)
class Iterate:
    path: Path
    scales: Scales
    lam: Array
    penalty: float  # on the mean
    gamma: Array
    nu: Array
    deviation: Array | None  # (N + 1, C) σ of each constraint, once it is known
    cost_scale: float


def begin(route: Route, scales: Scales) -> Iterate:
    cost_scale = scales.effort + abs(route.path.cost)
    gamma = scales.effort * np.eye(len(route.lam))
    return Iterate(
        route.path, scales, route.lam, max(route.penalty, 10 * cost_scale), gamma, route.nu, None, cost_scale
    )


@dataclass(frozen=True, eq=False)
class Plan:
    aim: Aim
    iterate: Iterate
    policy: Policy
    cost: float
    Sigma: Array  # (N + 1, w, w) of z
    c: Array  # (N + 1, C) on the policy's path
    shortfall: float  # the worst miss of the aim, in its own deviations and variances
    out_of_reach: bool = False  # in this linearisation, any policy that met the aim would cost vastly more
    mean_out_of_reach: bool = False  # even with no noise

    @property
    def on_aim(self) -> bool:
        return self.shortfall < 3 * ON_TARGET

    @property
    def mean_miss(self) -> float:
        """Of the policy's own path, in the aim's deviations."""
        return float(np.linalg.norm(self.aim.goal.miss(self.policy.x_ref[-1])))

    @property
    def deviation(self) -> Array:
        assert self.iterate.deviation is not None
        return self.iterate.deviation

    @property
    def covariance(self) -> Array:
        n = self.policy.x_ref.shape[1]
        return self.Sigma[-1, :n, :n]
