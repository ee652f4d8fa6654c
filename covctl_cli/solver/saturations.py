"""Guards against actuators that saturate inside the dynamics, which leaves an unstable plant without feedback."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from covctl_cli.model.probe import drift_jacobians
from covctl_cli.problem import evaluate, format_expression, names_in
from covctl_cli.problem.definition import Array, Constraint, Problem
from covctl_cli.problem.formulas.expression import Expression, Name, Operation
from covctl_cli.solver.domain import values_at
from covctl_cli.solver.plant import Plant

AT_THE_STOP = 0.02  # of the range: this near counts as saturated, since the search rounds the corner
BEARABLE_GROWTH = 1.0  # e-foldings of the fastest unstable mode while saturated. Less guards more, at some cost.
RISK = 0.01  # of saturating, under the guard


@dataclass(frozen=True)
class Saturation:
    demand: Expression
    low: Expression
    high: Expression


def _as_saturation(node: Expression, problem: Problem) -> Saturation | None:
    """min(max(demand, low), high) in any order, with fixed stops."""

    def split(node: Expression, operator: str) -> list[Expression]:
        """The moving operand, and then the fixed one."""
        operands = node.operands if isinstance(node, Operation) and node.operator == operator else ()
        moving = [each for each in operands if names_in(each, problem.definitions) & variables]
        fixed = [each for each in operands if each not in moving]
        return moving + fixed if len(moving) == len(fixed) == 1 else []

    variables = {*problem.states, *problem.controls}
    if (outer := split(node, "min")) and (inner := split(outer[0], "max")):
        return Saturation(demand=inner[0], low=inner[1], high=outer[1])
    if (outer := split(node, "max")) and (inner := split(outer[0], "min")):
        return Saturation(demand=inner[0], low=outer[1], high=inner[1])
    return None


def _actuators(problem: Problem) -> Iterator[Saturation]:
    """The saturations that are some control's only way into the drift. A dead zone, u - clip(u, a, b), is none."""
    found, unsaturated, pending, unread = set(), set(), list(problem.drift), dict(problem.definitions)
    while pending:
        node = pending.pop()
        if saturation := _as_saturation(node, problem):
            found.add(saturation)
        elif isinstance(node, Operation):
            pending += node.operands
        elif isinstance(node, Name):
            unsaturated.add(node.name)
            pending += [unread.pop(node.name)] if node.name in unread else []
    confined = set(problem.controls) - unsaturated
    return (each for each in found if names_in(each.demand, problem.definitions) & confined)


def saturation_guards(plant: Plant, z: Array) -> list[Constraint]:
    """Keeps each actuator off its stops if a trajectory rests on them while unstable, given its z at the grid times."""
    problem, guards, has_kinks = plant.problem, [], len(plant.model.priced_kinks)
    for actuator in _actuators(problem) if has_kinks and np.isfinite(z).all() else ():
        values = values_at(problem, z[:-1], problem.times[:-1])
        demand, low, high = (
            evaluate(each, values, problem.definitions) for each in (actuator.demand, actuator.low, actuator.high)
        )
        saturated = np.minimum(demand - low, high - demand) < AT_THE_STOP * (high - low)
        if _growth(plant, z)[saturated].sum() > BEARABLE_GROWTH:
            guards += [
                Constraint(
                    text=f"the saturation of {format_expression(actuator.demand)} at {format_expression(stop)}",
                    excess=Operation("add", (larger, Operation("neg", (smaller,)))),
                    risk=RISK,
                    steps=range(problem.steps),
                )
                for stop, larger, smaller in (
                    (actuator.low, actuator.low, actuator.demand),
                    (actuator.high, actuator.demand, actuator.high),
                )
            ]
    return sorted(guards, key=lambda guard: guard.text)


def _growth(plant: Plant, z: Array) -> Array:
    """The growth of the open loop's most unstable mode over each step, in e-foldings."""
    problem, model = plant.problem, plant.model
    modes = np.linalg.eigvals(drift_jacobians(model, z[:-1, : model.n + model.m], problem.times[:-1]))
    growth = np.log(np.abs(modes)) if problem.scheme == "discrete" else modes.real * np.diff(problem.times)[:, None]
    return growth.max(axis=1).clip(0.0)
