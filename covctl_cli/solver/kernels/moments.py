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
from covctl_cli.solver.kernels.expansion import Expansion
from covctl_cli.solver.kernels.sddp import Value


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
    (points, w), n = E.z.shape, E.model.n
    path = blank(points, w), blank(points, w), blank(*E.c.shape)
    spread = blank(points, w, w), blank(*E.G.shape), blank(*E.c.shape)
    moments = Moments(blank(w, w), *path, *spread, blank(2, w, w), blank(w))
    moments.initial[:n, :n] = initial_covariance
    return moments


@kernel
def shift_path(E: Expansion, path: Value, moments: Moments) -> None:
    """Where the law in `path` takes the linearised path."""
    n, m, nz, substeps, shift = E.model.n, E.model.m, E.model.n + E.model.m, E.scheme.substeps, moments.shift
    for k in range(E.scheme.steps + 1):
        j = k * substeps
        for i in range(m):
            shift[j, n + i] = path.k[k, i] + dot(path.K[k, i], shift[j], n) if k < E.scheme.steps else 0.0
        for i in range(E.c.shape[1]):
            moments.c[k, i] = E.c[k, i] + dot(E.c_z[k, i], shift[j], nz)
        for at in range(j, min(j + substeps, len(E.z))):
            copy_vector(moments.costate[at], path.v[at])
            apply(moments.costate[at], path.V[at], shift[at], n, n if at == j else nz, True)
            for a in range(nz if at < len(E.T) else 0):
                shift[at + 1, a] = dot(E.T[at, a], shift[at], nz) + E.gap[at, a]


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
def propagate(E: Expansion, gains: Value, moments: Moments) -> float:
    """Fills `Sigma`, `G` and `variance` under the gains, and returns what the spread adds to the cost."""
    n, m, nz, substeps, Sigma = E.model.n, E.model.m, E.model.n + E.model.m, E.scheme.substeps, moments.Sigma
    cost = 0.0
    copy_matrix(Sigma[0], moments.initial, n)
    for k in range(E.scheme.steps + 1):
        j, size = k * substeps, nz if k < E.scheme.steps else n
        if k < E.scheme.steps:
            _close_loop(Sigma[j], gains.K[k], n, m)
        for i in range(E.c.shape[1]):
            apply(moments.vector, Sigma[j], E.c_z[k, i], size, size, False)
            moments.variance[k, i] = max(dot(moments.vector, E.c_z[k, i], size), 0.0)
        for at in range(j, min(j + substeps, len(E.T))):
            cost += 0.5 * inner_product(E.l_zz[at], Sigma[at], nz)
            rows = n if at + 1 == j + substeps else nz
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
    """How the terminal outputs W x_N answer a small change in z at each substep, with the loop closed after it."""

    Psi: Stack  # (J + 1, w, r padded), transposed; at a control step the feedback there is not yet applied
    closed: Matrix  # (w, r padded), to the state at the start


def allocate_response(E: Expansion, W: Matrix) -> Response:
    (points, w), (r, n) = E.z.shape, W.shape
    response = Response(blank(points, w, padded(r)), blank(w, padded(r)))
    response.Psi[-1, :n, :r] = W.T
    return response


@kernel
def respond(E: Expansion, gains: Value, response: Response) -> None:
    n, m, nz, substeps = E.model.n, E.model.m, E.model.n + E.model.m, E.scheme.substeps
    Psi, closed, r = response.Psi, response.closed, response.Psi.shape[2]
    copy_matrix(closed, Psi[len(E.T)], n)
    for k in range(E.scheme.steps - 1, -1, -1):
        j = k * substeps
        product(Psi[j + substeps - 1], E.T[j + substeps - 1], closed, nz, r, n, 1.0, False)
        for at in range(j + substeps - 2, j - 1, -1):
            product(Psi[at], E.T[at], Psi[at + 1], nz, r, nz, 1.0, False)
        copy_matrix(closed, Psi[j], n)
        product(closed, gains.K[k], Psi[j, n:], n, r, m, 1.0, True)
