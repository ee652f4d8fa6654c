"""Warnings about names that have no effect."""

from __future__ import annotations

from covctl_cli.problem.definition import Problem
from covctl_cli.problem.evaluation import names_in


def unused_names(problem: Problem) -> list[str]:
    used = set().union(*(names_in(entry, problem.definitions) for entry in problem.drift))
    return [f"control '{name}' does not appear in the dynamics" for name in problem.controls if name not in used]
