"""The same problem over another list of states, so that a plant and a controller's model can share one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from covctl_cli.problem.definition import Problem, Target
from covctl_cli.problem.formulas.expression import ZERO, Expression, Name

Entry = TypeVar("Entry")


def over_states(problem: Problem, states: tuple[str, ...]) -> Problem:
    """`states` holds all of the problem's. Any other never moves: it is the parameter of that name, if there is one."""
    if states == problem.states:
        return problem
    names = tuple(f"{name} unused" if name in problem.definitions else name for name in states)
    places = [problem.states.index(name) if name in problem.states else -1 for name in names]
    select = 1.0 * (np.array(places)[:, None] == np.arange(len(problem.states)))
    outputs = names + problem.targeted_definitions

    def rearranged(entries: Sequence[Entry], new: Entry) -> tuple[Entry, ...]:
        return tuple(entries[place] if place >= 0 else new for place in places)

    def rows(matrix: Sequence[tuple[Expression, ...]]) -> tuple[tuple[Expression, ...], ...]:
        return rearranged(matrix, (ZERO,) * len(matrix[0]))

    def moved(target: Target) -> Target:
        return replace(target, states=tuple(outputs.index(problem.outputs[i]) for i in target.states))

    resting = [Name(name) if problem.scheme == "discrete" else ZERO for name in names]
    impulses, error = problem.impulses, problem.error_covariance
    return replace(
        problem,
        states=names,
        uncertain=tuple(name for name in names if name in problem.uncertain or name not in problem.states),
        parameters={name: value for name, value in problem.parameters.items() if name not in names},
        free={name: bounds for name, bounds in problem.free.items() if name not in names},
        drift=tuple(problem.drift[place] if place >= 0 else rest for place, rest in zip(places, resting, strict=True)),
        diffusion=rows(problem.diffusion),
        impulses=impulses
        and replace(impulses, jump=rearranged(impulses.jump, ZERO), diffusion=rows(impulses.diffusion)),
        initial_mean=select @ problem.initial_mean + [problem.parameters.get(name, 0.0) for name in names],
        initial_covariance=select @ problem.initial_covariance @ select.T,
        error_covariance=None if error is None else select @ error @ select.T,
        target=problem.target and moved(problem.target),
        waypoints=tuple(map(moved, problem.waypoints)),
        state_guess=None,
    )
