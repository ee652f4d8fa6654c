"""Which states the figures show."""

from __future__ import annotations

import difflib
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.plots.style import shown
from covctl_cli.problem import Problem, names_in
from covctl_cli.problem.definition import Constraint
from covctl_cli.problem.formulas.notation import component_names, declared_name, split_selection


@dataclass(frozen=True)
class Selection:
    """Indices into `variables_of`."""

    states: tuple[int, ...]  # and targeted definitions
    plane: tuple[int, int]


def variables_of(problem: Problem) -> tuple[str, ...]:
    """All that a figure can show."""
    return problem.states + problem.controls + problem.targeted_definitions


def variable_of(problem: Problem, output: int) -> int:
    """From an index into the problem's `outputs`."""
    return output if output < len(problem.states) else output + len(problem.controls)


def select(problem: Problem, names: Sequence[str] | None) -> Selection:
    """The first two of `names` span the phase plane. Three or more also limit the other figures to those states."""
    n = len(problem.states)
    chosen = _indices(problem, [names] if isinstance(names, str) else names) if names is not None else []
    preferred = list(dict.fromkeys([*chosen, *_by_interest(problem), n]))  # a lone state is drawn against a control
    plane = (preferred[0], preferred[1])
    if not chosen:
        plane = (min(plane), max(plane))
    everything = [variable_of(problem, output) for output in range(len(problem.outputs))]
    return Selection(tuple(chosen if len(chosen) > 2 else everything), plane)


def faces_of(constraint: Constraint) -> list[Constraint]:
    """Each of its inequalities as a constraint of its own."""
    return [replace(constraint, excess=face, parts=()) for face in constraint.faces]


def variables_in(problem: Problem, constraint: Constraint, in_sight: Collection[int] = ()) -> list[int]:
    """What the constraint depends on. A definition counts as itself if it is `in_sight`, and else by what is in it."""
    variables, plain = variables_of(problem), len(problem.states) + len(problem.controls)
    whole = {variables[index] for index in in_sight}
    names = names_in(constraint.excess, {name: d for name, d in problem.definitions.items() if name not in whole})
    return [index for index, name in enumerate(variables) if name in names and (index < plain or name in whole)]


def _by_interest(problem: Problem) -> list[int]:
    """The states that constraints name together, then those that they name at all, then the targeted ones."""
    n, m = len(problem.states), len(problem.controls)
    defined = range(n + m, len(variables_of(problem)))
    named = [[i for i in variables_in(problem, c, defined) if not n <= i < n + m] for c in problem.constraints]
    pairs = Counter(tuple(states[:2]) for states in named if len(states) > 1)
    together = pairs.most_common(1)[0][0] if pairs else ()
    targeted = [variable_of(problem, output) for target in reversed(problem.targets) for output in target.states]
    return [*together, *(i for states in named for i in states), *targeted, *range(n)]


def _components(problem: Problem, name: str) -> list[str]:
    """A vector's name stands for those of its components that the run holds, and a slice for those in it."""
    whole, places = split_selection(name) or (name, [])
    if places and (shape := problem.shapes.get(whole)):
        with suppress(IndexError, ValueError):
            return np.ravel(np.reshape(component_names(whole, shape), shape)[tuple(places)]).tolist() or [name]
    return [output for output in problem.outputs if declared_name(output) == name] or [name]


def _indices(problem: Problem, names: Sequence[str]) -> list[int]:
    known = f"The states are {', '.join(map(shown, problem.outputs))}."
    if not names:
        raise ValueError(f"No state was named for the figures. {known}")
    names = [each for name in names for each in _components(problem, name)]
    for place, name in enumerate(names):
        if name not in problem.outputs:
            nearest = difflib.get_close_matches(name, problem.outputs, n=1)
            hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
            raise ValueError(f"'{shown(name, 60)}' is not a state of this run.{hint} {known}")
        if name in names[:place]:
            raise ValueError(f"The state '{name}' is named twice. {known}")
    return [variables_of(problem).index(name) for name in names]
