"""A few thousand paths on common random numbers, simulated under one policy after another."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from covctl_cli.model.grid import Grid, lanes_of
from covctl_cli.native.record import blank
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.inequalities import Kind
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.montecarlo.controller import BLOCK, Controller, Onboard, allocate_state, controller_of
from covctl_cli.solver.montecarlo.linear_loop import start_roots
from covctl_cli.solver.montecarlo.paths import path_work
from covctl_cli.solver.montecarlo.sampler import in_order, stream_of
from covctl_cli.solver.montecarlo.simulation import ESCAPED
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.refinement.adjoint import Paths, Worker, run_backward, run_forward
from covctl_cli.solver.refinement.noise import whitened_noise
from covctl_cli.solver.refinement.reverse import allocate_reverse
from covctl_cli.solver.solution import Policy

WORKERS = 4  # shares of the blocks; fixed, so that the sums do not depend on the threads
ADJOINT_WORK = 2.5  # forward passes
# A few paths have an inflated variance and little weight. They stand for the tails, which a policy would else neglect.
INFLATED_SHARE, INFLATION = 1 / 8, 1.6
# A path has run away if its cost or its squared miss is this many times that at a typical quantile.
FAR_OUT, TYPICAL = 1e4, 0.9  # less drops tails that a descent should mend


@dataclass(frozen=True, eq=False)
class Rollout:
    """Weighted moments of the paths under one policy."""

    cost: float
    ends: Array  # (blocks, r, BLOCK) whitened; about their own mean where that is free
    mean: Array
    covariance: Array
    constraint_means: Array  # (N + 1, sampled constraints)
    constraint_variances: Array
    constraint_third_moments: Array  # central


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
    ) -> None:
        """`tail_weight` is the variance-inflated paths' share of the whole."""
        self.plant, self.grid, self.ledger = plant, grid, ledger
        model, problem, points = plant.model, plant.problem, grid.steps + 1
        root, estimate_root = start_roots(problem)
        start, self._noise, readings, weight = _draw(plant, grid, root.shape[1], blocks, tail_weight)
        blocks, constraints, mean = len(weight), len(plant.inequalities.sampled), problem.initial_mean
        estimates = blank(blocks if policy.filter else 0, grid.steps, model.n, BLOCK)
        outputs = blank(blocks, len(plant.targets), BLOCK)
        self.paths = Paths(
            model=model,
            grid=grid,
            outputs=plant.targets.outputs,
            controller=controller_of(plant, policy, Onboard(model=model, grid=grid, first_estimate=mean)),
            smoothing=smoothing,
            start=mean[:, None] + root @ start,
            reading_noise=readings,
            weight=weight,
            centre=blank(points, constraints),
            z=blank(blocks, points, model.n + model.m, BLOCK),
            cost=blank(blocks, BLOCK),
            prior=estimates,
            estimate=estimates,
            y=outputs,
            cost_gradient=np.ones(weight.shape),
            y_gradient=outputs,
            z_gradient=blank(points, model.n + model.m),
            constraint_gradient=blank(points, constraints, 3),
        )
        if policy.filter:
            self.paths.prior[:, 0] = mean[:, None] + estimate_root @ start
        self.workspace = Workspace(plant, grid)  # for the loop linearised along their mean
        self._workers = [self._worker() for _ in range(WORKERS)]
        self.work = blocks * BLOCK * path_work(plant, grid)

    @property
    def controller(self) -> Controller:
        """Its arrays are changed in place."""
        return self.paths.controller

    def _worker(self) -> Worker:
        model, state = self.plant.model, allocate_state(self.controller)
        return Worker(
            real=allocate_reverse(model, self.grid, lanes_of(model, BLOCK), self._noise),
            believed=allocate_reverse(model, self.grid, state.belief, None),
            state=state,
            constraint_sums=blank(*self.paths.constraint_gradient.shape),
            gradient=blank(self.grid.steps, model.m, model.n + 1),
        )

    def _run(self, backward: bool) -> None:
        blocks = len(self.paths.cost)

        def run_share(share: int) -> None:
            worker, first, stop = self._workers[share], share * blocks // WORKERS, (share + 1) * blocks // WORKERS
            (worker.gradient if backward else worker.constraint_sums)[:] = 0.0
            (run_backward if backward else run_forward)(self.paths, worker, first, stop)

        with self.ledger.timing("sample"):
            list(in_order(run_share, range(WORKERS), self.ledger.threads))
        self.ledger.budget.charge(self.work * (ADJOINT_WORK if backward else 1))

    def simulate(self) -> Rollout:
        """Under the controller as it stands. If a path is lost, some figure is not finite."""
        self._run(backward=False)
        paths, targets = self.paths, self.plant.targets
        ends = targets.whitening @ paths.y - targets.offset[:, None]
        mean = np.einsum("brl,bl->r", ends, paths.weight)
        spread, mean = ends - mean[:, None], mean * targets.held
        offsets, squares, cubes = np.sum([worker.constraint_sums for worker in self._workers], axis=0).transpose(
            2, 0, 1
        )
        return Rollout(
            cost=float(np.vdot(paths.weight, paths.cost)),
            ends=spread + mean[:, None],
            mean=mean,
            covariance=((spread * paths.weight[:, None]) @ spread.mT).sum(axis=0),
            constraint_means=paths.centre + offsets,
            constraint_variances=np.maximum(squares - offsets**2, 0.0),
            constraint_third_moments=cubes - 3 * offsets * squares + 2 * offsets**3,
        )

    def first_rollout(self) -> Rollout:
        """Drops any pair of paths that the policy loses already. Their gradients would drown all the others'."""
        rollout, paths = self.simulate(), self.paths
        lost = ~((np.abs(paths.z[:, -1]).max(axis=1) < ESCAPED) & (np.abs(paths.cost) < ESCAPED))
        lost |= ~np.isfinite(paths.y).all(axis=1)
        if not lost.all():
            lost |= _far_out(self._squared_misses(lost), lost) | _far_out(paths.cost, lost)
        if lost.any():
            self._drop(lost)
            rollout = self.simulate()
        return rollout

    def _drop(self, lost: NDArray[np.bool_]) -> None:
        """With their antithetic partners."""
        paths, pairs = self.paths, lost[:, : BLOCK // 2] | lost[:, BLOCK // 2 :]
        both = np.tile(pairs, 2)
        for noise in (self._noise, paths.reading_noise):
            noise.transpose(0, 3, 1, 2)[pairs] = 0.0
        paths.weight[both] = 0.0
        for start in (paths.start, *([paths.prior[:, 0]] if len(paths.prior) else [])):
            start.mT[both] = self.plant.problem.initial_mean
        paths.weight[:] /= paths.weight.sum()

    def gradient(self) -> Array:
        """(N, m, n + 1) in K[k] and then in u_ref[k], on the last rollout, for the gradients in `paths`."""
        self._run(backward=True)
        return np.sum([worker.gradient for worker in self._workers], axis=0)

    def mean_z(self) -> Array:
        """(N + 1, n + m) on the last rollout."""
        return (self.paths.z @ self.paths.weight[:, None, :, None]).sum(axis=0)[:, :, 0]

    def _squared_misses(self, lost: NDArray[np.bool_]) -> Array:
        targets = self.plant.targets
        ends = targets.whitening @ self.paths.y
        centre = np.where(targets.held, targets.offset, np.median(ends.mT[~lost], axis=0))
        return ((ends - centre[:, None]) ** 2).sum(axis=1)

    def _acted_on(self) -> Array:
        """(blocks, N, n, BLOCK) by the gains: the estimates, or the states if they are known."""
        return self.paths.estimate if len(self.paths.estimate) else self.paths.z[:, :-1, : self.plant.model.n]

    def feedback_moments(self) -> tuple[Array, Array]:
        """The means (N, n) and covariances of what the gains act on."""
        mean = (self._acted_on() @ self.paths.weight[:, None, :, None]).sum(axis=0)
        covariances = np.zeros((*mean.shape[:2], mean.shape[1]))
        for x, weight in zip(self._acted_on(), self.paths.weight, strict=True):
            spread = x - mean
            covariances += (spread * weight) @ spread.mT
        return mean[:, :, 0], covariances

    def saturation_jacobians(self) -> Array:
        """(N, m, m) the mean Jacobian of the saturated controls in the unsaturated ones."""
        controller, weight, m = self.controller, self.paths.weight, self.plant.model.m
        jacobians = np.tile(np.eye(m), (self.grid.steps, 1, 1))
        if not self.plant.inequalities.of(Kind.LIMIT).size:
            return jacobians
        lower, upper = controller.lower[:, None], controller.upper[:, None]
        asked = controller.u_ref[:, :, None] + controller.K @ (self._acted_on() - controller.x_ref[:-1, :, None])
        free = (asked > lower) & (asked < upper)
        jacobians *= np.einsum("bkil,bl->ki", free, weight)[:, None]
        for limit in self.plant.problem.norm_limits:
            members, clipped = np.array(limit.controls), asked.clip(lower, upper)[:, :, limit.controls]
            norms = np.maximum(np.linalg.norm(clipped, axis=2, keepdims=True), limit.most)
            along, passing = clipped / norms * (norms > limit.most), free[:, :, members] * limit.most / norms
            passing *= weight[:, None, None]
            kept = np.eye(len(members)) * passing.sum(axis=(0, 3))[:, None] - (along @ (along * passing).mT).sum(axis=0)
            jacobians[:, members[:, None], members] = kept
        return jacobians


def _far_out(figures: Array, lost: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return np.abs(figures) > FAR_OUT * np.quantile(np.abs(figures[~lost]), TYPICAL)


def _draw(plant: Plant, grid: Grid, normals: int, blocks: int, tail_weight: float) -> list[Array]:
    """Standard normals for the start, the increments and the readings, in the kernels' layout; and the weights."""
    half, shapes = BLOCK // 2, ((int(grid.first[-1]), plant.model.p), (grid.steps, len(plant.problem.sensors)))
    random = np.random.default_rng(stream_of(plant.problem.settings.seed, "refinement") % 2**63)
    sets = [(blocks, ((1 - tail_weight * INFLATION**2) / (1 - tail_weight)) ** 0.5, 1 - tail_weight)]
    sets += [(max(int(INFLATED_SHARE * blocks), 1), INFLATION, tail_weight)] * bool(tail_weight)
    total = sum(count for count, _, _ in sets)
    start, weight = np.empty((total, normals, half)), np.empty((total, BLOCK))
    series, first = [np.empty((total, *shape, half)) for shape in shapes], 0
    for count, scale, share in sets:
        noise, part = whitened_noise(random, count * half, normals, *shapes), slice(first, first + count)
        start[part] = scale * noise.start.reshape(count, half, normals).mT
        for laid_out, drawn, shape in zip(series, noise.series, shapes, strict=True):
            np.multiply(drawn.reshape(count, half, *shape).transpose(0, 2, 3, 1), scale, out=laid_out[part])
        weight[part], first = share / (count * BLOCK), first + count
    return [np.concatenate((start, -start), axis=2), *series, weight]
