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

from covctl_cli.model.scheme import lanes_of
from covctl_cli.native.record import blank
from covctl_cli.problem.definition import Array
from covctl_cli.solver.domain import Fault, first_fault
from covctl_cli.solver.kernels.normals import GENERATOR_WORDS
from covctl_cli.solver.kernels.refinement import Refinement
from covctl_cli.solver.kernels.simulation import BLOCK, ESCAPED, ClosedLoop, Outcome, Scratch, simulate
from covctl_cli.solver.sddp import Sddp
from covctl_cli.solver.solution import Policy

Result = TypeVar("Result")

BATCHES = 32  # their scatter gives the sampling error; a chunk holds one block of each
CHUNK = BATCHES * BLOCK
CHUNKS_OVER_TIME = 8  # that also give the moments at every step


def count_threads(asked: int | None = None) -> int:
    for choice in (asked, os.environ.get("COVCTL_THREADS"), os.environ.get("NUMBA_NUM_THREADS")):
        if str(choice).isdecimal() and int(str(choice)) > 0:
            return int(str(choice))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def stream_of(seed: int, purpose: str) -> int:
    """The key of a stream of random numbers; each purpose has its own."""
    return int.from_bytes(hashlib.sha256(f"{seed} {purpose}".encode()).digest()[:8], "little", signed=True)


def square_root(covariance: Array) -> Array:
    """A factor of a covariance that may be singular. It follows a change of units exactly, so the samples do too."""
    std = np.sqrt(covariance.diagonal())
    unit = np.where(std > 0, std, 1.0)
    levels, axes = np.linalg.eigh(covariance / unit / unit[:, None])
    return std[:, None] * (axes * np.sqrt(np.where(levels > 1e-14, levels, 0.0))) @ axes.T


def _in_order(run: Callable[[int], Result], firsts: range, threads: int) -> Iterator[Result]:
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
class Tally:
    """Sums over the paths of one stream so far."""

    stream: int
    over_time: bool
    products: Array  # (BATCHES, 2r + 2, 2r + 2) of (1, cost, whitened end, shadow), without the diverged paths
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
    def __init__(self, sddp: Sddp, policy: Policy, threads: int, draws: int = 1, loudness: float = 1.0) -> None:
        """Takes over `sddp`'s work arrays for a moment, to linearise the loop for the shadow."""
        self.problem, self.model, self.target = sddp.problem, sddp.model, sddp.target
        self.policy, self.threads = policy, threads
        n, r, h = sddp.n, len(sddp.target.W), sddp.E.scheme.h
        path = sddp.follow(policy.x_ref, policy.u_ref, policy.K)
        sddp.expand(path)
        sddp.gains.K[:, : sddp.m, :n] = policy.K
        response = sddp.response(sddp.target.W)
        after = response.Psi[1:, :n, :r].copy()
        grid = slice(sddp.substeps - 1, -1, sddp.substeps)  # where the next substep starts with feedback
        after[grid] += policy.K[1:].transpose(0, 2, 1) @ response.Psi[1:][grid, n : n + sddp.m, :r]
        root = square_root(self.problem.initial_covariance)
        start, loading = response.closed[:n, :r].T @ root, (sddp.E.G[:, :, :n] @ after).transpose(0, 2, 1)
        self.shadow_covariance = start @ start.T + np.einsum("jap,jbp->ab", loading, loading)
        if not self.shadow_covariance.trace() < 1e30:
            start[:] = loading[:] = self.shadow_covariance[:] = 0.0
        self.centre = np.nan_to_num(path.c[:, : len(self.problem.constraints)], posinf=0.0, neginf=0.0)
        law = policy.x_ref, policy.u_ref, policy.K, policy.lower, policy.upper
        given = self.problem.initial_mean, root, *law, self.centre, start, loading * h**0.5
        arrays = (np.ascontiguousarray(a, dtype=float) for a in given)
        self.loop = ClosedLoop(self.model, sddp.E.scheme, draws, loudness, *arrays)

    def _run(self, stream: int, first_block: int, blocks: int, over_time: bool = False, trace: bool = False) -> Outcome:
        model, points = self.model, self.problem.steps + 1
        fine = Refinement(
            lanes_of(model, BLOCK),
            blank(BLOCK),
            blank(BLOCK),
            blank(model.p, BLOCK),
            blank(2, BLOCK),
        )
        work = Scratch(lanes_of(model, BLOCK), fine, blank(GENERATOR_WORDS, BLOCK // 4), blank(model.n, BLOCK))
        outcome = Outcome(
            *(blank(blocks, model.n, BLOCK), blank(blocks, len(self.target.W), BLOCK), blank(blocks, BLOCK)),
            *(blank(*self.centre.shape, 4), blank(points - 1, model.m)),
            *(blank(points * over_time, model.n), blank(points * over_time, model.n, model.n)),
            blank(points * trace, model.n + model.m, BLOCK),
        )
        simulate(self.loop, work, outcome, stream, first_block)
        return outcome

    def trace(self, stream: int) -> Array:
        """The states and controls of the first block's paths, as (paths, N + 1, n + m)."""
        return self._run(stream, 0, 1, trace=True).trace.transpose(2, 0, 1)

    def fault(self, tally: Tally) -> Fault | None:
        """What went wrong on the first path that diverged."""
        if tally.diverged_block is None:
            return None
        outcome = self._run(tally.stream, tally.diverged_block, 1, trace=True)
        return first_fault(self.problem, outcome.trace[:, :, _sound(outcome)[0].argmin()])

    def tally(self, stream: int, paths: int, over_time: bool = False) -> Tally:
        size, points, n = 2 * len(self.target.W) + 2, (self.problem.steps + 1) * over_time, self.model.n
        counts = np.zeros((*self.centre.shape, 4)), np.zeros(self.policy.u_ref.shape)
        moments = np.zeros((points, n)), np.zeros((points, n, n))
        return self.extend(Tally(stream, over_time, np.zeros((BATCHES, size, size)), *counts, *moments), paths)

    def extend(self, tally: Tally, paths: int) -> Tally:
        """Adds whole blocks until the tally has `paths`. They are summed in order, whatever the threads do."""
        last = -(-paths // BLOCK)

        def run(first: int) -> tuple[Outcome, Array, Array, float]:
            over_time = tally.over_time and first < CHUNKS_OVER_TIME * BATCHES
            outcome = self._run(tally.stream, first, min(BATCHES, last - first), over_time)
            return outcome, *self._products(outcome)

        firsts = range(tally.paths // BLOCK, last, BATCHES)
        results = _in_order(run, firsts, self.threads)
        for first, (outcome, products, lost, farthest) in zip(firsts, results, strict=True):
            tally.products[(first + np.arange(len(products))) % BATCHES] += products
            tally.excess += outcome.excess
            tally.clipped += outcome.clipped
            if len(outcome.sums):
                tally.sums += outcome.sums
                tally.squares += outcome.products
            if not first:
                tally.ends = outcome.x.transpose(0, 2, 1).reshape(-1, self.model.n)
            if lost.any() and tally.diverged_block is None:
                tally.diverged_block = first + int(lost.nonzero()[0][0])
            tally.farthest = max(tally.farthest, farthest)
            tally.diverged += int(lost.sum())
            tally.paths += len(products) * BLOCK
        return tally

    def _products(self, outcome: Outcome) -> tuple[Array, Array, float]:
        """Each block's sums of products and its number of diverged paths, and the farthest end."""
        with np.errstate(all="ignore"):
            sound = _sound(outcome)
            end = self.target.W @ outcome.x - self.target.offset[:, None]
            rows: Array = np.concatenate((sound[:, None], outcome.cost[:, None], end, outcome.shadow), axis=1)
            if not sound.all():
                rows = np.where(sound[:, None], rows, 0.0)
            return rows @ rows.transpose(0, 2, 1), (~sound).sum(axis=1), float(np.abs(end).max())
