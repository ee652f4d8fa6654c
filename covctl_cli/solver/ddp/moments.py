"""The linearised closed loop, forward in time: the shift δz of the path, and the covariance of z,

    Σ⁺ = T Σ Tᵀ + Σ_j (G_j G_jᵀ + (G_j)_z Σ (G_j)_zᵀ),    with G_j taken on the shifted path,

where each control step first spreads the state's covariance over z by u = K x.
"""

from covctl_cli.native.algebra import (
    add_outer,
    apply,
    congruence,
    copy_matrix,
    copy_vector,
    dot,
    inner_product,
    product,
    transpose,
)
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Matrix, Record, Stack, Vector, blank
from covctl_cli.native.simd import padded
from covctl_cli.solver.ddp.backward import Value
from covctl_cli.solver.ddp.expansion import Expansion


class Moments(Record):
    initial: Matrix  # (w, w) the state's covariance
    shift: Matrix  # (J + 1, w) δz
    costate: Matrix  # (J + 1, w) the value's slope on the shifted path
    c: Matrix  # (N + 1, C) on the shifted path
    Sigma: Stack  # (J + 1, w, w)
    G: Stack  # (J, p, w) on the shifted path
    variance: Matrix  # (N + 1, C) of each constraint
    work: Stack
    vector: Vector


def allocate_moments(E: Expansion, initial_covariance: Matrix) -> Moments:
    (points, w), n, rows = E.z.shape, E.model.n, blank(*E.applies.shape)
    moments = Moments(
        initial=blank(w, w),
        shift=blank(points, w),
        costate=blank(points, w),
        c=rows,
        Sigma=blank(points, w, w),
        G=blank(points - 1, E.model.p, w),
        variance=rows,
        work=blank(2, w, w),
        vector=blank(w),
    )
    moments.initial[:n, :n] = initial_covariance
    return moments


@kernel
def shift_path(E: Expansion, path: Value, moments: Moments) -> None:
    """Where the law in `path` takes the linearised trajectory."""
    n, m, nz, shift = E.model.n, E.model.m, E.model.n + E.model.m, moments.shift
    for j in range(len(E.z)):
        k = E.grid.step_of[j]
        starts = j == E.grid.first[k]
        copy_vector(moments.costate[j], path.v[j])
        apply(moments.costate[j], path.V[j], shift[j], n, n if starts else nz, True)
        if starts:
            for a in range(n if k and E.shooting.multiple else 0):
                shift[j, a] -= E.gap[k - 1, a]
            for i in range(m):
                shift[j, n + i] = path.k[k, i] + dot(path.K[k, i], shift[j], n) if k < E.grid.steps else 0.0
            for i in range(E.c.shape[1]):
                moments.c[k, i] = E.c[k, i] + dot(E.c_z[k, i], shift[j], nz)
        for a in range(nz if j < len(E.T) else 0):
            shift[j + 1, a] = dot(E.T[j, a], shift[j], nz)


def _close_loop(Sigma: Matrix, K: Matrix, n: int, m: int) -> None:
    for i in range(m):
        apply(Sigma[n + i], Sigma, K[i], n, n, False)
        for a in range(n):
            Sigma[a, n + i] = Sigma[n + i, a]
        for other in range(i + 1):
            Sigma[n + i, n + other] = Sigma[n + other, n + i] = dot(Sigma[n + i], K[other], n)


def _add_image(moments: Moments, j: int, A: Matrix, rows: int, nz: int, keep: bool) -> None:
    """Σ⁺ (+)= A Σ Aᵀ."""
    transpose(moments.work[0], A, rows, nz)
    congruence(moments.Sigma[j + 1], moments.work[0], moments.Sigma[j], rows, nz, moments.work[1], keep)


@kernel
def propagate(E: Expansion, gains: Value, moments: Moments, dither: float) -> float:
    """Fills `Sigma`, `G` and `variance` under the gains, and returns what the spread adds to the cost.

    Each control also gets noise of its own, of covariance `dither` Q_uu⁻¹.
    """
    n, m, nz, Sigma = E.model.n, E.model.m, E.model.n + E.model.m, moments.Sigma
    cost = 0.0
    copy_matrix(Sigma[0], moments.initial, n)
    for k in range(E.grid.steps + 1):
        j, size = E.grid.first[k], nz if k < E.grid.steps else n
        stop = E.grid.first[min(k + 1, E.grid.steps)]
        if k < E.grid.steps:
            _close_loop(Sigma[j], gains.K[k], n, m)
            for i in range(m if dither else 0):
                for a in range(m):
                    for b in range(m):
                        Sigma[j, n + a, n + b] += dither * gains.R[k, i, a] * gains.R[k, i, b]
        for i in range(E.c.shape[1]):
            apply(moments.vector, Sigma[j], E.c_z[k, i], size, size, False)
            moments.variance[k, i] = max(dot(moments.vector, E.c_z[k, i], size), 0.0)
        for at in range(j, stop):
            cost += 0.5 * inner_product(E.l_zz[at], Sigma[at], nz)
            rows = n if at + 1 == stop else nz
            _add_image(moments, at, E.T[at], rows, nz, False)
            for motion in range(E.model.p):
                G = moments.G[at, motion]
                copy_vector(G, E.G[at, motion])
                if motion < E.model.multiplicative:
                    for a in range(n):
                        G[a] += dot(E.G_z[at, motion, a], moments.shift[at], nz)
                    _add_image(moments, at, E.G_z[at, motion], rows, nz, True)
                add_outer(Sigma[at + 1], 1.0, G, n)
    return cost + 0.5 * inner_product(E.l_zz[len(E.T)], Sigma[len(E.T)], n)


class Response(Record):
    """How some outputs answer a small change in z at each substep, with the loop closed after it.

    On entry `Psi` holds each output's own slope, at the substep where it is taken.
    """

    Psi: Stack  # (J + 1, w, r padded), transposed; at a control step the feedback there is not yet applied
    closed: Matrix  # (w, r padded), to the state at the start


def allocate_response(E: Expansion, W: Matrix, others: int = 0) -> Response:
    """For the terminal outputs W x_N, with room after them for others."""
    (points, w), (r, n) = E.z.shape, W.shape
    response = Response(Psi=blank(points, w, padded(r + others)), closed=blank(w, padded(r + others)))
    response.Psi[-1, :n, :r] = W.T
    return response


@kernel
def respond(E: Expansion, gains: Value, response: Response) -> None:
    n, m, nz = E.model.n, E.model.m, E.model.n + E.model.m
    Psi, closed, r = response.Psi, response.closed, response.Psi.shape[2]
    copy_matrix(closed, Psi[len(E.T)], n)
    for k in range(E.grid.steps - 1, -1, -1):
        j, last = E.grid.first[k], E.grid.first[k + 1] - 1
        product(Psi[last], E.T[last], closed, nz, r, n, 1.0, True)
        for at in range(last - 1, j - 1, -1):
            product(Psi[at], E.T[at], Psi[at + 1], nz, r, nz, 1.0, True)
        copy_matrix(closed, Psi[j], n)
        product(closed, gains.K[k], Psi[j, n:], n, r, m, 1.0, True)
