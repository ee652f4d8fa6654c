"""Monte Carlo simulation of the real plant under one policy, on every core and in constant memory."""

import contextlib
import hashlib
import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from covctl_cli.model.grid import Grid, lanes_of
from covctl_cli.native.record import blank
from covctl_cli.problem.definition import Array
from covctl_cli.solver.domain import Fault, first_fault
from covctl_cli.solver.montecarlo.bridge import MAX_PIECES, Halt, allocate_bridges
from covctl_cli.solver.montecarlo.controller import BLOCK, Onboard, allocate_state, controller_of
from covctl_cli.solver.montecarlo.importance import Proposal, allocate_importance_block, no_proposal
from covctl_cli.solver.montecarlo.linear_loop import LinearLoop
from covctl_cli.solver.montecarlo.normals import GENERATOR_WORDS
from covctl_cli.solver.montecarlo.paths import BATCHES, CHUNK, path_work
from covctl_cli.solver.montecarlo.simulation import ESCAPED, EXCESS_SUMS, ClosedLoop, Outcome, Scratch, simulate
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Policy

Result = TypeVar("Result")
Watcher = Callable[[int, int], None]  # is told the paths done, and the paths wanted

CHUNKS_OVER_TIME = 8  # that also give the moments at every step. More draws smoother figures, a little slower.
KEPT_COSTS = 2**18  # of the first paths, for the quantiles
MIN_FACE_UNIT = 1e-6  # of a face's largest deviation or value: the floor on the unit that it is measured in
USELESS_VARIATE = 1e30  # a whitened variance; the linearised loop has blown up
WATCHED_WORK = 5e7  # between two reports to a watcher, so that a short simulation makes none


def stream_of(seed: int, purpose: str) -> int:
    """The key of a stream of random numbers; each purpose has its own."""
    return int.from_bytes(hashlib.sha256(f"{seed} {purpose}".encode()).digest()[:8], "little", signed=True)


def in_order(
    run: Callable[[int], Result], firsts: range, threads: int, halt: Halt | None = None
) -> Generator[Result, None, None]:
    """Runs chunks on threads, and yields their results in order.

    A signal cannot reach a thread that is in a kernel. So work that `halt` can stop never runs on the caller's thread.
    """
    if halt is None and (threads == 1 or len(firsts) == 1):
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
        if halt is not None:
            halt.requested = 1.0
        pool.shutdown(cancel_futures=True)


def _bounded(outcome: Outcome) -> NDArray[np.bool_]:
    ends = np.maximum(np.abs(outcome.x).max(axis=1), np.abs(outcome.y).max(axis=1, initial=0.0))
    return (ends < ESCAPED) & (np.abs(outcome.cost) < ESCAPED)


@dataclass(eq=False)
class Accumulator:
    """Sums over the paths of one stream so far."""

    stream: int
    over_time: bool
    products: Array  # (BATCHES, 2r + 2, 2r + 2) of (1, cost, whitened outputs, variate), without the diverged paths
    excess: Array
    clipped: Array
    sums: Array
    squares: Array
    error_sums: Array
    error_squares: Array
    costs: list[Array] = field(default_factory=list)  # of each chunk's paths that did not diverge
    paths: int = 0
    paths_over_time: int = 0  # those in `sums` and `squares`
    diverged: int = 0
    farthest: float = 0.0  # the largest distance of any whitened output from its target, along any axis
    diverged_block: int | None = None  # the first with a diverged path
    ends: Array | None = None  # (paths, n) of the first chunk
    end_outputs: Array | None = None  # (paths, r)
    end_costs: Array | None = None


@dataclass(frozen=True, eq=False)
class _Summary:
    """The sums of one chunk."""

    outcome: Outcome
    products: Array  # of each block
    diverged: Array  # each block's diverged paths
    farthest: float
    costs: Array


def _face_weights(linear: LinearLoop, centre: Array) -> Array:
    """Any positive weights count the same violations. These measure each face in its standard deviations."""
    std = np.nan_to_num(linear.constraint_deviations()[:, : centre.shape[1]], posinf=0.0)
    floor = MIN_FACE_UNIT * np.maximum(std, np.abs(centre)).max(axis=0)
    return linear.plant.inequalities.applies[:, : centre.shape[1]] / np.maximum(std, np.where(floor > 0, floor, 1.0))


class Sampler:
    def __init__(
        self,
        plant: Plant,
        grid: Grid,
        policy: Policy,
        threads: int,
        *,
        draws: int = 1,
        noise_scale: float = 1.0,
        max_pieces: int = MAX_PIECES,
        watcher: Watcher | None = None,
        onboard: Onboard | None = None,
    ) -> None:
        """Without `onboard`, a filter knows the plant's own model."""
        self.plant, self.problem, self.model, self.targets = plant, plant.problem, plant.model, plant.targets
        self.grid, self.policy, self.threads = grid, policy, threads
        self._max_pieces, self._watcher, self._no_proposal = max_pieces, watcher, no_proposal()
        linear = LinearLoop(plant, grid, policy)
        targets, inequalities, mean = plant.targets, plant.inequalities, plant.start
        loadings = linear.loadings(linear.workspace.target_jacobian(), targets.outputs.step)
        self.variate_covariance = loadings.covariance()
        if not self.variate_covariance.trace() < USELESS_VARIATE:
            loadings.start[:] = loadings.noise[:] = loadings.readings[:] = self.variate_covariance[:] = 0.0
        # Where the mean is free, sums are taken about the reference's.
        self.offset = np.where(targets.held, targets.offset, np.nan_to_num(targets.whitening @ linear.trajectory.y))
        self.centre = np.zeros((grid.steps + 1, len(inequalities.counted)))
        sampled = np.nan_to_num(linear.trajectory.c[:, : len(inequalities.sampled)], posinf=0.0, neginf=0.0)
        self.centre[:, : len(inequalities.sampled)] = sampled
        onboard = onboard or Onboard(model=self.model, grid=grid, first_estimate=mean)
        joints = [(joint.faces.start, joint.faces.stop, joint.over_path) for joint in inequalities.joints]
        self.loop = ClosedLoop(
            model=self.model,
            grid=grid,
            outputs=targets.outputs,
            draws=draws,
            noise_scale=noise_scale,
            mean=mean,
            root=linear.initial_root,
            estimate_mean=onboard.first_estimate,
            estimate_root=linear.estimate_root,
            controller=controller_of(plant, policy, onboard),
            centre=self.centre,
            joints=np.array(joints, dtype=np.int64).reshape(-1, 3),
            face_weights=_face_weights(linear, sampled) if joints else blank(*sampled.shape),
            start_loading=np.ascontiguousarray(loadings.start),
            loading=np.ascontiguousarray(loadings.noise * grid.h[:-1, None, None] ** 0.5),
            reading_loading=np.ascontiguousarray(loadings.readings),
        )

    def _run(
        self,
        stream: int,
        blocks: range,
        halt: Halt,
        *,
        over_time: bool = False,
        trace: bool = False,
        proposal: Proposal | None = None,
    ) -> Outcome:
        model, points, proposal = self.model, self.problem.steps + 1, proposal or self._no_proposal
        filtered = self.policy.filter is not None
        work = Scratch(
            lanes=lanes_of(model, BLOCK),
            fine=allocate_bridges(model, BLOCK, self._max_pieces, halt),
            generators=blank(GENERATOR_WORDS, BLOCK // 4),
            state=allocate_state(self.loop.controller),
            normals=blank(self.loop.root.shape[1], BLOCK),
            deviation=blank(model.n, BLOCK),
            inequalities=blank(self.centre.shape[1], BLOCK),
            proposal=proposal,
            importance=allocate_importance_block(proposal),
        )
        outcome = Outcome(
            x=blank(len(blocks), model.n, BLOCK),
            y=blank(len(blocks), len(self.targets), BLOCK),
            variate=blank(len(blocks), len(self.targets), BLOCK),
            cost=blank(len(blocks), BLOCK),
            excess=blank(*self.centre.shape, EXCESS_SUMS),
            clipped=blank(points - 1, model.m),
            sums=blank(points * over_time, model.n),
            products=blank(points * over_time, model.n, model.n),
            error_sums=blank(points * over_time * filtered, model.n),
            error_products=blank(points * over_time * filtered, model.n, model.n),
            trace=blank(points * trace, model.n + model.m + model.n * filtered, BLOCK),
            tails=blank(*proposal.thresholds.shape, 2),
        )
        simulate(self.loop, work, outcome, stream, blocks.start)
        return outcome

    def _chunks(self, run: Callable[[range, Halt], Result], done: int, paths: int) -> Iterator[tuple[range, Result]]:
        """Whole blocks from `done` paths up to `paths`. They come in order, whatever the threads do."""
        last, halt = -(-paths // BLOCK), Halt()
        firsts = range(done // BLOCK, last, BATCHES)
        between_reports = math.ceil(WATCHED_WORK / (CHUNK * path_work(self.plant, self.grid)))

        def run_chunk(first: int) -> tuple[range, Result]:
            blocks = range(first, min(first + BATCHES, last))
            return blocks, run(blocks, halt)

        with contextlib.closing(in_order(run_chunk, firsts, self.threads, halt)) as results:
            for count, (blocks, result) in enumerate(results, start=1):
                yield blocks, result
                if self._watcher and not count % between_reports:
                    self._watcher(blocks.stop * BLOCK, last * BLOCK)

    def _traced(self, stream: int, block: int) -> Outcome:
        def run(blocks: range, halt: Halt) -> Outcome:
            return self._run(stream, blocks, halt, trace=True)

        ((_, outcome),) = self._chunks(run, block * BLOCK, (block + 1) * BLOCK)
        return outcome

    def trace(self, stream: int, block: int = 0) -> Array:
        """The states, controls and any estimates of one block's paths, as (paths, N + 1, those)."""
        return self._traced(stream, block).trace.transpose(2, 0, 1)

    def fault(self, accumulator: Accumulator) -> Fault | None:
        """What went wrong on the first path that diverged."""
        if accumulator.diverged_block is None:
            return None
        outcome = self._traced(accumulator.stream, accumulator.diverged_block)
        return first_fault(self.problem, outcome.trace[:, : self.model.n + self.model.m, _bounded(outcome)[0].argmin()])

    def accumulate(self, stream: int, paths: int, over_time: bool = False) -> Accumulator:
        size, points, n = 2 * len(self.targets) + 2, (self.problem.steps + 1) * over_time, self.model.n
        empty = Accumulator(
            stream=stream,
            over_time=over_time,
            products=np.zeros((BATCHES, size, size)),
            excess=np.zeros((*self.centre.shape, EXCESS_SUMS)),
            clipped=np.zeros(self.policy.u_ref.shape),
            sums=np.zeros((points, n)),
            squares=np.zeros((points, n, n)),
            error_sums=np.zeros((points if self.policy.filter else 0, n)),
            error_squares=np.zeros((points if self.policy.filter else 0, n, n)),
        )
        return self.extend(empty, paths)

    def extend(self, accumulator: Accumulator, paths: int) -> Accumulator:
        """Adds whole blocks until the accumulator has `paths`."""

        def run(blocks: range, halt: Halt) -> _Summary:
            over_time = accumulator.over_time and blocks.start < CHUNKS_OVER_TIME * BATCHES
            return self._summary(self._run(accumulator.stream, blocks, halt, over_time=over_time))

        for blocks, summary in self._chunks(run, accumulator.paths, paths):
            outcome = summary.outcome
            accumulator.products[np.array(blocks) % BATCHES] += summary.products
            accumulator.excess += outcome.excess
            accumulator.clipped += outcome.clipped
            if len(outcome.sums):
                accumulator.sums += outcome.sums
                accumulator.squares += outcome.products
                accumulator.error_sums += outcome.error_sums
                accumulator.error_squares += outcome.error_products
                accumulator.paths_over_time += len(blocks) * BLOCK
            if not blocks.start:
                accumulator.ends, accumulator.end_outputs = np.concatenate(outcome.x.mT), np.concatenate(outcome.y.mT)
                accumulator.end_costs = outcome.cost.flatten()
            if accumulator.paths < KEPT_COSTS:
                accumulator.costs.append(summary.costs)
            if summary.diverged.any() and accumulator.diverged_block is None:
                accumulator.diverged_block = blocks.start + int(summary.diverged.nonzero()[0][0])
            accumulator.farthest = max(accumulator.farthest, summary.farthest)
            accumulator.diverged += int(summary.diverged.sum())
            accumulator.paths += len(blocks) * BLOCK
        return accumulator

    def importance_sampled(self, proposal: Proposal, stream: int, done: int, paths: int) -> Iterator[tuple[int, Array]]:
        """Each chunk's number of paths and weighted counts, from `done` paths up to `paths`."""

        def run(blocks: range, halt: Halt) -> Array:
            return self._run(stream, blocks, halt, proposal=proposal).tails

        return ((len(blocks) * BLOCK, sums) for blocks, sums in self._chunks(run, done, paths))

    def _summary(self, outcome: Outcome) -> _Summary:
        with np.errstate(all="ignore"):
            bounded = _bounded(outcome)
            end = self.targets.whitening @ outcome.y - self.offset[:, None]
            outcome.variate[:, :, BLOCK // 2 :] = -outcome.variate[:, :, : BLOCK // 2]
            terms: Array = np.concatenate((bounded[:, None], outcome.cost[:, None], end, outcome.variate), axis=1)
            if not bounded.all():
                terms = np.where(bounded[:, None], terms, 0.0)
            farthest = float(np.abs(end[:, self.targets.block_of >= 0]).max(initial=0.0))
            return _Summary(
                outcome=outcome,
                products=terms @ terms.mT,
                diverged=(~bounded).sum(axis=1),
                farthest=farthest,
                costs=outcome.cost[bounded],
            )
