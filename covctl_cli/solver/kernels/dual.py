"""The dual function of the linearised problem.

For multipliers γ and ν, the gain pass and the path pass minimise the Lagrangian exactly, so the dual is concave. Its
gradient is Σ_N - I in γ, and c + margin in ν. A margin q σ is replaced by q (σ² / 2s + s / 2), which is never smaller,
is linear in Σ, and equals it once s has settled at σ. The multipliers are tied to an anchor by a weak spring, so that
the dual has a maximum even where the linearised problem is infeasible.
"""

import math

from covctl_cli.native.algebra import apply, assign, diagonalise, dot, inner_product
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Indices, Matrix, Record, Vector
from covctl_cli.solver.kernels.descent import (
    COST,
    LENGTH,
    Descent,
    convex_path_pass,
    line_search,
    measure_miss,
    price_terminal,
)
from covctl_cli.solver.kernels.moments import propagate, shift_path
from covctl_cli.solver.kernels.sddp import SUCCESS, backward_pass

# The entries of a dual's `figures`. Violations are in target variances and in each constraint's units.
VALUE = 0  # less the path's cost and the terminal part of its merit
SPREAD_COST = 1
MISS = 2  # of the mean, on the shifted path
VIOLATION = 3  # of stationarity
WASTE = 4  # the cost paid for slack
LAG = 5  # the largest |log(σ / s)| among the constraints that bind
ROWS = 6  # how many bind or nearly do
LAMBDA_SIZE, GAMMA_SIZE = 7, 8
SLACK = 9  # the cost of σ differing from s
PREDICTED = 10  # the cost of the shifted path with its spread
RESIDUAL = 11  # what the multipliers say that closing the remaining miss would add to it
BOUND = 12  # no policy that meets the aim costs less in this linearisation
FIGURES = 13


class Dual(Record):
    descent: Descent  # its `nu` is the dual's
    at_most: bool
    kappa: float
    first_gain: int
    quantiles: Vector  # (C,)
    margins: Matrix  # (N + 1, C) added to q σ
    floor: Vector  # (C,) σ² is a constraint's variance plus floor²
    gamma: Matrix  # (r padded, r padded), as are the four below
    anchor: Matrix
    pull: Matrix  # the gradient in γ
    levels: Matrix  # its eigenvalues, on the diagonal
    axes: Matrix
    anchor_nu: Matrix  # (N + 1, C), as are the four below
    s: Matrix
    sigma: Matrix
    excess: Matrix  # c + margin
    pull_nu: Matrix  # the gradient in ν
    step: Indices  # of the constraints that bind or nearly do, latest first
    constraint: Indices
    figures: Vector


def _fixed_margin(D: Dual, k: int, i: int) -> float:
    """The part of the margin that does not depend on the variance."""
    return D.margins[k, i] + 0.5 * D.quantiles[i] * (D.s[k, i] + D.floor[i] * D.floor[i] / D.s[k, i])


def gain_pass(D: Dual) -> bool:
    P, nu = D.descent.passes, D.descent.nu
    price_terminal(D.descent, P.gains, D.gamma, 2.0)
    for k in range(len(nu)):
        for i in range(nu.shape[1]):
            P.gains.prices.stiffness[k, i] = nu[k, i] * D.quantiles[i] / D.s[k, i]
            P.path.prices.slope[k, i], P.path.prices.stiffness[k, i] = nu[k, i], 0.0
    return backward_pass(P.E, P.gains, P.gains, D.kappa, D.first_gain) == SUCCESS


def value_of(D: Dual, give: float) -> float:
    """After both passes. `give` is the violation at which the spring lets a multiplier move by one."""
    P, nu, units = D.descent.passes, D.descent.nu, D.descent.units
    value = P.path.totals[1] - P.path.totals[0] + 0.5 * inner_product(P.gains.V[0], P.moments.initial, P.E.model.n)
    stretch = 0.0
    for a in range(len(D.descent.offset)):
        value -= D.gamma[a, a]
        for b in range(len(D.descent.offset)):
            stretch += (D.gamma[a, b] - D.anchor[a, b]) * (D.gamma[a, b] - D.anchor[a, b])
    for k in range(len(nu)):
        for i in range(nu.shape[1]):
            moved = (nu[k, i] - D.anchor_nu[k, i]) * units[i]
            value, stretch = value + nu[k, i] * (P.E.c[k, i] + _fixed_margin(D, k, i)), stretch + moved * moved
    return value - 0.5 * give * stretch


def _gradient_in_gamma(D: Dual, give: float) -> None:
    descent, moments, figures = D.descent, D.descent.passes.moments, D.figures
    n, r = descent.passes.E.model.n, len(descent.offset)
    for a in range(r):
        apply(moments.vector, moments.Sigma[len(moments.Sigma) - 1], descent.W[a], n, n, False)
        for b in range(a + 1):
            excess = dot(moments.vector, descent.W[b], n) - (1.0 if a == b else 0.0)
            D.pull[a, b] = D.pull[b, a] = excess - give * (D.gamma[a, b] - D.anchor[a, b])
    assign(D.levels, D.pull)
    diagonalise(D.levels, D.axes, r)
    figures[VIOLATION], figures[RESIDUAL] = 0.0, inner_product(D.gamma, D.pull, r)
    for a in range(r):
        figures[VIOLATION] = max(figures[VIOLATION], D.levels[a, a] if D.at_most else abs(D.levels[a, a]))
    figures[WASTE], figures[GAMMA_SIZE] = abs(figures[RESIDUAL]), math.sqrt(inner_product(D.gamma, D.gamma, r))


def _gradient_in_nu(D: Dual, give: float) -> None:
    P, nu, units, figures = D.descent.passes, D.descent.nu, D.descent.units, D.figures
    rows = 0
    figures[LAG] = figures[SLACK] = 0.0
    for k in range(len(nu) - 1, -1, -1):
        for i in range(nu.shape[1]):
            variance, q, s = P.moments.variance[k, i], D.quantiles[i], D.s[k, i]
            sigma = D.sigma[k, i] = math.sqrt(variance + D.floor[i] * D.floor[i])
            if P.E.applies[k, i]:
                excess = D.excess[k, i] = P.moments.c[k, i] + _fixed_margin(D, k, i) + 0.5 * q * variance / s
                pull = D.pull_nu[k, i] = excess - give * units[i] * units[i] * (nu[k, i] - D.anchor_nu[k, i])
                figures[VIOLATION] = max(figures[VIOLATION], pull / units[i])
                figures[WASTE] += nu[k, i] * abs(pull)
                figures[SLACK] += 0.5 * nu[k, i] * q * (sigma - s) * (sigma - s) / s
                if nu[k, i] > 0.0 or excess > 0.0:
                    figures[LAG] = max(figures[LAG], abs(math.log(sigma / s)))
                if nu[k, i] > 0.0 or excess > -0.3 * max(units[i], s):
                    D.step[rows], D.constraint[rows] = k, i
                    rows += 1
    figures[ROWS] = rows


@kernel
def measure(D: Dual, give: float) -> None:
    """The moments, the gradient and the figures at the point where both passes were last run."""
    descent, P, figures, r = D.descent, D.descent.passes, D.figures, len(D.descent.offset)
    shift_path(P.E, P.path, P.moments)
    figures[SPREAD_COST], figures[VALUE] = propagate(P.E, P.gains, P.moments), value_of(D, give)
    _gradient_in_gamma(D, give)
    _gradient_in_nu(D, give)
    for a in range(P.E.model.n):
        P.moments.vector[a] = P.E.z[len(P.E.T), a] + P.moments.shift[len(P.E.T), a]
    measure_miss(descent, P.moments.vector)
    figures[MISS] = math.sqrt(dot(descent.miss, descent.miss, r))
    figures[LAMBDA_SIZE] = math.sqrt(dot(descent.pull, descent.pull, r))


@kernel
def evaluate_dual(D: Dual, give: float) -> int:
    """Both passes at the multipliers in hand, and their measure; 0 if they are outside the dual's domain."""
    price_terminal(D.descent, D.descent.passes.path, D.descent.Q, 1.0)
    if not (gain_pass(D) and convex_path_pass(D.descent)):
        return 0
    measure(D, give)
    return int(abs(D.figures[VALUE] + D.figures[SPREAD_COST] + D.figures[WASTE]) < math.inf)


@kernel
def release_spring(D: Dual) -> None:
    """Moves the anchor to the multipliers in hand, so that the figures are those of the problem itself."""
    descent, P, figures = D.descent, D.descent.passes, D.figures
    E, nz, r = P.E, P.E.model.n + P.E.model.m, len(D.descent.offset)
    assign(D.anchor, D.gamma)
    assign(D.anchor_nu, descent.nu)
    assign(P.worth.nu, descent.nu)
    figures[BOUND] = descent.state[COST] + measure_miss(descent, E.z[len(E.T)]) + value_of(D, 0.0)
    _gradient_in_gamma(D, 0.0)
    _gradient_in_nu(D, 0.0)
    figures[PREDICTED] = descent.state[COST] + figures[SPREAD_COST]
    for j in range(len(E.z)):
        shift = P.moments.shift[j]
        apply(P.moments.vector, E.l_zz[j], shift, nz, nz, False)
        figures[PREDICTED] += dot(E.l_z[j], shift, nz) + 0.5 * dot(P.moments.vector, shift, nz)
    for a in range(E.model.n):
        P.moments.vector[a] = E.z[len(E.T), a] + P.moments.shift[len(E.T), a]
    measure_miss(descent, P.moments.vector)
    figures[RESIDUAL] += dot(descent.pull, descent.miss, r)
    figures[WASTE] += abs(dot(descent.pull, descent.miss, r))


@kernel
def move_path(D: Dual, cost_scale: float) -> int:
    """The line search toward the shifted path, and λ's update; 0 if no step gains. Follows `release_spring`."""
    descent, P, r = D.descent, D.descent.passes, len(D.descent.offset)
    for i in range(P.E.c.shape[1]):
        most = 1e-3 * cost_scale / (len(P.E.c) * descent.units[i])
        for k in range(len(P.E.c)):
            descent.ceiling[k, i] = P.moments.c[k, i] - min(D.excess[k, i], 0.0)
            most = max(most, descent.nu[k, i])
        descent.weight[i] = 0.2 * most / descent.units[i]
    wanted = D.levels[0]  # the search overwrites `pull`
    for i in range(r):
        wanted[i] = descent.pull[i]
    moved = line_search(descent)
    for i in range(r):
        descent.lam[i] += descent.state[LENGTH] * (wanted[i] - descent.lam[i])
    return moved
