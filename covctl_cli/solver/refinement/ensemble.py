"""A few thousand paths on fixed noise, flown under one policy after another."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from covctl_cli.model.grid import Grid, lanes_of
from covctl_cli.native.record import blank
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.matrices import square_root
from covctl_cli.solver.montecarlo.controller import BLOCK, Controller, controller_of
from covctl_cli.solver.montecarlo.paths import path_work
from covctl_cli.solver.montecarlo.sampler import in_order, stream_of
from covctl_cli.solver.montecarlo.simulation import ESCAPED
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.refinement.adjoint import Paths, Worker, run_backward, run_forward
from covctl_cli.solver.refinement.noise import whitened_noise
from covctl_cli.solver.solution import Policy

WORKERS = 4  # shares of the blocks; fixed, so that the sums do not depend on the threads
ADJOINT_WORK = 2.5  # forward passes
# A few paths have louder noise and little weight. They stand for the tails, which a policy would else neglect.
LOUD_SHARE, LOUD_SCALE = 1 / 8, 1.6
# A path has run away if its cost or its squared miss is this many times that at a typical quantile.
FAR_OUT, TYPICAL = 1e4, 0.9  # less drops tails that a descent should mend


@dataclass(frozen=True, eq=False)
class Flight:
    """Weighted moments of the paths under one policy."""

    cost: float
    ends: Array  # (blocks, r, BLOCK) whitened
    mean: Array
    covariance: Array
    row_means: Array  # (N + 1, sampled rows)
    row_variances: Array
    row_third_moments: Array  # central


class Ensemble:
    def __init__(
        self,
        plant: Plant,
        grid: Grid,
        policy: Policy,
        blocks: int,
        smoothing: Array,
        ledger: Ledger,
        tail_weight: float = 0.0,
        purpose: str = "refinement",
    ) -> None:
        """`tail_weight` is the loud paths' share of the whole. Another `purpose` gets other noise."""
        self.plant, self.grid, self.ledger = plant, grid, ledger
        model, problem, points = plant.model, plant.problem, grid.steps + 1
        start, noise, weight = _draw(plant, grid, blocks, tail_weight, purpose)
        blocks, rows = len(weight), len(plant.rows.sampled)
        self.paths = Paths(
            model=model,
            grid=grid,
            controller=controller_of(policy),
            smoothing=smoothing,
            start=problem.initial_mean[:, None] + square_root(problem.initial_covariance) @ start,
            noise=noise,
            weight=weight,
            centre=blank(points, rows),
            z=blank(blocks, points, model.n + model.m, BLOCK),
            cost=blank(blocks, BLOCK),
            end_slope=blank(blocks, model.n, BLOCK),
            z_slope=blank(points, model.n + model.m),
            row_slope=blank(points, rows, 3),
        )
        self._workers = [self._worker() for _ in range(WORKERS)]
        self.work = blocks * BLOCK * path_work(plant, grid)

    @property
    def controller(self) -> Controller:
        """Its arrays are changed in place."""
        return self.paths.controller

    def _worker(self) -> Worker:
        model, nz, outputs = self.plant.model, self.plant.model.n + self.plant.model.m, self.plant.model.most_outputs
        return Worker(
            lanes=lanes_of(model, BLOCK),
            deviation=blank(model.n, BLOCK),
            starts=blank(int(self.grid.substeps.max()), model.inputs, BLOCK),
            first=blank(len(self.grid.nodes) + 1, outputs, BLOCK),
            costate=blank(nz, BLOCK),
            later=blank(model.n, BLOCK),
            in_point=blank(nz, BLOCK),
            in_output=blank(outputs, BLOCK),
            in_forcing=blank(model.n, BLOCK),
            row_sums=blank(*self.paths.row_slope.shape),
            gradient=blank(self.grid.steps, model.m, model.n + 1),
        )

    def _run(self, backward: bool) -> None:
        blocks = len(self.paths.cost)

        def run_share(share: int) -> None:
            worker, first, stop = self._workers[share], share * blocks // WORKERS, (share + 1) * blocks // WORKERS
            (worker.gradient if backward else worker.row_sums)[:] = 0.0
            (run_backward if backward else run_forward)(self.paths, worker, first, stop)

        with self.ledger.timing("sample"):
            list(in_order(run_share, range(WORKERS), self.ledger.threads))
        self.ledger.budget.charge(self.work * (ADJOINT_WORK if backward else 1))

    def fly(self) -> Flight:
        """Under the controller as it stands. If a path is lost, some figure is not finite."""
        self._run(backward=False)
        paths, target = self.paths, self.plant.target
        ends = target.W @ paths.z[:, -1, : target.W.shape[1]] - target.offset[:, None]
        mean = np.einsum("brl,bl->r", ends, paths.weight)
        spread = ends - mean[:, None]
        offsets, squares, cubes = np.sum([worker.row_sums for worker in self._workers], axis=0).transpose(2, 0, 1)
        return Flight(
            cost=float(np.vdot(paths.weight, paths.cost)),
            ends=ends,
            mean=mean,
            covariance=((spread * paths.weight[:, None]) @ spread.mT).sum(axis=0),
            row_means=paths.centre + offsets,
            row_variances=np.maximum(squares - offsets**2, 0.0),
            row_third_moments=cubes - 3 * offsets * squares + 2 * offsets**3,
        )

    def first_flight(self) -> Flight:
        """Drops any pair of paths that the policy loses already. Their gradients would drown all the others'."""
        flight, paths = self.fly(), self.paths
        lost = ~((np.abs(paths.z[:, -1]).max(axis=1) < ESCAPED) & (np.abs(paths.cost) < ESCAPED))
        if not lost.all():
            lost |= _far_out((flight.ends**2).sum(axis=1), lost) | _far_out(paths.cost, lost)
        if lost.any():
            pairs = lost[:, : BLOCK // 2] | lost[:, BLOCK // 2 :]
            both = np.tile(pairs, 2)
            paths.noise.transpose(0, 3, 1, 2)[pairs], paths.weight[both] = 0.0, 0.0
            paths.start.mT[both] = self.plant.problem.initial_mean
            paths.weight[:] /= paths.weight.sum()
            flight = self.fly()
        return flight

    def gradient(self) -> Array:
        """(N, m, n + 1) in K[k] and then in u_ref[k], on the last flight, for the slopes in `paths`."""
        self._run(backward=True)
        return np.sum([worker.gradient for worker in self._workers], axis=0)

    def mean_z(self) -> Array:
        """(N + 1, n + m) on the last flight."""
        return (self.paths.z @ self.paths.weight[:, None, :, None]).sum(axis=0)[:, :, 0]

    def state_covariances(self, mean_z: Array) -> Array:
        n = self.plant.model.n
        covariances = np.zeros((len(mean_z), n, n))
        for z, weight in zip(self.paths.z, self.paths.weight, strict=True):
            spread = z[:, :n] - mean_z[:, :n, None]
            covariances += (spread * weight) @ spread.mT
        return covariances

    def unclipped_shares(self) -> Array:
        """(N, m)"""
        controller, u = self.controller, self.paths.z[:, :-1, self.plant.model.n :]
        if not np.isfinite([controller.lower, controller.upper]).any():
            return np.ones(controller.u_ref.shape)
        free = (u > controller.lower[:, None]) & (u < controller.upper[:, None])
        return np.einsum("bkil,bl->ki", free, self.paths.weight)


def _far_out(figures: Array, lost: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return np.abs(figures) > FAR_OUT * np.quantile(np.abs(figures[~lost]), TYPICAL)


def _draw(plant: Plant, grid: Grid, blocks: int, tail_weight: float, purpose: str) -> tuple[Array, Array, Array]:
    """Standard normals for the start and for the increments, in the kernels' layout, and each path's weight."""
    model, half = plant.model, BLOCK // 2
    random = np.random.default_rng(stream_of(plant.problem.settings.seed, purpose) % 2**63)
    sets = [(blocks, ((1 - tail_weight * LOUD_SCALE**2) / (1 - tail_weight)) ** 0.5, 1 - tail_weight)]
    sets += [(max(int(LOUD_SHARE * blocks), 1), LOUD_SCALE, tail_weight)] * bool(tail_weight)
    total, J = sum(count for count, _, _ in sets), int(grid.first[-1])
    start, increments, weight = (
        np.empty((total, model.n, half)),
        np.empty((total, J, model.p, half)),
        np.empty((total, BLOCK)),
    )
    first = 0
    for count, scale, share in sets:
        noise, part = whitened_noise(random, count * half, model.n, J, model.p), slice(first, first + count)
        start[part] = scale * noise.start.reshape(count, half, model.n).mT
        np.multiply(
            noise.increments.reshape(count, half, J, model.p).transpose(0, 2, 3, 1), scale, out=increments[part]
        )
        weight[part], first = share / (count * BLOCK), first + count
    return np.concatenate((start, -start), axis=2), increments, weight
