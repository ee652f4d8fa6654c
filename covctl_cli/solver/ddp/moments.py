"""Mean and covariance propagation in the linearised closed loop: the shift δz, and the Lyapunov recursion

    Σ⁺ = T Σ Tᵀ + Σ_j (G_j G_jᵀ + (G_j)_z Σ (G_j)_zᵀ),    with G_j taken on the shifted trajectory z + δz.

Each control step first extends the state's covariance to z by u = K x. With sensors the gains act on the estimate,
whose covariance is Σ - P.
"""

from covctl_cli.native.algebra import (
    add_matrix,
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
from covctl_cli.native.record import Indices, Matrix, Record, Stack, Vector, blank
from covctl_cli.native.simd import padded
from covctl_cli.solver.ddp.backward import Value
from covctl_cli.solver.ddp.expansion import Expansion


class Moments(Record):
    initial: Matrix  # (w, w) the state's covariance
    shift: Matrix  # (J + 1, w) δz
    costate: Matrix  # (J + 1, w) the value function's gradient on the shifted trajectory
    c: Matrix  # (N + 1, C) on the shifted trajectory
    y: Vector  # (r,) on the shifted trajectory
    Sigma: Stack  # (J + 1, w, w)
    P: Stack  # (N + 1, w, w); empty if the state is known
    channels: Stack  # (N, channels, w) of the error, on the shifted trajectory
    G: Stack  # (J, p, w) on the shifted trajectory
    variance: Matrix  # (N + 1, C) of each constraint
    work: Stack
    vector: Vector


def allocate_moments(E: Expansion, initial_covariance: Matrix) -> Moments:
    (points, w), n, per_constraint = E.z.shape, E.model.n, blank(*E.applies.shape)
    moments = Moments(
        initial=blank(w, w),
        shift=blank(points, w),
        costate=blank(points, w),
        c=per_constraint,
        Sigma=blank(points, w, w),
        y=blank(len(E.y)),
        P=blank(E.grid.steps + 1 if len(E.errors.Phi) else 0, w, w),
        channels=blank(*E.errors.y.shape),
        G=blank(points - 1, E.model.p, w),
        variance=per_constraint,
        work=blank(2, w, w),
        vector=blank(w),
    )
    moments.initial[:n, :n] = initial_covariance
    return moments


@kernel
def shift_path(E: Expansion, path: Value, moments: Moments) -> None:
    """Linear forward pass: fills `shift`, `costate`, `c` and `y` of `moments` for a full step of the law in `path`."""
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
    for i in range(len(E.y)):
        moments.y[i] = E.y[i] + dot(E.y_x[i], shift[E.grid.first[E.outputs.step[i]]], n)


def _close_loop(Sigma: Matrix, K: Matrix, n: int, m: int) -> None:
    for i in range(m):
        apply(Sigma[n + i], Sigma, K[i], n, n, False)
        for a in range(n):
            Sigma[a, n + i] = Sigma[n + i, a]
        for other in range(i + 1):
            Sigma[n + i, n + other] = Sigma[n + other, n + i] = dot(Sigma[n + i], K[other], n)


def _add_image(moments: Moments, image: Matrix, A: Matrix, Sigma: Matrix, rows: int, inner: int, keep: bool) -> None:
    """image (+)= A Σ Aᵀ."""
    transpose(moments.work[0], A, rows, inner)
    congruence(image, moments.work[0], Sigma, rows, inner, moments.work[1], keep)


def _add_noises(
    E: Expansion, moments: Moments, j: int, image: Matrix, G: Matrix, G_z: Stack, shifted: Matrix, rows: int
) -> None:
    """Adds the covariance of these noises, and leaves their values on the shifted trajectory in `shifted`."""
    n, nz = E.model.n, E.model.n + E.model.m
    for noise in range(len(G)):
        copy_vector(shifted[noise], G[noise])
        if noise < len(G_z):
            for a in range(n):
                shifted[noise, a] += dot(G_z[noise, a], moments.shift[j], nz)
            _add_image(moments, image, G_z[noise], moments.Sigma[j], rows, nz, True)
        add_outer(image, 1.0, shifted[noise], n)


def _close_loop_on_estimate(E: Expansion, moments: Moments, K: Matrix, k: int) -> None:
    n, j, errors, P = E.model.n, E.grid.first[k], E.errors, moments.P
    if not k:
        copy_matrix(P[0], errors.first, n)
    for sign in (-1.0, 1.0):
        for a in range(n):
            for b in range(n):
                moments.Sigma[j, a, b] += sign * P[k, a, b]
        if sign < 0.0:
            _close_loop(moments.Sigma[j], K, n, E.model.m)
    _add_image(moments, P[k + 1], errors.Phi[k], P[k], n, n, False)
    add_matrix(P[k + 1], 1.0, errors.constant[k], n)
    _add_noises(E, moments, j, P[k + 1], errors.y[k], errors.Z[k], moments.channels[k], n)


@kernel
def propagate(E: Expansion, gains: Value, moments: Moments, dither: float) -> float:
    """Fills `Sigma`, `G` and `variance` under the gains, and returns what the covariance adds to the expected cost.

    Each control also gets noise of its own, of covariance `dither` Q_uu⁻¹.
    """
    n, m, nz, Sigma = E.model.n, E.model.m, E.model.n + E.model.m, moments.Sigma
    cost = 0.0
    copy_matrix(Sigma[0], moments.initial, n)
    for k in range(E.grid.steps + 1):
        j, size = E.grid.first[k], nz if k < E.grid.steps else n
        stop = E.grid.first[min(k + 1, E.grid.steps)]
        if k < E.grid.steps:
            if len(moments.P):
                _close_loop_on_estimate(E, moments, gains.K[k], k)
            else:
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
            _add_image(moments, Sigma[at + 1], E.T[at], Sigma[at], rows, nz, False)
            _add_noises(E, moments, at, Sigma[at + 1], E.G[at], E.G_z[at], moments.G[at], rows)
    return cost + 0.5 * inner_product(E.l_zz[len(E.T)], Sigma[len(E.T)], n)


class Response(Record):
    """The closed-loop sensitivity of some outputs to a small change in z at each substep, by an adjoint recursion.

    On entry `Psi` holds each output's own gradient, at the substep where it is taken.
    """

    Psi: Stack  # (J + 1, w, r padded), transposed; at a control step the feedback there is not yet applied
    closed: Matrix  # (w, r padded), the sensitivity to the initial state


def allocate_response(E: Expansion, jacobian: Matrix, steps: Indices) -> Response:
    """For r outputs with this Jacobian, (r, n) in x or (r, n + m) in z, taken at the grid times `steps` (r,)."""
    (points, w), (r, size) = E.z.shape, jacobian.shape
    response = Response(Psi=blank(points, w, padded(r)), closed=blank(w, padded(r)))
    response.Psi[E.grid.first[steps], :size, range(r)] = jacobian
    return response


@kernel
def respond(E: Expansion, gains: Value, response: Response) -> None:
    """Fills `response` by one backward sweep under the feedback in `gains`."""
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
