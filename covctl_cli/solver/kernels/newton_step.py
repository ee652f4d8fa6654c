"""One Newton step on the dual: maximise its quadratic model over the cone of multipliers, then backtrack."""

import math

from covctl_cli.native.algebra import dot
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Record, Vector
from covctl_cli.solver.kernels.cone_program import ConeProgram, Y, entry_weight, solve_cone_program
from covctl_cli.solver.kernels.descent import path_pass
from covctl_cli.solver.kernels.dual import VALUE, VIOLATION, Dual, gain_pass, measure, value_of


class NewtonStep(Record):
    """Vectors over the entries of γ, and then the working set of constraints."""

    program: ConeProgram  # on entry, H is the dual's negated Hessian
    y: Vector
    gradient: Vector
    step: Vector


def _gather(D: Dual, N: NewtonStep, give: float) -> float:
    """Fills y and the gradient, adds the spring to H, and returns H's largest curvature in units of violation."""
    pairs, H, stiffest = N.program.pairs, N.program.H, 0.0
    for i in range(N.program.size):
        unit = 1.0
        if i < len(pairs):
            a, b = pairs[i, 0], pairs[i, 1]
            N.y[i], N.gradient[i] = entry_weight(a, b) * D.gamma[a, b], entry_weight(a, b) * D.pull[a, b]
        else:
            k, c = D.step[i - len(pairs)], D.constraint[i - len(pairs)]
            N.y[i], N.gradient[i], unit = D.descent.nu[k, c], D.pull_nu[k, c], D.descent.units[c]
        H[i, i] += give * unit * unit
        stiffest = max(stiffest, H[i, i] / (unit * unit))
    return stiffest


def _move(D: Dual, N: NewtonStep, length: float) -> None:
    pairs = N.program.pairs
    for i in range(N.program.size):
        value = N.y[i] + length * N.step[i] if length else N.y[i]
        if i < len(pairs):
            a, b = pairs[i, 0], pairs[i, 1]
            D.gamma[a, b] = D.gamma[b, a] = value / entry_weight(a, b)
        else:
            D.descent.nu[D.step[i - len(pairs)], D.constraint[i - len(pairs)]] = max(value, 0.0)


def _is_far(D: Dual) -> bool:
    far = False
    for a in range(len(D.descent.offset)):
        far |= D.levels[a, a] > 0.1 or (D.levels[a, a] < -0.1 and not D.at_most)
    return far


def _widest(D: Dual) -> float:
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


def _maximise_model(D: Dual, N: NewtonStep, bent: bool, tolerance: float) -> None:
    P, entries = N.program, len(N.program.pairs)
    for i in range(P.size):
        pull = _bent_gradient(D, P.pairs[i, 0], P.pairs[i, 1]) if bent and i < entries else N.gradient[i]
        P.b[i] = pull + dot(P.H[i], N.y, P.size)
    solve_cone_program(P, tolerance)
    best = P.vectors[Y]
    for i in range(P.size):
        # An interior point leaves a trace of each multiplier that should be zero.
        idle = i >= entries and best[i] * P.H[i, i] < dot(P.H[i], best, P.size) - P.b[i]
        N.step[i] = (0.0 if idle else best[i]) - N.y[i]


@kernel
def newton_step(D: Dual, N: NewtonStep, give: float, tolerance: float) -> int:
    """Moves the multipliers and measures them; 0, with all as it was, if no step gains."""
    # An error in the model's optimum shows in a constraint as the root of its product with that row's curvature.
    allowed = max(1e-5, 3e-3 * min(D.figures[VIOLATION], 1.0))
    tolerance, before = min(tolerance, allowed * allowed / _gather(D, N, give)), D.figures[VALUE]
    # Near the edge of the domain the spread explodes before the value shows it, and from there no step gets away.
    widest = 3.0 * _widest(D)
    for attempt in range(0 if _is_far(D) else 1, 2):
        _maximise_model(D, N, attempt == 0, tolerance)
        slope, length, shortest = dot(N.gradient, N.step, N.program.size), 1.0, 1e-6 if attempt else 0.05
        while slope > 0.0 and length > shortest:
            _move(D, N, length)
            if gain_pass(D) and path_pass(D.descent):
                gain = value_of(D, give) - before
                if 0.05 * length * slope - 1e-13 * abs(before) < gain < math.inf:
                    measure(D, give)
                    if _widest(D) < widest:
                        return 1
            elif attempt:  # a dual that is flat up to the edge of its domain asks for steps far past that edge
                shortest = max(min(shortest, 0.01 * length), 1e-16)
            length *= 0.4
    _move(D, N, 0.0)
    gain_pass(D)
    path_pass(D.descent)
    measure(D, give)
    return 0
