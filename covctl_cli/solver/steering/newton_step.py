"""One Newton step on the dual: maximise its quadratic model over the cone of multipliers, then backtrack."""

import math

from covctl_cli.native.algebra import dot
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import IndexTable, Record, Vector, blank
from covctl_cli.solver.ddp.descent import path_pass
from covctl_cli.solver.steering.cone_program import ConeProgram, Y, entry_weight, solve_cone_program
from covctl_cli.solver.steering.dual import Dual, gain_pass, measure, value_of

FAR = 0.1  # in target variances; from farther off, the step is Newton's for Σ^(-1/2) = I
# Of the largest variance in one step. Near the domain's boundary it explodes before the dual's value shows it.
MAX_WIDENING = 3.0
SUFFICIENT_GAIN = 0.05  # of the predicted one (Armijo)
BACKTRACKING_FACTOR = 0.4
SHORTEST, SHORTEST_TRANSFORMED, SHORTEST_AT_EDGE = 1e-6, 0.05, 1e-16  # step lengths at which a search gives up
PAST_EDGE = 0.01  # of a length that left the domain: the search goes on at least that far
# The cone program's error may show in the violation by this share of it, or by this much.
RELATIVE_ERROR, MIN_ERROR = 3e-3, 1e-5
ROUNDING = 1e-13


class NewtonStep(Record):
    """Vectors over the entries of γ, and then the working set of constraints."""

    y: Vector
    gradient: Vector
    model_gradient: Vector  # of the quadratic model: `gradient`, or `_transformed_gradient`
    units: Vector  # of each constraint's violation
    step: Vector
    # (step, constraint): a copy of the working set, since measuring a trial changes the dual's
    inequalities: IndexTable


def allocate_newton_step(size: int) -> NewtonStep:
    vector = blank(size)
    return NewtonStep(
        y=vector, gradient=vector, model_gradient=vector, units=vector, step=vector, inequalities=blank(size, 2)
    )


@kernel
def gather(D: Dual, N: NewtonStep) -> int:
    """Fills y and the gradients. Returns whether the covariance is so far off that the transformed step goes first."""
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
        far |= D.eigenvalues[a, a] > FAR or (D.eigenvalues[a, a] < -FAR and not D.at_most[a])
    for i in range(len(N.y)):
        N.model_gradient[i] = (
            _transformed_gradient(D, pairs[i, 0], pairs[i, 1]) if far and i < len(pairs) else N.gradient[i]
        )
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
def largest_variance(D: Dual) -> float:
    """The largest whitened variance, or 1."""
    excess = 0.0
    for a in range(len(D.descent.offset)):
        excess = max(excess, D.eigenvalues[a, a])
    return 1.0 + excess


def _transformed_gradient(D: Dual, a: int, b: int) -> float:
    """The right-hand side of Newton's method on Σ^(-1/2) = I, which is nearly linear in γ where Σ = I is not."""
    value = 0.0
    for e in range(len(D.descent.offset)):
        variance = max(1.0 + D.eigenvalues[e, e], 1e-9)
        value += 2.0 * variance * (math.sqrt(variance) - 1.0) * D.eigenvectors[e, a] * D.eigenvectors[e, b]
    return entry_weight(a, b) * value


@kernel
def allowed_error(D: Dual, tolerance: float, max_curvature: float) -> float:
    """The error allowed in the quadratic model's value.

    It shows in a constraint as the square root of its product with that constraint's curvature.
    """
    allowed = max(MIN_ERROR, RELATIVE_ERROR * min(D.state.violation, 1.0))
    return min(tolerance, allowed * allowed / max_curvature)


@kernel
def search_along(D: Dual, N: NewtonStep, transformed: int, value: float, max_variance: float) -> int:
    """Armijo backtracking from a dual of this value and largest variance. Returns 1 if a step is taken and measured."""
    slope, length, shortest = dot(N.gradient, N.step, len(N.y)), 1.0, SHORTEST_TRANSFORMED if transformed else SHORTEST
    while slope > 0.0 and length > shortest:
        _move(D, N, length)
        if gain_pass(D) and path_pass(D.descent):
            if SUFFICIENT_GAIN * length * slope - ROUNDING * abs(value) < value_of(D) - value < math.inf:
                measure(D)
                if largest_variance(D) < MAX_WIDENING * max_variance:
                    return 1
        elif not transformed:  # a dual that is flat up to the edge of its domain asks for steps far past that edge
            shortest = max(min(shortest, PAST_EDGE * length), SHORTEST_AT_EDGE)
        length *= BACKTRACKING_FACTOR
    if not transformed:  # the last attempt failed, so restore the starting point
        _move(D, N, 0.0)
        gain_pass(D)
        path_pass(D.descent)
        measure(D)
    return 0


def _maximise_model(N: NewtonStep, P: ConeProgram, gradient: Vector, tolerance: float) -> None:
    for i in range(P.size):
        P.b[i] = gradient[i] + dot(P.H[i], N.y, P.size)
    solve_cone_program(P, tolerance)
    best = P.vectors[Y]
    for i in range(P.size):
        # An interior point leaves the multipliers of inactive constraints slightly positive.
        inactive = i >= P.entries and best[i] * P.H[i, i] < dot(P.H[i], best, P.size) - P.b[i]
        N.step[i] = (0.0 if inactive else best[i]) - N.y[i]


@kernel
def newton_step(D: Dual, N: NewtonStep, P: ConeProgram, tolerance: float) -> int:
    """With the dual's negated Hessian in P.H. Moves the multipliers and measures them; returns 0 if no step helps."""
    far, value, max_variance, max_curvature = gather(D, N), D.state.value, largest_variance(D), 1e-300
    for i in range(P.size):
        P.H[i, i] += (D.state.proximal_weight + D.state.elasticity) * N.units[i] * N.units[i]
        max_curvature = max(max_curvature, P.H[i, i] / (N.units[i] * N.units[i]))
    tolerance = allowed_error(D, tolerance, max_curvature)
    for transformed in range(far, -1, -1):
        _maximise_model(N, P, N.model_gradient if transformed else N.gradient, tolerance)
        if search_along(D, N, transformed, value, max_variance):
            return 1
    return 0
