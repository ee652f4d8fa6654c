"""Which constraints and limits stand in the way of a plan that fell short, and what they clash with."""

from collections.abc import Iterable

import numpy as np

from covctl_cli.model.equations import limits_of
from covctl_cli.problem import evaluate, names_in
from covctl_cli.problem.definition import Array, Problem
from covctl_cli.solver.misses import listed
from covctl_cli.solver.plan import Iterate

NOTABLE = 1e-2  # of the largest multiplier


def _broken_at(problem: Problem, states: Iterable[int], x: Array, step: int) -> list[str]:
    """The constraints in force at `step` that the point x breaks, among those that name only these states."""
    known = {problem.states[state]: value for state, value in zip(states, x.tolist(), strict=True)}
    values = {**problem.parameters, **known, "t": float(problem.times[step])}
    return [
        constraint.text
        for constraint in problem.constraints
        if step in constraint.steps
        and names_in(constraint.excess, problem.definitions) & {*problem.states, *problem.controls} <= set(known)
        and evaluate(constraint.excess, values, problem.definitions) >= 0
    ]


def describe_conflict(problem: Problem, iterate: Iterate) -> str | None:
    """The multipliers show what carries the strain. None if no constraint or limit does."""
    if broken := _broken_at(problem, problem.target.states, problem.target.mean, problem.steps):
        return f"The target mean itself breaks {listed(broken)}. Move one of them, or end the `during` earlier."
    if broken := _broken_at(problem, range(len(problem.states)), problem.initial_mean, 1):
        return f"The start itself breaks {listed(broken)}. Move one of them, or begin the `during` later."

    strain, count = iterate.nu * iterate.scales.c, len(problem.constraints)
    loads, pull = strain.sum(axis=0), max(np.linalg.norm(iterate.lam), 2 * np.linalg.norm(iterate.gamma))
    if not loads.max(initial=0.0) > NOTABLE * pull:
        return None
    names = [
        f"{c.text} (most at t = {problem.times[strain[:, i].argmax()]:.4g})" for i, c in enumerate(problem.constraints)
    ]
    names += [f"the limits of {problem.controls[limit.control]}" for limit in limits_of(problem)]
    binding = np.flatnonzero(loads > NOTABLE * loads.max())
    parties = list(dict.fromkeys(names[i] for i in binding))
    if pull > NOTABLE * loads.max() or binding[0] >= count:
        parties.append("the target")
    elif len(parties) == 1:
        parties.append("the start" if strain[:, binding[0]].argmax() < 0.2 * problem.steps else "the noise")
    changes = ["relax a constraint", "raise its risk", "narrow its `during`"] * bool(binding[0] < count)
    changes += ["widen the limits", "lengthen the horizon"] * bool(binding[-1] >= count)
    return f"No policy was found that satisfies {listed(parties)} together. To make room: {', '.join(changes)}."
