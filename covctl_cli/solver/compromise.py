"""The policy to save when the spread is out of reach. Straining for it would ruin the mean and the other directions."""

from dataclasses import replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.aim import Aim
from covctl_cli.solver.context import Context
from covctl_cli.solver.plan import Iterate, Plan
from covctl_cli.solver.sddp import Goal, Path, Sddp
from covctl_cli.solver.starts import on_substeps
from covctl_cli.solver.steering import AS_GIVEN

ALL = slice(None)
MOST_WIDENINGS = 6
MODERATE = 30.0  # a γ that presses on the spread and leaves the mean alone, in units of the cost


def last_noise(sddp: Sddp, path: Path, motions: slice = ALL) -> Array:
    """The whitened terminal covariance from the noise of the last control step, which no feedback can answer."""
    sddp.expand(on_substeps(sddp, path))
    n, response = sddp.n, sddp.target.W
    covariance = np.zeros((len(response), len(response)))
    for j in range(1, sddp.substeps + 1):
        loading = response @ sddp.E.G[-j, motions, :n].T
        covariance += loading @ loading.T
        response = response @ sddp.E.T[-j, :n, :n]
    return np.nan_to_num(covariance)


def _widened(aim: Aim, levels: Array, axes: Array) -> Aim:
    """With its variance along each of these whitened axes multiplied by a level."""
    shrink = (axes * levels**-0.5) @ axes.T
    return replace(aim, goal=Goal(shrink @ aim.goal.W, shrink @ aim.goal.offset))


def _for_wider_target(context: Context, plan: Plan, start: Iterate) -> Plan | None:
    """Widened first above the last step's noise, and then along γ, which grows where the target cannot be met."""
    floor, axes = np.linalg.eigh(last_noise(context.sddp, start.path))
    tried = context.steer(_widened(plan.aim, np.maximum(1.3 * floor, 1.0), axes), start) if floor[-1] > 1 else plan
    for attempt in range(0 if context.sddp.constrained else MOST_WIDENINGS):
        if tried is None or not tried.out_of_reach:
            break
        strain, axes = np.linalg.eigh(tried.iterate.gamma)
        if strain[-1] <= 0:
            break
        levels = 1 + 0.3 * 2**attempt * strain.clip(0.0) / strain[-1]
        tried = context.steer(_widened(tried.aim, levels, axes), start)
    return tried if tried and tried.on_aim else None


def compromise(context: Context, plan: Plan, start: Iterate) -> Plan:
    """A better-behaved plan if there is one, with `plan`'s record of how far it fell short."""
    other = _for_wider_target(context, plan, start)
    if other is None and plan.mean_miss > 1 and not context.sddp.constrained:
        gamma = MODERATE * start.cost_scale * np.eye(len(start.gamma))
        other = context.steer(plan.aim, replace(start, gamma=gamma), AS_GIVEN)
    return replace(other, shortfall=plan.shortfall, out_of_reach=plan.out_of_reach) if other else plan
