"""What impulses change in the figures."""

from __future__ import annotations

import numpy as np

from covctl_cli.problem import Problem, names_in
from covctl_cli.problem.definition import Array
from covctl_cli.runs.noiseless import Formulas


def impulse_controls(problem: Problem) -> set[int]:
    """The controls that act in impulses and never in between."""
    if problem.impulses is None:
        return set()

    def named_in(*formulas: tuple) -> set[int]:
        names = set().union(*(names_in(entry, problem.definitions) for row in formulas for entry in row))
        return {j for j, name in enumerate(problem.controls) if name in names}

    return named_in(problem.impulses.jump, *problem.impulses.diffusion) - named_in(problem.drift, *problem.diffusion)


def after_jumps(problem: Problem, states: Array, controls: Array) -> Array:
    """The states (..., N + 1, n) just after each grid time, but for the impulses' execution errors."""
    assert problem.impulses is not None
    steps, after = list(problem.impulses.steps), np.array(states)
    jump = Formulas(problem, problem.impulses.jump)
    after[..., steps, :] += jump(states[..., steps, :], controls[..., steps, :], problem.times[steps])
    return after
