"""Poles of the dynamics. No true path crosses one, but a step of the integrator can, and a search then exploits it."""

from covctl_cli.problem import evaluate, format_expression
from covctl_cli.problem.definition import Array, Constraint, Problem
from covctl_cli.problem.formulas.evaluation import walk
from covctl_cli.problem.formulas.expression import Expression, Name, Operation
from covctl_cli.solver.domain import values_at

RATIONAL = {"add", "mul", "neg", "div", "pow"}
NO_MARGIN = 0.5  # the guard's risk: the dynamics themselves keep noisy paths away


def _denominators(problem: Problem) -> set[Expression]:
    """The denominators of the drift's rational terms. Elsewhere a zero may be removable, as that of sin(x)/x is."""
    rational = {*problem.states, *problem.controls, *problem.parameters, "t"}
    stateful, found, pending = set(problem.states), set(), list(problem.drift)

    def is_rational(expression: Expression) -> bool:
        nodes = list(walk(expression))
        operators = {node.operator for node in nodes if isinstance(node, Operation)}
        return operators <= RATIONAL and names(nodes) <= rational

    def names(nodes: list[Expression]) -> set[str]:
        return {node.name for node in nodes if isinstance(node, Name)}

    for name, definition in problem.definitions.items():
        rational |= {name} if is_rational(definition) else set()
        stateful |= {name} if names(list(walk(definition))) & stateful else set()
    unread = dict(problem.definitions)
    while pending:
        node = pending.pop()
        if isinstance(node, Name) and node.name in unread:
            pending.append(unread.pop(node.name))
        elif isinstance(node, Operation) and node.operator in RATIONAL:
            pending += node.operands
            if node.operator == "div" and names(list(walk(node.operands[1]))) & stateful and is_rational(node):
                found.add(node.operands[1])
    return found


def pole_guards(problem: Problem, z: Array) -> list[Constraint]:
    """A constraint for each pole that a trajectory crosses, given its z at the grid times."""
    if problem.scheme != "sde" or not (denominators := _denominators(problem)):
        return []
    values, guards = values_at(problem, z[:-1], problem.times[:-1]), []
    for denominator in denominators:
        along = evaluate(denominator, values, problem.definitions)
        if (along * along[0] < 0).any():
            guards.append(
                Constraint(
                    text=f"the pole at {format_expression(denominator)} = 0",
                    excess=Operation("neg", (denominator,)) if along[0] > 0 else denominator,
                    risk=NO_MARGIN,
                    steps=range(1, problem.steps),
                )
            )
    return sorted(guards, key=lambda guard: guard.text)
