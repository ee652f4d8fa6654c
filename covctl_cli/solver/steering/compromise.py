"""The policy to save when the spread is out of reach. Straining for it would ruin the mean and the other directions."""

from dataclasses import replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.ledger import Fallback
from covctl_cli.solver.steering.result import AS_GIVEN, Iterate, SteeringStop, Subproblem, SubproblemSolution
from covctl_cli.solver.steering.steerer import Steerer

ALL = slice(None)
MOST_WIDENINGS = 6
WIDENING = 0.3  # of the variance, doubling each time. Less ends nearer to the best spread, after more solves.
MODERATE = 30.0  # a γ that presses on the spread and leaves the mean alone, in units of the cost


def last_noise(workspace: Workspace, motions: slice = ALL, P: Array | None = None) -> Array:
    """The whitened covariance that each target gets from the step before it, which no feedback can answer.

    That is the step's noise, and with P (N + 1, n, n) the estimation error too. It is of the trajectory last expanded.
    """
    n, first, targets, slopes = workspace.n, workspace.grid.first, workspace.plant.targets, workspace.target_slopes()
    covariance = np.zeros((len(targets), len(targets)))
    for target, block in zip(targets.each, targets.blocks, strict=True):
        response = slopes[block]
        for j in range(first[target.step] - 1, first[target.step - 1] - 1, -1):
            loading = response @ workspace.E.G[j, motions, :n].T
            covariance[block, block] += loading @ loading.T
            response = response @ workspace.E.T[j, :n, :n]
        if P is not None:
            covariance[block, block] += response @ P[target.step - 1] @ response.T
    return np.nan_to_num(covariance) * targets.pattern


def _widened(subproblem: Subproblem, levels: Array, axes: Array) -> Subproblem:
    """With its variance along each of these whitened axes multiplied by a level."""
    same = np.eye(len(levels))
    shrink = same + ((axes * levels**-0.5) @ axes.T - same) * subproblem.targets.pattern
    return replace(subproblem, targets=subproblem.targets.widened(shrink))


def _for_wider_target(steerer: Steerer, failed: SubproblemSolution, start: Iterate) -> SubproblemSolution | None:
    """Widened first above the last step's noise, and then along γ, which grows where the target cannot be met."""
    filter = failed.policy.filter  # it knows the state only so well, on the path that it was made for
    about = (failed.iterate if filter else start).trajectory
    workspace = steerer.workspace(about.grid)
    workspace.expand(about)
    floor, axes = np.linalg.eigh(last_noise(workspace, P=filter.P if filter else None))
    above_noise = _widened(failed.subproblem, np.maximum((1 + WIDENING) * floor, 1.0), axes)
    tried = steerer.solve(above_noise, start) if floor[-1] > 1 else failed
    for attempt in range(0 if steerer.plant.rows else MOST_WIDENINGS):
        if tried is None or tried.stop is not SteeringStop.OUT_OF_REACH:
            break
        strain, axes = np.linalg.eigh(tried.iterate.gamma)
        if strain[-1] <= 0:
            break
        levels = 1 + WIDENING * 2**attempt * strain.clip(0.0) / strain[-1]
        tried = steerer.solve(_widened(tried.subproblem, levels, axes), start)
    return tried if tried and tried.on_target else None


def compromise(steerer: Steerer, failed: SubproblemSolution, start: Iterate) -> SubproblemSolution:
    """A better-behaved solution if there is one, with `failed`'s record of how far it fell short."""
    if not len(failed.subproblem.targets.pairs):
        return failed
    other = _for_wider_target(steerer, failed, start)
    if other is None and failed.mean_miss > 1 and not steerer.plant.rows:
        gamma = MODERATE * start.cost_scale * np.diag(failed.subproblem.targets.pattern.diagonal())
        other = steerer.solve(failed.subproblem, replace(start, gamma=gamma), AS_GIVEN)
    if other is None:
        return failed
    steerer.ledger.fallback("steering", Fallback.WIDER_TARGET, "the policy holds the mean, with a wider spread")
    return replace(other, infeasibility=failed.infeasibility, stop=failed.stop)
