"""What every export holds, whatever its language."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem import Problem, names_in
from covctl_cli.problem.formulas.evaluation import walk
from covctl_cli.problem.formulas.expression import ZERO, Lookup, Operation
from covctl_cli.runs.controller import reading_schedule
from covctl_cli.runs.export.formulas import Language, statements
from covctl_cli.runs.export.tables import table_code
from covctl_cli.runs.run import Run

# The words that open every export, by which a later export knows that it may replace the file.
STAMP = "Feedback policy exported by covctl"


class Naming(NamedTuple):
    prefix: str | None  # the user's, in place of the problem's name
    stem: str  # the file's name, less its suffix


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
    """The bodies of the functions that a filter needs, and the tables that they call."""
    functions = {
        "measures": [sensor.measures for sensor in problem.sensors],
        "jump": problem.impulses.jump if problem.impulses else [ZERO] * len(problem.states),
        "dynamics": problem.drift,
    }
    whole = Operation("add", tuple(expression for expressions in functions.values() for expression in expressions))
    reached = [problem.definitions[name] for name in names_in(whole, problem.definitions) & problem.definitions.keys()]
    called = {node.table.name for each in (whole, *reached) for node in walk(each) if isinstance(node, Lookup)}
    tables = [(number, table) for number, table in enumerate(problem.tables.values()) if table.name in called]
    bodies = {name: statements(problem, expressions, language, indent) for name, expressions in functions.items()}
    return bodies | {"tables": table_code(tables, language.tables)}


def has_even_steps(problem: Problem) -> bool:
    """Otherwise an export has no `dt`, so that code which counts on one fails at once."""
    return bool(np.allclose(np.diff(problem.times), problem.dt, rtol=1e-9, atol=0))
