"""Step-size control along the current trajectory, so that a search cannot exploit the integrator's error."""

import numpy as np

from covctl_cli.model.grid import Grid, grid_of
from covctl_cli.solver.ddp.scales import Scales
from covctl_cli.solver.ddp.substeps import MAX_GROWTH, STABLE_STEP, FastModes, affordable, max_substeps
from covctl_cli.solver.ddp.workspace import Workspace

ALLOWED_ERROR = 1.0  # in the states' scales, summed over the steps; steering refines further if it must
AIMED_ERROR = 0.2  # of that, when substeps are chosen anew. Less chooses less often, and more of them.


def finer_grid(workspace: Workspace, scales: Scales, allowed: float = ALLOWED_ERROR) -> Grid | None:
    """A grid on which the current trajectory is accurate; None if it is already, or if no finer one can be had."""
    plant, substeps = workspace.plant, workspace.grid.substeps
    if plant.problem.scheme != "sde":
        return None
    errors = (workspace.integration_errors() / scales.z[: workspace.n]).max(axis=1)
    if errors.sum() <= allowed or workspace.grid.first[-1] + workspace.steps > max_substeps(plant):
        return None
    growth = np.fmin((errors * workspace.steps / (AIMED_ERROR * allowed)) ** 0.25, MAX_GROWTH)
    stable = FastModes.along(plant, workspace.current_reference()).rates * np.diff(plant.problem.times) / STABLE_STEP
    wanted = np.maximum(substeps * growth.clip(0.5), np.minimum(stable, MAX_GROWTH * substeps))
    return grid_of(plant.problem, affordable(plant, wanted))
