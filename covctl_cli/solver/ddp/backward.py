"""The backward (Riccati) pass of stochastic DDP.

With v and V the gradient and Hessian of the next value function, and S the Hessian that weighs the noise,

    Q_z  = l_z  + Tᵀ v   + Σ_j (G_j)_zᵀ S G_j
    Q_zz = l_zz + Tᵀ V T + Σ_j (G_j)_zᵀ S (G_j)_z + κ curvature
    k = -Q_uu⁻¹ Q_u        K = -Q_uu⁻¹ Q_ux

In Yi, Cao, Theodorou and Chen, S is V itself. Inside a control step the control is held, so there the value is a
function of z.

With sensors the gains act on an estimate. Its error covariance P costs ½ tr(Θ P) at each step, with Θ = Kᵀ Q_uu K, so
the cost-to-go weighs P by M = Θ + Φᵀ M⁺ Φ. The error channels of `errors.py` enter Q as noises with that weight.
"""

from covctl_cli.native.algebra import (
    add_matrix,
    add_outer,
    add_vector,
    apply,
    cholesky,
    congruence,
    copy_matrix,
    copy_vector,
    dot,
    inner_product,
    invert_lower,
    product,
    symmetrise,
)
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Figures, Matrix, Record, Stack, Vector, blank
from covctl_cli.native.simd import padded
from covctl_cli.solver.ddp.expansion import Expansion

SUCCESS = -1
IDLE_CURVATURE = 1e100  # added to Q_uu, so that a control with no effect at a step stays where it is


class Penalties(Record):
    """What multipliers and penalties add to the cost, as a quadratic in δz."""

    slope: Matrix  # (N + 1, C) each constraint adds this times c_z to Q_z
    stiffness: Matrix  # (N + 1, C) and this times c_z c_zᵀ to Q_zz
    diagonal: Vector  # (w,) added to Q_zz at every control step
    control: Stack  # (N, m, m) added to Q_uu; or empty
    target_gradient: Matrix  # (slots, w) one slot for each time that has targeted outputs, and for the last
    target_hessian: Stack  # (slots, w, w)


class Totals(Figures):
    predicted_reduction: float = 0.0  # in the cost, by a full step
    noise_cost: float = 0.0  # ½ Σ G_jᵀ S G_j, and the cost of the estimation error


class Value(Record):
    """A pass's penalties, and the value function and control law that it finds."""

    penalties: Penalties
    v: Matrix  # (J + 1, w)
    V: Stack  # (J + 1, w, w)
    M: Stack  # (N + 1, w, w); empty if the state is known, or if another pass weighs the noise
    k: Matrix  # (N, m padded)
    K: Stack  # (N, m padded, w)
    R: Stack  # (N, m padded, m padded): Rᵀ R = Q_uu⁻¹
    totals: Totals
    work: Stack
    vectors: Matrix


def allocate_value(E: Expansion, priced_steps: int = 0) -> Value:
    """Returns a zeroed `Value`. `priced_steps` is N for the gain pass, which has M and control penalties, else 0."""
    (points, w), N, m, per_constraint = E.z.shape, E.grid.steps, padded(E.model.m), blank(*E.applies.shape)
    return Value(
        penalties=Penalties(
            slope=per_constraint,
            stiffness=per_constraint,
            diagonal=blank(w),
            control=blank(priced_steps, E.model.m, E.model.m),
            target_gradient=blank(E.outputs.slots, w),
            target_hessian=blank(E.outputs.slots, w, w),
        ),
        v=blank(points, w),
        V=blank(points, w, w),
        M=blank(N + 1 if priced_steps and len(E.errors.Phi) else 0, w, w),
        k=blank(N, m),
        K=blank(N, m, w),
        R=blank(N, m, m),
        totals=Totals(),
        work=blank(2, w, w),
        vectors=blank(2, w),
    )


def _start_from_cost(E: Expansion, value: Value, j: int, kappa: float) -> None:
    nz = E.model.n + E.model.m
    copy_vector(value.v[j], E.l_z[j])
    copy_matrix(value.V[j], E.l_zz[j], nz)
    if kappa:
        add_matrix(value.V[j], kappa, E.curvature[j], nz)


def _add_noise(E: Expansion, value: Value, j: int, G: Matrix, G_z: Stack, S: Matrix) -> float:
    """Adds the terms of the noises G to Q, and returns their expected cost. The first len(G_z) depend on z."""
    n, nz, SG, cost = E.model.n, E.model.n + E.model.m, value.vectors[0], 0.0
    for noise in range(len(G)):
        apply(SG, S, G[noise], n, n, False)
        cost += 0.5 * dot(SG, G[noise], n)
        if noise < len(G_z):
            apply(value.v[j], G_z[noise], SG, nz, n, True)
            congruence(value.V[j], G_z[noise], S, nz, n, value.work[0], True)
    return cost


def _add_targets_and_constraints(E: Expansion, value: Value, k: int) -> None:
    j, penalties, slot = E.grid.first[k], value.penalties, E.outputs.slot_at[k]
    if slot >= 0:
        add_vector(value.v[j], 1.0, penalties.target_gradient[slot])
        add_matrix(value.V[j], 1.0, penalties.target_hessian[slot], E.model.n)
    for i in range(E.c.shape[1]):
        if penalties.slope[k, i]:
            add_vector(value.v[j], penalties.slope[k, i], E.c_z[k, i])
        if penalties.stiffness[k, i]:
            add_outer(value.V[j], penalties.stiffness[k, i], E.c_z[k, i], E.model.n + E.model.m)


def _minimise_over_control(value: Value, k: int, j: int, n: int, m: int) -> float:
    """Turns Q into V, given the factor of Q_uu in work[0], and returns the predicted reduction in cost."""
    Q_z, Q_zz, R, Y, y = value.v[j], value.V[j], value.R[k], value.work[1], value.vectors[1]
    invert_lower(R, value.work[0], m)
    for i in range(m):  # y = -R Q_u, Y = R Q_ux
        y[i] = -dot(R[i], Q_z[n:], i + 1)
        apply(Y[i], Q_zz[n:], R[i], n, i + 1, False)
    apply(value.k[k], R, y, m, m, False)
    product(value.K[k], R, Y, m, n, m, -1.0, False)
    apply(Q_z, Y, y, n, m, True)
    product(Q_zz, Y, Y, n, n, m, -1.0, True)
    symmetrise(Q_zz, n)
    if len(value.M):
        product(value.M[k], Y, Y, n, n, m, 1.0, True)
    return 0.5 * dot(y, y, m)


def _add_running_penalties(E: Expansion, value: Value, k: int) -> None:
    n, j, control = E.model.n, E.grid.first[k], value.penalties.control
    for a in range(n + E.model.m):
        value.V[j, a, a] += value.penalties.diagonal[a]
    for a in range(E.model.m):
        value.V[j, n + a, n + a] += IDLE_CURVATURE * E.idle[k, a]
    for a in range(E.model.m if len(control) else 0):
        for b in range(E.model.m):
            value.V[j, n + a, n + b] += control[k, a, b]


@kernel
def backward_pass(E: Expansion, value: Value, noise: Value, kappa: float, first_step: int) -> int:
    """Fills `value`, with S = `noise.V`; `noise` may be `value` itself. Steps before `first_step` get no feedback.

    Returns SUCCESS, or the control step at which Q_uu is not positive definite.
    """
    n, m, nz, J = E.model.n, E.model.m, E.model.n + E.model.m, len(E.T)
    reduction, noise_cost, errors = 0.0, 0.0, E.errors
    _start_from_cost(E, value, J, kappa)
    _add_targets_and_constraints(E, value, E.grid.steps)
    for k in range(E.grid.steps - 1, -1, -1):
        j, last = E.grid.first[k], E.grid.first[k + 1] - 1
        for a in range(n if E.shooting.multiple else 0):
            add_vector(value.v[last + 1], -E.gap[k, a], value.V[last + 1, a])
        for at in range(last, j - 1, -1):
            size = n if at == last else nz
            _start_from_cost(E, value, at, kappa)
            apply(value.v[at], E.T[at], value.v[at + 1], nz, size, True)
            congruence(value.V[at], E.T[at], value.V[at + 1], nz, size, value.work[0], True)
            noise_cost += _add_noise(E, value, at, E.G[at], E.G_z[at], noise.V[at + 1])
        if len(errors.Phi):
            noise_cost += _add_noise(E, value, j, errors.y[k], errors.Z[k], noise.M[k + 1])
            noise_cost += 0.5 * inner_product(errors.constant[k], noise.M[k + 1], n)
        if len(value.M):
            congruence(value.M[k], errors.Phi[k], value.M[k + 1], n, n, value.work[0], False)
        _add_targets_and_constraints(E, value, k)
        _add_running_penalties(E, value, k)
        if k >= first_step:
            if not cholesky(value.work[0], value.V[j], n, m):
                return k
            reduction += _minimise_over_control(value, k, j, n, m)
    if len(errors.Phi):
        noise_cost += 0.5 * inner_product(errors.first, noise.M[0], n)
    value.totals.predicted_reduction, value.totals.noise_cost = reduction, noise_cost
    return SUCCESS
