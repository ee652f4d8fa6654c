"""What a problem asks for beyond the plain case, by which each peer says what it cannot state."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from covctl_cli.problem.definition import Problem
from covctl_cli.problem.formulas.evaluation import walk
from covctl_cli.problem.formulas.expression import Expression, Operation

# What each peer can state.
MOMENT_EQUATIONS = ("constraints", "limits", "an exact spread")
NOMINAL_PROGRAM = (*MOMENT_EQUATIONS, "joint risks", "sensors", "a quantile")  # without noise these mean nothing
SEMIDEFINITE = ("an exact spread",)
SEQUENTIAL = ("constraints", "limits", "a limit on a norm", "sensors", "uncertain parameters", "tables")


class UnstatedError(ValueError):
    """A peer was given a problem that it cannot state."""


def features_beyond(problem: Problem, stated: Collection[str]) -> list[str]:
    target = problem.target
    operators = {node.operator for each in _formulas(problem) for node in walk(each) if isinstance(node, Operation)}
    features = {
        "sensors": problem.sensors and "sensors" in problem.document,
        "uncertain parameters": problem.uncertain,
        "impulses": problem.impulses,
        "free parameters": problem.free,
        "an uneven grid": not np.allclose(np.diff(problem.times), problem.dt, rtol=1e-9, atol=0),
        "waypoints": problem.waypoints,
        "no target": target is None,
        "half a target": target and (target.mean is None or target.covariance is None),
        "a target on a definition": problem.targeted_definitions,
        "an exact spread": target and target.covariance is not None and target.match == "equal",
        "constraints": problem.constraints,
        "joint risks": any(constraint.joint for constraint in problem.constraints),
        "limits": np.isfinite([problem.lower, problem.upper]).any(),
        "a limit on a norm": problem.norm_limits,
        "a quantile": problem.cost_quantile,
        "tables": "lookup" in operators,
    }
    return [name for name, present in features.items() if present and name not in stated]


def require_stated(problem: Problem, stated: Collection[str]) -> None:
    """A peer would otherwise pass over what it does not know, and answer another question."""
    if beyond := features_beyond(problem, stated):
        raise UnstatedError(f"this peer cannot state {problem.name}, which has {', '.join(beyond)}")


def _formulas(problem: Problem) -> Iterator[Expression]:
    yield from (*problem.definitions.values(), *problem.drift, problem.running_cost, problem.terminal_cost)
    yield from (entry for row in problem.diffusion for entry in row)
    yield from (constraint.excess for constraint in problem.constraints)
