"""Simulation of the real plant under one policy, on every core and in constant memory."""

import hashlib
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from covctl_cli.model.grid import Grid, lanes_of
from covctl_cli.native.record import blank
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.domain import Fault, first_fault
from covctl_cli.solver.matrices import square_root
from covctl_cli.solver.montecarlo.bridge import allocate_bridges
from covctl_cli.solver.montecarlo.controller import BLOCK, controller_of
from covctl_cli.solver.montecarlo.normals import GENERATOR_WORDS
from covctl_cli.solver.montecarlo.simulation import ESCAPED, ClosedLoop, Outcome, Scratch, simulate
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Policy

Result = TypeVar("Result")

BATCHES = 32  # their scatter gives the sampling error; a chunk holds one block of each
CHUNK = BATCHES * BLOCK
CHUNKS_OVER_TIME = 8  # that also give the moments at every step
USELESS_VARIATE = 1e30  # a whitened variance; the linearised loop has blown up


def count_threads(asked: int | None = None) -> int:
    for choice in (asked, os.environ.get("COVCTL_THREADS"), os.environ.get("NUMBA_NUM_THREADS")):
        if str(choice).isdecimal() and int(str(choice)) > 0:
            return int(str(choice))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def stream_of(seed: int, purpose: str) -> int:
    """The key of a stream of random numbers; each purpose has its own."""
    return int.from_bytes(hashlib.sha256(f"{seed} {purpose}".encode()).digest()[:8], "little", signed=True)


def in_order(run: Callable[[int], Result], firsts: range, threads: int) -> Iterator[Result]:
    if threads == 1 or len(firsts) == 1:
        yield from map(run, firsts)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        waiting: deque[Future[Result]] = deque()
        for first in firsts:
            waiting.append(pool.submit(run, first))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)
    finally:
        pool.shutdown(cancel_futures=True)


def _sound(outcome: Outcome) -> NDArray[np.bool_]:
    return (np.abs(outcome.x).max(axis=1) < ESCAPED) & (np.abs(outcome.cost) < ESCAPED)


@dataclass(eq=False)
class Accumulator:
    """Sums over the paths of one stream so far."""

    stream: int
    over_time: bool
    products: Array  # (BATCHES, 2r + 2, 2r + 2) of (1, cost, whitened end, variate), without the diverged paths
    excess: Array
    clipped: Array
    sums: Array
    squares: Array
    paths: int = 0
    diverged: int = 0
    farthest: float = 0.0  # of any whitened end from the target, along any axis
    diverged_block: int | None = None  # the first with a diverged path
    ends: Array | None = None  # (paths, n) of the first chunk


class Sampler:
    def __init__(
        self, plant: Plant, grid: Grid, policy: Policy, threads: int, draws: int = 1, noise_scale: float = 1.0
    ) -> None:
        self.plant, self.problem, self.model, self.target = plant, plant.problem, plant.model, plant.target
        self.grid, self.policy, self.threads = grid, policy, threads
        workspace, n, m, r = Workspace(plant, grid), plant.model.n, plant.model.m, len(plant.target)
        applied = policy.u_ref.clip(policy.lower, policy.upper)
        K = policy.K * (applied == policy.u_ref)[:, :, None]  # a saturated control does not answer small deviations
        trajectory = workspace.connect(Reference(x=policy.x_ref, u=applied))
        workspace.expand(trajectory)
        workspace.gains.K[:, :m, :n] = K
        response = workspace.response(plant.target.W)
        after, feedback_starts = response.Psi[1:, :n, :r].copy(), grid.first[1:-1]
        after[feedback_starts - 1] += K[1:].mT @ response.Psi[feedback_starts, n : n + m, :r]
        root = square_root(self.problem.initial_covariance)
        start, loading = response.closed[:n, :r].T @ root, (workspace.E.G[:, :, :n] @ after).mT
        self.variate_covariance = start @ start.T + np.einsum("jap,jbp->ab", loading, loading)
        if not self.variate_covariance.trace() < USELESS_VARIATE:
            start[:] = loading[:] = self.variate_covariance[:] = 0.0
        self.centre = np.nan_to_num(trajectory.c[:, : len(plant.rows.sampled)], posinf=0.0, neginf=0.0)
        self.loop = ClosedLoop(
            model=self.model,
            grid=grid,
            draws=draws,
            noise_scale=noise_scale,
            mean=np.array(self.problem.initial_mean, dtype=float),
            root=root,
            controller=controller_of(policy),
            centre=np.ascontiguousarray(self.centre),
            start_loading=np.ascontiguousarray(start),
            loading=np.ascontiguousarray(loading * grid.h[:-1, None, None] ** 0.5),
        )

    def _run(self, stream: int, first_block: int, blocks: int, over_time: bool = False, trace: bool = False) -> Outcome:
        model, points = self.model, self.problem.steps + 1
        work = Scratch(
            lanes=lanes_of(model, BLOCK),
            fine=allocate_bridges(model, BLOCK),
            generators=blank(GENERATOR_WORDS, BLOCK // 4),
            deviation=blank(model.n, BLOCK),
        )
        outcome = Outcome(
            x=blank(blocks, model.n, BLOCK),
            variate=blank(blocks, len(self.target), BLOCK),
            cost=blank(blocks, BLOCK),
            excess=blank(*self.centre.shape, 4),
            clipped=blank(points - 1, model.m),
            sums=blank(points * over_time, model.n),
            products=blank(points * over_time, model.n, model.n),
            trace=blank(points * trace, model.n + model.m, BLOCK),
        )
        simulate(self.loop, work, outcome, stream, first_block)
        return outcome

    def trace(self, stream: int) -> Array:
        """The states and controls of the first block's paths, as (paths, N + 1, n + m)."""
        return self._run(stream, 0, 1, trace=True).trace.transpose(2, 0, 1)

    def fault(self, accumulator: Accumulator) -> Fault | None:
        """What went wrong on the first path that diverged."""
        if accumulator.diverged_block is None:
            return None
        outcome = self._run(accumulator.stream, accumulator.diverged_block, 1, trace=True)
        return first_fault(self.problem, outcome.trace[:, :, _sound(outcome)[0].argmin()])

    def accumulate(self, stream: int, paths: int, over_time: bool = False) -> Accumulator:
        size, points, n = 2 * len(self.target) + 2, (self.problem.steps + 1) * over_time, self.model.n
        empty = Accumulator(
            stream=stream,
            over_time=over_time,
            products=np.zeros((BATCHES, size, size)),
            excess=np.zeros((*self.centre.shape, 4)),
            clipped=np.zeros(self.policy.u_ref.shape),
            sums=np.zeros((points, n)),
            squares=np.zeros((points, n, n)),
        )
        return self.extend(empty, paths)

    def extend(self, accumulator: Accumulator, paths: int) -> Accumulator:
        """Adds whole blocks until the accumulator has `paths`. They are summed in order, whatever the threads do."""
        last = -(-paths // BLOCK)

        def run(first: int) -> tuple[Outcome, Array, Array, float]:
            over_time = accumulator.over_time and first < CHUNKS_OVER_TIME * BATCHES
            outcome = self._run(accumulator.stream, first, min(BATCHES, last - first), over_time)
            return outcome, *self._products(outcome)

        firsts = range(accumulator.paths // BLOCK, last, BATCHES)
        results = in_order(run, firsts, self.threads)
        for first, (outcome, products, lost, farthest) in zip(firsts, results, strict=True):
            accumulator.products[(first + np.arange(len(products))) % BATCHES] += products
            accumulator.excess += outcome.excess
            accumulator.clipped += outcome.clipped
            if len(outcome.sums):
                accumulator.sums += outcome.sums
                accumulator.squares += outcome.products
            if not first:
                accumulator.ends = outcome.x.transpose(0, 2, 1).reshape(-1, self.model.n)
            if lost.any() and accumulator.diverged_block is None:
                accumulator.diverged_block = first + int(lost.nonzero()[0][0])
            accumulator.farthest = max(accumulator.farthest, farthest)
            accumulator.diverged += int(lost.sum())
            accumulator.paths += len(products) * BLOCK
        return accumulator

    def _products(self, outcome: Outcome) -> tuple[Array, Array, float]:
        """Each block's sums of products and its number of diverged paths, and the farthest end."""
        with np.errstate(all="ignore"):
            sound = _sound(outcome)
            end = self.target.W @ outcome.x - self.target.offset[:, None]
            rows: Array = np.concatenate((sound[:, None], outcome.cost[:, None], end, outcome.variate), axis=1)
            if not sound.all():
                rows = np.where(sound[:, None], rows, 0.0)
            return rows @ rows.transpose(0, 2, 1), (~sound).sum(axis=1), float(np.abs(end).max())
