"""Variations that ask no more than their source does: looser demands, a narrower start, a finer grid, another seed."""

from __future__ import annotations

from itertools import pairwise
from random import Random

import numpy as np

from benchmarks.generated.draws import factor_between, solver_seed
from benchmarks.generated.formulas import as_formula, scale_keys, scaled
from benchmarks.generated.sections import declared_states, is_fixed, scale_spread, targets_in
from benchmarks.generated.simulation import objective_of, passes_as_measured, simulate
from benchmarks.generated.sources import Case, Declined, Source
from covctl_cli import Problem
from covctl_cli.problem import names_in
from covctl_cli.problem.bounds import MAX_RISK


def another_seed(source: Source, random: Random) -> Case:
    """The problem is the same."""
    document = source.document()
    document.setdefault("solver", {})["seed"] = solver_seed(random)
    return Case(document, source.bound)


def looser(source: Source, random: Random) -> Case:
    """A policy that meets the source meets larger risks and, `at_most`, wider spreads, at the same cost.

    Its mean error shrinks too, since that is measured in the target's deviations.
    """
    document = source.document()
    for section, target in zip(targets_in(document), source.problem.targets, strict=True):
        if target.covariance is not None:
            scale_spread(section, factor_between(1.05, 2, random))
            section["match"] = "at_most"
    for section in document.get("constraints", []):
        risk = scaled(section["risk"], factor_between(1.2, 4, random))
        section["risk"] = f"min({risk}, {MAX_RISK})" if isinstance(risk, str) else min(risk, MAX_RISK)
    if document == source.problem.document:
        raise Declined("it has no spread to widen and no risk to raise")
    return Case(document, source.bound)


def narrower_start(source: Source, random: Random) -> Case:
    """On a nonlinear plant, a narrower start moves the mean and may cost more. So the known policy is tried on it."""
    problem, document = source.problem, source.document()
    if any(target.covariance is not None and target.match == "equal" for target in problem.targets):
        raise Declined("under 'match: equal', a narrower start may have to be widened at a cost")
    if not problem.initial_covariance.diagonal()[: len(declared_states(problem))].any():
        raise Declined("its start is known exactly")
    scale_spread(document["initial"], factor_between(0.3, 0.9, random))
    found = simulate(source, document, random)
    if not passes_as_measured(found.check):
        raise Declined("the known policy misses from the narrower start")
    return Case(document, max(source.bound, objective_of(found)))


def finer_grid(source: Source, random: Random) -> Case:
    """Every step is cut into equal parts. A policy that holds its control over them has the same paths and cost."""
    problem, document = source.problem, source.document()
    _require_same_demands(problem)
    time, parts = document["time"], random.choice((2, 2, 3))
    if "grid" not in time:
        scale_keys(time, "dt", 1 / parts)
        if "steps" in time:
            time["steps"] = parts * problem.steps
    elif is_fixed(time["grid"], document):
        places = np.arange(parts * problem.steps + 1) / parts
        time["grid"] = np.interp(places, np.arange(problem.steps + 1), problem.times).tolist()
    else:
        grid = time["grid"]
        if not (isinstance(grid, list) and len(grid) == problem.steps + 1):
            grid = [f"({as_formula(grid)})[{k}]" for k in range(problem.steps + 1)]
        time["grid"] = [grid[0]]
        for start, end in pairwise(grid):
            time["grid"] += [*(f"({parts - i}*({start}) + {i}*({end}))/{parts}" for i in range(1, parts)), end]
    return Case(document, source.bound)


def _require_same_demands(problem: Problem) -> None:
    """New grid times may bring more readings, which a policy can ignore, but nothing else."""
    document = problem.document
    if problem.scheme != "sde":
        raise Declined(f"under the scheme '{problem.scheme}', another grid is another plant")
    if problem.impulses and "at" not in document["impulses"]:
        raise Declined("more steps would bring more impulses")
    if any("during" in sensor and sensor.get("every", 1) != 1 for sensor in document.get("sensors", {}).values()):
        raise Declined("a sensor might be read at other times")
    for section, constraint in zip(document.get("constraints", []), problem.constraints, strict=True):
        if "during" in section or names_in(constraint.excess, problem.definitions) & {"t", *problem.states}:
            raise Declined("a constraint might be broken at the new grid times")
