"""The Lagrangian dual function of the linearised problem, and its gradient.

For multipliers γ and ν, the gain pass and the path pass minimise the Lagrangian exactly, so the dual is concave. Its
gradient is Cov e - I in γ, and c + margin in ν. A back-off q σ is replaced by its majoriser q (σ² / 2s + s / 2), which
is linear in Σ, and equals it once s has converged to σ. A weak proximal term pulls the multipliers toward a centre, so
that the dual has a maximum even where the linearised problem is infeasible.

An elastic subproblem subtracts ½ ε |y|² from the dual, for y = (γ, ν). Its constraints may then be violated by v = ε y,
at a cost of |v|² / 2ε, so it always has a solution.

A log barrier on Q_uu keeps γ from the boundary of the dual's domain. It is the same as giving each control noise of its
own.
"""

import math

from covctl_cli.native.algebra import apply, assign, diagonalise, dot, inner_product
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Figures, IndexTable, Indices, Matrix, Record, Vector
from covctl_cli.solver.ddp.backward import SUCCESS, backward_pass
from covctl_cli.solver.ddp.descent import (
    Descent,
    convex_path_pass,
    line_search,
    measure_miss,
    penalise_spread,
    penalise_targets,
    weigh_outputs,
)
from covctl_cli.solver.ddp.moments import propagate, shift_path
from covctl_cli.solver.targets import NIL

# Of its deviation: a constraint this near joins the working set. More takes fewer and larger Newton steps.
NEARLY_ACTIVE = 0.3
# Of the cost, divided among the steps: a floor on the multiplier that sizes a constraint's line-search penalty.
MIN_MULTIPLIER = 1e-3
# That penalty, as a share of the constraint's largest multiplier per unit of violation. More rejects curved steps.
CONSTRAINT_PENALTY = 0.2


class DualState(Figures):
    """Violations are in target variances and in each constraint's units."""

    proximal_weight: float = 0.0  # the violation at which the proximal term lets a multiplier move by one
    elasticity: float = 0.0  # ε
    barrier: float = 0.0  # on ½ Σ log det Q_uu
    value: float = 0.0  # less the trajectory's cost and the targets' part of its merit
    spread_cost: float = 0.0  # what the covariance adds to the expected cost
    miss: float = 0.0  # the norm of the mean's residual, on the shifted trajectory
    violation: float = 0.0  # of stationarity
    complementarity_gap: float = 0.0  # the cost paid for slack
    lag: float = 0.0  # the largest |log(σ / s)| among the active constraints
    lag_cost: float = 0.0  # of σ differing from s
    working_set_size: float = 0.0  # how many constraints are active or nearly so
    lambda_norm: float = 0.0
    gamma_norm: float = 0.0
    predicted_cost: float = 0.0  # of the shifted trajectory, with `spread_cost`
    residual_cost: float = 0.0  # what removing the remaining residuals would add to it, by the multipliers
    lower_bound: float = 0.0  # no policy that meets the target costs less in this linearisation


class Dual(Record):
    descent: Descent  # its `nu` is the dual's
    pairs: IndexTable  # these three are the targets'
    block_of: Indices
    at_most: Indices
    units: Vector  # (r,) that each output's residual is measured in
    kappa: float
    first_gain: int
    quantiles: Vector  # (C,)
    margins: Matrix  # (N + 1, C) added to q σ
    floor: Vector  # (C,) σ² is a constraint's variance plus floor²
    gamma: Matrix  # (r padded, r padded), as are the four below
    centre: Matrix  # of the proximal term
    gradient: Matrix
    eigenvalues: Matrix  # of `gradient`, on the diagonal
    eigenvectors: Matrix
    full_step_lam: Vector  # (r,) work
    centre_nu: Matrix  # (N + 1, C), as are the four below
    s: Matrix
    sigma: Matrix
    excess: Matrix  # c + margin
    gradient_nu: Matrix
    step: Indices  # with `row`, the working set: the step of each active or nearly active constraint, latest first
    row: Indices  # and which constraint it is
    state: DualState


def _fixed_margin(D: Dual, k: int, i: int) -> float:
    """The part of the margin that does not depend on the variance."""
    return D.margins[k, i] + 0.5 * D.quantiles[i] * (D.s[k, i] + D.floor[i] * D.floor[i] / D.s[k, i])


def gain_pass(D: Dual) -> bool:
    """Sets the passes' penalties from γ and ν, and runs the gain pass. Returns whether Q_uu is positive definite."""
    P, nu = D.descent.passes, D.descent.nu
    penalise_spread(D.descent, P.gains, D.gamma, 2.0, 0)
    for k in range(len(nu)):
        for i in range(nu.shape[1]):
            P.gains.penalties.stiffness[k, i] = nu[k, i] * D.quantiles[i] / D.s[k, i]
            P.path.penalties.slope[k, i], P.path.penalties.stiffness[k, i] = nu[k, i], 0.0
    return backward_pass(P.E, P.gains, P.gains, D.kappa, D.first_gain) == SUCCESS


def value_of(D: Dual) -> float:
    """Returns the dual's value, as in `DualState.value`. Both passes must have been run."""
    P, nu, units = D.descent.passes, D.descent.nu, D.descent.units
    value = (
        P.path.totals.noise_cost
        - P.path.totals.predicted_reduction
        + 0.5 * inner_product(P.gains.V[0], P.moments.initial, P.E.model.n)
    )
    for k in range(D.first_gain, P.E.grid.steps if D.state.barrier else 0):
        for i in range(P.E.model.m):
            value -= D.state.barrier * math.log(P.gains.R[k, i, i])
    distance, size = 0.0, inner_product(D.gamma, D.gamma, len(D.descent.offset))
    for a in range(len(D.descent.offset)):
        value -= D.gamma[a, a]
        for b in range(len(D.descent.offset)):
            distance += (D.gamma[a, b] - D.centre[a, b]) * (D.gamma[a, b] - D.centre[a, b])
    for k in range(len(nu)):
        for i in range(nu.shape[1]):
            moved = (nu[k, i] - D.centre_nu[k, i]) * units[i]
            value, distance = value + nu[k, i] * (P.E.c[k, i] + _fixed_margin(D, k, i)), distance + moved * moved
            size += nu[k, i] * units[i] * nu[k, i] * units[i]
    return value - 0.5 * (D.state.proximal_weight * distance + D.state.elasticity * size)


def _gradient_in_gamma(D: Dual) -> None:
    descent, moments, state = D.descent, D.descent.passes.moments, D.state
    E, n, r = descent.passes.E, descent.passes.E.model.n, len(descent.offset)
    for a in range(r):
        apply(moments.vector, moments.Sigma[E.grid.first[E.outputs.step[a]]], descent.W[a], n, n, False)
        variance = dot(moments.vector, descent.W[a], n)
        D.units[a] = math.sqrt(variance) if D.block_of[a] < 0 and variance > NIL * NIL else 1.0
        for b in range(a + 1):
            if D.block_of[a] == D.block_of[b] >= 0:
                excess = (
                    dot(moments.vector, descent.W[b], n) - (1.0 if a == b else 0.0) - state.elasticity * D.gamma[a, b]
                )
                D.gradient[a, b] = D.gradient[b, a] = excess - state.proximal_weight * (D.gamma[a, b] - D.centre[a, b])
    assign(D.eigenvalues, D.gradient)
    diagonalise(D.eigenvalues, D.eigenvectors, r)
    state.violation, state.residual_cost = 0.0, inner_product(D.gamma, D.gradient, r)
    for a in range(r):
        state.violation = max(state.violation, D.eigenvalues[a, a] if D.at_most[a] else abs(D.eigenvalues[a, a]))
    state.complementarity_gap = abs(state.residual_cost)
    state.gamma_norm = math.sqrt(inner_product(D.gamma, D.gamma, r))


def _gradient_in_nu(D: Dual) -> None:
    P, nu, units, state = D.descent.passes, D.descent.nu, D.descent.units, D.state
    count = 0
    state.lag = state.lag_cost = 0.0
    for k in range(len(nu) - 1, -1, -1):
        for i in range(nu.shape[1]):
            variance, q, s = P.moments.variance[k, i], D.quantiles[i], D.s[k, i]
            sigma = D.sigma[k, i] = math.sqrt(variance + D.floor[i] * D.floor[i])
            if P.E.applies[k, i]:
                excess = D.excess[k, i] = P.moments.c[k, i] + _fixed_margin(D, k, i) + 0.5 * q * variance / s
                allowed = state.proximal_weight * (nu[k, i] - D.centre_nu[k, i]) + state.elasticity * nu[k, i]
                gradient = D.gradient_nu[k, i] = excess - units[i] * units[i] * allowed
                state.violation = max(state.violation, gradient / units[i])
                state.complementarity_gap += nu[k, i] * abs(gradient)
                state.lag_cost += 0.5 * nu[k, i] * q * (sigma - s) * (sigma - s) / s
                if nu[k, i] > 0.0 or excess > 0.0:
                    state.lag = max(state.lag, abs(math.log(sigma / s)))
                if nu[k, i] > 0.0 or excess > -NEARLY_ACTIVE * max(units[i], s):
                    D.step[count], D.row[count] = k, i
                    count += 1
    state.working_set_size = count


@kernel
def measure(D: Dual) -> None:
    """The moments, the gradient and `D.state` at the point where both passes were last run."""
    descent, P, state, r = D.descent, D.descent.passes, D.state, len(D.descent.offset)
    shift_path(P.E, P.path, P.moments)
    state.spread_cost, state.value = propagate(P.E, P.gains, P.moments, D.state.barrier), value_of(D)
    _gradient_in_gamma(D)
    _gradient_in_nu(D)
    measure_miss(descent, P.moments.y)
    squares = 0.0
    for a in range(r):
        squares += (descent.miss[a] / D.units[a]) * (descent.miss[a] / D.units[a])
    state.miss = math.sqrt(squares)
    state.lambda_norm = math.sqrt(dot(descent.next_lam, descent.next_lam, r))


@kernel
def evaluate_dual(D: Dual) -> int:
    """Runs both passes at the current multipliers, then `measure`. Returns 0 if they are outside the dual's domain."""
    penalise_targets(D.descent)
    if not (gain_pass(D) and convex_path_pass(D.descent)):
        return 0
    measure(D)
    return int(abs(D.state.value + D.state.spread_cost + D.state.complementarity_gap) < math.inf)


@kernel
def recentre(D: Dual) -> None:
    """Moves the proximal centre to the current multipliers, so that `D.state` describes the problem itself."""
    descent, P, state = D.descent, D.descent.passes, D.state
    E, nz, r = P.E, P.E.model.n + P.E.model.m, len(D.descent.offset)
    assign(D.centre, D.gamma)
    assign(D.centre_nu, descent.nu)
    assign(P.adjoints.nu, descent.nu)
    state.lower_bound = descent.state.cost + measure_miss(descent, E.y) + value_of(D)
    _gradient_in_gamma(D)
    _gradient_in_nu(D)
    state.predicted_cost = descent.state.cost + state.spread_cost
    for j in range(len(E.z)):
        shift = P.moments.shift[j]
        apply(P.moments.vector, E.l_zz[j], shift, nz, nz, False)
        state.predicted_cost += dot(E.l_z[j], shift, nz) + 0.5 * dot(P.moments.vector, shift, nz)
    measure_miss(descent, P.moments.y)
    weigh_outputs(descent)
    state.residual_cost += dot(descent.next_lam, descent.miss, r)
    state.complementarity_gap += abs(dot(descent.next_lam, descent.miss, r))


@kernel
def move_path(D: Dual, cost_scale: float) -> int:
    """Searches toward the shifted trajectory and updates λ, after `recentre`. Returns 0 if the line search fails."""
    descent, P, r = D.descent, D.descent.passes, len(D.descent.offset)
    for i in range(P.E.c.shape[1]):
        max_multiplier = MIN_MULTIPLIER * cost_scale / (len(P.E.c) * descent.units[i])
        for k in range(len(P.E.c)):
            descent.ceiling[k, i] = P.moments.c[k, i] - min(D.excess[k, i], 0.0)
            max_multiplier = max(max_multiplier, descent.nu[k, i])
        descent.weight[i] = CONSTRAINT_PENALTY * max_multiplier / descent.units[i]
    full_step_lam = D.full_step_lam  # the search overwrites `next_lam`
    for i in range(r):
        full_step_lam[i] = descent.next_lam[i]
    moved = line_search(descent)
    for i in range(r):
        descent.lam[i] += descent.state.length * (full_step_lam[i] - descent.lam[i])
    return moved
