"""Modifier adaptation: the linearised problem, moved by the gap between what it predicted and what was sampled.

If the gap stays as it is, the solution of the moved problem meets the real one.
"""

from dataclasses import replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.inequalities import quantile
from covctl_cli.solver.matrices import distortion_between
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.steering.result import Iterate, Subproblem, SubproblemSolution


def modified(solution: SubproblemSolution, evaluation: Evaluation, overshoot: float) -> tuple[Subproblem, Iterate]:
    """The moved problem, and a start for it. `evaluation` is of the solution's own policy.

    Whatever was violated is aimed `overshoot` deviations further inside.
    """
    plant, moments = solution.subproblem.plant, evaluation.moments
    targets, multipliers = plant.targets, solution.candidate.multipliers
    bias = moments.mean * targets.held - targets.miss(plant.outputs_along(solution.policy.x_ref)[0])
    sampled = moments.covariance * (1 + overshoot * targets.at_most)
    distortion = distortion_between(solution.covariance, sampled, targets.pattern)
    moved = replace(targets, offset=targets.offset - bias).widened(distortion)
    margins, quantiles = _back_offs(solution, evaluation, overshoot)
    inverse = np.linalg.inv(distortion)
    start = replace(solution.iterate, lam=inverse @ multipliers.mean, gamma=inverse @ multipliers.covariance @ inverse)
    return replace(solution.subproblem, targets=moved, margins=margins, quantiles=quantiles), start


def _back_offs(solution: SubproblemSolution, evaluation: Evaluation, overshoot: float) -> tuple[Array, Array]:
    """The margins (N + 1, C) and the quantiles (C,). No constraint is loosened: a later descent takes up any slack."""
    subproblem, iterate, inequalities = solution.subproblem, solution.iterate, solution.subproblem.plant.inequalities
    margins, quantiles, sampled = (
        np.zeros(inequalities.applies.shape),
        subproblem.quantiles.copy(),
        slice(len(inequalities.sampled)),
    )
    if iterate.deviation is None or iterate.excess is None:
        return margins, quantiles
    deviation, found = iterate.deviation[:, sampled], np.nan_to_num(evaluation.quantiles)
    # A face was sampled at the joint constraint's whole risk, and steered at its share of it.
    extra_quantile = quantiles[sampled] - [max(quantile(each.risk), 0.0) for each in inequalities.sampled]
    predicted = (iterate.excess - subproblem.margins)[:, sampled] - extra_quantile * deviation
    gap = found[:, sampled] - predicted + overshoot * deviation * (found[:, sampled] > 0).any(axis=0)
    margins[:, sampled] = gap.clip(0.0) * inequalities.applies[:, sampled]
    for joint, excess in zip(inequalities.joints, evaluation.excess[len(inequalities.sampled) :], strict=True):
        if excess > 0:
            quantiles[joint.faces] += min(excess, 1.0) + overshoot
    return margins, quantiles
