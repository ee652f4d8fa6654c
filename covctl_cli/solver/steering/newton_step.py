"""One Newton step on the dual: maximise its quadratic model over the cone of multipliers, then backtrack."""

import math

from covctl_cli.native.algebra import dot
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import IndexTable, Record, Vector, blank
from covctl_cli.solver.ddp.descent import path_pass
from covctl_cli.solver.steering.cone_program import ConeProgram, Y, entry_weight, solve_cone_program
from covctl_cli.solver.steering.dual import Dual, gain_pass, measure, value_of

FAR = 0.1  # in target variances; from farther off, the step is Newton's for Σ^(-1/2) = I
MAX_WIDENING = 3.0  # of the spread in one step. Near the domain's edge it explodes before the value shows it.
SUFFICIENT_GAIN = 0.05  # of the predicted one (Armijo)
SHORTER = 0.4
SHORTEST, SHORTEST_BENT, SHORTEST_AT_EDGE = 1e-6, 0.05, 1e-16  # lengths, before a direction is given up
PAST_EDGE = 0.01  # of a length that left the domain: the search goes on at least that far
# The cone program's error may show in the violation by this share of it, or by this much.
RELATIVE_ERROR, MIN_ERROR = 3e-3, 1e-5
ROUNDING = 1e-13


class NewtonStep(Record):
    """Vectors over the entries of γ, and then the working set of constraints."""

    y: Vector
    gradient: Vector
    slope: Vector  # of the quadratic model: the gradient, or a bent one
    units: Vector  # of each one's violation
    step: Vector
    inequalities: IndexTable  # (step, row) of the working set, which measuring a trial changes in the dual


def allocate_newton_step(size: int) -> NewtonStep:
    vector = blank(size)
    return NewtonStep(y=vector, gradient=vector, slope=vector, units=vector, step=vector, inequalities=blank(size, 2))


@kernel
def gather(D: Dual, N: NewtonStep) -> int:
    """Fills y and the gradient, and returns whether the spread is so far off that a bent step is worth trying first."""
    pairs, far = D.pairs, False
    for i in range(len(N.y)):
        if i < len(pairs):
            a, b = pairs[i, 0], pairs[i, 1]
            N.y[i], N.gradient[i] = entry_weight(a, b) * D.gamma[a, b], entry_weight(a, b) * D.gradient[a, b]
            N.units[i] = 1.0
        else:
            k, c = D.step[i - len(pairs)], D.row[i - len(pairs)]
            N.inequalities[i, 0], N.inequalities[i, 1] = k, c
            N.y[i], N.gradient[i], N.units[i] = D.descent.nu[k, c], D.gradient_nu[k, c], D.descent.units[c]
    for a in range(len(D.descent.offset)):
        far |= D.levels[a, a] > FAR or (D.levels[a, a] < -FAR and not D.at_most[a])
    for i in range(len(N.y)):
        N.slope[i] = _bent_gradient(D, pairs[i, 0], pairs[i, 1]) if far and i < len(pairs) else N.gradient[i]
    return far


def _move(D: Dual, N: NewtonStep, length: float) -> None:
    pairs = D.pairs
    for i in range(len(N.y)):
        value = N.y[i] + length * N.step[i] if length else N.y[i]
        if i < len(pairs):
            a, b = pairs[i, 0], pairs[i, 1]
            D.gamma[a, b] = D.gamma[b, a] = value / entry_weight(a, b)
        else:
            D.descent.nu[N.inequalities[i, 0], N.inequalities[i, 1]] = max(value, 0.0)


@kernel
def widest_spread(D: Dual) -> float:
    """The largest whitened variance, or 1."""
    excess = 0.0
    for a in range(len(D.descent.offset)):
        excess = max(excess, D.levels[a, a])
    return 1.0 + excess


def _bent_gradient(D: Dual, a: int, b: int) -> float:
    """The right-hand side of Newton's method on Σ^(-1/2) = I, which is nearly linear in γ where Σ = I is not."""
    value = 0.0
    for e in range(len(D.descent.offset)):
        variance = max(1.0 + D.levels[e, e], 1e-9)
        value += 2.0 * variance * (math.sqrt(variance) - 1.0) * D.axes[e, a] * D.axes[e, b]
    return entry_weight(a, b) * value


@kernel
def allowed_error(D: Dual, tolerance: float, stiffest: float) -> float:
    """In the model's value. It shows in a constraint as the root of its product with that row's curvature."""
    allowed = max(MIN_ERROR, RELATIVE_ERROR * min(D.state.violation, 1.0))
    return min(tolerance, allowed * allowed / stiffest)


@kernel
def search_along(D: Dual, N: NewtonStep, bent: int, value: float, widest: float) -> int:
    """Backtracks from a dual of this value and this widest spread. 1 if a step gains, which is then measured."""
    slope, length, shortest = dot(N.gradient, N.step, len(N.y)), 1.0, SHORTEST_BENT if bent else SHORTEST
    while slope > 0.0 and length > shortest:
        _move(D, N, length)
        if gain_pass(D) and path_pass(D.descent):
            if SUFFICIENT_GAIN * length * slope - ROUNDING * abs(value) < value_of(D) - value < math.inf:
                measure(D)
                if widest_spread(D) < MAX_WIDENING * widest:
                    return 1
        elif not bent:  # a dual that is flat up to the edge of its domain asks for steps far past that edge
            shortest = max(min(shortest, PAST_EDGE * length), SHORTEST_AT_EDGE)
        length *= SHORTER
    if not bent:  # the last try, so all goes back to how it was
        _move(D, N, 0.0)
        gain_pass(D)
        path_pass(D.descent)
        measure(D)
    return 0


def _maximise_model(N: NewtonStep, P: ConeProgram, slope: Vector, tolerance: float) -> None:
    for i in range(P.size):
        P.b[i] = slope[i] + dot(P.H[i], N.y, P.size)
    solve_cone_program(P, tolerance)
    best = P.vectors[Y]
    for i in range(P.size):
        # An interior point leaves a trace of each multiplier that should be zero.
        idle = i >= P.entries and best[i] * P.H[i, i] < dot(P.H[i], best, P.size) - P.b[i]
        N.step[i] = (0.0 if idle else best[i]) - N.y[i]


@kernel
def newton_step(D: Dual, N: NewtonStep, P: ConeProgram, tolerance: float) -> int:
    """With the dual's negated Hessian in P.H. Moves the multipliers and measures them; 0 if no step gains."""
    far, value, widest, stiffest = gather(D, N), D.state.value, widest_spread(D), 1e-300
    for i in range(P.size):
        P.H[i, i] += (D.state.proximal_weight + D.state.elasticity) * N.units[i] * N.units[i]
        stiffest = max(stiffest, P.H[i, i] / (N.units[i] * N.units[i]))
    tolerance = allowed_error(D, tolerance, stiffest)
    for bent in range(far, -1, -1):
        _maximise_model(N, P, N.slope if bent else N.gradient, tolerance)
        if search_along(D, N, bent, value, widest):
            return 1
    return 0
