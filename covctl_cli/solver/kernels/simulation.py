"""Monte Carlo of the real plant under a policy, a block of paths at a time.

A block's second half mirrors the noise of its first. Beside each path runs its shadow: the terminal state that the
linearised loop reaches on the same noise. The shadow's moments are known, so it serves as a control variate.
"""

import math

from covctl_cli.model.compiled import Model, evaluate
from covctl_cli.model.parts import CONSTRAINTS
from covctl_cli.model.scheme import Lanes, Scheme, advance
from covctl_cli.native.algebra import copy_matrix, copy_vector
from covctl_cli.native.elementary import maximum, minimum
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Matrix, Record, Stack, Vector
from covctl_cli.native.simd import PACK, absolute, packed, select, splat, total
from covctl_cli.solver.kernels.normals import add_normals, mix, seed_generators
from covctl_cli.solver.kernels.refinement import Refinement, gather, refine
from covctl_cli.solver.kernels.rollout import add_terminal_cost, begin_step

BLOCK = 64
PACKS = BLOCK // PACK
ESCAPED = 1e100  # a state beyond this has diverged


class ClosedLoop(Record):
    model: Model
    scheme: Scheme
    draws: int  # normals summed into each increment: with 2, the noise is that of a run with twice the substeps
    loudness: float  # multiplies every normal
    mean: Vector  # (n,) at the start
    root: Matrix  # (n, n): root rootᵀ is the covariance at the start
    x_ref: Matrix
    u_ref: Matrix
    K: Stack
    lower: Vector
    upper: Vector
    centre: Matrix  # (N + 1, chance constraints) their values on the noiseless path
    start_loading: Matrix  # (r, n) the shadow per unit of each initial normal
    loading: Stack  # (J, r, p) and per unit of each ΔW / h


class Outcome(Record):
    """What some blocks gave: a slice for each block, or sums over them all."""

    x: Stack  # (blocks, n, BLOCK) at the end
    shadow: Stack  # (blocks, r, BLOCK)
    cost: Matrix  # (blocks, BLOCK)
    excess: Stack  # (N + 1, chance constraints, 4): violations, then Σd, Σd², Σd³ for d = c - centre
    clipped: Matrix  # (N, m)
    sums: Matrix  # (N + 1, n) of x - x_ref, or no rows to skip it
    products: Stack  # (N + 1, n, n), lower triangle
    trace: Stack  # (N + 1, z, BLOCK) of the last block, or no rows to skip it


class Scratch(Record):
    lanes: Lanes
    fine: Refinement
    generators: Matrix
    deviation: Matrix  # (n, BLOCK)


def _fill(row: Vector, value: float) -> None:
    for q in range(PACKS):
        packed(row)[q] = splat(value)


def _add_combination(row: Vector, weights: Vector, rows: Matrix) -> None:
    out, source = packed(row), packed(rows)
    for i in range(len(weights)):
        weight = weights[i]
        if weight:
            for q in range(PACKS):
                out[q] += weight * source[i, q]


def _start(loop: ClosedLoop, work: Scratch, shadow: Matrix) -> None:
    normals = work.deviation
    for a in range(loop.model.n):
        _fill(normals[a], 0.0)
        add_normals(normals[a], work.generators, loop.loudness)
    for a in range(loop.model.n):
        _fill(work.lanes.z[a], loop.mean[a])
        _add_combination(work.lanes.z[a], loop.root[a], normals)
    for i in range(len(shadow)):
        _fill(shadow[i], 0.0)
        _add_combination(shadow[i], loop.start_loading[i], normals)
    _fill(work.lanes.cost, 0.0)


def _act(loop: ClosedLoop, work: Scratch, outcome: Outcome, k: int) -> None:
    n = loop.model.n
    for i in range(loop.model.m):
        _fill(work.lanes.z[n + i], loop.u_ref[k, i])
        _add_combination(work.lanes.z[n + i], loop.K[k, i], work.deviation)
        if loop.lower[i] > -math.inf or loop.upper[i] < math.inf:
            u, clipped = packed(work.lanes.z)[n + i], splat(0.0)
            for q in range(PACKS):
                held = minimum(maximum(u[q], splat(loop.lower[i])), splat(loop.upper[i]))
                clipped += select(absolute(held - u[q]) > 0.0, splat(1.0), splat(0.0))
                u[q] = held
            outcome.clipped[k, i] += total(clipped)


def _tally_constraints(loop: ClosedLoop, lanes: Lanes, outcome: Outcome, k: int) -> None:
    evaluate(loop.model, CONSTRAINTS, lanes.z, lanes.out, PACKS)
    for i in range(loop.centre.shape[1]):
        broken = first = second = third = splat(0.0)
        for q in range(PACKS):
            c = packed(lanes.out)[i, q]
            broken += select(c <= 0.0, splat(0.0), splat(1.0))  # a value that is not a number counts as broken
            d = select(absolute(c) < ESCAPED, c - loop.centre[k, i], splat(0.0))
            first, second, third = first + d, second + d * d, third + d * d * d
        for slot, sums in enumerate((broken, first, second, third)):
            outcome.excess[k, i, slot] += total(sums)


def _tally_spread(work: Scratch, outcome: Outcome, k: int) -> None:
    d = packed(work.deviation)
    for a in range(len(d)):
        sums = splat(0.0)
        for q in range(PACKS):
            d[a, q] = select(absolute(d[a, q]) < ESCAPED, d[a, q], splat(0.0))
            sums += d[a, q]
        outcome.sums[k, a] += total(sums)
        for b in range(a + 1):
            sums = splat(0.0)
            for q in range(PACKS):
                sums += d[a, q] * d[b, q]
            outcome.products[k, a, b] += total(sums)


def _substep(loop: ClosedLoop, work: Scratch, shadow: Matrix, j: int, key: int) -> None:
    model, scheme, lanes = loop.model, loop.scheme, work.lanes
    for motion in range(model.p):
        _fill(lanes.increment[motion], 0.0)
    for _ in range(loop.draws):
        for motion in range(model.p):
            add_normals(lanes.increment[motion], work.generators, loop.loudness / math.sqrt(scheme.h * loop.draws))
    for i in range(len(shadow)):
        _add_combination(shadow[i], loop.loading[j, i], lanes.increment)
    refined = gather(model, scheme, lanes, work.fine) if model.noise_feeds_itself and len(scheme.nodes) > 1 else 0
    advance(model, scheme, lanes, PACKS, True)
    refine(model, scheme, lanes, work.fine, refined, mix(key, -2 - j))


@kernel
def simulate(loop: ClosedLoop, work: Scratch, outcome: Outcome, stream: int, first_block: int) -> None:
    model, scheme, lanes = loop.model, loop.scheme, work.lanes
    for block in range(len(outcome.x)):
        key = mix(stream, first_block + block)
        seed_generators(work.generators, key)
        _start(loop, work, outcome.shadow[block])
        for k in range(scheme.steps + 1):
            begin_step(model, scheme, lanes, k)
            for a in range(model.n):
                for q in range(PACKS):
                    packed(work.deviation)[a, q] = packed(lanes.z)[a, q] - loop.x_ref[k, a]
            if k < scheme.steps:
                _act(loop, work, outcome, k)
            if loop.centre.shape[1]:
                _tally_constraints(loop, lanes, outcome, k)
            if len(outcome.sums):
                _tally_spread(work, outcome, k)
            if len(outcome.trace):
                copy_matrix(outcome.trace[k], lanes.z, model.n + model.m)
            for substep in range(scheme.substeps if k < scheme.steps else 0):
                _substep(loop, work, outcome.shadow[block], k * scheme.substeps + substep, key)
        add_terminal_cost(model, lanes, PACKS)
        copy_matrix(outcome.x[block], lanes.z, model.n)
        copy_vector(outcome.cost[block], lanes.cost)
