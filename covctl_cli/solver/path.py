"""The noiseless problem: the cheapest path to the target mean inside the constraints, by augmented-Lagrangian DDP."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.descent import MOST_DAMPING, Descent
from covctl_cli.solver.domain import Guard
from covctl_cli.solver.scales import Scales
from covctl_cli.solver.sddp import Path, Sddp

MOST_STEPS = 400
NEAR = 0.5  # in target deviations; steering closes the rest
GROWTH = 6.0
STALLED = 4  # growths of the penalty in a row that gain nothing
STIFFEST = 1e16  # penalty, in efforts


@dataclass(frozen=True, eq=False)
class Route:
    """A path with the multipliers that hold it."""

    path: Path
    lam: Array  # (r,) on the whitened miss
    penalty: float
    nu: Array  # (N + 1, C)
    shortfall: float  # the miss or the worst violation, in scales
    worth: float  # the cost, with what remains of the miss and the violations priced in
    steps: int
    stalled: bool  # a far heavier penalty brought it no nearer

    @property
    def arrives(self) -> bool:
        return self.shortfall <= NEAR


class PathSearch:
    def __init__(self, sddp: Sddp, scales: Scales) -> None:
        self.sddp, self.scales, self.descent = sddp, scales, Descent(sddp, scales)
        self.lam, self.nu = np.zeros(len(sddp.target.W)), np.zeros_like(sddp.E.c)
        self.penalty = scales.effort
        # The other margins wait for steering, but a path on the edge of the model's domain cannot even be moved.
        guards = [isinstance(constraint, Guard) for constraint in sddp.problem.constraints]
        self.margin = np.zeros_like(sddp.E.c)
        if any(guards):
            self.margin[:, : len(guards)] = 3 * (scales.c * sddp.E.applies)[:, : len(guards)] * guards
        self.row_penalty = 1.0 / (sddp.steps * scales.c**2)  # over `penalty`

    def _pressure(self, c: Array) -> Array:
        return np.maximum(self.nu + self.penalty * self.row_penalty * (c + self.margin), 0.0)

    def merit(self, cost: Array, end: Array, c: Array) -> Array:
        miss = self.sddp.target.miss(end)
        merit = cost + ((self.lam + 0.5 * self.penalty * miss) * miss).sum(axis=-1)
        if self.sddp.constrained:
            merit = merit + (self._pressure(c) ** 2).sum(axis=-2) @ (0.5 / (self.penalty * self.row_penalty))
        return merit

    def _backward(self, path: Path) -> bool:
        sddp = self.sddp
        slope = self.lam + self.penalty * sddp.target.miss(path.z[-1])
        sddp.price_terminal(sddp.path, sddp.target, slope, self.penalty)
        if sddp.constrained:
            sddp.path.prices.slope[:] = pressure = self._pressure(path.c)
            sddp.path.prices.stiffness[:] = (pressure > 0) * (self.penalty * self.row_penalty)
        if not self.descent.convex_backward():
            return False
        self.descent.predict()
        return True

    def _shortfall(self, path: Path) -> float:
        miss = self.sddp.target.miss(path.z[-1])
        worst = float((path.c / self.scales.c).max()) if self.sddp.constrained else 0.0
        return max(float(miss @ miss) ** 0.5, worst)

    def run(self, path: Path, penalty: float = 0.0) -> Route:
        sddp, descent = self.sddp, self.descent
        sddp.gains.V[:] = 0.0
        self.penalty = max(self.penalty, penalty)
        shortfall, stalled, steps, expanded = self._shortfall(path), 0, 0, None
        while steps < MOST_STEPS and self.penalty < STIFFEST * self.scales.effort and descent.damping < MOST_DAMPING:
            steps += 1
            if path is not expanded:
                sddp.expand(expanded := path, self._pressure(path.c) if sddp.constrained else 0.0)
            if not self._backward(path):
                break
            now = self._shortfall(path)
            size = self.scales.effort + abs(path.cost) + self.penalty * now**2
            promise = descent.promise / size
            if promise > 1e-9:
                path = descent.search(path, self.merit) or path
                now = self._shortfall(path)
            trusted = descent.length == 1 and abs(descent.agreement - 1) < 0.05 and descent.damping < 0.01
            if promise > 1e-2 and not trusted:
                continue
            if now <= NEAR and (promise < 1e-3 or trusted):
                break
            self.lam = self.lam + self.penalty * sddp.target.miss(path.z[-1])
            self.nu = self._pressure(path.c)
            if now > NEAR:
                self.penalty *= GROWTH
                # While the penalty is light a path may rightly ignore it; once it outweighs the cost, it may not.
                heavy = self.penalty * now**2 > 1e3 * (abs(path.cost) + self.scales.effort * now**2)
                stalled = stalled + 1 if heavy and now > 0.97 * shortfall else 0
                if stalled >= STALLED:
                    break
            shortfall = now
        miss, nu = sddp.target.miss(path.z[-1]), self._pressure(path.c)
        lam = self.lam + self.penalty * miss
        worth = path.cost + float(lam @ miss + (nu * path.c).sum())
        return Route(path, lam, self.penalty, nu, self._shortfall(path), worth, steps, stalled >= STALLED)
