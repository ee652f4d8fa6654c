"""What every export holds, whatever its language."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem import Problem
from covctl_cli.problem.formulas.expression import ZERO
from covctl_cli.runs.controller import reading_schedule
from covctl_cli.runs.export.formulas import Language, statements
from covctl_cli.runs.run import Run

# The words that open every export, by which a later export knows that it may replace the file.
STAMP = "Feedback policy exported by covctl"


def arrays_of(run: Run) -> dict[str, NDArray[Any]]:
    problem, policy = run.problem, run.policy
    arrays = {name: getattr(policy, name) for name in ("t", "x_ref", "u_ref", "K", "lower", "upper")}
    arrays["first_estimate"] = problem.initial_mean
    if limits := policy.norm_limits:
        arrays["norm_members"] = np.array([np.isin(range(len(policy.lower)), limit.controls) for limit in limits])
        arrays["norm_max"] = np.array([limit.most for limit in limits], dtype=float)
    if policy.filter is not None:
        arrays["L"], arrays["reads"] = policy.filter.L, reading_schedule(problem)
        arrays["substeps"] = policy.filter.substeps
        arrays["jumps"] = np.isin(range(problem.steps), problem.impulses.steps if problem.impulses else ())
    return arrays


def model_code(problem: Problem, language: Language, indent: int) -> dict[str, str]:
    """The bodies of the functions that a filter needs."""
    functions = {
        "measures": [sensor.measures for sensor in problem.sensors],
        "jump": problem.impulses.jump if problem.impulses else [ZERO] * len(problem.states),
        "dynamics": problem.drift,
    }
    return {name: statements(problem, expressions, language, indent) for name, expressions in functions.items()}


def has_even_steps(problem: Problem) -> bool:
    """Otherwise an export has no `dt`, so that code which counts on one fails at once."""
    return bool(np.allclose(np.diff(problem.times), problem.dt, rtol=1e-9, atol=0))
