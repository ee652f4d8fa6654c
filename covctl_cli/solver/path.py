"""The noiseless problem: the cheapest path to the target mean inside the constraints, by augmented-Lagrangian DDP."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.model.equations import limits_of
from covctl_cli.problem.definition import Array
from covctl_cli.solver.domain import Guard
from covctl_cli.solver.kernels.descent import MOST_DAMPING, descend, press, update_multipliers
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
    scales: Scales  # on the path that it started from
    K: Array  # (N, m, n) the feedback of its last step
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


def search_path(sddp: Sddp, scales: Scales, path: Path, penalty: float = 0.0, lam: Array | float = 0.0) -> Route:
    """A light first penalty lets the path find a cheap way; a heavy one keeps it near where it starts."""
    penalty, r = max(penalty, scales.effort), len(sddp.target.W)
    sddp.take(path)
    sddp.gains.V[:] = 0.0
    descent = sddp.descent(sddp.target, path.cost, scales.metric(sddp.steps), scales.c)
    descent.lam[:], descent.Q[:r, :r] = lam, penalty * np.eye(r)
    if sddp.constrained:
        descent.weight[:] = penalty / (sddp.steps * scales.c**2)
        # The other margins wait for steering, but a path on the edge of the model's domain cannot even be moved.
        edges = [isinstance(constraint, Guard) for constraint in sddp.problem.constraints]
        edges += [limit in sddp.hard_limits for limit in limits_of(sddp.problem)]
        descent.margin[:] = 3 * scales.c * edges
        descent.ceiling[:] = -descent.margin * sddp.E.applies

    cost, now, stalled, steps, damping = path.cost, press(descent), 0, 0, 0.0
    before = now
    while steps < MOST_STEPS and penalty < STIFFEST * scales.effort and damping < MOST_DAMPING and stalled < STALLED:
        steps += 1
        size = scales.effort + abs(cost) + penalty * now * now
        if not descend(descent, 1e-9 * size):
            break
        cost, damping, _, promise, length, agreement, now = descent.state.tolist()
        trusted = length == 1 and abs(agreement - 1) < 0.05 and damping < 0.01
        if promise > 1e-2 * size and not trusted:
            continue
        if now <= NEAR and (promise < 1e-3 * size or trusted):
            break
        growth = GROWTH if now > NEAR else 1.0
        update_multipliers(descent, growth)
        penalty *= growth
        # While the penalty is light a path may rightly ignore it; once it outweighs the cost, it may not.
        heavy = penalty * now * now > 1e3 * (abs(cost) + scales.effort * now * now)
        stalled = stalled + 1 if heavy and now > max(0.97 * before, NEAR) else 0
        before = now

    sddp.counts["path_steps"] += steps
    path, nu = sddp.in_hand(descent), sddp.path.prices.slope.copy()
    worth = cost + float(descent.pull @ descent.miss + np.vdot(nu, path.c))
    return Route(
        path, scales, sddp.feedback(sddp.path), descent.pull, penalty, nu, now, worth, steps, stalled >= STALLED
    )
