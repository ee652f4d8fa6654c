"""Fixed paths of the real plant, and the adjoint pass that differentiates a weighted sum over them in the policy.

The sum is of each path's cost, of a cubic in each sampled row, and of terms in the states whose slopes are given.
Only the states at the grid times are kept; a step's substeps are taken again on the way back.
"""

import math

from covctl_cli.model.compiled import Family, Model, evaluate
from covctl_cli.model.grid import Grid, Lanes, add_terminal_cost, advance, begin_step, move_to_stage, smooth_kinks
from covctl_cli.model.parts import CONSTRAINTS, FIRST
from covctl_cli.native.algebra import add_vector, copy_matrix, copy_vector
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Matrix, Record, Stack, Stacks, Vector
from covctl_cli.native.simd import absolute, packed, select, splat, total
from covctl_cli.solver.montecarlo.controller import PACKS, Controller, command, deviate, fill, saturate

HALF = PACKS // 2


class Paths(Record):
    """What every thread shares. Each writes only its own blocks."""

    model: Model
    grid: Grid
    controller: Controller
    smoothing: Vector
    start: Stack  # (blocks, n, BLOCK)
    noise: Stacks  # (blocks, J, p, BLOCK / 2) standard normals; a block's second half mirrors them
    weight: Matrix  # (blocks, BLOCK)
    centre: Matrix  # (N + 1, sampled rows): each row is summed as d = c - centre
    z: Stacks  # (blocks, N + 1, n + m, BLOCK), after saturation
    cost: Matrix  # (blocks, BLOCK)
    # The slopes of the sum, for each unit of a path's weight:
    end_slope: Stack  # (blocks, n, BLOCK) in its last state
    z_slope: Matrix  # (N + 1, n + m) in each z, the same on all paths
    row_slope: Stack  # (N + 1, sampled rows, 3) in a row, as a + b d + c d²


class Worker(Record):
    """One thread's work arrays, and its sums over its blocks."""

    lanes: Lanes
    deviation: Matrix  # (n, BLOCK)
    starts: Stack  # (the most substeps in a step, the model's inputs, BLOCK)
    first: Stack  # (stages and one more, values and first derivatives, BLOCK); the last is the diffusion's
    costate: Matrix  # (n + m, BLOCK)
    later: Matrix  # (n, BLOCK) the costate after the substep
    in_point: Matrix  # (n + m, BLOCK) the slope in a stage's point
    in_output: Matrix  # (outputs, BLOCK) and in a family's outputs
    in_forcing: Matrix  # (n, BLOCK)
    row_sums: Stack  # (N + 1, sampled rows, 3) of d, d² and d³
    gradient: Stack  # (N, m, n + 1) in K[k], and then in u_ref[k]


@kernel
def take_substep(paths: Paths, work: Worker, block: int, j: int) -> None:
    _load_noise(paths, work.lanes, block, j)
    advance(paths.model, paths.grid, work.lanes, PACKS, True)


def _load_noise(paths: Paths, lanes: Lanes, block: int, j: int) -> None:
    increment, noise, scale = packed(lanes.increment), packed(paths.noise), 1.0 / math.sqrt(paths.grid.h[j])
    for motion in range(paths.model.p):
        for q in range(HALF):
            increment[motion, q] = scale * noise[block, j, motion, q]
            increment[motion, HALF + q] = -scale * noise[block, j, motion, q]


def _sum_rows(paths: Paths, work: Worker, block: int, k: int) -> None:
    evaluate(paths.model, CONSTRAINTS, work.lanes.z, work.lanes.out, PACKS)
    for i in range(paths.centre.shape[1]):
        first = second = third = splat(0.0)
        for q in range(PACKS):
            d, weight = packed(work.lanes.out)[i, q] - paths.centre[k, i], packed(paths.weight)[block, q]
            first, second, third = first + weight * d, second + weight * d * d, third + weight * d * d * d
        work.row_sums[k, i, 0] += total(first)
        work.row_sums[k, i, 1] += total(second)
        work.row_sums[k, i, 2] += total(third)


@kernel
def run_forward(paths: Paths, work: Worker, first_block: int, stop_block: int) -> None:
    model, grid, lanes = paths.model, paths.grid, work.lanes
    smooth_kinks(model, lanes, paths.smoothing)
    for block in range(first_block, stop_block):
        copy_matrix(lanes.z, paths.start[block], model.n)
        fill(lanes.cost, 0.0)
        for k in range(grid.steps + 1):
            begin_step(model, grid, lanes, k)
            deviate(paths.controller, lanes.z, work.deviation, k)
            for i in range(model.m if k < grid.steps else 0):
                command(paths.controller, lanes.z[model.n + i], work.deviation, k, i)
                saturate(paths.controller, lanes.z[model.n + i], i)
            copy_matrix(paths.z[block, k], lanes.z, model.n + model.m)
            if paths.centre.shape[1]:
                _sum_rows(paths, work, block, k)
            for j in range(grid.first[k], grid.first[min(k + 1, grid.steps)]):
                take_substep(paths, work, block, j)
        add_terminal_cost(model, lanes, PACKS)
        copy_vector(paths.cost[block], lanes.cost)


def _pull_back(family: Family, first: Matrix, in_output: Matrix, in_point: Matrix) -> None:
    """Adds a family's Jacobian, transposed, times the slope in its outputs. A singular derivative counts as zero."""
    for entry in range(len(family.first)):
        output, a = family.first[entry, 0], family.first[entry, 1]
        for q in range(PACKS):
            term = packed(first)[family.outputs + entry, q] * packed(in_output)[output, q]
            packed(in_point)[a, q] += select(absolute(term) < math.inf, term, splat(0.0))


def _linearise_stages(paths: Paths, work: Worker) -> None:
    """The derivatives at each point at which `advance` takes the model, from the z in the lanes."""
    model, grid, lanes, stages = paths.model, paths.grid, work.lanes, len(paths.grid.nodes)
    copy_matrix(lanes.point, lanes.z, len(lanes.z))
    for stage in range(stages):
        if stage:
            move_to_stage(model, lanes, grid.nodes[stage], PACKS)
        evaluate(model, model.dynamics.part + FIRST, lanes.point, work.first[stage], PACKS)
        copy_matrix(lanes.slope, work.first[stage], model.n)
        if not stage:
            move_to_stage(model, lanes, 0.5 if stages > 1 else 0.0, PACKS)
            evaluate(model, model.diffusion.part + FIRST, lanes.point, work.first[stages], PACKS)
            for entry in range(len(model.noise)):
                for q in range(PACKS):
                    increment = packed(lanes.increment)[model.noise[entry, 1], q]
                    packed(lanes.forcing)[model.noise[entry, 0], q] += packed(work.first)[stages, entry, q] * increment
    for a in range(model.n):
        fill(lanes.forcing[a], 0.0)


def _pull_back_noise(paths: Paths, work: Worker) -> None:
    """Adds the slope through F to `in_point`, which stands for the point where F is taken."""
    model = paths.model
    for entry in range(len(model.noise) if model.multiplicative else 0):
        for q in range(PACKS):
            increment = packed(work.lanes.increment)[model.noise[entry, 1], q]
            packed(work.in_output)[entry, q] = packed(work.in_forcing)[model.noise[entry, 0], q] * increment
    _pull_back(model.diffusion, work.first[len(paths.grid.nodes)], work.in_output, work.in_point)


def _substep_back(paths: Paths, work: Worker, block: int, h: float) -> None:
    """Carries the costate from the substep's end to its start. Each stage's point moves with the slope before it."""
    model, grid, n, stages = paths.model, paths.grid, paths.model.n, len(paths.grid.nodes)
    copy_matrix(work.later, work.costate, n)
    for a in range(n):
        fill(work.in_forcing[a], 0.0)
        add_vector(work.in_forcing[a], h, work.later[a])
        add_vector(work.costate[a], grid.carry - 1.0, work.later[a])
    for a in range(n + model.m):
        fill(work.in_point[a], 0.0)
    for stage in range(stages - 1, -1, -1):
        reach = grid.nodes[stage + 1] * h if stage + 1 < stages else 0.0
        for a in range(n):
            add_vector(work.in_forcing[a], reach, work.in_point[a])
        if not stage:  # F is taken at the second stage's point, but for the forcing; or else at the start
            _pull_back_noise(paths, work)
        for a in range(n):
            for q in range(PACKS):
                own = grid.weights[stage] * h * packed(work.later)[a, q]
                packed(work.in_output)[a, q] = own + reach * packed(work.in_point)[a, q]
        fill(work.in_output[n], 0.0)
        add_vector(work.in_output[n], grid.weights[stage] * h, paths.weight[block])
        for a in range(n + model.m):
            add_vector(work.costate[a], 1.0, work.in_point[a])
            fill(work.in_point[a], 0.0)
        _pull_back(model.dynamics, work.first[stage], work.in_output, work.in_point)
    for a in range(n + model.m):
        add_vector(work.costate[a], 1.0, work.in_point[a])


def _load_step(paths: Paths, work: Worker, block: int, k: int) -> None:
    copy_matrix(work.lanes.z, paths.z[block, k], paths.model.n + paths.model.m)
    begin_step(paths.model, paths.grid, work.lanes, k)


def _add_slopes_at(paths: Paths, work: Worker, block: int, k: int) -> None:
    """Of the terms that are taken at grid time k, whose z is in the lanes."""
    family, weight, binds = paths.model.constraints, packed(paths.weight), False
    for a in range(paths.z_slope.shape[1]):
        if paths.z_slope[k, a]:
            add_vector(work.costate[a], paths.z_slope[k, a], paths.weight[block])
    for i in range(paths.centre.shape[1]):
        binds |= paths.row_slope[k, i, 0] != 0.0 or paths.row_slope[k, i, 1] != 0.0
    if binds:
        evaluate(paths.model, CONSTRAINTS + FIRST, work.lanes.z, work.first[0], PACKS)
        for i in range(family.outputs):
            fill(work.in_output[i], 0.0)
            for q in range(PACKS if i < paths.centre.shape[1] else 0):
                d, slope = packed(work.first)[0, i, q] - paths.centre[k, i], paths.row_slope[k, i]
                packed(work.in_output)[i, q] = weight[block, q] * (slope[0] + d * (slope[1] + d * slope[2]))
        _pull_back(family, work.first[0], work.in_output, work.costate)


def _through_controller(paths: Paths, work: Worker, k: int) -> None:
    """Adds the slope in each control to the gradient and to the costate. A clipped control has none."""
    controller, n, deviation = paths.controller, paths.model.n, packed(work.deviation)
    deviate(controller, work.lanes.z, work.deviation, k)
    for i in range(paths.model.m):
        slope, u, sums = packed(work.costate)[n + i], packed(work.lanes.z)[n + i], splat(0.0)
        for q in range(PACKS):
            slope[q] = select((u[q] > controller.lower[i]) & (u[q] < controller.upper[i]), slope[q], splat(0.0))
            sums += slope[q]
        work.gradient[k, i, n] += total(sums)
        for a in range(n):
            sums = splat(0.0)
            for q in range(PACKS):
                sums += slope[q] * deviation[a, q]
            work.gradient[k, i, a] += total(sums)
            add_vector(work.costate[a], controller.K[k, i, a], work.costate[n + i])
        fill(work.costate[n + i], 0.0)


@kernel
def run_backward(paths: Paths, work: Worker, first_block: int, stop_block: int) -> None:
    """Follows `run_forward`."""
    model, grid, lanes = paths.model, paths.grid, work.lanes
    for block in range(first_block, stop_block):
        for a in range(model.n + model.m):
            for q in range(PACKS):
                slope = packed(paths.end_slope)[block, a, q] if a < model.n else splat(0.0)
                packed(work.costate)[a, q] = packed(paths.weight)[block, q] * slope
        _load_step(paths, work, block, grid.steps)
        evaluate(model, model.terminal.part + FIRST, lanes.z, work.first[0], PACKS)
        copy_vector(work.in_output[0], paths.weight[block])
        _pull_back(model.terminal, work.first[0], work.in_output, work.costate)
        for k in range(grid.steps, -1, -1):
            first, substeps = grid.first[k], grid.substeps[k] if k < grid.steps else 0
            _load_step(paths, work, block, k)
            for substep in range(substeps):
                if substep:
                    take_substep(paths, work, block, first + substep - 1)
                copy_matrix(work.starts[substep], lanes.z, len(lanes.z))
            for substep in range(substeps - 1, -1, -1):
                copy_matrix(lanes.z, work.starts[substep], len(lanes.z))
                _load_noise(paths, lanes, block, first + substep)
                _linearise_stages(paths, work)
                _substep_back(paths, work, block, grid.h[first])
            _add_slopes_at(paths, work, block, k)
            if k < grid.steps:
                _through_controller(paths, work, k)
