"""Smoothing continuation for kinks (points where the model is not differentiable).

A kink that the optimum may sit on, called "priced", starts as a quadratic over the whole move, and then narrows.
"""

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.scales import Scales
from covctl_cli.solver.ddp.smoothing import Kinks, smoothing_of
from covctl_cli.solver.ddp.trajectory import Trajectory
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.plant import Plant

NARROWING = 3.0  # at a time; faster loses the trajectory
# In the change that one scale of the variables makes: the width of an incidental kink, and the minimum of any.
INCIDENTAL, MIN_WIDTH = 0.2, 1e-3


def _continued(plant: Plant) -> NDArray[np.bool_]:
    """The priced kinks and, with them, those on a control: a coast also sits on the tip of a limit on the thrust."""
    model = plant.model
    continued, derivatives = model.priced_kinks > 0, model.kink_arguments.first
    continued[model.kink_of[derivatives[derivatives[:, 1] >= model.n, 0]]] = continued.any()
    return continued


def _narrowest(plant: Plant, kinks: Kinks, scales: Scales) -> Array:
    return np.maximum(
        kinks.min_widths(), np.where(_continued(plant), MIN_WIDTH, INCIDENTAL) * kinks.change_by(scales.z)
    )


def first_widths(plant: Plant, trajectory: Trajectory, scales: Scales, wide: bool) -> Array:
    if not len(plant.model.priced_kinks):
        return np.zeros(0)
    z, n = trajectory.z, plant.model.n
    kinks = Kinks(plant, z[trajectory.grid.first])
    move = scales.z * max(1.0, plant.start_distance, plant.targets.distance(trajectory.y))
    move[n:] = np.minimum(move[n:], plant.ranges / 2)
    return np.maximum(_narrowest(plant, kinks, scales), kinks.change_by(move) * _continued(plant) * wide)


def narrower_widths(plant: Plant, z: Array, scales: Scales, widths: Array) -> Array:
    """`widths` itself if none is left to narrow. `z` has a row for each grid time."""
    if not plant.model.priced_kinks.any():
        return widths
    kinks = Kinks(plant, z)
    narrowest = _narrowest(plant, kinks, scales)
    wide = _continued(plant) & (widths > NARROWING**0.5 * narrowest)
    narrower = np.maximum(np.minimum(widths / NARROWING, kinks.distance.max(axis=0)), narrowest)
    return np.where(wide, narrower, widths) if wide.any() else widths


def smoothing_for(plant: Plant, widths: Array) -> Array | float:
    """A priced kink keeps its value at the kink, so that a smoothed fuel flow is still zero with the engine off."""
    return smoothing_of(widths, plant.problem.steps, dropped=_continued(plant)) if len(widths) else 0.0


def unsmoothed_cost(workspace: Workspace, trajectory: Trajectory, K: Array) -> float:
    """What it costs with no kink smoothed, so that searches that stopped at different widths compare."""
    if not workspace.plant.model.priced_kinks.any():
        return trajectory.cost
    cost = workspace.follow(workspace.reference(trajectory, K)).cost
    return cost if np.isfinite(cost) else np.inf
