"""The ensemble's rollouts, and the adjoint pass that differentiates a weighted sum over them in the policy.

The sum is of each path's cost, of a cubic in each sampled constraint, and of terms in the states and the outputs whose
gradients are given. With sensors, each path's estimate has a costate too.
"""

from covctl_cli.model.compiled import Model, evaluate
from covctl_cli.model.grid import Grid, add_terminal_cost, begin_substep, smooth_kinks
from covctl_cli.model.outputs import Outputs, record_outputs
from covctl_cli.model.parts import CONSTRAINTS, FIRST, OUTPUTS, SENSORS
from covctl_cli.native.algebra import add_vector, copy_matrix, copy_vector
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Matrix, Record, Stack, Stacks, Vector
from covctl_cli.native.simd import packed, select, splat, total
from covctl_cli.solver.montecarlo.controller import PACKS, Controller, ControllerState, choose_control, fill, predict
from covctl_cli.solver.refinement.reverse import Reverse, fill_antithetic, pull_back, step_back, take_substep


class Paths(Record):
    """What every thread shares. Each writes only its own blocks. Without sensors, the estimates have no blocks."""

    model: Model
    grid: Grid
    outputs: Outputs
    controller: Controller
    smoothing: Vector
    start: Stack  # (blocks, n, BLOCK)
    reading_noise: Stacks  # (blocks, N, sensors, BLOCK / 2)
    weight: Matrix  # (blocks, BLOCK)
    centre: Matrix  # (N + 1, sampled constraints): each constraint is summed as d = c - centre
    z: Stacks  # (blocks, N + 1, n + m, BLOCK), after saturation
    prior: Stacks  # (blocks, N, n, BLOCK) the estimate before each update. The first is given.
    estimate: Stacks  # and after it
    y: Stack  # (blocks, r, BLOCK)
    cost: Matrix  # (blocks, BLOCK)
    # The gradients of the sum, for each unit of a path's weight:
    cost_gradient: Matrix  # (blocks, BLOCK)
    y_gradient: Stack  # (blocks, r, BLOCK)
    z_gradient: Matrix  # (N + 1, n + m) in each z, the same on all paths
    constraint_gradient: Stack  # (N + 1, sampled constraints, 3) in a constraint, as a + b d + c d²


class Worker(Record):
    """One thread's work arrays, and its sums over its blocks."""

    real: Reverse
    believed: Reverse  # its lanes are the state's belief
    state: ControllerState
    constraint_sums: Stack  # (N + 1, sampled constraints, 3) of d, d² and d³
    gradient: Stack  # (N, m, n + 1) in K[k], and then in u_ref[k]


def _sum_rows(paths: Paths, work: Worker, block: int, k: int) -> None:
    evaluate(paths.model, CONSTRAINTS, work.real.lanes.z, work.real.lanes.out, PACKS)
    for i in range(paths.centre.shape[1]):
        first = second = third = splat(0.0)
        for q in range(PACKS):
            d, weight = packed(work.real.lanes.out)[i, q] - paths.centre[k, i], packed(paths.weight)[block, q]
            first, second, third = first + weight * d, second + weight * d * d, third + weight * d * d * d
        work.constraint_sums[k, i, 0] += total(first)
        work.constraint_sums[k, i, 1] += total(second)
        work.constraint_sums[k, i, 2] += total(third)


def _control(paths: Paths, work: Worker, block: int, k: int) -> None:
    """For the states in the lanes, and the prior estimates that are kept."""
    if len(paths.prior):
        copy_matrix(work.state.belief.z, paths.prior[block, k], paths.model.n)
        fill_antithetic(work.state.noise, paths.reading_noise[block, k], 1.0)
    choose_control(paths.model, paths.controller, work.state, work.real.lanes, k)


@kernel
def run_forward(paths: Paths, work: Worker, first_block: int, stop_block: int) -> None:
    model, grid, lanes, belief = paths.model, paths.grid, work.real.lanes, work.state.belief
    smooth_kinks(model, lanes, paths.smoothing)
    smooth_kinks(model, belief, paths.smoothing)
    for block in range(first_block, stop_block):
        copy_matrix(lanes.z, paths.start[block], model.n)
        fill(lanes.cost, 0.0)
        for k in range(grid.steps + 1):
            begin_substep(model, grid, lanes, grid.first[k])
            if k < grid.steps:
                _control(paths, work, block, k)
            copy_matrix(paths.z[block, k], lanes.z, model.n + model.m)
            record_outputs(model, paths.outputs, lanes, k, paths.y[block], PACKS)
            if paths.centre.shape[1]:
                _sum_rows(paths, work, block, k)
            for j in range(grid.first[k], grid.first[min(k + 1, grid.steps)]):
                take_substep(model, grid, work.real, block, j)
            if len(paths.prior) and k < grid.steps:
                copy_matrix(paths.estimate[block, k], belief.z, model.n)
                if k + 1 < grid.steps:
                    predict(paths.controller, work.state, k)
                    copy_matrix(paths.prior[block, k + 1], belief.z, model.n)
        add_terminal_cost(model, lanes, PACKS)
        copy_vector(paths.cost[block], lanes.cost)


def _add_output_slopes(paths: Paths, work: Reverse, block: int, k: int) -> None:
    model, outputs, weight = paths.model, paths.outputs, packed(paths.weight)
    for i in range(model.outputs.outputs):
        fill(work.in_output[i], 0.0)
    for i in range(len(outputs.step)):
        source = outputs.source[i]
        costate = work.costate[source] if source < model.n else work.in_output[source - model.n]
        for q in range(PACKS if outputs.step[i] == k else 0):
            packed(costate)[q] += weight[block, q] * packed(paths.y_gradient)[block, i, q]
    if model.outputs.outputs:
        evaluate(model, OUTPUTS + FIRST, work.lanes.z, work.first[0], PACKS)
        pull_back(model.outputs, work.first[0], work.in_output, work.costate)


def _add_slopes_at(paths: Paths, work: Reverse, block: int, k: int) -> None:
    """Of the terms that are taken at grid time k, whose z is in the lanes."""
    family, weight, binds = paths.model.constraints, packed(paths.weight), False
    if paths.outputs.slot_at[k] >= 0:
        _add_output_slopes(paths, work, block, k)
    for a in range(paths.z_gradient.shape[1]):
        if paths.z_gradient[k, a]:
            add_vector(work.costate[a], paths.z_gradient[k, a], paths.weight[block])
    for i in range(paths.centre.shape[1]):
        binds |= paths.constraint_gradient[k, i, 0] != 0.0 or paths.constraint_gradient[k, i, 1] != 0.0
    if binds:
        evaluate(paths.model, CONSTRAINTS + FIRST, work.lanes.z, work.first[0], PACKS)
        for i in range(family.outputs):
            fill(work.in_output[i], 0.0)
            for q in range(PACKS if i < paths.centre.shape[1] else 0):
                d, gradient = packed(work.first)[0, i, q] - paths.centre[k, i], paths.constraint_gradient[k, i]
                packed(work.in_output)[i, q] = weight[block, q] * (gradient[0] + d * (gradient[1] + d * gradient[2]))
        pull_back(family, work.first[0], work.in_output, work.costate)


def _through_saturation(controller: Controller, state: ControllerState, u: Matrix, gradients: Matrix) -> None:
    """A clipped control has a zero derivative, and so do controls that are scaled back, along themselves."""
    gradient, m = packed(gradients), len(state.asked)
    for limit in range(len(state.norms)):
        max_norm = controller.max_norm[limit]
        for q in range(PACKS):
            along, norm = splat(0.0), packed(state.norms)[limit, q]
            for i in range(m):
                if controller.norm_of[i] == limit:
                    along += gradient[i, q] * packed(u)[i, q] / (max_norm * max_norm)
            for i in range(m):
                if controller.norm_of[i] == limit:
                    across = (gradient[i, q] - along * packed(u)[i, q]) * max_norm / norm
                    gradient[i, q] = select(norm > max_norm, across, gradient[i, q])
    for i in range(m):
        for q in range(PACKS):
            asked = packed(state.asked)[i, q]
            gradient[i, q] = select(
                (asked > controller.lower[i]) & (asked < controller.upper[i]), gradient[i, q], splat(0.0)
            )


def _through_gains(paths: Paths, work: Worker, block: int, k: int) -> None:
    """Adds the gradient in each control to the gradient, and to the costate of what the gains act on."""
    controller, n, gradients = paths.controller, paths.model.n, work.real.costate[paths.model.n :]
    acted_on = work.believed.costate if len(paths.prior) else work.real.costate
    for i in range(paths.model.m if len(paths.prior) else 0):
        add_vector(gradients[i], 1.0, acted_on[n + i])
        fill(acted_on[n + i], 0.0)
    _through_saturation(controller, work.state, work.real.lanes.z[n:], gradients)
    for i in range(paths.model.m):
        gradient, sums = packed(gradients)[i], splat(0.0)
        for q in range(PACKS):
            sums += gradient[q]
        work.gradient[k, i, n] += total(sums)
        for a in range(n):
            sums = splat(0.0)
            for q in range(PACKS):
                sums += gradient[q] * packed(work.state.deviation)[a, q]
            work.gradient[k, i, a] += total(sums)
            add_vector(acted_on[a], controller.K[k, i, a], gradients[i])
        fill(gradients[i], 0.0)


def _through_update(paths: Paths, work: Worker, block: int, k: int) -> None:
    """From the estimate's costate to those of the state, which was read, and of the prior."""
    model, real, believed, sensors = paths.model, work.real, work.believed, len(work.state.noise)
    for s in range(sensors):
        fill(real.in_output[s], 0.0)
        for a in range(model.n):
            add_vector(real.in_output[s], paths.controller.L[k, a, s], believed.costate[a])
        for q in range(PACKS):
            gradient = packed(real.in_output)[s, q]
            packed(real.in_output)[sensors + s, q] = gradient * packed(work.state.noise)[s, q]
            packed(believed.in_output)[s, q], packed(believed.in_output)[sensors + s, q] = -gradient, splat(0.0)
    copy_matrix(believed.lanes.z, paths.prior[block, k], model.n)
    for side in range(2):
        each = believed if side else real
        evaluate(model, SENSORS + FIRST, each.lanes.z, each.first[0], PACKS)
        pull_back(model.sensors, each.first[0], each.in_output, each.costate)


@kernel
def run_backward(paths: Paths, work: Worker, first_block: int, stop_block: int) -> None:
    """Follows `run_forward`."""
    model, grid, real = paths.model, paths.grid, work.real
    for block in range(first_block, stop_block):
        for a in range(model.n + model.m):
            fill(real.costate[a], 0.0)
            if len(paths.prior):
                fill(work.believed.costate[a], 0.0)
        for q in range(PACKS):
            packed(real.cost_gradient)[q] = packed(paths.weight)[block, q] * packed(paths.cost_gradient)[block, q]
        for k in range(grid.steps, -1, -1):
            copy_matrix(real.lanes.z, paths.z[block, k], model.n + model.m)
            begin_substep(model, grid, real.lanes, grid.first[k])
            if k == grid.steps:
                evaluate(model, model.terminal.part + FIRST, real.lanes.z, real.first[0], PACKS)
                copy_vector(real.in_output[0], real.cost_gradient)
                pull_back(model.terminal, real.first[0], real.in_output, real.costate)
            else:
                _control(paths, work, block, k)
                step_back(model, grid, real, block, k)
            _add_slopes_at(paths, real, block, k)
            if k < grid.steps:
                if len(paths.prior):
                    step_back(model, grid, work.believed, block, k)
                _through_gains(paths, work, block, k)
                if len(paths.prior):
                    _through_update(paths, work, block, k)
