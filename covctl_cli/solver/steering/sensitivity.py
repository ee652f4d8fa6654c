"""The dual function's exact Hessian, as -Fᵀ F, by forward-mode differentiation of the Riccati recursion.

A change in one multiplier changes Q at each step, by a linear recursion under the fixed laws:

    δQ_zz = Tᵀ δS T + Σ_j (G_j)_zᵀ δS (G_j)_z        δS = [I; K]ᵀ δQ_zz [I; K]
    δQ_z  = Tᵀ δv   + Σ_j (G_j)_zᵀ δS G_j            δv = [I; K_path]ᵀ δQ_z

Re-optimising the gain and the path there saves half the square of R (δQ_ux + δQ_uu K) Σ^½ and of R_path δQ_u. Those
numbers, over all steps, are that multiplier's column of F, with those of R δQ_uu Rᵀ under a barrier.
With sensors, Σ is the estimate's, and the error channels count as noises with the weight δM = δQ_xx - δS + Φᵀ δM⁺ Φ.
The channels that propagate the existing error are left out of δQ_zz: their term is slight, and the costliest.
Sixteen multipliers are processed at once, in SIMD lanes.
"""

import math

from covctl_cli.native.algebra import add_matrix, add_vector, cholesky, copy_matrix, copy_vector, transpose
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import IndexTable, Matrix, Record, Stack, Stacks, Vector, blank
from covctl_cli.native.simd import PACK, packed
from covctl_cli.solver.ddp.backward import Value
from covctl_cli.solver.ddp.expansion import Expansion
from covctl_cli.solver.steering.cone_program import entry_weight
from covctl_cli.solver.steering.dual import Dual

WIDTH = 4 * PACK


class Directions(Record):
    """The multipliers: entries of γ first, then constraints from the last step to the first."""

    pairs: IndexTable  # (row, column) of each entry of γ
    inequalities: int  # how many of the dual's working set
    F: Stacks  # (N, m, n + 1 and m more under a barrier, multipliers rounded up to WIDTH), zero on entry


class Tangents(Record):
    """Work arrays; the last axis runs over multipliers."""

    S: Stack
    M: Stack
    Q: Stack
    half: Stack
    v: Matrix
    q: Matrix
    column: Matrix
    zero: Vector
    roots: Stack  # (N, w, w) transposed factors of Σ
    factor: Matrix


def allocate_tangents(E: Expansion) -> Tangents:
    w = E.z.shape[1]
    matrix, vector = blank(w, w, WIDTH), blank(w, WIDTH)
    return Tangents(
        S=matrix,
        M=matrix,
        Q=matrix,
        half=matrix,
        v=vector,
        q=vector,
        column=vector,
        zero=blank(WIDTH),
        roots=blank(E.grid.steps, w, w),
        factor=blank(w, w),
    )


def _mix(out: Vector, start: Vector, weights: Vector, rows: Matrix, first: int, count: int) -> None:
    """out = start + Σ_i weights[i] rows[first + i], on WIDTH numbers."""
    target, origin, source = packed(out), packed(start), packed(rows)
    a, b, c, d = origin[0], origin[1], origin[2], origin[3]
    for i in range(count):
        weight, row = weights[i], source[first + i]
        a, b, c, d = a + weight * row[0], b + weight * row[1], c + weight * row[2], d + weight * row[3]
    target[0], target[1], target[2], target[3] = a, b, c, d


def _congruence(work: Tangents, Q: Stack, S: Stack, inner: int, size: int, keep: bool) -> None:
    """Q (+)= Aᵀ S A, for the Aᵀ in `factor`. Q may be S."""
    At = work.factor
    for b in range(size):
        for a in range(inner):
            _mix(work.half[b, a], work.zero, At[b], S[a], 0, inner)
    for b in range(size):
        for a in range(b + 1):
            _mix(Q[a, b], Q[a, b] if keep else work.zero, At[a], work.half[b], 0, inner)
            copy_vector(Q[b, a], Q[a, b])


def _pull_back(work: Tangents, T: Matrix, inner: int, nz: int) -> None:
    """δQ_zz = Tᵀ δS T, and δQ_z = Tᵀ δv."""
    transpose(work.factor, T, inner, nz)
    _congruence(work, work.Q, work.S, inner, nz, False)
    for b in range(nz):
        _mix(work.q[b], work.zero, work.factor[b], work.v, 0, inner)


def _add_noises(E: Expansion, work: Tangents, G: Matrix, G_z: Stack, S: Stack, in_hessian: int) -> None:
    """δQ_z += G_zᵀ S G for each noise that depends on z, and δQ_zz += G_zᵀ S G_z for the first `in_hessian`."""
    n, nz = E.model.n, E.model.n + E.model.m
    for noise in range(len(G_z)):
        transpose(work.factor, G_z[noise], n, nz)
        for a in range(n):
            _mix(work.column[a], work.zero, G[noise], S[a], 0, n)
        for b in range(nz):
            _mix(work.q[b], work.q[b], work.factor[b], work.column, 0, n)
        if noise < in_hessian:
            _congruence(work, work.Q, S, n, nz, True)


def _update_error_weight(E: Expansion, work: Tangents, k: int) -> None:
    n = E.model.n
    transpose(work.factor, E.errors.Phi[k], n, n)
    _congruence(work, work.M, work.M, n, n, False)
    for a in range(n):
        for b in range(n):
            add_vector(work.M[a, b], 1.0, work.Q[a, b])
            add_vector(work.M[a, b], -1.0, work.S[a, b])


def _hold(work: Tangents, size: int) -> None:
    copy_matrix(work.v, work.q, size)
    for a in range(size):
        copy_matrix(work.S[a], work.Q[a], size)


def _step_of(D: Dual, directions: Directions, multiplier: int) -> int:
    """The step at which a multiplier acts; -1 for the padding after the last one."""
    member = multiplier - len(directions.pairs)
    if member < 0:
        return D.descent.passes.E.outputs.step[directions.pairs[multiplier, 0]]
    return D.step[member] if member < directions.inequalities else -1


def _inject(D: Dual, directions: Directions, work: Tangents, first: int, k: int) -> None:
    """γ adds 2 Wᵀ γ W to Q_zz. A constraint's multiplier adds c_z to Q_z, and q c_z c_zᵀ / s to Q_zz."""
    E, W = D.descent.passes.E, D.descent.W
    nz, entries = E.model.n + E.model.m, len(directions.pairs)
    for lane in range(WIDTH):
        member = first + lane - entries
        if _step_of(D, directions, first + lane) != k:
            continue
        if member < 0:
            i, j = directions.pairs[first + lane, 0], directions.pairs[first + lane, 1]
            for a in range(E.model.n):
                for b in range(E.model.n):
                    work.Q[a, b, lane] += entry_weight(i, j) * (W[i, a] * W[j, b] + W[j, a] * W[i, b])
        else:
            c_z, stiffness = E.c_z[k, D.row[member]], D.quantiles[D.row[member]] / D.s[k, D.row[member]]
            for a in range(nz):
                work.q[a, lane] += c_z[a]
                for b in range(nz):
                    work.Q[a, b, lane] += stiffness * c_z[a] * c_z[b]


def _close_loop(E: Expansion, gains: Value, path: Value, work: Tangents, k: int, F: Stack, first: int) -> None:
    n, m, half = E.model.n, E.model.m, work.half
    transpose(work.factor, gains.K[k], m, n)
    for b in range(n):  # half = (δQ_zz [I; K])ᵀ
        for a in range(n + m):
            _mix(half[b, a], work.Q[a, b], work.factor[b], work.Q[a], n, m)
        for a in range(b + 1):
            _mix(work.S[a, b], half[b, a], work.factor[a], half[b], n, m)
            copy_vector(work.S[b, a], work.S[a, b])
    for i in range(m):
        for b in range(n):
            _mix(work.column[b], work.zero, gains.R[k, i], half[b], n, i + 1)
        for b in range(n):
            _mix(F[i, b, first:], work.zero, work.roots[k, b], work.column, 0, n)
        _mix(F[i, n, first:], work.zero, path.R[k, i], work.q, n, i + 1)
    transpose(work.factor, path.K[k], m, n)
    for a in range(n):
        _mix(work.v[a], work.q[a], work.factor[a], work.q, n, m)


def _barrier_columns(D: Dual, work: Tangents, k: int, F: Stack, first: int) -> None:
    n, m, R = D.descent.passes.E.model.n, D.descent.passes.E.model.m, D.descent.passes.gains.R[k]
    for i in range(m):
        for b in range(m):
            _mix(work.column[b], work.zero, R[i], work.Q[n + b], n, i + 1)
            for lane in range(WIDTH):
                work.column[b, lane] *= math.sqrt(0.5 * D.state.barrier)
        for b in range(m):
            _mix(F[i, n + 1 + b, first:], work.zero, R[b], work.column, 0, b + 1)


def _start(D: Dual, directions: Directions, work: Tangents, first: int) -> int:
    """Clears the tangents, and returns the last step that these multipliers touch."""
    last, nz = -1, D.descent.passes.E.model.n + D.descent.passes.E.model.m
    for a in range(nz):
        copy_vector(work.q[a], work.zero)
        for b in range(nz):
            copy_vector(work.Q[a, b], work.zero)
            copy_vector(work.M[a, b], work.zero)
    for lane in range(WIDTH):
        last = max(last, _step_of(D, directions, first + lane))
    return last


@kernel
def sensitivities(D: Dual, directions: Directions, work: Tangents) -> None:
    """Fills `directions.F`, at the point where the dual was last measured."""
    passes = D.descent.passes
    E, gains, path, moments = passes.E, passes.gains, passes.path, passes.moments
    n, nz = E.model.n, E.model.n + E.model.m
    for k in range(E.grid.steps):
        copy_matrix(work.roots[k], moments.Sigma[E.grid.first[k]], n)
        if len(moments.P):
            add_matrix(work.roots[k], -1.0, moments.P[k], n)
        cholesky(work.factor, work.roots[k], 0, n)
        transpose(work.roots[k], work.factor, n, n)
    for group in range(directions.F.shape[3] // WIDTH):
        first = group * WIDTH
        for k in range(_start(D, directions, work, first), -1, -1):
            _inject(D, directions, work, first, k)
            if k == E.grid.steps:
                _hold(work, n)
            else:
                _close_loop(E, gains, path, work, k, directions.F[k], first)
                if E.errors.y.shape[1]:
                    _update_error_weight(E, work, k)
                if D.state.barrier:
                    _barrier_columns(D, work, k, directions.F[k], first)
            for substep in range(E.grid.first[k] - E.grid.first[k - 1] if k else 0):
                j = E.grid.first[k] - 1 - substep
                if substep:
                    _hold(work, nz)
                _pull_back(work, E.T[j], nz if substep else n, nz)
                _add_noises(E, work, moments.G[j], E.G_z[j], work.S, E.model.multiplicative)
            if k and E.errors.y.shape[1]:
                _add_noises(E, work, moments.channels[k - 1], E.errors.Z[k - 1], work.M, E.errors.noises)
