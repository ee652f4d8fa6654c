"""A policy's closed loop, linearised about its reference: how the states answer each normal number of a path."""

import numpy as np

from covctl_cli.model.grid import Grid
from covctl_cli.native.record import Indices
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.moments import allocate_response, respond
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.matrices import square_root
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Policy


class LinearLoop:
    def __init__(self, plant: Plant, grid: Grid, policy: Policy) -> None:
        self.plant, self.grid, self.policy = plant, grid, policy
        self._workspace = workspace = Workspace(plant, grid)
        applied = policy.u_ref.clip(policy.lower, policy.upper)
        # A saturated control does not answer small deviations.
        self._K = policy.K * (applied == policy.u_ref)[:, :, None]
        self.trajectory = workspace.connect(Reference(x=policy.x_ref, u=applied))
        workspace.expand(self.trajectory)
        workspace.gains.K[:, : plant.model.m, : plant.model.n] = self._K
        self.initial_root = square_root(plant.problem.initial_covariance)

    def state_covariances(self) -> Array:
        """(N + 1, n, n)"""
        self._workspace.propagate()
        n = self.plant.model.n
        return self._workspace.moments.Sigma[self.grid.first, :n, :n]

    def loadings(self, slopes: Array, steps: Indices) -> tuple[Array, Array]:
        """Output i is slopes[i]·x at steps[i]. Its slopes in the normals of the start (r, n) and after (J, r, p)."""
        E, first, (r, n), m = self._workspace.E, self.grid.first, slopes.shape, self.plant.model.m
        response = allocate_response(E, slopes[:0], others=r)
        response.Psi[first[steps], :n, np.arange(r)] = slopes
        respond(E, self._workspace.gains, response)
        after, feedback_starts = response.Psi[1:, :n, :r].copy(), first[1:-1]
        after[feedback_starts - 1] += self._K[1:].mT @ response.Psi[feedback_starts, n : n + m, :r]
        return response.closed[:n, :r].T @ self.initial_root, (E.G[:, :, :n] @ after).mT
