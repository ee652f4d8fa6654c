"""An added state that barely couples."""

from __future__ import annotations

from random import Random

import numpy as np

from benchmarks.generated.draws import factor_between
from benchmarks.generated.formulas import as_formula
from benchmarks.generated.sections import (
    by_name,
    declared_states,
    is_fixed,
    mapped_start,
    rows_by_name,
    targets_in,
    unused_name,
)
from benchmarks.generated.sources import Case, Declined, Document, Source
from covctl_cli import Problem
from covctl_cli.problem.definition import Array
from covctl_cli.problem.formulas.notation import declared_name

START_STD = 0.1


def weak_state(source: Source, random: Random) -> Case:
    """The new state lags behind the `tanh` of an old one, so it stays within about 1 whatever the policy does.

    Over the whole horizon it pushes an old state by at most a millionth of the least deviation that the problem gives
    for that one. A policy that ignores it keeps its figures to far within the tolerance.
    """
    problem, document = source.problem, source.document()
    states, deviations = declared_states(problem), _least_deviations(problem)
    if not is_fixed(document["initial"], document):
        raise Declined("the start depends on a free parameter")
    if not (measurable := np.flatnonzero(np.isfinite(deviations)).tolist()):
        raise Declined("no state has a deviation to measure the coupling by")
    name, driver, pushed = unused_name("lag", document), random.choice(measurable), random.choice(measurable)
    _declare(document, name, states)

    start, reach = problem.initial_mean[driver], _reach(problem, driver, deviations[driver])
    span = problem.steps if problem.scheme == "discrete" else problem.horizon
    change = f"(tanh(({states[driver]} - ({start:.6g}))/{reach:.3g}) - {name})/{span:.6g}"
    document["dynamics"] = dynamics = by_name(document["dynamics"], states)
    dynamics[name] = f"{name} + {change}" if problem.scheme == "discrete" else change
    push = f"{factor_between(1e-9, 1e-6, random) * deviations[pushed] / span:.3g}*{name}"
    for key, written in dynamics.items():
        if declared_name(key) == declared_name(states[pushed]):
            dynamics[key] = f"{as_formula(written)} + {push}"

    variances = np.append(np.zeros(len(states)), START_STD**2)
    document["initial"] = mapped_start(problem, np.eye(len(states) + 1, len(states)), variances)
    return Case(document, source.bound)


def _least_deviations(problem: Problem) -> Array:
    """For each declared state, among those of the start and the targets; infinite where there is none.

    The components of a vector are pushed together, so they share the least of theirs.
    """
    least = np.full(len(problem.outputs), np.inf)
    spreads = [(range(len(problem.states)), problem.initial_covariance)]
    spreads += [(target.states, target.covariance) for target in problem.targets if target.covariance is not None]
    for indices, covariance in spreads:
        np.minimum.at(least, list(indices), np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf) ** 0.5)
    names = np.array([declared_name(state) for state in declared_states(problem)])
    return np.array([least[: len(names)][names == name].min() for name in names])


def _reach(problem: Problem, state: int, deviation: float) -> float:
    """About how far the state travels, so that the `tanh` of it is gentle."""
    start = problem.initial_mean[state]
    goals = [
        each.mean[each.states.index(state)]
        for each in problem.targets
        if each.mean is not None and state in each.states
    ]
    return max(10 * deviation, abs(start), *(abs(goal - start) for goal in goals))


def _declare(document: Document, name: str, states: tuple[str, ...]) -> None:
    """What stood for all states must go on standing for the old ones alone."""
    declared = document["states"]
    for section in targets_in(document):
        section.setdefault("states", list(declared))
    for section in (document, document.get("impulses", {})):
        for key in section.keys() & {"jump", "noise", "diffusion"}:
            section[key] = (rows_by_name if key == "diffusion" else by_name)(section[key], states)
    document["states"] = {**declared, name: 1} if isinstance(declared, dict) else [*declared, name]
