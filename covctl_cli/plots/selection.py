"""Which states the figures show."""

from __future__ import annotations

import difflib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from covctl_cli.plots.style import shown
from covctl_cli.problem import Problem, names_in
from covctl_cli.problem.definition import Constraint


@dataclass(frozen=True)
class Selection:
    states: tuple[int, ...]
    plane: tuple[int, int]  # indices into the states followed by the controls


def select(problem: Problem, names: Sequence[str] | None) -> Selection:
    """The first two of `names` span the phase plane. Three or more also limit the other figures to those states."""
    n = len(problem.states)
    chosen = _indices(problem, [names] if isinstance(names, str) else names) if names is not None else []
    preferred = list(dict.fromkeys([*chosen, *_by_interest(problem), n]))  # a lone state is drawn against a control
    plane = (preferred[0], preferred[1])
    if not chosen:
        plane = (min(plane), max(plane))
    return Selection(tuple(chosen if len(chosen) > 2 else range(n)), plane)


def variables_in(problem: Problem, constraint: Constraint) -> list[int]:
    """What the constraint depends on, as indices into the states followed by the controls."""
    names = names_in(constraint.excess, problem.definitions)
    return [index for index, name in enumerate(problem.states + problem.controls) if name in names]


def _by_interest(problem: Problem) -> list[int]:
    """The states that constraints name together, then those that they name at all, then the targeted ones."""
    n = len(problem.states)
    named = [[i for i in variables_in(problem, constraint) if i < n] for constraint in problem.constraints]
    pairs = Counter(tuple(states[:2]) for states in named if len(states) > 1)
    together = pairs.most_common(1)[0][0] if pairs else ()
    return [*together, *(i for states in named for i in states), *problem.target.states, *range(n)]


def _indices(problem: Problem, names: Sequence[str]) -> list[int]:
    known = f"The states are {', '.join(map(shown, problem.states))}."
    if not names:
        raise ValueError(f"No state was named for the figures. {known}")
    for place, name in enumerate(names):
        if name not in problem.states:
            nearest = difflib.get_close_matches(name, problem.states, n=1)
            hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
            raise ValueError(f"'{shown(name, 60)}' is not a state of this run.{hint} {known}")
        if name in names[:place]:
            raise ValueError(f"The state '{name}' is named twice. {known}")
    return [problem.states.index(name) for name in names]
