"""SDDP's forward pass: noiseless paths under u = ū + α k + K (x - x̄), for four step lengths α at once."""

from covctl_cli.model.compiled import Model, evaluate
from covctl_cli.model.parts import CONSTRAINTS, TERMINAL
from covctl_cli.model.scheme import Lanes, Scheme, advance, lanes_of
from covctl_cli.native.elementary import maximum, minimum
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Matrix, Record, Stack, Vector, blank
from covctl_cli.native.simd import PACK, one_pack, packed, splat
from covctl_cli.solver.kernels.expansion import Expansion
from covctl_cli.solver.kernels.sddp import Value


class Trials(Record):
    lanes: Lanes  # its `cost` is each trial's
    start: Vector
    bounds: Matrix  # (2, m) the controls are clipped to these
    alpha: Vector
    noise: Vector  # the rise in ½ Σ G_jᵀ S G_j, with G linearised
    z: Stack  # (4, J + 1, w)
    c: Stack  # (4, N + 1, C)
    change: Matrix  # (n, 4) work: the change in a G_j


def allocate_trials(E: Expansion, start: Vector, bounds: Matrix) -> Trials:
    paths = blank(PACK, *E.z.shape), blank(PACK, *E.c.shape)
    return Trials(lanes_of(E.model, PACK), start, bounds, blank(PACK), blank(PACK), *paths, blank(E.model.n, PACK))


def add_terminal_cost(model: Model, lanes: Lanes, packs: int) -> None:
    evaluate(model, TERMINAL, lanes.z, lanes.out, packs)
    for q in range(packs):
        packed(lanes.cost)[q] += packed(lanes.out)[0, q]


def begin_step(model: Model, scheme: Scheme, lanes: Lanes, k: int) -> None:
    """Set the clock afresh, so that rounding does not build up in it."""
    for q in range(len(lanes.h) // PACK):
        packed(lanes.z)[model.n + model.m, q] = splat(k * scheme.substeps * scheme.tick)
        packed(lanes.h)[q] = splat(scheme.h)


def _record(trials: Trials, j: int, size: int) -> None:
    for lane in range(PACK):
        for a in range(size):
            trials.z[lane, j, a] = trials.lanes.z[a, lane]


def _price_noise(E: Expansion, S: Matrix, trials: Trials, j: int) -> None:
    n, z, change = E.model.n, one_pack(trials.lanes.z), one_pack(trials.change)
    for motion in range(E.model.multiplicative):
        for a in range(n):
            change[a] = splat(0.0)
            for b in range(n + E.model.m):
                change[a] += E.G_z[j, motion, a, b] * (z[b] - E.z[j, b])
        rise = splat(0.0)
        for a in range(n):
            for b in range(n):
                rise += change[a] * S[a, b] * (E.G[j, motion, b] + 0.5 * change[b])
        packed(trials.noise)[0] += rise


@kernel
def roll_out(E: Expansion, value: Value, noise: Value, trials: Trials) -> None:
    model, scheme, lanes = E.model, E.scheme, trials.lanes
    n, m, z = model.n, model.m, packed(lanes.z)
    for a in range(n):
        z[a, 0] = splat(trials.start[a])
    packed(lanes.cost)[0] = packed(trials.noise)[0] = splat(0.0)
    for k in range(scheme.steps + 1):
        j = k * scheme.substeps
        begin_step(model, scheme, lanes, k)
        for i in range(m if k < scheme.steps else 0):
            u = E.z[j, n + i] + packed(trials.alpha)[0] * value.k[k, i]
            for a in range(n):
                u += value.K[k, i, a] * (z[a, 0] - E.z[j, a])
            z[n + i, 0] = minimum(maximum(u, splat(trials.bounds[0, i])), splat(trials.bounds[1, i]))
        if model.constraints.outputs:
            evaluate(model, CONSTRAINTS, lanes.z, lanes.out, 1)
            for lane in range(PACK):
                for i in range(model.constraints.outputs):
                    trials.c[lane, k, i] = lanes.out[i, lane] if E.applies[k, i] else 0.0
        for substep in range(scheme.substeps if k < scheme.steps else 0):
            _record(trials, j + substep, n + m)
            _price_noise(E, noise.V[j + substep + 1], trials, j + substep)
            advance(model, scheme, lanes, 1, False)
    _record(trials, len(E.T), n + m)
    add_terminal_cost(model, lanes, 1)
