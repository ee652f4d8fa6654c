"""The part of a problem that is compiled: its expressions, without the values of its parameters."""

import math
from dataclasses import dataclass, replace
from itertools import zip_longest

from covctl_cli.model.tables import with_tables
from covctl_cli.problem.definition import Impulses, NormLimit, Problem
from covctl_cli.problem.formulas.expression import ZERO, Expression, Name, Number, Operation

JUMPING = "is jumping"  # an input: 1 in the substep that applies an impulse, and else 0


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
    outputs: tuple[Expression, ...] = ()
    sensors: tuple[Expression, ...] = ()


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
    constraints = [face for constraint in problem.constraints for face in constraint.faces]
    for limit in limits_of(problem):
        bound = f"limit {limit.control} {limit.side}"  # no user's name has a space
        parameters[bound] = limit.bound
        smaller, larger = (Name(problem.controls[limit.control]), Name(bound))[:: limit.side]
        constraints.append(Operation("add", (smaller, Operation("neg", (larger,)))))
    for number, ball in enumerate(problem.norm_limits):
        parameters[f"norm limit {number}"] = ball.most
        constraints.append(_beyond_norm(problem, ball, Name(f"norm limit {number}")))
    names, values = with_tables(parameters, problem.tables.values())
    equations = Equations(
        problem.states,
        problem.controls,
        names,
        tuple(problem.definitions.items()),
        problem.drift,
        problem.diffusion,
        problem.running_cost,
        problem.terminal_cost,
        tuple(constraints),
        tuple(map(Name, problem.targeted_definitions)),
        (*(sensor.measures for sensor in problem.sensors), *(sensor.std for sensor in problem.sensors)),
    )
    if problem.impulses:
        equations = _with_impulses(equations, problem.impulses, problem.scheme == "discrete")
    return equations, values


def _beyond_norm(problem: Problem, limit: NormLimit, most: Name) -> Expression:
    """(|u|² - most²) / 2 most, which is |u| - most near the limit, and has no kink."""
    squares = [Operation("pow", (Name(problem.controls[control]), Number(2.0))) for control in limit.controls]
    excess = Operation("add", (*squares, Operation("neg", (Operation("mul", (most, most)),))))
    return Operation("div", (excess, Operation("mul", (Number(2.0), most))))


def _with_impulses(equations: Equations, impulses: Impulses, discrete: bool) -> Equations:
    """An impulse is a substep of unit length in which no time passes. Its normals stand in for the Brownian motions."""

    def either(jump: Expression, flow: Expression) -> Expression:
        return flow if jump == flow else Operation("where", (Name(JUMPING), jump, flow))

    jumps = [
        Operation("add", (Name(state), jump)) if discrete else jump
        for state, jump in zip(equations.states, impulses.jump, strict=True)
    ]
    rows = zip(impulses.diffusion, equations.diffusion, strict=True)
    return replace(
        equations,
        drift=tuple(map(either, jumps, equations.drift)),
        diffusion=tuple(tuple(either(*pair) for pair in zip_longest(*both, fillvalue=ZERO)) for both in rows),
        running_cost=either(impulses.cost, equations.running_cost),
    )
