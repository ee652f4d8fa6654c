"""The noise floor: the smallest covariance that any policy can reach."""

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.workspace import Workspace

ALL = slice(None)


def last_noise(workspace: Workspace, motions: slice = ALL, P: Array | None = None) -> Array:
    """The whitened covariance that each target gets from the step before it, which no feedback can reject.

    That is the step's noise, and with P (N + 1, n, n) the estimation error too. It is of the trajectory last expanded.
    """
    n, first, targets, jacobian = (
        workspace.n,
        workspace.grid.first,
        workspace.plant.targets,
        workspace.target_jacobian(),
    )
    covariance = np.zeros((len(targets), len(targets)))
    for target, block in zip(targets.each, targets.blocks, strict=True):
        response = jacobian[block]
        for j in range(first[target.step] - 1, first[target.step - 1] - 1, -1):
            loading = response @ workspace.E.G[j, motions, :n].T
            covariance[block, block] += loading @ loading.T
            response = response @ workspace.E.T[j, :n, :n]
        if P is not None:
            covariance[block, block] += response @ P[target.step - 1] @ response.T
    return np.nan_to_num(covariance) * targets.pattern
