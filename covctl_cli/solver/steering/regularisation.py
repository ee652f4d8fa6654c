"""Covariance regularisation: weights in the gain pass alone. They shape the feedback, and are no part of the cost."""

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.scales import Scales
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.steering.result import Iterate, Subproblem, SubproblemSolution

FLAT = 1e-6  # unit costs, for one scale of a control: less curvature counts as none
FLAT_WEIGHT = 1e-3  # of the cost, for a deviation as large as such a control's range. Less allows larger gains.
MIN_SPREAD, MAX_SPREAD = 1e-6, 1e12  # bounds on `spread_on_the_way`, which weights are sized by


def _metric(plant: Plant, scales: Scales, z: Array) -> Array:
    """A weight on each variable's variance: only those in which the dynamics are nonlinear need one."""
    model, n, nz = plant.model, plant.model.n, len(scales.z)
    nonlinear = np.zeros(nz, dtype=bool)
    nonlinear[model.dynamics.second[model.dynamics.second[:, 0] < n, 1:]] = nonlinear[model.diffusion.second[:, 1:]] = (
        True
    )
    nonlinear[:n] |= not nonlinear[:n].any()
    return nonlinear / np.append(scales.z[:n], np.maximum(scales.z[n:], np.ptp(z[:-1, n:nz], axis=0))) ** 2


def spread_on_the_way(solution: SubproblemSolution) -> float:
    """Returns the solution's weighted variance, averaged over the steps: what a regularisation of one would cost."""
    metric = _metric(solution.subproblem.plant, solution.iterate.scales, solution.iterate.trajectory.z)
    spread = float(solution.Sigma[:-1].diagonal(axis1=1, axis2=2)[:, : len(metric)].mean(axis=0) @ metric)
    return min(max(spread, MIN_SPREAD), MAX_SPREAD)


def flat_controls(workspace: Workspace, scales: Scales) -> Array:
    """1 for each control whose cost has no curvature somewhere, and which would so get an unbounded gain."""
    E, n, nz = workspace.E, workspace.n, len(scales.z)
    by_step = np.add.reduceat(E.l_zz.diagonal(axis1=1, axis2=2)[:-1, n:nz], workspace.grid.first[:-1])
    curvature = np.where(E.idle, np.inf, by_step).min(axis=0) * workspace.steps
    return 1.0 * ((curvature * scales.z[n:] ** 2 < FLAT * scales.unit_cost) | workspace.plant.model.priced_kinks.any())


def diagonal_weights(subproblem: Subproblem, start: Iterate, flat: Array) -> Array:
    """What the gain pass adds to the diagonal of Q_zz at every step."""
    scales, z, n = start.scales, start.trajectory.z, subproblem.plant.model.n
    weights = 2 * subproblem.convexification / scales.z**2
    if subproblem.regularisation:
        weights += 2 * subproblem.regularisation * _metric(subproblem.plant, scales, z)
    if flat.any():
        control_range = np.maximum(scales.z[n:], np.abs(z[:-1, n : len(weights)]).max(axis=0))
        weights[n:] += flat * (FLAT_WEIGHT * start.cost_scale + subproblem.regularisation) / control_range**2
    return weights / subproblem.plant.problem.steps
