"""Monte Carlo of the real plant under a policy, a block of paths at a time.

A block's second half mirrors the noise of its first. Beside each path runs a control variate, whose moments are known:
the terminal state that the linearised loop reaches on the same noise.
"""

import math

from covctl_cli.model.compiled import Model, evaluate
from covctl_cli.model.grid import Grid, Lanes, add_terminal_cost, advance, begin_step
from covctl_cli.model.parts import CONSTRAINTS
from covctl_cli.native.algebra import copy_matrix, copy_vector
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Matrix, Record, Stack, Vector
from covctl_cli.native.simd import absolute, packed, select, splat, total
from covctl_cli.solver.montecarlo.bridge import Bridges, gather, subdivide
from covctl_cli.solver.montecarlo.controller import (
    PACKS,
    Controller,
    add_combination,
    command,
    deviate,
    fill,
    saturate,
)
from covctl_cli.solver.montecarlo.normals import add_normals, mix, seed_generators
from covctl_cli.solver.montecarlo.tilt import Tilt, TiltedBlock, count_weighted, draw_components, shift_noise

ESCAPED = 1e100  # a state beyond this has diverged

# The last axis of `Outcome.excess`: paths that broke the row, mirrored pairs of which both did, and Σd, Σd², Σd³
BROKEN, BOTH_BROKEN, FIRST_POWER, SECOND_POWER, THIRD_POWER = range(5)
EXCESS_SUMS = 5


class ClosedLoop(Record):
    model: Model
    grid: Grid
    draws: int  # normals summed into each increment: with 2, the noise is that of a run with twice the substeps
    noise_scale: float  # multiplies every normal
    mean: Vector  # (n,) at the start
    root: Matrix  # (n, n): root rootᵀ is the covariance at the start
    controller: Controller
    centre: Matrix  # (N + 1, sampled rows) their values on the noiseless path
    start_loading: Matrix  # (r, n) the control variate per unit of each initial normal
    loading: Stack  # (J, r, p) and per unit of each ΔW / h


class Outcome(Record):
    """What some blocks gave: a slice for each block, or sums over them all."""

    x: Stack  # (blocks, n, BLOCK) at the end
    variate: Stack  # (blocks, r, BLOCK)
    cost: Matrix  # (blocks, BLOCK)
    excess: Stack  # (N + 1, sampled rows, EXCESS_SUMS), with d = c - centre
    clipped: Matrix  # (N, m)
    sums: Matrix  # (N + 1, n) of x - x_ref, or no rows to skip it
    products: Stack  # (N + 1, n, n), lower triangle
    trace: Stack  # (N + 1, z, BLOCK) of the last block, or no rows to skip it
    tails: Stack  # (cells, L, 2) under a tilt, which leaves the other sums meaningless


class Scratch(Record):
    lanes: Lanes
    fine: Bridges
    generators: Matrix
    deviation: Matrix  # (n, BLOCK)
    tilt: Tilt  # with no components, the noise is the plant's own
    tilted: TiltedBlock


def _start(loop: ClosedLoop, work: Scratch, variate: Matrix) -> None:
    normals = work.deviation
    for a in range(loop.model.n):
        fill(normals[a], 0.0)
        add_normals(normals[a], work.generators, loop.noise_scale)
        if len(work.tilt.offsets):
            shift_noise(work.tilt, work.tilted, normals[a], a, 1.0)
    for a in range(loop.model.n):
        fill(work.lanes.z[a], loop.mean[a])
        add_combination(work.lanes.z[a], loop.root[a], normals)
    for i in range(len(variate)):
        fill(variate[i], 0.0)
        add_combination(variate[i], loop.start_loading[i], normals)
    fill(work.lanes.cost, 0.0)


def _accumulate_constraints(loop: ClosedLoop, lanes: Lanes, outcome: Outcome, k: int) -> None:
    evaluate(loop.model, CONSTRAINTS, lanes.z, lanes.out, PACKS)
    c = packed(lanes.out)
    for i in range(loop.centre.shape[1]):
        broken = both = first = second = third = splat(0.0)
        for q in range(PACKS // 2):
            own = select(c[i, q] <= 0.0, splat(0.0), splat(1.0))  # a value that is not a number counts as broken
            mirrored = select(c[i, q + PACKS // 2] <= 0.0, splat(0.0), splat(1.0))
            broken, both = broken + (own + mirrored), both + own * mirrored
        for q in range(PACKS):
            d = select(absolute(c[i, q]) < ESCAPED, c[i, q] - loop.centre[k, i], splat(0.0))
            first, second, third = first + d, second + d * d, third + d * d * d
        sums = outcome.excess[k, i]
        sums[BROKEN] += total(broken)
        sums[BOTH_BROKEN] += total(both)
        sums[FIRST_POWER] += total(first)
        sums[SECOND_POWER] += total(second)
        sums[THIRD_POWER] += total(third)


def _keep_constraints(loop: ClosedLoop, work: Scratch, k: int) -> None:
    """For the end of the path, when its weight is known."""
    evaluate(loop.model, CONSTRAINTS, work.lanes.z, work.lanes.out, PACKS)
    for i in range(loop.centre.shape[1]):
        cell = work.tilt.cell_of[k, i]
        if cell >= 0:
            copy_vector(work.tilted.values[cell], work.lanes.out[i])


def _accumulate_spread(work: Scratch, outcome: Outcome, k: int) -> None:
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


def _substep(loop: ClosedLoop, work: Scratch, variate: Matrix, j: int, key: int) -> None:
    model, grid, lanes = loop.model, loop.grid, work.lanes
    for motion in range(model.p):
        fill(lanes.increment[motion], 0.0)
    for _ in range(loop.draws):
        for motion in range(model.p):
            add_normals(lanes.increment[motion], work.generators, loop.noise_scale / math.sqrt(grid.h[j] * loop.draws))
    for motion in range(model.p if len(work.tilt.offsets) else 0):
        d = model.n + j * model.p + motion
        shift_noise(work.tilt, work.tilted, lanes.increment[motion], d, 1.0 / math.sqrt(grid.h[j]))
    for i in range(len(variate)):
        add_combination(variate[i], loop.loading[j, i], lanes.increment)
    gathered = gather(model, lanes, work.fine) if model.noise_feeds_itself and len(grid.nodes) > 1 else 0
    advance(model, grid, lanes, PACKS, True)
    subdivide(model, grid, lanes, work.fine, gathered, mix(key, -2 - j))


@kernel
def simulate(loop: ClosedLoop, work: Scratch, outcome: Outcome, stream: int, first_block: int) -> None:
    model, grid, lanes = loop.model, loop.grid, work.lanes
    for block in range(len(outcome.x)):
        key = mix(stream, first_block + block)
        seed_generators(work.generators, key)
        if len(work.tilt.offsets):
            draw_components(work.tilt, work.tilted, mix(key, -1))
        _start(loop, work, outcome.variate[block])
        for k in range(grid.steps + 1):
            if work.fine.halt.requested:
                return
            begin_step(model, grid, lanes, k)
            deviate(loop.controller, lanes.z, work.deviation, k)
            for i in range(model.m if k < grid.steps else 0):
                command(loop.controller, lanes.z[model.n + i], work.deviation, k, i)
                outcome.clipped[k, i] += saturate(loop.controller, lanes.z[model.n + i], i)
            if len(work.tilt.offsets):
                _keep_constraints(loop, work, k)
                if k == work.tilt.last_step:
                    break
            elif loop.centre.shape[1]:
                _accumulate_constraints(loop, lanes, outcome, k)
            if len(outcome.sums):
                _accumulate_spread(work, outcome, k)
            if len(outcome.trace):
                copy_matrix(outcome.trace[k], lanes.z, model.n + model.m)
            for substep in range(grid.substeps[k] if k < grid.steps else 0):
                _substep(loop, work, outcome.variate[block], grid.first[k] + substep, key)
        add_terminal_cost(model, lanes, PACKS)
        copy_matrix(outcome.x[block], lanes.z, model.n)
        copy_vector(outcome.cost[block], lanes.cost)
        if len(work.tilt.offsets):
            count_weighted(work.tilt, work.tilted, outcome.tails)
