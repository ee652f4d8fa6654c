"""A policy's closed loop, linearised about its reference: the states' sensitivity to each normal number of a path."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from covctl_cli.model.grid import Grid
from covctl_cli.native.record import Indices
from covctl_cli.native.simd import padded
from covctl_cli.problem.definition import Array, Problem
from covctl_cli.solver.ddp.errors import allocate_errors, hold_errors
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.estimation.steps import sensors_at, steps_of
from covctl_cli.solver.matrices import square_root
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Policy


def start_roots(problem: Problem) -> tuple[Array, Array]:
    """(n, normals) factors of the start and of its first estimate, in the same standard normals."""
    if problem.error_covariance is None:
        root = square_root(problem.initial_covariance)
        return root, np.zeros(root.shape)
    known, error = square_root(problem.initial_covariance - problem.error_covariance), problem.error_covariance
    return np.hstack((known, square_root(error))), np.hstack((known, 0 * error))


@dataclass(frozen=True, eq=False)
class Loadings:
    """The Jacobian of r outputs in a path's standard normals."""

    start: Array  # (r, normals)
    noise: Array  # (J, r, p)
    readings: Array  # (N, r, sensors)

    def covariance(self) -> Array:
        return self.start @ self.start.T + sum(
            np.einsum("jap,jbp->ab", each, each) for each in (self.noise, self.readings)
        )

    @property
    def flat(self) -> Array:
        """(r, D), in the order in which a proposal numbers them."""
        return np.hstack((self.start, *(np.concatenate(each, axis=1) for each in (self.noise, self.readings))))


class LinearLoop:
    def __init__(self, plant: Plant, grid: Grid, policy: Policy) -> None:
        self.plant, self.grid, self.policy, errors = plant, grid, policy, None
        if policy.filter:
            hold_errors(errors := allocate_errors(grid.steps, padded(plant.model.n + plant.model.m)), policy.filter.P)
        self.workspace = workspace = Workspace(plant, grid, errors)
        applied = policy.saturate(policy.u_ref)
        # A saturated control does not respond to small deviations.
        self._K = policy.K * (applied == policy.u_ref)[:, :, None]
        self.trajectory = workspace.connect(Reference(x=policy.x_ref, u=applied))
        workspace.expand(self.trajectory, curved=False)
        workspace.gains.K[:, : plant.model.m, : plant.model.n] = self._K
        self.initial_root, self.estimate_root = start_roots(plant.problem)

    def state_covariances(self) -> Array:
        """(N + 1, n, n)"""
        self.workspace.propagate()
        n = self.plant.model.n
        return self.workspace.moments.Sigma[self.grid.first, :n, :n]

    def constraint_deviations(self) -> Array:
        """(N + 1, C)"""
        self.workspace.propagate()
        return np.sqrt(self.workspace.moments.variance)

    def loadings(self, gradients: Array, steps: Indices) -> Loadings:
        """Output i is gradients[i]·x, or gradients[i]·z, at steps[i]."""
        E, first, r, n, m = self.workspace.E, self.grid.first, len(gradients), self.plant.model.n, self.plant.model.m
        response = self.workspace.response(gradients, steps)
        after, through_gains = response.Psi[1:, :n, :r].copy(), self._K.mT @ response.Psi[first[:-1], n : n + m, :r]
        after[first[1:-1] - 1] += through_gains[1:]
        direct = Loadings(
            start=response.closed[:n, :r].T @ self.initial_root,
            noise=(E.G[:, :, :n] @ after).mT,
            readings=np.zeros((self.grid.steps, r, 0)),
        )
        return self._with_estimation_error(direct, through_gains) if self.policy.filter else direct

    @cached_property
    def _error_steps(self) -> tuple[Array, Array, Array, Array]:
        """The estimation error's transitions over each step and update, and its Jacobians in the two noises."""
        assert self.policy.filter is not None
        steps, L = steps_of(self.plant, self.workspace.E), self.policy.filter.L
        C, std = sensors_at(self.plant, self.policy.x_ref[:-1], np.arange(self.grid.steps))
        return steps.A, np.eye(self.plant.model.n) - L @ C, steps.G, -L * std[:, None]

    def _with_estimation_error(self, direct: Loadings, through_gains: Array) -> Loadings:
        """The gains act on the state less the estimation error, which evolves independently of the controls."""
        prior, posterior = np.zeros((self.grid.steps + 1, *through_gains.shape[1:])), -through_gains
        noise, readings = self._adjoint_pass(prior, posterior)
        return Loadings(
            start=direct.start + prior[0].T @ (self.initial_root - self.estimate_root),
            noise=direct.noise + noise,
            readings=readings,
        )

    def _adjoint_pass(self, prior: Array, posterior: Array) -> tuple[Array, Array]:
        """The adjoint pass: completes the gradients in the error before and after each update; returns the noises'."""
        A, kept, G, from_readings = self._error_steps
        for k in range(len(A) - 1, -1, -1):
            posterior[k] += A[k].T @ prior[k + 1]
            prior[k] += kept[k].T @ posterior[k]
        return (G @ prior[self.grid.step_of[:-1] + 1]).mT, posterior.mT @ from_readings

    def error_sources(self, direction: Array, step: int) -> tuple[Array, float, Array]:
        """The variance of the error before a step's update: from each state's first error, the plant, each sensor."""
        prior = np.zeros((self.grid.steps + 1, len(direction), 1))
        prior[step, :, 0] = direction
        noise, readings = self._adjoint_pass(prior, np.zeros(prior[1:].shape))
        start = prior[0, :, 0] ** 2 * ((self.initial_root - self.estimate_root) ** 2).sum(axis=1)
        return start, float((noise**2).sum()), (readings**2).sum(axis=(0, 1))
