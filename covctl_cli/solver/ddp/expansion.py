"""DDP's second-order expansion along a trajectory: of each substep x⁺ = g(z) + G(z) ξ, the costs and constraints.

The chain rule carries the model's derivatives through the Runge–Kutta stages, four substeps at a time. Where a
derivative is singular, as that of a speed is at rest, it is evaluated at a slightly perturbed point.
"""

from covctl_cli.model.compiled import Family, Model, evaluate
from covctl_cli.model.grid import Grid
from covctl_cli.model.outputs import Outputs
from covctl_cli.model.parts import FIRST, SECOND
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Figures, Matrix, Record, Stack, Stacks, Vector, blank
from covctl_cli.native.simd import PACK, Pack, any_true, one_pack, packed, padded, select, splat, sqrt
from covctl_cli.solver.ddp.errors import ErrorModel

SINGULARITY_OFFSET = 1e-6  # of each variable's scale


class Shooting(Figures):
    multiple: float = 0.0  # 1 while the trajectory has gaps (defects), which a full step closes to first order
    nonlinear: float = 0.0  # 1 if a rollout of length α scales the gaps by 1 - α; else it moves the nodes linearly


class Expansion(Record):
    model: Model
    grid: Grid
    outputs: Outputs
    errors: ErrorModel
    idle: Matrix  # (N, m): 1 where a control does nothing
    applies: Matrix  # (N + 1, C): 1 where a constraint is enforced
    smoothing: Matrix  # (N + 1, 2 kinks) each kink's smoothing width, then the offset subtracted from each
    scale: Vector  # (w,) a typical size of each variable
    z: Matrix  # (J + 1, w) the trajectory
    shooting: Shooting
    gap: Matrix  # (N, w) what is added to the state after each step: zero unless under multiple shooting
    T: Stack  # (J, w, w): δz⁺ = T δz, with rows g_z and then [0 I], since the control is held
    l_z: Matrix  # (J + 1, w), the terminal cost last
    l_zz: Stack
    curvature: Stack  # (J + 1, w, w): v·g_zz + Σ (S G_j)·(G_j)_zz + ν·c_zz + μ·y_xx
    G: Stack  # (J, p, w) the columns G_j
    G_z: Stacks  # (J, multiplicative, w, w)
    c: Matrix  # (N + 1, C)
    c_z: Stack  # (N + 1, C, w)
    y: Vector  # (r,)
    y_x: Matrix  # (r, w)


class Stages(Record):
    """Work arrays. The last axis of each is one pack of substeps."""

    h: Vector
    elapsed: Vector  # the time that passes, which is none in an impulse
    point: Stack  # (stages, the model's inputs)
    first: Stack  # (stages, values and first derivatives)
    out: Matrix
    perturbed: Matrix
    Z: Stacks  # (stages, z, z and w): the Jacobian of each stage's point in the substep's z and noise forcing
    rate_jacobian: Stack  # (f and l, z and w): the same for the latest stage's rates f and l
    step: Stack  # the same for the whole substep
    adjoint: Stack  # (2, f and l): the adjoint of a stage's rates, and of the next stage's
    weight: Matrix  # of each output, in a sum of Hessians
    G: Stack
    half: Stack
    block: Stack


def allocate_expansion(
    model: Model, grid: Grid, outputs: Outputs, errors: ErrorModel, idle: Matrix, applies: Matrix
) -> Expansion:
    J, w = len(grid.h) - 1, padded(model.n + model.m)
    return Expansion(
        model=model,
        grid=grid,
        outputs=outputs,
        errors=errors,
        idle=idle,
        applies=applies,
        smoothing=blank(grid.steps + 1, 2 * len(model.priced_kinks)),
        scale=blank(w),
        z=blank(J + 1, w),
        shooting=Shooting(),
        gap=blank(grid.steps, w),
        T=blank(J, w, w),
        l_z=blank(J + 1, w),
        l_zz=blank(J + 1, w, w),
        curvature=blank(J + 1, w, w),
        G=blank(J, model.p, w),
        G_z=blank(J, model.multiplicative, w, w),
        c=blank(*applies.shape),
        c_z=blank(*applies.shape, w),
        y=blank(len(outputs.step)),
        y_x=blank(len(outputs.step), w),
    )


def allocate_stages(model: Model, grid: Grid) -> Stages:
    n, nz, stages = model.n, model.n + model.m, len(grid.nodes)
    columns = nz + len(model.noisy_states)
    return Stages(
        h=blank(PACK),
        elapsed=blank(PACK),
        point=blank(stages, model.inputs, PACK),
        first=blank(stages, model.most_outputs, PACK),
        out=blank(model.most_outputs, PACK),
        perturbed=blank(model.inputs, PACK),
        Z=blank(stages, nz, columns, PACK),
        rate_jacobian=blank(n + 1, columns, PACK),
        step=blank(n + 1, columns, PACK),
        adjoint=blank(2, n + 1, PACK),
        weight=blank(model.most_outputs, PACK),
        G=blank(model.p, n, PACK),
        half=blank(nz, nz, PACK),
        block=blank(nz, nz, PACK),
    )


@kernel
def fill_constants(E: Expansion, work: Stages) -> None:
    """Initialises new arrays: the entries that no trajectory changes, and a scale of one."""
    n, nz = E.model.n, E.model.n + E.model.m
    for j in range(len(E.T)):
        for a in range(n, nz):
            E.T[j, a, a] = 1.0  # the control is held
    for i in range(len(E.y)):
        if E.outputs.source[i] < n:
            E.y_x[i, E.outputs.source[i]] = 1.0
    for s in range(len(E.grid.nodes)):
        for a in range(nz):
            one_pack(work.Z[s])[a, a] = splat(1.0)
    for a in range(len(E.scale)):
        E.scale[a] = 1.0


def _clear(values: Pack) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            values[i, j] = splat(0.0)


def _add_row(target: Pack, weight: Pack, source: Pack, size: int) -> None:
    for i in range(size):
        target[i] += weight * source[i]


def _evaluate_near(E: Expansion, work: Stages, part: int, count: int, point: Matrix, out: Matrix) -> None:
    """Evaluates a part of the model at `point`, or at a perturbed point where the result is not finite."""
    evaluate(E.model, part, point, out, 1)
    values, z, perturbed = one_pack(out), one_pack(point), one_pack(work.perturbed)
    for side in (SINGULARITY_OFFSET, -SINGULARITY_OFFSET):
        probe = splat(0.0)
        for i in range(count):
            probe += 0.0 * values[i]
        singular = probe != 0.0
        if not any_true(singular):
            return
        for a in range(len(z)):
            perturbed[a] = z[a]
        for a in range(E.model.n + E.model.m):
            perturbed[a] = select(singular, z[a] + side * E.scale[a] * (1.0 + 1.0 / (a + 2)), z[a])
        evaluate(E.model, part, work.perturbed, out, 1)


def _first_order(E: Expansion, work: Stages, family: Family, point: Matrix, out: Matrix) -> None:
    _evaluate_near(E, work, family.part + FIRST, family.outputs + len(family.first), point, out)


def _load(E: Expansion, work: Stages, lane: int, j: int) -> None:
    nz = E.model.n + E.model.m
    for a in range(nz):
        work.point[0, a, lane] = E.z[j, a]
    work.point[0, nz, lane], work.h[lane] = E.grid.time[j], E.grid.h[j]
    work.point[0, E.model.inputs - 1, lane], work.elapsed[lane] = (
        E.grid.jumping[j],
        E.grid.h[j] * (1 - E.grid.jumping[j]),
    )
    for i in range(E.smoothing.shape[1]):
        work.point[0, nz + 1 + i, lane] = E.smoothing[E.grid.step_of[j], i]


def _store(target: Stack, j: int, stop: int, source: Stack, rows: int, columns: int) -> None:
    for lane in range(min(PACK, stop - j)):
        for a in range(rows):
            for b in range(columns):
                target[j + lane, a, b] = source[a, b, lane]


def _chain_stages(E: Expansion, work: Stages) -> None:
    """Fills `point`, `first`, `Z` and `step`."""
    model, grid, dynamics = E.model, E.grid, E.model.dynamics
    n, nz, columns = model.n, model.n + model.m, work.step.shape[1]
    start, rate_jacobian, step = one_pack(work.point[0]), one_pack(work.rate_jacobian), one_pack(work.step)
    time = start[nz] + 0.0  # a copy, since the first stage's time overwrites it
    _clear(step)
    for s in range(len(grid.nodes)):
        point, Z, first = one_pack(work.point[s]), one_pack(work.Z[s]), one_pack(work.first[s])
        if s:
            stage_offset, before = grid.nodes[s] * packed(work.elapsed)[0], one_pack(work.first[s - 1])
            for a in range(n):
                point[a] = start[a] + stage_offset * before[a]
                for b in range(columns):
                    Z[a, b] = stage_offset * rate_jacobian[a, b]
                Z[a, a] += 1.0
            for a in range(n, len(point)):
                point[a] = start[a]
        point[nz] = time + grid.clock[s] * packed(work.elapsed)[0]
        _first_order(E, work, dynamics, work.point[s], work.first[s])
        _clear(rate_jacobian)
        for entry in range(len(dynamics.first)):
            _add_row(
                rate_jacobian[dynamics.first[entry, 0]], first[n + 1 + entry], Z[dynamics.first[entry, 1]], columns
            )
        for place in range(len(model.noisy_states)):
            rate_jacobian[model.noisy_states[place], nz + place] += 1.0
        for a in range(n + 1):
            _add_row(step[a], grid.weights[s] * packed(work.h)[0], rate_jacobian[a], columns)
    for a in range(n):
        step[a, a] += grid.carry


def _add_hessians(E: Expansion, work: Stages, family: Family, stage: int) -> None:
    """block += Zᵀ (Σ weight[i] ∇²output[i]) Z at one stage."""
    nz, weight = E.model.n + E.model.m, one_pack(work.weight)
    Z, half, block, second = one_pack(work.Z[stage]), one_pack(work.half), one_pack(work.block), one_pack(work.out)
    evaluated = False
    for entry in range(len(family.second)):
        output, a, b = family.second[entry, 0], family.second[entry, 1], family.second[entry, 2]
        if any_true(weight[output] != 0.0):
            if not evaluated:
                _evaluate_near(E, work, family.part + SECOND, len(family.second), work.point[stage], work.out)
                _clear(half)
                evaluated = True
            term = select(weight[output] != 0.0, weight[output] * second[entry], splat(0.0))
            _add_row(half[a], term, Z[b], nz)
            if a != b:
                _add_row(half[b], term, Z[a], nz)
    if evaluated:
        for a in range(nz):
            for b in range(nz):
                if any_true(Z[a, b] != 0.0):
                    _add_row(block[b], Z[a, b], half[a], nz)


def _cost_hessian(E: Expansion, work: Stages, j: int) -> None:
    n, nz, weight = E.model.n, E.model.n + E.model.m, one_pack(work.weight)
    _clear(one_pack(work.block))
    for a in range(n):
        weight[a] = splat(0.0)
    for s in range(len(E.grid.nodes)):
        weight[n] = E.grid.weights[s] * packed(work.h)[0]
        _add_hessians(E, work, E.model.dynamics, s)
    _store(E.l_zz, j, len(E.T), work.block, nz, nz)


def _drift_curvature(E: Expansion, work: Stages, j: int, v: Matrix) -> None:
    """block += v·g_zz, by carrying v back through the stages."""
    n, grid, dynamics = E.model.n, E.grid, E.model.dynamics
    costate, later, weight = one_pack(work.adjoint[0]), one_pack(work.adjoint[1]), one_pack(work.weight)
    for a in range(n):
        for lane in range(PACK):
            work.adjoint[0, a, lane] = v[min(j + lane + 1, len(E.T)), a]
    costate[n] = splat(1.0)
    for s in range(len(grid.nodes) - 1, -1, -1):
        for a in range(n + 1):
            weight[a] = grid.weights[s] * packed(work.h)[0] * costate[a]
        if s + 1 < len(grid.nodes):
            stage_offset, first = grid.nodes[s + 1] * packed(work.elapsed)[0], one_pack(work.first[s + 1])
            for entry in range(len(dynamics.first)):
                if dynamics.first[entry, 1] < n:
                    weight[dynamics.first[entry, 1]] += (
                        stage_offset * first[n + 1 + entry] * later[dynamics.first[entry, 0]]
                    )
        for a in range(n + 1):
            later[a] = weight[a]
        weight[n] = splat(0.0)  # the cost's own Hessian is in l_zz
        _add_hessians(E, work, dynamics, s)


def _noise(E: Expansion, work: Stages, j: int, stage: int) -> None:
    """G = M F / √h and G_z = M F_z Z / √h, where M is the substep's response to the forcing."""
    model, diffusion = E.model, E.model.diffusion
    n, nz, root = model.n, model.n + model.m, 1.0 / sqrt(packed(work.h)[0])
    F, G, step, Z = one_pack(work.out), one_pack(work.G), one_pack(work.step), one_pack(work.Z[stage])
    _first_order(E, work, diffusion, work.point[stage], work.out)
    _clear(G)
    for entry in range(diffusion.outputs):
        for a in range(n):
            G[model.noise[entry, 1], a] += root * F[entry] * step[a, nz + model.noise[entry, 2]]
    _store(E.G, j, len(E.T), work.G, model.p, n)
    block = one_pack(work.block)
    for noise in range(model.multiplicative):
        _clear(block)
        for index in range(len(diffusion.first)):
            entry, derivative = diffusion.first[index, 0], root * F[diffusion.outputs + index]
            if model.noise[entry, 1] == noise:
                for a in range(n):
                    _add_row(
                        block[a], derivative * step[a, nz + model.noise[entry, 2]], Z[diffusion.first[index, 1]], nz
                    )
        for lane in range(min(PACK, len(E.T) - j)):
            for a in range(n):
                for b in range(nz):
                    E.G_z[j + lane, noise, a, b] = work.block[a, b, lane]


def _noise_curvature(E: Expansion, work: Stages, j: int, stage: int, S: Stack) -> None:
    """block += Σ (S G_j)·(G_j)_zz."""
    model, n, nz = E.model, E.model.n, E.model.n + E.model.m
    for entry in range(model.diffusion.outputs):
        noise, place = model.noise[entry, 1], model.noise[entry, 2]
        for lane in range(PACK):
            after, total = min(j + lane + 1, len(E.T)), 0.0
            for a in range(n if noise < model.multiplicative else 0):
                for b in range(n):
                    total += work.step[a, nz + place, lane] * S[after, a, b] * work.G[noise, b, lane]
            work.weight[entry, lane] = total
        one_pack(work.weight)[entry] /= sqrt(packed(work.h)[0])
    _add_hessians(E, work, model.diffusion, stage)


def _terminal(E: Expansion, work: Stages) -> None:
    J, nz, terminal = len(E.T), E.model.n + E.model.m, E.model.terminal
    for lane in range(PACK):
        _load(E, work, lane, J)
    _first_order(E, work, terminal, work.point[0], work.out)
    for entry in range(len(terminal.first)):
        E.l_z[J, terminal.first[entry, 1]] = work.out[1 + entry, 0]
    _clear(one_pack(work.block))
    _store(E.curvature, J, J + 1, work.block, nz, nz)
    one_pack(work.weight)[0] = splat(1.0)
    _add_hessians(E, work, terminal, 0)
    _store(E.l_zz, J, J + 1, work.block, nz, nz)


def _constraints(E: Expansion, work: Stages, k: int, nu: Matrix) -> None:
    family, nz = E.model.constraints, E.model.n + E.model.m
    lanes = min(PACK, len(E.c) - k)
    for lane in range(PACK):
        _load(E, work, lane, E.grid.first[min(k + lane, E.grid.steps)])
    _first_order(E, work, family, work.point[0], work.out)
    for lane in range(lanes):
        for i in range(family.outputs):
            E.c[k + lane, i] = work.out[i, lane] if E.applies[k + lane, i] else 0.0
            work.weight[i, lane] = nu[k + lane, i]
        for entry in range(len(family.first)):
            i, a = family.first[entry, 0], family.first[entry, 1]
            E.c_z[k + lane, i, a] = work.out[family.outputs + entry, lane] if E.applies[k + lane, i] else 0.0
    if len(family.second):
        _clear(one_pack(work.block))
        _add_hessians(E, work, family, 0)
        for lane in range(lanes):
            for a in range(nz):
                for b in range(nz):
                    E.curvature[E.grid.first[k + lane], a, b] += work.block[a, b, lane]


def _outputs(E: Expansion, work: Stages, i: int, mu: float) -> None:
    family, n, nz = E.model.outputs, E.model.n, E.model.n + E.model.m
    j, defined = E.grid.first[E.outputs.step[i]], E.outputs.source[i] - n
    if defined < 0:
        E.y[i] = E.z[j, E.outputs.source[i]]
        return
    for lane in range(PACK):
        _load(E, work, lane, j)
    _first_order(E, work, family, work.point[0], work.out)
    E.y[i] = work.out[defined, 0]
    for entry in range(len(family.first)):
        if family.first[entry, 0] == defined:
            E.y_x[i, family.first[entry, 1]] = work.out[family.outputs + entry, 0]
    for output in range(family.outputs):
        one_pack(work.weight)[output] = splat(mu if output == defined else 0.0)
    _clear(one_pack(work.block))
    _add_hessians(E, work, family, 0)
    for a in range(nz):
        for b in range(nz):
            E.curvature[j, a, b] += work.block[a, b, 0]


class Adjoints(Record):
    """The multipliers that weigh the second derivatives in `curvature`."""

    v: Matrix  # (J + 1, w)
    S: Stack  # (J + 1, w, w)
    nu: Matrix  # (N + 1, C)
    mu: Vector  # (r,) on the outputs


@kernel
def expand(E: Expansion, work: Stages, adjoints: Adjoints, noisy: int, curved: int) -> None:
    """Fills the derivatives in E along the trajectory `E.z`.

    Unless `noisy`, G and G_z are left as they were. Unless `curved`, `curvature` is meaningless.
    """
    n, nz, J = E.model.n, E.model.n + E.model.m, len(E.T)
    noise_stage = min(1, len(E.grid.nodes) - 1)
    for group in range(padded(J) // PACK):
        j = PACK * group
        for lane in range(PACK):
            _load(E, work, lane, min(j + lane, J - 1))
        _chain_stages(E, work)
        _store(E.T, j, J, work.step, n, nz)
        for lane in range(min(PACK, J - j)):
            for a in range(nz):
                E.l_z[j + lane, a] = work.step[n, a, lane]
        _cost_hessian(E, work, j)
        if noisy:
            _noise(E, work, j, noise_stage)
        if not curved:
            continue
        _clear(one_pack(work.block))
        _drift_curvature(E, work, j, adjoints.v)
        if noisy and len(E.model.diffusion.second):
            _noise_curvature(E, work, j, noise_stage, adjoints.S)
        _store(E.curvature, j, J, work.block, nz, nz)
    _terminal(E, work)
    for i in range(len(E.y)):
        _outputs(E, work, i, adjoints.mu[i])
    if E.model.constraints.outputs:
        for group in range(padded(len(E.c)) // PACK):
            _constraints(E, work, PACK * group, adjoints.nu)
