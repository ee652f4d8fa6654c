"""Finds which of the user's expressions stops being finite on a path, and a constraint that keeps paths from there."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem import evaluate, format_expression, names_in
from covctl_cli.problem.definition import Array, Constraint, Problem
from covctl_cli.problem.formulas.expression import Expression, Name, Number, Operation

HUGE = 1e12  # times a state's size at the start and the end
GUARD_RISK = 1e-9  # at each step, since one diverged path spoils a whole simulation
UNBOUNDED = "grows without bound"


@dataclass(frozen=True)
class Fault:
    text: str
    guard: Constraint | None = None


def _guard(problem: Problem, fault: Expression) -> Constraint | None:
    if not isinstance(fault, Operation):
        return None
    argument = fault.operands[0]
    negated = Operation("neg", (argument,))
    beyond_one = Operation("add", (Operation("abs", (argument,)), Number(-1.0)))
    excess = {
        **dict.fromkeys(("sqrt", "log", "pow"), negated),
        **dict.fromkeys(("asin", "acos", "atanh"), beyond_one),
        "acosh": Operation("add", (Number(1.0), negated)),
    }.get(fault.operator)
    if excess is None:
        return None
    first = 0 if names_in(argument, problem.definitions) & set(problem.controls) else 1
    steps = range(first, problem.steps + first)
    return Constraint(text=f"the domain of {format_expression(fault)}", excess=excess, risk=GUARD_RISK, steps=steps)


def _labelled(problem: Problem) -> list[tuple[str, Expression]]:
    rows = zip(problem.states, problem.diffusion, strict=True)
    return [
        *((f"the dynamics of {state}", f) for state, f in zip(problem.states, problem.drift, strict=True)),
        *((f"the diffusion of {state}", entry) for state, row in rows for entry in row),
        ("the running cost", problem.running_cost),
        *((f"the constraint {constraint.text}", constraint.excess) for constraint in problem.constraints),
        *((f"the sensor {each.name}", part) for each in problem.sensors for part in (each.measures, each.std)),
        *((f"the targeted {name}", Name(name)) for name in problem.targeted_definitions),
        *(("an impulse", part) for part in _impulse_parts(problem)),
    ]


def _impulse_parts(problem: Problem) -> list[Expression]:
    each = problem.impulses
    return [*each.jump, *(entry for row in each.diffusion for entry in row), each.cost] if each else []


def _innermost_fault(problem: Problem, expression: Expression, values: dict[str, Array | float]) -> Expression | None:
    """The smallest part that is not finite although its operands are."""
    if np.isfinite(evaluate(expression, values, problem.definitions)):
        return None
    while True:
        if isinstance(expression, Name) and expression.name in problem.definitions:
            expression = problem.definitions[expression.name]
            continue
        operands = expression.operands if isinstance(expression, Operation) else ()
        faulty = (part for part in operands if not np.isfinite(evaluate(part, values, problem.definitions)))
        if (inner := next(faulty, None)) is None:
            return expression
        expression = inner


def values_at(problem: Problem, z: Array, t: Array | float) -> dict[str, Array | float]:
    """What the names in an expression stand for, at one z or at each row of them. The controls may be left out."""
    return {**problem.parameters, **dict(zip(problem.states + problem.controls, z.T, strict=False)), "t": t}


def _fault_at(problem: Problem, z: Array, t: float, expressions: list[tuple[str, Expression]]) -> Fault | None:
    values = values_at(problem, z, t)
    for place, expression in expressions:
        if (fault := _innermost_fault(problem, expression, values)) is not None:
            text = f"{format_expression(fault)}, in {place}, is not a finite real number at t = {t:.4g}"
            outside_domain = np.isnan(evaluate(fault, values, problem.definitions))  # and not an overflow
            return Fault(text, _guard(problem, fault) if outside_domain else None)
    return None


def _probes(problem: Problem, z: Array, t: float) -> list[Array]:
    """Points that the step from z may have passed through."""
    n, values = len(problem.states), values_at(problem, z, t)
    drift = np.array([evaluate(f, values, problem.definitions) for f in problem.drift], dtype=float)
    noise = [sum(float(evaluate(F, values, problem.definitions)) ** 2 for F in row) for row in problem.diffusion]
    noise_steps = 6 * np.diag(np.sqrt(problem.dt * np.array(noise, dtype=float)))
    moves = [*(share * problem.dt * drift for share in (0.5, 1.0, 3.0, 30.0)), *noise_steps, *-noise_steps]
    return [np.append(z[:n] + move, z[n:]) for move in moves]


def first_fault(problem: Problem, z: Array) -> Fault:
    """What goes wrong first on a path (N + 1, n + m) that does not stay finite."""
    n, times, expressions = len(problem.states), problem.times, _labelled(problem)
    size = np.abs(problem.initial_mean) + np.sqrt(problem.initial_covariance.diagonal())
    for target in problem.targets:
        sizes = np.abs(0.0 if target.mean is None else target.mean)
        sizes = sizes + np.sqrt(0.0 if target.covariance is None else target.covariance.diagonal())
        size += np.bincount(target.states, sizes, len(problem.outputs))[:n]
    growth = np.abs(z[:, :n]) / np.where(size > 0, size, 1.0)
    bounded = (growth < HUGE).all(axis=1)
    last = int(bounded.argmin()) - 1 if not bounded.all() else len(z) - 1

    values = values_at(problem, z, times)
    broken = np.zeros(len(z), dtype=bool)
    for _, expression in expressions:
        broken |= ~np.isfinite(evaluate(expression, values, problem.definitions))
    for k in np.flatnonzero(broken[: min(last + 1, len(z) - 1)])[:1]:
        if fault := _fault_at(problem, z[k], times[k], expressions):
            return fault
    if bounded.all():
        at_end = _fault_at(problem, z[-1], times[-1], [("the terminal cost", problem.terminal_cost), *expressions])
        return at_end or Fault("the running cost stops being a finite number within a step")
    for probe in _probes(problem, z[last], times[last]) if growth[last].max() < 1e3 else ():
        if np.isfinite(probe).all() and (fault := _fault_at(problem, probe, times[last + 1], expressions)):
            return fault
    state = int(np.nanargmax(growth[last + 1] if np.isfinite(growth[last + 1]).all() else growth[last]))
    noise = [format_expression(entry) for entry in problem.diffusion[state] if entry != Number(0.0)]
    formulas = f"dynamics: {format_expression(problem.drift[state])}" + f"; diffusion: {', '.join(noise)}" * bool(noise)
    return Fault(f"{problem.states[state]} ({formulas}) {UNBOUNDED} near t = {times[last + 1]:.4g}")
