"""Monte Carlo of the real plant under a policy, a block of paths at a time.

A block's second half is antithetic to its first. Beside each path runs a control variate, whose moments are known:
the outputs that the linearised loop reaches on the same noise.
"""

import math

from covctl_cli.model.compiled import Model, evaluate
from covctl_cli.model.grid import Grid, Lanes, add_terminal_cost, begin_substep
from covctl_cli.model.outputs import Outputs, record_outputs
from covctl_cli.model.parts import CONSTRAINTS
from covctl_cli.native.algebra import copy_matrix, copy_vector
from covctl_cli.native.elementary import maximum
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import IndexTable, Matrix, Record, Stack, Vector
from covctl_cli.native.simd import absolute, packed, select, splat, total
from covctl_cli.solver.montecarlo.bridge import Bridges, gather, subdivide
from covctl_cli.solver.montecarlo.controller import (
    PACKS,
    Controller,
    ControllerState,
    add_combination,
    add_to_half,
    advance_block,
    choose_control,
    deviate,
    fill,
    predict,
)
from covctl_cli.solver.montecarlo.importance import (
    ImportanceBlock,
    Proposal,
    count_weighted,
    draw_components,
    shift_noise,
)
from covctl_cli.solver.montecarlo.normals import add_normals, mix, seed_generators

ESCAPED = 1e100  # a state beyond this has diverged

# The last axis of `Outcome.excess`: paths that violated the constraint, antithetic pairs of which both did, and Σd,
# Σd², Σd³
BROKEN, BOTH_BROKEN, FIRST_POWER, SECOND_POWER, THIRD_POWER = range(5)
EXCESS_SUMS = 5


class ClosedLoop(Record):
    model: Model
    grid: Grid
    outputs: Outputs
    draws: int  # normals summed into each increment: with 2, the noise is that of a run with twice the substeps
    noise_scale: float  # multiplies every normal
    mean: Vector  # (n,) at the start
    root: Matrix  # (n, normals): root rootᵀ is the covariance at the start
    estimate_mean: Vector  # the same two for the first estimate
    estimate_root: Matrix
    controller: Controller
    centre: Matrix  # (N + 1, counted constraints) their values on the noiseless path
    joints: IndexTable  # (first face, the one past the last, 1 if over the path) of each joint constraint
    face_weights: Matrix  # (N + 1, sampled constraints) 1 / σ, or 0 where a face is not in force
    start_loading: Matrix  # (r, normals) the control variate per unit of each initial normal
    loading: Stack  # (J, r, p) and per unit of each ΔW / h
    reading_loading: Stack  # (N, r, sensors) and of each reading's normal


class Outcome(Record):
    """What some blocks gave: a slice for each block, or sums over them all."""

    x: Stack  # (blocks, n, BLOCK) at the end
    y: Stack  # (blocks, r, BLOCK)
    variate: Stack  # (blocks, r, BLOCK), in the first half of each block; that of the second is its opposite
    cost: Matrix  # (blocks, BLOCK)
    excess: Stack  # (N + 1, counted constraints, EXCESS_SUMS), with d = c - centre
    clipped: Matrix  # (N, m)
    sums: Matrix  # (N + 1, n) of x - x_ref, or no rows to skip it
    products: Stack  # (N + 1, n, n), lower triangle
    error_sums: Matrix  # the same two of x less its estimate
    error_products: Stack
    trace: Stack  # (N + 1, z and any estimate, BLOCK) of the last block, or no rows to skip it
    tails: Stack  # (sites, L, 2) under importance sampling, which leaves the other sums meaningless


class Scratch(Record):
    lanes: Lanes
    fine: Bridges
    generators: Matrix
    state: ControllerState
    normals: Matrix  # (those of the start, BLOCK)
    deviation: Matrix  # (n, BLOCK)
    inequalities: Matrix  # (counted constraints, BLOCK)
    proposal: Proposal  # with no components, the noise is the plant's own
    importance: ImportanceBlock


def _draw(loop: ClosedLoop, work: Scratch, normals: Matrix, first: int) -> None:
    """Fills the rows of `normals` with each path's standard normals, from number `first` on."""
    for a in range(len(normals)):
        fill(normals[a], 0.0)
        add_normals(normals[a], work.generators, loop.noise_scale)
        if len(work.proposal.offsets):
            shift_noise(work.proposal, work.importance, normals[a], first + a, 1.0)


def _start(loop: ClosedLoop, work: Scratch, variate: Matrix) -> None:
    normals = work.normals
    _draw(loop, work, normals, 0)
    for a in range(loop.model.n if len(loop.controller.L) else 0):
        fill(work.state.belief.z[a], loop.estimate_mean[a])
        add_combination(work.state.belief.z[a], loop.estimate_root[a], normals)
    for i in range(len(work.inequalities) - len(loop.joints), len(work.inequalities)):
        fill(work.inequalities[i], -math.inf)
    for a in range(loop.model.n):
        fill(work.lanes.z[a], loop.mean[a])
        add_combination(work.lanes.z[a], loop.root[a], normals)
    for i in range(len(variate)):
        fill(variate[i], 0.0)
        add_to_half(variate[i], loop.start_loading[i], normals, 0)
    fill(work.lanes.cost, 0.0)


def _evaluate_constraints(loop: ClosedLoop, work: Scratch, k: int) -> None:
    evaluate(loop.model, CONSTRAINTS, work.lanes.z, work.lanes.out, PACKS)
    values, sampled = packed(work.inequalities), loop.face_weights.shape[1]
    copy_matrix(work.inequalities, work.lanes.out, sampled)
    for joint in range(len(loop.joints)):
        if not loop.joints[joint, 2]:
            fill(work.inequalities[sampled + joint], -math.inf)
        for face in range(loop.joints[joint, 0], loop.joints[joint, 1]):
            for q in range(PACKS if loop.face_weights[k, face] else 0):
                values[sampled + joint, q] = maximum(
                    values[sampled + joint, q], loop.face_weights[k, face] * values[face, q]
                )


def _accumulate_constraints(loop: ClosedLoop, work: Scratch, outcome: Outcome, k: int) -> None:
    c = packed(work.inequalities)
    for i in range(loop.centre.shape[1]):
        broken = both = first = second = third = splat(0.0)
        for q in range(PACKS // 2):
            own = select(c[i, q] <= 0.0, splat(0.0), splat(1.0))  # a value that is not a number counts as violated
            antithetic = select(c[i, q + PACKS // 2] <= 0.0, splat(0.0), splat(1.0))
            broken, both = broken + (own + antithetic), both + own * antithetic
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
    """Stores the constraints' values until the end of the path, when its weight is known."""
    for i in range(loop.centre.shape[1]):
        site = work.proposal.index_of[k, i]
        if site >= 0:
            copy_vector(work.importance.values[site], work.inequalities[i])


def _accumulate_spread(work: Scratch, firsts: Vector, products: Matrix) -> None:
    d = packed(work.deviation)
    for a in range(len(d)):
        sums = splat(0.0)
        for q in range(PACKS):
            d[a, q] = select(absolute(d[a, q]) < ESCAPED, d[a, q], splat(0.0))
            sums += d[a, q]
        firsts[a] += total(sums)
        for b in range(a + 1):
            sums = splat(0.0)
            for q in range(PACKS):
                sums += d[a, q] * d[b, q]
            products[a, b] += total(sums)


def _record_over_time(loop: ClosedLoop, work: Scratch, outcome: Outcome, k: int) -> None:
    n, z, estimate = loop.model.n, work.lanes.z, work.state.belief.z
    if len(outcome.sums):
        deviate(loop.controller, z, work.deviation, k)
        _accumulate_spread(work, outcome.sums[k], outcome.products[k])
    if len(outcome.error_sums):
        for a in range(n):
            for q in range(PACKS):
                packed(work.deviation)[a, q] = packed(z)[a, q] - packed(estimate)[a, q]
        _accumulate_spread(work, outcome.error_sums[k], outcome.error_products[k])
    if len(outcome.trace):
        copy_matrix(outcome.trace[k], z, n + loop.model.m)
        copy_matrix(outcome.trace[k, n + loop.model.m :], estimate, n if len(loop.controller.L) else 0)


def _control(loop: ClosedLoop, work: Scratch, outcome: Outcome, variate: Matrix, k: int) -> None:
    model, state, controller = loop.model, work.state, loop.controller
    _draw(loop, work, state.noise, len(work.normals) + (len(loop.grid.h) - 1) * model.p + k * len(state.noise))
    for i in range(len(variate) if len(state.noise) else 0):
        add_to_half(variate[i], loop.reading_loading[k, i], state.noise, 0)
    choose_control(model, controller, state, work.lanes, k)
    for i in range(model.m):
        limited = controller.lower[i] > -math.inf or controller.upper[i] < math.inf or controller.norm_of[i] >= 0
        clipped = splat(0.0)
        for q in range(PACKS if limited else 0):
            cut = absolute(packed(work.lanes.z)[model.n + i, q] - packed(state.asked)[i, q])
            clipped += select(cut > 0.0, splat(1.0), splat(0.0))
        outcome.clipped[k, i] += total(clipped)


def _substep(loop: ClosedLoop, work: Scratch, variate: Matrix, j: int, key: int) -> None:
    model, grid, lanes = loop.model, loop.grid, work.lanes
    for motion in range(model.p):
        fill(lanes.increment[motion], 0.0)
    draws = 1 if grid.jumping[j] else loop.draws
    for _ in range(draws):
        for motion in range(model.p):
            add_normals(lanes.increment[motion], work.generators, loop.noise_scale / math.sqrt(grid.h[j] * draws))
    for motion in range(model.p if len(work.proposal.offsets) else 0):
        d = len(work.normals) + j * model.p + motion
        shift_noise(work.proposal, work.importance, lanes.increment[motion], d, 1.0 / math.sqrt(grid.h[j]))
    for i in range(len(variate)):
        add_to_half(variate[i], loop.loading[j, i], lanes.increment, 0)
    begin_substep(model, grid, lanes, j)
    gathered = gather(model, lanes, work.fine) if model.noise_feeds_itself and len(grid.nodes) > 1 else 0
    advance_block(model, grid, lanes, 1)
    subdivide(model, grid, lanes, work.fine, gathered, mix(key, -2 - j))


@kernel
def simulate(loop: ClosedLoop, work: Scratch, outcome: Outcome, stream: int, first_block: int) -> None:
    """Simulates the blocks of `stream` from `first_block` on, as many as `outcome` has room for."""
    model, grid, lanes = loop.model, loop.grid, work.lanes
    for block in range(len(outcome.x)):
        key = mix(stream, first_block + block)
        seed_generators(work.generators, key)
        if len(work.proposal.offsets):
            draw_components(work.proposal, work.importance, mix(key, -1))
        _start(loop, work, outcome.variate[block])
        for k in range(grid.steps + 1):
            if work.fine.halt.requested:
                return
            begin_substep(model, grid, lanes, grid.first[k])
            if k < grid.steps:
                _control(loop, work, outcome, outcome.variate[block], k)
            if len(work.inequalities):
                _evaluate_constraints(loop, work, k)
            if len(work.proposal.offsets):
                _keep_constraints(loop, work, k)
                if k == work.proposal.last_step:
                    break
            else:
                _accumulate_constraints(loop, work, outcome, k)
            record_outputs(model, loop.outputs, lanes, k, outcome.y[block], PACKS)
            _record_over_time(loop, work, outcome, k)
            for j in range(grid.first[k], grid.first[min(k + 1, grid.steps)]):
                _substep(loop, work, outcome.variate[block], j, key)
            if k < len(loop.controller.L):
                predict(loop.controller, work.state, k)
        add_terminal_cost(model, lanes, PACKS)
        copy_matrix(outcome.x[block], lanes.z, model.n)
        copy_vector(outcome.cost[block], lanes.cost)
        if len(work.proposal.offsets):
            count_weighted(work.proposal, work.importance, outcome.tails)
