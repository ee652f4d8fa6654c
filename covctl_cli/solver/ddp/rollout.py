"""SDDP's forward pass: noiseless trajectories under u = ū + α k + K (x - x̄), for four step lengths α at once."""

from covctl_cli.model.compiled import evaluate
from covctl_cli.model.grid import Lanes, add_terminal_cost, advance, begin_substep, lanes_of, smooth_kinks
from covctl_cli.model.outputs import record_outputs
from covctl_cli.model.parts import CONSTRAINTS
from covctl_cli.native.elementary import maximum, minimum
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Matrix, Record, Stack, Vector, blank
from covctl_cli.native.simd import PACK, one_pack, packed, padded, splat
from covctl_cli.solver.ddp.backward import Value
from covctl_cli.solver.ddp.expansion import Expansion


class Rollouts(Record):
    lanes: Lanes  # its `cost` is each rollout's
    start: Vector
    bounds: Matrix  # (2, m) the controls are clipped to these
    shift: Matrix  # (J + 1, w) δz of the linearised trajectory under a full step
    alpha: Vector
    noise: Vector  # the increase in the noise cost ½ Σ G_jᵀ S G_j, with G linearised
    z: Stack  # (4, J + 1, w)
    gap: Stack  # (4, N, w)
    c: Stack  # (4, N + 1, C)
    y: Matrix  # (r, 4)
    errors: Matrix  # (N, n) of the integration
    change: Matrix  # (n, 4) work


def allocate_rollouts(E: Expansion, start: Vector, bounds: Matrix, shift: Matrix) -> Rollouts:
    points, w = E.z.shape
    return Rollouts(
        lanes=lanes_of(E.model, PACK),
        start=start,
        bounds=bounds,
        shift=shift,
        alpha=blank(PACK),
        noise=blank(PACK),
        z=blank(PACK, points, w),
        gap=blank(PACK, E.grid.steps, w),
        c=blank(PACK, *E.applies.shape),
        y=blank(len(E.y), PACK),
        errors=blank(E.grid.steps, E.model.n),
        change=blank(E.model.n, PACK),
    )


def _record(rollouts: Rollouts, j: int, size: int) -> None:
    for lane in range(PACK):
        for a in range(size):
            rollouts.z[lane, j, a] = rollouts.lanes.z[a, lane]


def _add_noise_cost(E: Expansion, G: Matrix, G_z: Stack, S: Matrix, rollouts: Rollouts, j: int) -> None:
    n, z, change = E.model.n, one_pack(rollouts.lanes.z), one_pack(rollouts.change)
    for noise_input in range(len(G_z)):
        for a in range(n):
            change[a] = splat(0.0)
            for b in range(n + E.model.m):
                change[a] += G_z[noise_input, a, b] * (z[b] - E.z[j, b])
        increase = splat(0.0)
        for a in range(n):
            for b in range(n):
                increase += change[a] * S[a, b] * (G[noise_input, b] + 0.5 * change[b])
        packed(rollouts.noise)[0] += increase


def _jump_to_node(E: Expansion, rollouts: Rollouts, k: int) -> None:
    """Multiple shooting: the next step starts at its own node, and the gap to it is recorded."""
    j, z = E.grid.first[k + 1], rollouts.lanes.z
    for lane in range(PACK):
        for a in range(E.model.n):
            node = E.z[j, a] + rollouts.alpha[lane] * rollouts.shift[j, a]
            if E.shooting.nonlinear:
                node = z[a, lane] + (1.0 - rollouts.alpha[lane]) * E.gap[k, a]
            rollouts.gap[lane, k, a], z[a, lane] = node - z[a, lane], node


@kernel
def roll_out(E: Expansion, value: Value, noise: Value, rollouts: Rollouts) -> None:
    """Fills `rollouts` about `E.z`, under the law in `value`, at each step length in `rollouts.alpha`.

    The noise cost is weighed by the value function in `noise`.
    """
    model, grid, lanes = E.model, E.grid, rollouts.lanes
    n, m, z = model.n, model.m, packed(lanes.z)
    for a in range(n):
        z[a, 0] = splat(rollouts.start[a])
    packed(lanes.cost)[0] = packed(rollouts.noise)[0] = splat(0.0)
    for k in range(grid.steps + 1):
        j = grid.first[k]
        begin_substep(model, grid, lanes, j)
        smooth_kinks(model, lanes, E.smoothing[k])
        for i in range(m if k < grid.steps else 0):
            u = E.z[j, n + i] + packed(rollouts.alpha)[0] * value.k[k, i]
            for a in range(n):
                u += value.K[k, i, a] * (z[a, 0] - E.z[j, a])
            u = minimum(maximum(u, splat(rollouts.bounds[0, i])), splat(rollouts.bounds[1, i]))
            z[n + i, 0] = splat(0.0) if E.idle[k, i] else u
        record_outputs(model, E.outputs, lanes, k, rollouts.y, 1)
        if model.constraints.outputs:
            evaluate(model, CONSTRAINTS, lanes.z, lanes.out, 1)
            for lane in range(PACK):
                for i in range(model.constraints.outputs):
                    rollouts.c[lane, k, i] = lanes.out[i, lane] if E.applies[k, i] else 0.0
        if k < len(E.errors.Phi):
            _add_noise_cost(E, E.errors.y[k], E.errors.Z[k], noise.M[k + 1], rollouts, j)
        for at in range(j, grid.first[min(k + 1, grid.steps)]):
            begin_substep(model, grid, lanes, at)
            _record(rollouts, at, n + m)
            _add_noise_cost(E, E.G[at], E.G_z[at], noise.V[at + 1], rollouts, at)
            advance(model, grid, lanes, 1, False)
        if E.shooting.multiple and k < grid.steps:
            _jump_to_node(E, rollouts, k)
    _record(rollouts, len(E.T), n + m)
    add_terminal_cost(model, lanes, 1)


@kernel
def halve_substeps(E: Expansion, rollouts: Rollouts) -> None:
    """Step-doubling error estimate: adds to `errors` how far each substep's end moves if it is taken in two halves."""
    model, grid, lanes, J = E.model, E.grid, rollouts.lanes, len(E.T)
    n, nz = model.n, model.n + model.m
    for group in range(padded(J) // PACK):
        for lane in range(PACK):
            j = min(PACK * group + lane, J - 1)
            for a in range(nz):
                lanes.z[a, lane] = E.z[j, a]
            lanes.z[nz, lane], lanes.h[lane] = grid.time[j], 0.5 * grid.h[j]
            lanes.z[model.inputs - 1, lane] = 0.0
            for i in range(E.smoothing.shape[1]):
                lanes.z[nz + 1 + i, lane] = lanes.point[nz + 1 + i, lane] = E.smoothing[grid.step_of[j], i]
        for _ in range(2):
            advance(model, grid, lanes, 1, False)
        for lane in range(min(PACK, J - PACK * group)):
            j = PACK * group + lane
            k = grid.step_of[j]
            for a in range(0 if grid.jumping[j] else n):
                end = E.z[j + 1, a] - (E.gap[k, a] if j + 1 == grid.first[k + 1] else 0.0)
                rollouts.errors[k, a] += abs(lanes.z[a, lane] - end)
