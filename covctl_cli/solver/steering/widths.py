"""Sets each kink's smoothing width from the standard deviation of its argument, as noise itself would smooth it."""

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.scales import Scales
from covctl_cli.solver.ddp.smoothing import Kinks
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.steering.result import ON_TARGET, SteeringOptions


def widths_under_spread(workspace: Workspace, scales: Scales, options: SteeringOptions) -> Array | None:
    """Returns the widths (N + 1, kinks) under the current moments; None if the current widths are close enough."""
    if not (count := len(workspace.plant.model.priced_kinks)):
        return None
    E, first = workspace.E, workspace.grid.first
    kinks, old, drops = Kinks(workspace.plant, E.z[first]), E.smoothing[:, :count], E.smoothing[:, count:]
    widths = np.maximum(kinks.widths_under(workspace.covariances()), kinks.min_widths())
    widths = np.minimum(widths, np.maximum(kinks.distance.max(axis=0), old))  # ignore a diverged covariance
    floor = ON_TARGET * kinks.change_by(scales.z)
    changed = np.abs(widths - old).sum(axis=0) > options.width_change * (widths + floor).sum(axis=0)
    return np.maximum(widths, floor) if changed.any() or drops.any() else None
