"""Path, gains and multipliers together, until the linearised moments meet an aim.

Each round linearises about the path, takes Newton steps on the dual of that convex problem, and moves the path by a
line search. The mean is held by a stiff penalty of its own, in the path pass alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.aim import Aim
from covctl_cli.solver.descent import MOST_DAMPING, Descent
from covctl_cli.solver.dual import Ascent, Dual, Point
from covctl_cli.solver.path import Route
from covctl_cli.solver.scales import Scales
from covctl_cli.solver.sddp import Path, Sddp
from covctl_cli.solver.solution import Policy, Update
from covctl_cli.solver.spread import spread_weights

MOST_DUAL_STEPS = 40  # in one round
MOST_TIGHTENINGS = 10
ON_TARGET = 1e-3  # in target deviations and variances


@dataclass(frozen=True)
class Effort:
    rounds: int
    settled: float  # the share of the cost that may be left to gain


THOROUGH = Effort(120, 1e-5)
TOUCH_UP = Effort(40, 3e-4)  # a correction must not wander along flat directions, for that changes the miss it corrects
BRIEF = Effort(12, 1e-5)


@dataclass(frozen=True, eq=False)
class Iterate:
    """All that steering needs to carry on."""

    path: Path
    scales: Scales
    lam: Array
    penalty: float  # on the mean
    gamma: Array
    nu: Array
    deviation: Array | None  # (N + 1, C) σ of each constraint
    cost_scale: float


@dataclass(frozen=True, eq=False)
class Plan:
    """A policy, and what the linearised model predicts of it."""

    aim: Aim
    iterate: Iterate
    policy: Policy
    cost: float
    Sigma: Array  # (N + 1, w, w) of z
    c: Array  # (N + 1, C) on the policy's path
    shortfall: float  # the worst miss of the aim, in its own deviations and variances
    out_of_reach: bool = False  # far larger multipliers brought it no nearer
    mean_out_of_reach: bool = False

    @property
    def on_aim(self) -> bool:
        return self.shortfall < 3 * ON_TARGET

    @property
    def deviation(self) -> Array:
        assert self.iterate.deviation is not None
        return self.iterate.deviation

    @property
    def covariance(self) -> Array:
        n = self.policy.x_ref.shape[1]
        return self.Sigma[-1, :n, :n]


def begin(route: Route, scales: Scales) -> Iterate:
    cost_scale = scales.effort + abs(route.path.cost)
    gamma = scales.effort * np.eye(len(route.lam))
    return Iterate(route.path, scales, route.lam, max(route.penalty, cost_scale), gamma, route.nu, None, cost_scale)


class Steering:
    def __init__(self, sddp: Sddp, aim: Aim, start: Iterate, report: Callable[[Update], None], effort: Effort) -> None:
        scales, self.effort = start.scales, effort
        self.sddp, self.scales, self.report = sddp, scales, report
        self.path, self.lam, self.penalty, self.cost_scale = start.path, start.lam, start.penalty, start.cost_scale
        self.gamma, self.nu, self.deviation = start.gamma, start.nu, start.deviation
        self.aim, self.descent = aim, Descent(sddp, scales)
        # One convex problem is the whole of a linear one, so it is solved to the end.
        self.exact = sddp.linear and not sddp.constrained

        units, floor, margins = scales.c.copy(), 1e-3 * scales.c, aim.margins.copy()
        for i in range(len(sddp.problem.constraints), len(units)):
            room = max(np.ptp(start.path.c[:-1, i]), scales.c[i])
            units[i], floor[i] = 0.05 * room, 0.002 * room
            margins[:, i] -= aim.quantiles[i] * floor[i]  # a control with no gain may sit right on its limit
        self.dual = Dual(sddp, replace(aim, margins=margins), self.descent, units, floor)
        self.softness = 1e-3 if sddp.constrained else 1e-7  # the dual's give, times the cost's scale
        sddp.path.prices.stiffness[:] = 0.0

    def _first_point(self) -> Point | None:
        """The multipliers in hand on the new linearisation, made more convex if they must be."""
        sddp, dual, nz = self.sddp, self.dual, self.sddp.n + self.sddp.m
        goal = self.aim.goal
        sddp.price_terminal(sddp.path, goal, self.lam + self.penalty * goal.miss(self.path.z[-1]), self.penalty)
        for attempt in range(24):
            if dual.gain_pass(self.gamma, self.nu) and self.descent.convex_backward():
                point = dual.measure(self.gamma, self.nu)
                if np.isfinite(point.value + point.covariance.sum()):
                    return point
            levels, axes = np.linalg.eigh(self.gamma)
            if attempt < 6 and levels[0] < 0:
                self.gamma = (axes * np.maximum(levels, levels * (1 - 0.01 * 2.5**attempt))) @ axes.T
            elif attempt < 12:
                self.gamma = self.gamma + (self.scales.effort * 10.0 ** (attempt % 6) - min(levels[0], 0)) * np.eye(len(axes))
            else:  # the running cost itself is concave
                price = max(10 * self.aim.spread_price, 1e-2 * self.scales.effort)
                self.aim = replace(self.aim, spread_price=price)
                sddp.gains.prices.diagonal[:nz] += 2 * price / (sddp.steps * self.scales.z**2)
        return None

    def _follow_spread(self, point: Point) -> Point:
        """Re-centre the margins' bounds where they have grown slack."""
        deviation = self.dual.deviation()
        slack = np.abs(np.log(deviation / self.dual.s)) > 0.4
        if not (slack & ((point.excess > 0) | (point.nu > 0))).any():
            return point
        self.dual.set_spread(deviation)
        self.gamma, self.nu = point.gamma, point.nu
        return self._first_point() or point

    def _climb(self, point: Point) -> tuple[Point, Ascent]:
        """Newton steps on the dual, as many as this linearisation deserves."""
        for count in range(MOST_DUAL_STEPS + 1):
            if self.sddp.constrained and count < MOST_DUAL_STEPS // 2:
                point = self._follow_spread(point)
            ascent = self.dual.ascent(point)
            self._report(point, ascent)
            size = self.cost_scale + abs(point.spread_cost)
            distance = max(ascent.violation / ON_TARGET, ascent.waste / (self.effort.settled * size))
            if distance < (0.3 if self.exact or not count else 50.0) or count == MOST_DUAL_STEPS:
                break
            better = self.dual.newton_step(point, ascent, 1e-3 * max(self.effort.settled * size, min(ascent.waste, size) * 1e-2))
            if better is None:
                break
            point = better
        return point, ascent

    def _report(self, point: Point, ascent: Ascent) -> None:
        miss = self.aim.goal.miss(self.path.z[-1])
        sizes = math.sqrt(miss @ miss), ascent.violation, math.sqrt(self.lam @ self.lam), math.sqrt(np.vdot(point.gamma, point.gamma))
        self.report(Update("newton", self.path.cost + point.spread_cost, *sizes, 0))

    def _merit(self, point: Point) -> Callable[[Array, Array, Array], Array]:
        goal, constrained = self.aim.goal, self.sddp.constrained
        ceiling = self.sddp.moments.c - np.minimum(point.excess, 0.0)
        weight = (point.nu.max(axis=0) + 1e-3 * self.cost_scale / (self.sddp.steps * self.dual.units)) / self.dual.units

        def merit(cost: Array, end: Array, c: Array) -> Array:
            miss = goal.miss(end)
            cost = cost + ((self.lam + 0.5 * self.penalty * miss) * miss).sum(axis=-1)
            if constrained:
                over = np.maximum(c - ceiling, 0.0)
                cost = cost + (point.nu * c + 0.1 * weight * over * over).sum(axis=(-2, -1))
            return cost

        return merit

    def _plan(self, point: Point, shortfall: float) -> Plan:
        sddp, problem, shift = self.sddp, self.sddp.problem, self.sddp.moments.shift
        bend = np.vdot(shift, (sddp.E.l_zz @ shift[:, :, None]))
        cost = self.path.cost + float(np.vdot(sddp.E.l_z, shift) + 0.5 * bend) + point.spread_cost
        x, u = sddp.on_grid(self.path.z + shift)
        policy = Policy(problem.times, x, u, sddp.feedback(sddp.gains), problem.lower, problem.upper)
        iterate = Iterate(self.path, self.scales, self.lam, self.penalty, self.gamma, self.nu, self.deviation, self.cost_scale)
        Sigma = sddp.moments.Sigma[:: sddp.substeps].copy()
        return Plan(self.aim, iterate, policy, cost, Sigma, sddp.moments.c.copy(), shortfall)

    def run(self) -> Plan | None:
        """The plan that meets the aim, or else the nearest; None if the linearisation is not even finite."""
        sddp, dual, descent, goal = self.sddp, self.dual, self.descent, self.aim.goal
        nearest: Plan | None = None
        last: Plan | None = None
        misses, violations, promises, wastes = [np.inf], [np.inf], [np.inf], [np.inf]
        tightenings = futile = stuck = 0
        for round_ in range(self.effort.rounds):
            sddp.expand(self.path, self.nu)
            if not round_:
                sddp.gains.prices.diagonal[: sddp.n + sddp.m] = spread_weights(sddp, self.scales, self.aim.spread_price, self.cost_scale)
                sddp.gains.K[: self.aim.first_gain] = sddp.gains.R[: self.aim.first_gain] = 0.0
            dual.anchor, dual.give = (self.gamma, self.nu), self.softness / self.cost_scale
            if self.deviation is not None:
                dual.set_spread(self.deviation)
            point = self._first_point()
            if point is None:
                break
            point, ascent = self._climb(point)
            self.gamma, self.nu, self.deviation = point.gamma, point.nu, dual.deviation()

            miss = goal.miss(self.path.z[-1] + sddp.moments.shift[-1])
            dual.give = 0.0
            actual = dual.ascent(point)
            mean_error, size = float(miss @ miss) ** 0.5, self.cost_scale + abs(point.spread_cost)
            shortfall, promise = max(mean_error, actual.violation), descent.promise / size
            slack = np.vdot(point.nu * self.aim.quantiles, (self.deviation - dual.s) ** 2 / dual.s) / (2 * size)
            waste = (actual.waste + abs(self.lam @ miss)) / size
            if DEBUG: print(f"{round_:3d} cost {self.path.cost + point.spread_cost:.6g} miss {mean_error:.1e} viol {actual.violation:.1e} waste {waste:.1e} prom {promise:.1e} slack {slack:.1e} damp {descent.damping:.1e} curv {descent.curvature} len {descent.length} soft {self.softness:.0e} pen {self.penalty/self.cost_scale:.0e} dual {sddp.counts['dual_steps']} rows {(point.nu>0).sum()} g {np.linalg.eigvalsh(point.gamma)[[0,-1]]}")
            last = self._plan(point, shortfall)
            if shortfall < ON_TARGET and max(promise, slack, 0.1 * waste) < self.effort.settled:
                return last
            if promise < 1e-2 * (1 + shortfall) and (nearest is None or shortfall < 0.97 * nearest.shortfall or shortfall < ON_TARGET):
                nearest = last

            if promise > 1e-11:
                moved = descent.search(self.path, self._merit(point))
                self.path, stuck = moved or self.path, 0 if moved or promise < self.effort.settled else stuck + 1
            self.lam = self.lam + descent.length * self.penalty * miss
            if mean_error > 0.3 * ON_TARGET and mean_error > 0.1 * misses[-1] and self.penalty < 1e12 * self.cost_scale:
                self.penalty *= 10
            if actual.violation > ON_TARGET and actual.violation > 10 * ascent.violation and actual.violation > 0.2 * violations[-1]:
                futile = futile + 1 if actual.violation > 0.98 * violations[-1] else 0
                self.softness, tightenings = 0.1 * self.softness, tightenings + 1
                if futile >= 3 or tightenings > MOST_TIGHTENINGS:
                    return replace(nearest or last, out_of_reach=futile >= 3)
            elif waste > self.effort.settled and actual.waste > 10 * ascent.waste and waste > 0.5 * wastes[-1]:
                self.softness *= 0.1  # the spring holds up multipliers that are too large
            # The dual ignores how the linearisation moves with the path, so the rounds can cycle. Damping ends that.
            if round_ >= 12 and promise > 0.7 * max(promises[-4:]) or round_ >= 60:
                descent.damping = max(descent.damping, 0.01)
                descent.damp(20.0)
            if descent.damping >= MOST_DAMPING or stuck >= 3:
                break
            misses.append(mean_error), violations.append(actual.violation), promises.append(promise), wastes.append(waste)
        return nearest or last

import os

DEBUG=os.environ.get("DBG")
