"""Linearises the Kalman filter's covariance recursion about the current trajectory, into a workspace's `ErrorModel`.

The filter is optimal, so with its gains held fixed the error's gradient in the trajectory is still exact (the envelope
theorem), and the error is overstated elsewhere. That gradient needs the model's second derivatives, which are taken by
forward differences between expansions.
"""

from dataclasses import dataclass

import numpy as np

from covctl_cli.model.grid import Grid
from covctl_cli.native.simd import padded
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.errors import allocate_errors
from covctl_cli.solver.ddp.scales import Scales
from covctl_cli.solver.ddp.trajectory import Reference, Trajectory
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.estimation.kalman import design
from covctl_cli.solver.estimation.steps import Steps, lumped_noises, steps_of
from covctl_cli.solver.matrices import inverse_root, square_root
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Filter

DIFFERENCE_STEP, MIN_DIFFERENCE_STEP = 1e-4, 1e-8  # of a variable's scale, and of its value
STEP_WORK = 6e4  # of one step of the filter's recursion, in the budget's units


def _varying_sensors(plant: Plant) -> list[int]:
    """The sensors whose noise deviation depends on the state."""
    count = len(plant.problem.sensors)
    return sorted({output - count for output in plant.model.sensors.first[:, 0].tolist() if output >= count})


def workspace_with_errors(plant: Plant, grid: Grid) -> Workspace:
    """Returns a workspace on `grid`, with an `ErrorModel` allocated if the plant has sensors."""
    model = plant.model
    if not plant.problem.sensors:
        return Workspace(plant, grid)
    noises, carriers = lumped_noises(plant) + len(_varying_sensors(plant)), 0 if model.linear else model.n
    return Workspace(plant, grid, allocate_errors(grid.steps, padded(model.n + model.m), noises, carriers))


@dataclass(frozen=True, eq=False)
class _Derivatives:
    """The derivatives of the arrays of `Steps`. The second axis runs over the variables of z."""

    A: Array
    GG: Array  # Σ δG Gᵀ over the step; the derivative of W is this plus its transpose
    lumped: Array
    C: Array
    std: Array


class Estimator:
    """Designs the filter for a workspace's trajectory, and keeps the workspace's `ErrorModel` up to date."""

    def __init__(self, workspace: Workspace, scales: Scales) -> None:
        self.workspace, self.plant, self.scales = workspace, workspace.plant, scales
        self.n, self.nz = workspace.n, workspace.n + workspace.m
        self._probe = Workspace(self.plant, workspace.grid) if workspace.E.errors.y.size else None
        self.work = (self.nz + 2) * workspace.pass_work + STEP_WORK * workspace.steps

    @property
    def filter(self) -> Filter:
        return Filter(L=self._kalman.L[:-1], P=self._kalman.P, substeps=self.workspace.grid.substeps.copy())

    def redesign(self, Sigma: Array | None) -> None:
        """Designs the filter for the trajectory last expanded, and fills the `ErrorModel`.

        `Sigma` (N + 1, w, w) is the covariance of z. If it is None or not finite, only the initial covariance counts.
        """
        workspace, n, nz = self.workspace, self.n, self.nz
        z, covariance = workspace.E.z[workspace.grid.first, :nz], np.zeros((workspace.steps + 1, nz, nz))
        covariance[0, :n, :n] = workspace.problem.initial_covariance
        if Sigma is not None and np.isfinite(Sigma[:-1, :nz, :nz].sum() + Sigma[-1, :n, :n].sum()):
            covariance[:-1], covariance[-1, :n, :n] = Sigma[:-1, :nz, :nz], Sigma[-1, :n, :n]
        self._steps = steps = steps_of(self.plant, workspace.E)
        derivatives = self._derivatives(z, steps)
        self._kalman = design(self.plant, z[:, :n], steps, derivatives.A, derivatives.lumped, covariance, self.scales.z)
        self._fill(steps, derivatives, covariance[:-1])

    def redesign_under_gains(self) -> float:
        """Redesigns under the current gains' covariance. Returns the size of the resulting change in the cost."""
        workspace, n = self.workspace, self.n
        M, Phi = workspace.gains.M[:, :n, :n], workspace.E.errors.Phi[:, :n, :n]
        Theta, predicted = M[:-1] - Phi.mT @ M[1:] @ Phi, workspace.moments.P[:-1, :n, :n]
        self.redesign(workspace.covariances())
        return 0.5 * abs(float(np.vdot(Theta, self._kalman.P[:-1] - predicted)))

    def unpredicted_cost(self, before: Trajectory) -> float:
        """How much more the error costs on the current trajectory than the channels linearised at `before` predict."""
        workspace, n, nz, errors = self.workspace, self.n, self.nz, self.workspace.E.errors
        z, y = workspace.E.z[workspace.grid.first, :nz], errors.y[:, :, :n]
        shift = (z - before.z[workspace.grid.first, :nz])[:-1]
        moved = y + (errors.Z[:, :, :n, :nz] @ shift[:, None, :, None])[..., 0]
        real = self._next_error(self._steps_at(z)) - self._next_error(self._steps)
        cost = 0.5 * float(np.vdot(workspace.gains.M[1:, :n, :n], real - moved.mT @ moved + y.mT @ y))
        return cost if np.isfinite(cost) else np.inf

    def _next_error(self, steps: Steps) -> Array:
        """The error covariance after each step of another trajectory, from the same P and under the same gains."""
        L, P = self._kalman.L[1:], self._kalman.P[:-1]
        I_minus_LC, loading = np.eye(self.n) - L @ steps.C, L * steps.std[:, None]
        return I_minus_LC @ (steps.A @ P @ steps.A.mT + steps.W) @ I_minus_LC.mT + loading @ loading.mT

    def _steps_at(self, z: Array) -> Steps:
        """Linearises about the nodes z by multiple shooting: each step starts from its own node."""
        probe, n = self._probe, self.n
        assert probe is not None
        probe.rollouts.start[:] = z[0, :n]
        probe.expand(probe.connect(Reference(x=z[:, :n], u=z[:-1, n:]), self.workspace.E.smoothing), curved=False)
        return steps_of(self.plant, probe.E)

    def _derivatives(self, z: Array, steps: Steps) -> _Derivatives:
        count, starts = self.nz if self._probe else 0, self.workspace.grid.first[:-1]
        own = steps.A, steps.W, steps.lumped, steps.C, steps.std
        derivatives = [np.zeros((len(starts), count, *each.shape[1:])) for each in own]
        for a in range(count):
            delta, moved = (
                max(DIFFERENCE_STEP * self.scales.z[a], MIN_DIFFERENCE_STEP * np.abs(z[:, a]).max()),
                z.copy(),
            )
            moved[:, a] += delta
            near = self._steps_at(moved)
            noise = np.add.reduceat((near.G - steps.G).mT @ steps.G, starts)
            changes = near.A - steps.A, noise, near.lumped - steps.lumped, near.C - steps.C, near.std - steps.std
            for derivative, change in zip(derivatives, changes, strict=True):
                derivative[:, a] = change / delta
        return _Derivatives(*(np.nan_to_num(derivative, posinf=0.0, neginf=0.0) for derivative in derivatives))

    def _fill(self, steps: Steps, derivatives: _Derivatives, Sigma: Array) -> None:
        errors, n, nz, (L, P) = self.workspace.E.errors, self.n, self.nz, (self._kalman.L[1:], self._kalman.P)
        I_minus_LC = np.eye(n) - L @ steps.C
        errors.first[:n, :n], errors.Phi[:, :n, :n] = P[0], (Phi := I_minus_LC @ steps.A)
        errors.constant[:, :n, :n] = P[1:] - Phi @ P[:-1] @ Phi.mT
        if not errors.y.size:
            return
        varying = _varying_sensors(self.plant)
        # Each channel is a column here, of (N, n, channels), with its derivatives in (N, z, n, channels).
        values = [I_minus_LC @ steps.lumped.mT, (L * steps.std[:, None])[:, :, varying]]
        changes = [
            I_minus_LC[:, None] @ derivatives.lumped.mT,
            (L[:, None] * derivatives.std[:, :, None])[..., varying],
        ]
        # The prior's square root accounts for the part of its derivative that the noise channels do not.
        if errors.y.shape[1] > errors.noises:
            prior = np.nan_to_num(self._kalman.prior[1:], posinf=0.0, neginf=0.0)
            half = (
                derivatives.A @ (P[:-1] @ steps.A.mT)[:, None]
                + derivatives.GG
                - derivatives.lumped.mT @ steps.lumped[:, None]
            )
            root, root_z = square_root(prior), half @ inverse_root(prior).mT[:, None]
            values.append(I_minus_LC @ root)
            changes.append(I_minus_LC[:, None] @ root_z - L[:, None] @ derivatives.C @ root[:, None])
        y, Z = np.concatenate(values, axis=2).mT, np.concatenate(changes, axis=3).transpose(0, 3, 2, 1)
        errors.y[:, :, :n], errors.Z[:, :, :n, :nz] = y, Z
        errors.constant[:, :n, :n] -= y.mT @ y + (Z @ Sigma[:, None] @ Z.mT).sum(axis=1)


def filter_along(plant: Plant, grid: Grid, law: Reference) -> Filter | None:
    """Returns a Kalman filter for a feedback law that was planned without one; None if there are no sensors."""
    if not plant.problem.sensors:
        return None
    workspace = workspace_with_errors(plant, grid)
    estimator = Estimator(workspace, workspace.scales_along(workspace.follow(law)))
    estimator.redesign(None)
    return estimator.filter
