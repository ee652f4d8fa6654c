"""Path, gains and multipliers together, until the linearised moments meet an aim.

Each round linearises about the path, takes Newton steps on the dual of that convex problem, and moves the path by a
line search. The mean is held by a stiff penalty of its own, in the path pass alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from covctl_cli.solver.aim import Aim
from covctl_cli.solver.kernels import dual as figure
from covctl_cli.solver.kernels.descent import COST, DAMPING, MOST_DAMPING, PROMISE
from covctl_cli.solver.kernels.dual import evaluate_dual, move_path, release_spring
from covctl_cli.solver.multipliers import Newton, dual_for
from covctl_cli.solver.plan import ON_TARGET, Iterate, Plan
from covctl_cli.solver.sddp import Sddp
from covctl_cli.solver.solution import Policy, Update
from covctl_cli.solver.spread import spread_weights

MOST_DUAL_STEPS = 40  # in one round
PROHIBITIVE = 1e5  # times the cost in hand: a lower bound this high shows the aim to be out of reach
PATIENCE = 12  # rounds
CHEAP_WORK = 1e8  # of a Newton step, whose work is the cube of the number of multipliers in play


@dataclass(frozen=True)
class Effort:
    rounds: int
    settled: float  # the share of the cost that may be left to gain
    dual_steps: int  # in all, unless they are cheap


THOROUGH = Effort(120, 1e-5, 60)
# A correction must not wander along flat directions, for that changes the miss that it corrects.
TOUCH_UP = Effort(40, 3e-4, 20)
BRIEF = Effort(PATIENCE, 1e-5, 4)
GLANCE = Effort(8, 3e-4, 10)
AS_GIVEN = Effort(1, 1e-5, 0)  # the policy for the multipliers that it starts with


class Round(NamedTuple):
    """How one linearisation ended. The last three are shares of the cost."""

    miss: float = math.inf
    violation: float = math.inf
    promise: float = math.inf
    waste: float = math.inf
    slack: float = math.inf

    @property
    def shortfall(self) -> float:
        return max(self.miss, self.violation)


class Steering:
    def __init__(self, sddp: Sddp, aim: Aim, start: Iterate, report: Callable[[Update], None], effort: Effort) -> None:
        self.sddp, self.aim, self.start, self.report, self.effort = sddp, aim, start, report, effort
        self.dual = dual = dual_for(sddp, aim, start.scales, start.path)
        self.newton, self.state = Newton(sddp, dual), dual.descent.state
        r = len(start.lam)
        self.gamma, self.Q = dual.gamma[:r, :r], dual.descent.Q.reshape(-1)[:: len(dual.gamma) + 1][:r]
        self.gamma[:] = dual.anchor[:r, :r] = start.gamma
        dual.descent.lam[:], dual.descent.nu[:], dual.anchor_nu[:] = start.lam, start.nu, start.nu
        if start.deviation is not None:
            dual.s[:] = start.deviation
        # The first convex problem is then the whole problem.
        self.exact = sddp.linear and sddp.model.quadratic and not sddp.constrained
        self.Q[:] = max(start.penalty, 1e6 * start.cost_scale * self.exact)
        self.give = (1e-3 if sddp.constrained else 1e-5) / start.cost_scale
        self.size = start.cost_scale  # of the cost, with the spread's

    def _evaluate(self) -> bool:
        """The multipliers in hand on the path in hand, made more convex if they must be."""
        sddp, scales = self.sddp, self.start.scales
        for attempt in range(24):
            if evaluate_dual(self.dual, self.give):
                return True
            self.state[DAMPING] = 0.0
            levels, axes = np.linalg.eigh(self.gamma)
            if attempt < 6 and levels[0] < 0:
                self.gamma[:] = (axes * np.maximum(levels, levels * (1 - 0.01 * 2.5**attempt))) @ axes.T
            elif attempt < 12:
                self.gamma += (scales.effort * 10.0 ** (attempt % 6) - min(levels[0], 0)) * np.eye(len(axes))
            else:  # the running cost itself is concave
                self.aim = replace(self.aim, spread_price=max(10 * self.aim.spread_price, 1e-2 * scales.effort))
                sddp.gains.prices.diagonal[: len(scales.z)] += 2 * self.aim.spread_price / (sddp.steps * scales.z**2)
        return False

    def _spent(self) -> bool:
        allowed = self.effort.dual_steps
        return self.newton.steps >= allowed and self.newton.work >= CHEAP_WORK * allowed

    def _climb(self) -> tuple[float, float] | None:
        """As many Newton steps as this linearisation deserves. Returns the violation and waste that they leave."""
        dual, settled = self.dual, self.effort.settled
        for count in range(MOST_DUAL_STEPS + 1):
            if dual.figures[figure.LAG] > 0.4 and count < MOST_DUAL_STEPS // 2:
                dual.s[:] = dual.sigma
                if not self._evaluate():
                    return None
            _, spread_cost, miss, violation, waste, _, _, lam, gamma, *_ = dual.figures.tolist()
            self.report(Update("newton", float(self.state[COST]) + spread_cost, miss, violation, lam, gamma, 0))
            self.size = self.start.cost_scale + abs(spread_cost)
            distance = max(violation / ON_TARGET, waste / (settled * self.size))
            if distance < (0.9 if self.exact or not count else 50.0) or count == MOST_DUAL_STEPS or self._spent():
                break
            if not self.newton.step(self.give, 1e-3 * max(settled * self.size, 1e-2 * min(waste, self.size))):
                break
        return violation, waste / self.size

    def _plan(self, shortfall: float) -> Plan:
        sddp, problem, dual, descent = self.sddp, self.sddp.problem, self.dual, self.dual.descent
        path = sddp.in_hand(descent)
        x, u = sddp.on_grid(path.z + sddp.moments.shift)
        policy = Policy(problem.times, x, u, sddp.feedback(sddp.gains), problem.lower, problem.upper)
        multipliers = descent.lam.copy(), float(self.Q[0]), self.gamma.copy(), descent.nu.copy(), dual.sigma.copy()
        iterate = Iterate(path, self.start.scales, *multipliers, self.start.cost_scale)
        cost = dual.figures[figure.PREDICTED]
        if shortfall < ON_TARGET and not sddp.gains.prices.diagonal.any():  # else γ also values the solver's own prices
            cost += dual.figures[figure.RESIDUAL]
        Sigma = sddp.moments.Sigma[:: sddp.substeps].copy()
        return Plan(self.aim, iterate, policy, float(cost), Sigma, sddp.moments.c.copy(), shortfall)

    def _stiffen(self, now: Round, rounds: list[Round], sprung: tuple[float, float]) -> None:
        """Tighten whatever is holding progress back. `sprung` is what `_climb` returned."""
        before = rounds[-1]
        if now.miss > 0.3 * ON_TARGET and now.miss > 0.1 * before.miss and self.Q[0] < 1e13 * self.size:
            self.Q *= 10
        # Where noise depends on the path, a mean that is held less firmly than the spread gets traded for it.
        if (least := 100 * self.dual.figures[figure.GAMMA_SIZE]) > self.Q[0]:
            self.Q[:] = least
        held_off = now.violation > max(ON_TARGET, 10 * sprung[0], 0.2 * before.violation)
        held_up = now.waste > max(self.effort.settled, 10 * sprung[1], 0.5 * before.waste)
        if (held_off or held_up) and self.give * self.size > 1e-14:
            self.give *= 0.01 if now.violation > 0.98 * before.violation else 0.1
        # The dual ignores how the linearisation moves with the path, so the rounds can cycle. Damping ends that.
        lately = max(earlier.promise for earlier in rounds[-4:])
        cycling = len(rounds) > PATIENCE and now.promise > max(self.effort.settled, 0.7 * lately)
        if cycling or len(rounds) > 60:
            self.state[DAMPING] = 20 * max(self.state[DAMPING], 0.01)

    def run(self) -> Plan | None:
        """The plan that meets the aim, or else the nearest; None if the linearisation is not even finite."""
        sddp, dual, start, figures = self.sddp, self.dual, self.start, self.dual.figures
        sddp.take(start.path, start.nu)
        sddp.expand()
        sddp.gains.prices.diagonal[: sddp.n + sddp.m] = spread_weights(
            sddp, start.scales, self.aim.spread_price, start.cost_scale
        )
        sddp.gains.K[: self.aim.first_gain] = sddp.gains.R[: self.aim.first_gain] = 0.0
        nearest: Plan | None = None
        rounds, stuck, idle = [Round()], 0, 0
        while self._evaluate() and (sprung := self._climb()):
            release_spring(dual)
            _, _, miss, violation, waste, *_, slack, _, _, bound = figures.tolist()
            now = Round(miss, violation, float(self.state[PROMISE]) / self.size, waste / self.size, slack / self.size)
            whole = self.exact and not self.state[DAMPING]
            to_gain = max(now.promise * (not whole), now.slack, 0.1 * now.waste)
            if now.shortfall < ON_TARGET and to_gain < self.effort.settled:
                return self._plan(now.shortfall)

            exhausted = len(rounds) >= self.effort.rounds or self._spent()
            last = exhausted or stuck >= 3 or idle >= PATIENCE or self.state[DAMPING] >= MOST_DAMPING
            if whole or now.promise < 1e-2 * (1 + now.shortfall) or (last and nearest is None):
                nearer = nearest is None or now.shortfall < max(0.97 * nearest.shortfall, ON_TARGET)
                nearest, idle = (self._plan(now.shortfall), 0) if nearer else (nearest, idle + 1)
                if nearest and now.shortfall > ON_TARGET and bound > PROHIBITIVE * self.size:
                    return replace(nearest, out_of_reach=not self.state[DAMPING])
            if last:
                break
            if now.promise > 1e-11:
                sddp.counts["path_steps"] += 1
                stuck = 0 if move_path(dual, start.cost_scale) or now.promise < self.effort.settled else stuck + 1
            else:
                dual.descent.lam[:] = dual.descent.pull
            self._stiffen(now, rounds, sprung)
            rounds.append(now)
            dual.s[:] = dual.sigma
            sddp.expand()
        return nearest
