"""Keeps a workspace's `ErrorModel` that of the Kalman filter along the trajectory in hand.

The filter is optimal, so holding its gains fixed leaves the error's slope in the path exact, and overstates the error
elsewhere. That slope needs the model's second derivatives, which are taken as differences between expansions.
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

NUDGE, MIN_NUDGE = 1e-4, 1e-8  # of a variable's scale, and of its value
STEP_WORK = 6e4  # of one step of the filter's recursion, in the budget's units


def _varying_sensors(plant: Plant) -> list[int]:
    """Those whose deviation depends on the state."""
    count = len(plant.problem.sensors)
    return sorted({output - count for output in plant.model.sensors.first[:, 0].tolist() if output >= count})


def workspace_with_errors(plant: Plant, grid: Grid) -> Workspace:
    """With room for the filter's error, if there are sensors."""
    model = plant.model
    if not plant.problem.sensors:
        return Workspace(plant, grid)
    noises, carriers = lumped_noises(plant) + len(_varying_sensors(plant)), 0 if model.linear else model.n
    return Workspace(plant, grid, allocate_errors(grid.steps, padded(model.n + model.m), noises, carriers))


@dataclass(frozen=True, eq=False)
class _Derivatives:
    """Of the arrays of `Steps` in each variable, along their second axis."""

    A: Array
    GG: Array  # Σ δG Gᵀ over the step, which with its transpose is W's
    lumped: Array
    C: Array
    std: Array


class Estimator:
    def __init__(self, workspace: Workspace, scales: Scales) -> None:
        self.workspace, self.plant, self.scales = workspace, workspace.plant, scales
        self.n, self.nz = workspace.n, workspace.n + workspace.m
        self._probe = Workspace(self.plant, workspace.grid) if workspace.E.errors.y.size else None
        self.work = (self.nz + 2) * workspace.pass_work + STEP_WORK * workspace.steps

    @property
    def filter(self) -> Filter:
        return Filter(L=self._kalman.L[:-1], P=self._kalman.P, substeps=self.workspace.grid.substeps.copy())

    def redesign(self, Sigma: Array | None) -> None:
        """For the trajectory last expanded, under a spread (N + 1, w, w) of z. By default there is only the start's."""
        workspace, n, nz = self.workspace, self.n, self.nz
        z, spread = workspace.E.z[workspace.grid.first, :nz], np.zeros((workspace.steps + 1, nz, nz))
        spread[0, :n, :n] = workspace.problem.initial_covariance
        if Sigma is not None and np.isfinite(Sigma[:-1, :nz, :nz].sum() + Sigma[-1, :n, :n].sum()):
            spread[:-1], spread[-1, :n, :n] = Sigma[:-1, :nz, :nz], Sigma[-1, :n, :n]
        self._steps = steps = steps_of(self.plant, workspace.E)
        slopes = self._slopes(z, steps)
        self._kalman = design(self.plant, z[:, :n], steps, slopes.A, slopes.lumped, spread, self.scales.z)
        self._fill(steps, slopes, spread[:-1])

    def redesign_under_gains(self) -> float:
        """Under the spread that the gains in hand gave. Returns what the change of the error is worth to them."""
        workspace, n = self.workspace, self.n
        M, Phi = workspace.gains.M[:, :n, :n], workspace.E.errors.Phi[:, :n, :n]
        Theta, foreseen = M[:-1] - Phi.mT @ M[1:] @ Phi, workspace.moments.P[:-1, :n, :n]
        self.redesign(workspace.covariances())
        return 0.5 * abs(float(np.vdot(Theta, self._kalman.P[:-1] - foreseen)))

    def unforeseen_cost(self, before: Trajectory) -> float:
        """By how much the error on the trajectory in hand is dearer than the channels at `before` make it."""
        workspace, n, nz, errors = self.workspace, self.n, self.nz, self.workspace.E.errors
        z, y = workspace.E.z[workspace.grid.first, :nz], errors.y[:, :, :n]
        shift = (z - before.z[workspace.grid.first, :nz])[:-1]
        moved = y + (errors.Z[:, :, :n, :nz] @ shift[:, None, :, None])[..., 0]
        real = self._next_error(self._steps_at(z)) - self._next_error(self._steps)
        cost = 0.5 * float(np.vdot(workspace.gains.M[1:, :n, :n], real - moved.mT @ moved + y.mT @ y))
        return cost if np.isfinite(cost) else np.inf

    def _next_error(self, steps: Steps) -> Array:
        """After each step of another trajectory, from the same errors and under the same gains."""
        L, P = self._kalman.L[1:], self._kalman.P[:-1]
        kept, loading = np.eye(self.n) - L @ steps.C, L * steps.std[:, None]
        return kept @ (steps.A @ P @ steps.A.mT + steps.W) @ kept.mT + loading @ loading.mT

    def _steps_at(self, z: Array) -> Steps:
        """With each step taken from its own node."""
        probe, n = self._probe, self.n
        assert probe is not None
        probe.rollouts.start[:] = z[0, :n]
        probe.expand(probe.connect(Reference(x=z[:, :n], u=z[:-1, n:]), self.workspace.E.smoothing), curved=False)
        return steps_of(self.plant, probe.E)

    def _slopes(self, z: Array, steps: Steps) -> _Derivatives:
        count, starts = self.nz if self._probe else 0, self.workspace.grid.first[:-1]
        own = steps.A, steps.W, steps.lumped, steps.C, steps.std
        slopes = [np.zeros((len(starts), count, *each.shape[1:])) for each in own]
        for a in range(count):
            nudge, moved = max(NUDGE * self.scales.z[a], MIN_NUDGE * np.abs(z[:, a]).max()), z.copy()
            moved[:, a] += nudge
            near = self._steps_at(moved)
            noise = np.add.reduceat((near.G - steps.G).mT @ steps.G, starts)
            changes = near.A - steps.A, noise, near.lumped - steps.lumped, near.C - steps.C, near.std - steps.std
            for slope, change in zip(slopes, changes, strict=True):
                slope[:, a] = change / nudge
        return _Derivatives(*(np.nan_to_num(slope, posinf=0.0, neginf=0.0) for slope in slopes))

    def _fill(self, steps: Steps, slopes: _Derivatives, Sigma: Array) -> None:
        errors, n, nz, (L, P) = self.workspace.E.errors, self.n, self.nz, (self._kalman.L[1:], self._kalman.P)
        kept = np.eye(n) - L @ steps.C
        errors.first[:n, :n], errors.Phi[:, :n, :n] = P[0], (Phi := kept @ steps.A)
        errors.constant[:, :n, :n] = P[1:] - Phi @ P[:-1] @ Phi.mT
        if not errors.y.size:
            return
        varying = _varying_sensors(self.plant)
        # Each channel is a column here, of (N, n, channels), with its slopes in (N, z, n, channels).
        values = [kept @ steps.lumped.mT, (L * steps.std[:, None])[:, :, varying]]
        changes = [kept[:, None] @ slopes.lumped.mT, (L[:, None] * slopes.std[:, :, None])[..., varying]]
        if errors.y.shape[1] > errors.noises:  # the prior's root carries all that the noises leave of its slope
            prior = np.nan_to_num(self._kalman.prior[1:], posinf=0.0, neginf=0.0)
            half = slopes.A @ (P[:-1] @ steps.A.mT)[:, None] + slopes.GG - slopes.lumped.mT @ steps.lumped[:, None]
            root, root_z = square_root(prior), half @ inverse_root(prior).mT[:, None]
            values.append(kept @ root)
            changes.append(kept[:, None] @ root_z - L[:, None] @ slopes.C @ root[:, None])
        y, Z = np.concatenate(values, axis=2).mT, np.concatenate(changes, axis=3).transpose(0, 3, 2, 1)
        errors.y[:, :, :n], errors.Z[:, :, :n, :nz] = y, Z
        errors.constant[:, :n, :n] -= y.mT @ y + (Z @ Sigma[:, None] @ Z.mT).sum(axis=1)


def filter_along(plant: Plant, grid: Grid, law: Reference) -> Filter | None:
    """For a law that was not planned with one; None if there are no sensors."""
    if not plant.problem.sensors:
        return None
    workspace = workspace_with_errors(plant, grid)
    estimator = Estimator(workspace, workspace.scales_along(workspace.follow(law)))
    estimator.redesign(None)
    return estimator.filter
