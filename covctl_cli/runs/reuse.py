"""A saved policy on another problem: as a warm start, or on a changed plant."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from covctl_cli.problem import Problem
from covctl_cli.runs.errors import RunError
from covctl_cli.runs.run import Run
from covctl_cli.solver.solution import Policy


def label(run: Run) -> str:
    return str(run.path) if run.path else f"the unsaved run of {run.problem.name}"


def finite_policy(run: Run) -> Policy:
    policy = run.policy
    if not all(np.isfinite(array).all() for array in (policy.x_ref, policy.u_ref, policy.K)):
        raise RunError(f"{label(run)} ended as '{run.status}', and its policy holds numbers that are not finite.")
    return policy


def policy_for(problem: Problem, run: Run) -> Policy:
    """The run's policy with its states and controls in the problem's order."""
    x = _positions("states", problem.states, run.problem.states, run)
    u = _positions("controls", problem.controls, run.problem.controls, run)
    policy = finite_policy(run)
    return Policy(
        t=policy.t,
        x_ref=policy.x_ref.take(x, axis=1),
        u_ref=policy.u_ref.take(u, axis=1),
        K=policy.K.take(u, axis=1).take(x, axis=2),
        lower=policy.lower[u],
        upper=policy.upper[u],
    )


def policy_on_plant(plant: Problem, run: Run) -> Policy:
    """The run's policy as `plant` would apply it: on the same time grid, and clipped by the plant's own limits."""
    solved = run.problem
    if plant.steps != solved.steps or not math.isclose(plant.horizon, solved.horizon, rel_tol=1e-9):
        raise RunError(
            f"the policy of {label(run)} has {solved.steps} steps over a horizon of {solved.horizon:g}, but the "
            f"changed problem has {plant.steps} over {plant.horizon:g}. A policy fits only its own time grid; "
            "for another, solve again with --warm-start."
        )
    return replace(policy_for(plant, run), lower=plant.lower, upper=plant.upper)


def _positions(kind: str, wanted: tuple[str, ...], held: tuple[str, ...], run: Run) -> list[int]:
    if set(wanted) != set(held):
        raise RunError(
            f"the policy of {label(run)} does not fit this problem: its {kind} are {', '.join(held)}, "
            f"and the problem's are {', '.join(wanted)}. The names must be the same, in any order."
        )
    return [held.index(name) for name in wanted]
