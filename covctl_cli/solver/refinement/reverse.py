"""One control step of a block of paths, forward on given noise, and backward for the costate.

Only the states at the grid times are kept; a step's substeps are taken again on the way back.
"""

import math

from covctl_cli.model.compiled import Family, Model, evaluate
from covctl_cli.model.grid import Grid, Lanes, begin_substep, move_to_stage
from covctl_cli.model.parts import FIRST
from covctl_cli.native.algebra import add_vector, copy_matrix
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Matrix, Record, Stack, Stacks, Vector, blank
from covctl_cli.native.simd import absolute, packed, select, splat
from covctl_cli.solver.montecarlo.controller import BLOCK, PACKS, advance_block, fill

HALF = PACKS // 2


class Reverse(Record):
    """Work arrays for the real paths, or for their estimates."""

    lanes: Lanes
    noisy: bool
    noise: Stacks  # (blocks, J, p, BLOCK / 2) standard normals; a block's second half is antithetic
    cost_gradient: Vector  # (BLOCK,) in each path's cost
    starts: Stack  # (the most substeps in a step, the model's inputs, BLOCK)
    first: Stack  # (stages and one more, values and first derivatives, BLOCK); the last is the diffusion's
    costate: Matrix  # (n + m, BLOCK)
    later: Matrix  # (n, BLOCK) the costate after the substep
    in_point: Matrix  # (n + m, BLOCK) the gradient in a stage's point
    in_output: Matrix  # (outputs, BLOCK) and in a family's outputs
    in_forcing: Matrix  # (n, BLOCK)


def allocate_reverse(model: Model, grid: Grid, lanes: Lanes, noise: Stacks | None) -> Reverse:
    width = len(lanes.h)
    return Reverse(
        lanes=lanes,
        noisy=noise is not None,
        noise=blank(0, 0, 0, 0) if noise is None else noise,
        cost_gradient=blank(BLOCK),
        starts=blank(int(grid.substeps.max()) + 1, model.inputs, width),
        first=blank(len(grid.nodes) + 1, model.most_outputs, width),
        costate=blank(model.n + model.m, width),
        later=blank(model.n, width),
        in_point=blank(model.n + model.m, width),
        in_output=blank(model.most_outputs, width),
        in_forcing=blank(model.n, width),
    )


def fill_antithetic(normals: Matrix, halves: Matrix, scale: float) -> None:
    for i in range(len(normals)):
        for q in range(HALF):
            packed(normals)[i, q] = scale * packed(halves)[i, q]
            packed(normals)[i, HALF + q] = -scale * packed(halves)[i, q]


def _begin(model: Model, grid: Grid, work: Reverse, block: int, j: int) -> None:
    begin_substep(model, grid, work.lanes, j)
    if work.noisy:
        fill_antithetic(work.lanes.increment, work.noise[block, j], 1.0 / math.sqrt(grid.h[j]))


def take_substep(model: Model, grid: Grid, work: Reverse, block: int, j: int) -> None:
    _begin(model, grid, work, block, j)
    advance_block(model, grid, work.lanes, int(work.noisy))


def pull_back(family: Family, first: Matrix, in_output: Matrix, in_point: Matrix) -> None:
    """Adds a family's Jacobian, transposed, times the gradient in its outputs. A singular derivative counts as zero."""
    for entry in range(len(family.first)):
        output, a = family.first[entry, 0], family.first[entry, 1]
        for q in range(PACKS):
            term = packed(first)[family.outputs + entry, q] * packed(in_output)[output, q]
            packed(in_point)[a, q] += select(absolute(term) < math.inf, term, splat(0.0))


def _linearise_stages(model: Model, grid: Grid, work: Reverse) -> None:
    """The derivatives at each point at which `advance` takes the model, from the z in the lanes."""
    lanes, stages = work.lanes, len(grid.nodes)
    copy_matrix(lanes.point, lanes.z, len(lanes.z))
    for stage in range(stages):
        move_to_stage(model, grid, lanes, stage, PACKS)
        evaluate(model, model.dynamics.part + FIRST, lanes.point, work.first[stage], PACKS)
        copy_matrix(lanes.slope, work.first[stage], model.n)
        if work.noisy and not stage:
            move_to_stage(model, grid, lanes, min(1, stages - 1), PACKS)
            evaluate(model, model.diffusion.part + FIRST, lanes.point, work.first[stages], PACKS)
            for entry in range(len(model.noise)):
                for q in range(PACKS):
                    increment = packed(lanes.increment)[model.noise[entry, 1], q]
                    packed(lanes.forcing)[model.noise[entry, 0], q] += packed(work.first)[stages, entry, q] * increment
    for a in range(model.n):
        fill(lanes.forcing[a], 0.0)


def _pull_back_noise(model: Model, grid: Grid, work: Reverse) -> None:
    """Adds the gradient through F to `in_point`, which stands for the point where F is taken."""
    for entry in range(len(model.noise) if model.multiplicative else 0):
        for q in range(PACKS):
            increment = packed(work.lanes.increment)[model.noise[entry, 1], q]
            packed(work.in_output)[entry, q] = packed(work.in_forcing)[model.noise[entry, 0], q] * increment
    pull_back(model.diffusion, work.first[len(grid.nodes)], work.in_output, work.in_point)


def _substep_back(model: Model, grid: Grid, work: Reverse, h: float, lapse: float) -> None:
    """Carries the costate from the substep's end to its start. Each stage's point moves with the stage before it."""
    n, stages = model.n, len(grid.nodes)
    copy_matrix(work.later, work.costate, n)
    for a in range(n):
        fill(work.in_forcing[a], 0.0)
        add_vector(work.in_forcing[a], h, work.later[a])
        add_vector(work.costate[a], grid.carry - 1.0, work.later[a])
    for a in range(n + model.m):
        fill(work.in_point[a], 0.0)
    for stage in range(stages - 1, -1, -1):
        reach = grid.nodes[stage + 1] * lapse if stage + 1 < stages else 0.0
        for a in range(n):
            add_vector(work.in_forcing[a], reach, work.in_point[a])
        # F is taken at the second stage's point, but for the forcing; or else at the start.
        if work.noisy and not stage:
            _pull_back_noise(model, grid, work)
        for a in range(n):
            for q in range(PACKS):
                own = grid.weights[stage] * h * packed(work.later)[a, q]
                packed(work.in_output)[a, q] = own + reach * packed(work.in_point)[a, q]
        fill(work.in_output[n], 0.0)
        add_vector(work.in_output[n], grid.weights[stage] * h, work.cost_gradient)
        for a in range(n + model.m):
            add_vector(work.costate[a], 1.0, work.in_point[a])
            fill(work.in_point[a], 0.0)
        pull_back(model.dynamics, work.first[stage], work.in_output, work.in_point)
    for a in range(n + model.m):
        add_vector(work.costate[a], 1.0, work.in_point[a])


@kernel
def step_back(model: Model, grid: Grid, work: Reverse, block: int, k: int) -> None:
    """Carries the costate from the end of step k to its start, whose z is in the lanes before and after."""
    lanes, first, stop = work.lanes, grid.first[k], grid.first[k + 1]
    for j in range(first, stop):
        if j > first:
            take_substep(model, grid, work, block, j - 1)
        copy_matrix(work.starts[j - first], lanes.z, len(lanes.z))
    for j in range(stop - 1, first - 1, -1):
        copy_matrix(lanes.z, work.starts[j - first], len(lanes.z))
        _begin(model, grid, work, block, j)
        _linearise_stages(model, grid, work)
        _substep_back(model, grid, work, grid.h[j], grid.h[j] * (1.0 - grid.jumping[j]))
