"""The dual function of the linearised problem.

For multipliers γ and ν, the gain pass and the path pass minimise the Lagrangian exactly, so the dual is concave. Its
gradient is Cov e - I in γ, and c + margin in ν. A back-off q σ is replaced by q (σ² / 2s + s / 2), which is never
smaller, is linear in Σ, and equals it once s has settled at σ. The multipliers are tied to a centre by a weak proximal
term, so that the dual has a maximum even where the linearised problem is infeasible.

An elastic subproblem subtracts ½ ε |y|² from the dual, for y = (γ, ν). Its constraints may then be violated by v = ε y,
at a cost of |v|² / 2ε, so it always has a solution.

A barrier on Q_uu keeps γ from the edge of the dual's domain. It is the same as giving each control noise of its own.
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

NEARLY_BINDING = 0.3  # of its deviation: a row this near joins the Newton step. More takes fewer and larger steps.
# Of the cost, spread over the steps: what a row with no multiplier is weighed by in a line search.
MIN_MULTIPLIER = 1e-3
CONSTRAINT_STIFFNESS = (
    0.2  # of a row's largest multiplier for each unit of violation, there. More refuses curved steps.
)


class DualState(Figures):
    """Violations are in target variances and in each row's units."""

    proximal_weight: float = 0.0  # the violation at which the proximal term lets a multiplier move by one
    elasticity: float = 0.0  # ε
    barrier: float = 0.0  # on ½ Σ log det Q_uu
    value: float = 0.0  # less the trajectory's cost and the targets' part of its merit
    spread_cost: float = 0.0
    miss: float = 0.0  # of the mean, on the shifted trajectory
    violation: float = 0.0  # of stationarity
    complementarity_gap: float = 0.0  # the cost paid for slack
    lag: float = 0.0  # the largest |log(σ / s)| among the rows that bind
    lag_cost: float = 0.0  # of σ differing from s
    working_set_size: float = 0.0  # how many bind or nearly do
    lambda_norm: float = 0.0
    gamma_norm: float = 0.0
    predicted_cost: float = 0.0  # of the shifted trajectory with its spread
    residual_cost: float = 0.0  # what the multipliers say that closing the remaining miss would add to it
    lower_bound: float = 0.0  # no policy that meets the target costs less in this linearisation


class Dual(Record):
    descent: Descent  # its `nu` is the dual's
    pairs: IndexTable  # these three are the targets'
    block_of: Indices
    at_most: Indices
    units: Vector  # (r,) that each miss is measured in
    kappa: float
    first_gain: int
    quantiles: Vector  # (C,)
    margins: Matrix  # (N + 1, C) added to q σ
    floor: Vector  # (C,) σ² is a row's variance plus floor²
    gamma: Matrix  # (r padded, r padded), as are the four below
    centre: Matrix  # of the proximal term
    gradient: Matrix
    levels: Matrix  # its eigenvalues, on the diagonal
    axes: Matrix
    wanted: Vector  # (r,) work
    centre_nu: Matrix  # (N + 1, C), as are the four below
    s: Matrix
    sigma: Matrix
    excess: Matrix  # c + margin
    gradient_nu: Matrix
    step: Indices  # of the rows that bind or nearly do, latest first
    row: Indices
    state: DualState


def _fixed_margin(D: Dual, k: int, i: int) -> float:
    """The part of the margin that does not depend on the variance."""
    return D.margins[k, i] + 0.5 * D.quantiles[i] * (D.s[k, i] + D.floor[i] * D.floor[i] / D.s[k, i])


def gain_pass(D: Dual) -> bool:
    P, nu = D.descent.passes, D.descent.nu
    penalise_spread(D.descent, P.gains, D.gamma, 2.0, 0)
    for k in range(len(nu)):
        for i in range(nu.shape[1]):
            P.gains.penalties.stiffness[k, i] = nu[k, i] * D.quantiles[i] / D.s[k, i]
            P.path.penalties.slope[k, i], P.path.penalties.stiffness[k, i] = nu[k, i], 0.0
    return backward_pass(P.E, P.gains, P.gains, D.kappa, D.first_gain) == SUCCESS


def value_of(D: Dual) -> float:
    """After both passes."""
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
    assign(D.levels, D.gradient)
    diagonalise(D.levels, D.axes, r)
    state.violation, state.residual_cost = 0.0, inner_product(D.gamma, D.gradient, r)
    for a in range(r):
        state.violation = max(state.violation, D.levels[a, a] if D.at_most[a] else abs(D.levels[a, a]))
    state.complementarity_gap = abs(state.residual_cost)
    state.gamma_norm = math.sqrt(inner_product(D.gamma, D.gamma, r))


def _gradient_in_nu(D: Dual) -> None:
    P, nu, units, state = D.descent.passes, D.descent.nu, D.descent.units, D.state
    rows = 0
    state.lag = state.lag_cost = 0.0
    for k in range(len(nu) - 1, -1, -1):
        for i in range(nu.shape[1]):
            variance, q, s = P.moments.variance[k, i], D.quantiles[i], D.s[k, i]
            sigma = D.sigma[k, i] = math.sqrt(variance + D.floor[i] * D.floor[i])
            if P.E.applies[k, i]:
                excess = D.excess[k, i] = P.moments.c[k, i] + _fixed_margin(D, k, i) + 0.5 * q * variance / s
                allowed = state.proximal_weight * (nu[k, i] - D.centre_nu[k, i]) + state.elasticity * nu[k, i]
                slope = D.gradient_nu[k, i] = excess - units[i] * units[i] * allowed
                state.violation = max(state.violation, slope / units[i])
                state.complementarity_gap += nu[k, i] * abs(slope)
                state.lag_cost += 0.5 * nu[k, i] * q * (sigma - s) * (sigma - s) / s
                if nu[k, i] > 0.0 or excess > 0.0:
                    state.lag = max(state.lag, abs(math.log(sigma / s)))
                if nu[k, i] > 0.0 or excess > -NEARLY_BINDING * max(units[i], s):
                    D.step[rows], D.row[rows] = k, i
                    rows += 1
    state.working_set_size = rows


@kernel
def measure(D: Dual) -> None:
    """The moments, the gradient and the figures at the point where both passes were last run."""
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
    """Both passes at the multipliers in hand, and their measure; 0 if they are outside the dual's domain."""
    penalise_targets(D.descent)
    if not (gain_pass(D) and convex_path_pass(D.descent)):
        return 0
    measure(D)
    return int(abs(D.state.value + D.state.spread_cost + D.state.complementarity_gap) < math.inf)


@kernel
def recentre(D: Dual) -> None:
    """Moves the proximal centre to the multipliers in hand, so that the figures are those of the problem itself."""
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
    """The line search toward the shifted path, and λ's update; 0 if no step gains. Follows `recentre`."""
    descent, P, r = D.descent, D.descent.passes, len(D.descent.offset)
    for i in range(P.E.c.shape[1]):
        most = MIN_MULTIPLIER * cost_scale / (len(P.E.c) * descent.units[i])
        for k in range(len(P.E.c)):
            descent.ceiling[k, i] = P.moments.c[k, i] - min(D.excess[k, i], 0.0)
            most = max(most, descent.nu[k, i])
        descent.weight[i] = CONSTRAINT_STIFFNESS * most / descent.units[i]
    wanted = D.wanted  # the search overwrites `next_lam`
    for i in range(r):
        wanted[i] = descent.next_lam[i]
    moved = line_search(descent)
    for i in range(r):
        descent.lam[i] += descent.state.length * (wanted[i] - descent.lam[i])
    return moved
