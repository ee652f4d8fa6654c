"""Scaling for the interior-point search: how far each variable and the cost range over a whole move.

`Scales` measure the target's tolerance instead.
"""

from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.scales import Scales
from covctl_cli.solver.ddp.workspace import Workspace

AT_REST = 1e-2  # of the size that its scale suggests: a variable that ranges less has not begun to move


@dataclass(frozen=True, eq=False)
class Sizes:
    z: Array  # (n + m,)
    c: Array  # (C,)
    miss: Array  # (r,) of the whitened residual
    cost: float

    def grown_to(self, z: Array) -> "Sizes":
        """Never smaller, so that the filter's earlier points stay comparable."""
        ranges = np.ptp(z[:-1, : len(self.z)], axis=0)
        return replace(self, z=np.maximum(self.z, ranges)) if (ranges > self.z).any() else self


def _finite_sizes(values: Array) -> Array:
    """Summed over the rows, leaving out any that is not finite."""
    sizes = np.abs(values)
    return np.where(sizes < np.inf, sizes, 0.0).sum(axis=0)


def cost_size(workspace: Workspace, z: Array) -> float:
    """How much the cost last expanded changes when the variables change by `z`."""
    E = workspace.E
    gradients, curvatures = _finite_sizes(E.l_z[:, : len(z)]), _finite_sizes(E.l_zz.diagonal(0, 1, 2)[:, : len(z)])
    return float(gradients @ z + 0.5 * curvatures @ z**2)


def sizes_of(workspace: Workspace, scales: Scales) -> Sizes:
    """For the trajectory last expanded, with its gaps."""
    E, n, plant = workspace.E, workspace.n, workspace.plant
    nz = n + workspace.m
    far = max(1.0, plant.start_distance, plant.targets.distance(E.y))
    ranges = np.append(
        np.ptp(E.z[:, :n], axis=0) + np.abs(E.gap[:, :n]).sum(axis=0), np.abs(E.z[:-1, n:nz]).max(axis=0)
    )
    suggested = scales.z * far
    z = np.where(ranges > AT_REST * scales.z, np.maximum(ranges, np.minimum(scales.z, ranges / AT_REST)), suggested)
    z = np.where(E.y_x[:, :nz].any(axis=0), np.maximum(z, scales.z), z)
    z[n:] = np.where(np.isfinite(plant.ranges), plant.ranges, z[n:])
    c = np.sqrt((np.nan_to_num(E.c_z[:, :, :nz] * z) ** 2).sum(axis=2).max(axis=0))
    # A definition may be flat just here, as the reach of a straight arm is.
    min_miss = (E.outputs.source >= n) * np.maximum(np.abs(plant.targets.miss(E.y)), 1.0)
    return Sizes(
        z=z,
        c=np.where(c > 0, c, scales.c),
        miss=np.linalg.norm(workspace.target_jacobian() * z[:n], axis=1).clip(min_miss),
        cost=cost_size(workspace, z) or scales.unit_cost,
    )
