"""The part of a problem that is compiled: its expressions, without the values of its parameters."""

import math
from dataclasses import dataclass

from covctl_cli.problem.definition import Problem
from covctl_cli.problem.formulas.expression import Expression, Name, Operation


@dataclass(frozen=True)
class Equations:
    states: tuple[str, ...]
    controls: tuple[str, ...]
    parameters: tuple[str, ...]
    definitions: tuple[tuple[str, Expression], ...]
    drift: tuple[Expression, ...]
    diffusion: tuple[tuple[Expression, ...], ...]
    running_cost: Expression
    terminal_cost: Expression
    constraints: tuple[Expression, ...]


@dataclass(frozen=True)
class Limit:
    """One finite side of a control's range: side * (u - bound) <= 0."""

    control: int
    side: int
    bound: float


def limits_of(problem: Problem) -> list[Limit]:
    return [
        Limit(control, side, float(bounds[control]))
        for control in range(len(problem.controls))
        for side, bounds in ((-1, problem.lower), (1, problem.upper))
        if math.isfinite(bounds[control])
    ]


def equations_of(problem: Problem) -> tuple[Equations, list[float]]:
    """The equations, and the values of their parameters. A limit's bound is one, so changing it compiles nothing."""
    parameters = dict(problem.parameters)
    constraints = [constraint.excess for constraint in problem.constraints]
    for limit in limits_of(problem):
        bound = f"limit {limit.control} {limit.side}"  # no user's name has a space
        parameters[bound] = limit.bound
        smaller, larger = (Name(problem.controls[limit.control]), Name(bound))[:: limit.side]
        constraints.append(Operation("add", (smaller, Operation("neg", (larger,)))))
    equations = Equations(
        problem.states,
        problem.controls,
        tuple(parameters),
        tuple(problem.definitions.items()),
        problem.drift,
        problem.diffusion,
        problem.running_cost,
        problem.terminal_cost,
        tuple(constraints),
    )
    return equations, list(parameters.values())
