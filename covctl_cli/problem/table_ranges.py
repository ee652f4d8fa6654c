"""Warnings about paths that take a table beyond its points."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from covctl_cli.problem.definition import Array, Problem
from covctl_cli.problem.formulas.evaluation import evaluate
from covctl_cli.problem.formulas.expression import Expression, Lookup, Name, Operation

_ROUNDING = 1e-9  # of an axis's length


def beyond_tables(problem: Problem, states: Array, controls: Array) -> list[str]:
    """One for each input that leaves its range, on paths of shape (any, N + 1, n) with their controls (any, N, m)."""
    if not problem.tables or not len(states):
        return []
    controls = np.pad(controls, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    columns = np.moveaxis(np.concatenate([states, controls], axis=2), 2, 0)
    values: dict[str, Any] = {**problem.parameters, "t": problem.times}
    values |= zip(problem.states + problem.controls, columns, strict=True)
    for name, definition in problem.definitions.items():
        values[name] = evaluate(definition, values)

    extremes: dict[tuple[str, int], tuple[Array, Array]] = {}  # on each path
    for lookup, is_used in _lookups(problem, values):
        for axis, operand in enumerate(lookup.operands):
            inputs = np.broadcast_to(np.where(is_used, evaluate(operand, values), np.nan), states.shape[:2])
            least, most = extremes.get((lookup.table.name, axis), (np.nan, np.nan))
            found = np.fmin(least, np.fmin.reduce(inputs, axis=1)), np.fmax(most, np.fmax.reduce(inputs, axis=1))
            extremes[lookup.table.name, axis] = found

    warnings = []
    for (name, axis), (least, most) in sorted(extremes.items(), key=lambda item: item[0]):
        table = problem.tables[name]
        first, last = table.axes[axis][[0, -1]]
        below, above = least < first - _ROUNDING * (last - first), most > last + _ROUNDING * (last - first)
        reached = [f"down to {least[below].min():.4g}"] if below.any() else []
        reached += [f"up to {most[above].max():.4g}"] if above.any() else []
        if reached:
            what = "its input" if len(table.axes) == 1 else f"its input {'xy'[axis]}"
            warnings.append(
                f"{(below | above).sum()} of {len(states)} sampled paths leave the table '{name}', which spans "
                f"{first:g} to {last:g}: {what} goes {' and '.join(reached)}. There the table is continued in a "
                "straight line. Add points, or give it 'outside: hold'."
            )
    return warnings


def _lookups(problem: Problem, values: dict[str, Any]) -> Iterator[tuple[Lookup, Any]]:
    """Each with where it counts: not in the branch of an `if` that is not taken, nor at other steps than its own."""
    pending = [
        (each, np.isin(np.arange(problem.steps + 1), steps)) for group, steps in _uses(problem) for each in group
    ]
    unread: dict[str, Any] = {}
    for name in ("", *reversed(list(problem.definitions))):  # each after all that use it
        if name in unread:
            pending.append((problem.definitions[name], unread[name]))
        while pending:
            node, is_used = pending.pop()
            if isinstance(node, Name):
                unread[node.name] = unread.get(node.name, False) | is_used
            elif isinstance(node, Operation) and node.operator == "where":
                condition = evaluate(node.operands[0], values)
                pending += zip(
                    node.operands, (is_used, is_used & (condition > 0), is_used & (condition <= 0)), strict=True
                )
            elif isinstance(node, Operation):
                pending += [(operand, is_used) for operand in node.operands]
            if isinstance(node, Lookup):
                yield node, is_used


def _uses(problem: Problem) -> Iterator[tuple[Iterable[Expression], Any]]:
    """Formulas, and the steps at which they are evaluated."""
    flowing = range(problem.steps + (problem.scheme == "sde"))
    yield (*problem.drift, *(entry for row in problem.diffusion for entry in row), problem.running_cost), flowing
    yield [problem.terminal_cost], [problem.steps]
    yield from ((constraint.faces, constraint.steps) for constraint in problem.constraints)
    yield from (((sensor.measures, sensor.std), sensor.steps) for sensor in problem.sensors)
    yield from (([Name(problem.outputs[i]) for i in target.states], [target.step]) for target in problem.targets)
    if impulses := problem.impulses:
        yield (*impulses.jump, *(entry for row in impulses.diffusion for entry in row), impulses.cost), impulses.steps
