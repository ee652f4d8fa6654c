"""A problem together with its solution."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from covctl_cli.problem import Problem
from covctl_cli.solver.solution import Policy, Solution, Status


@dataclass(frozen=True, eq=False)
class Run:
    problem: Problem
    solution: Solution
    path: Path | None = None  # the run folder, once there is one
    warm_start: str | None = None  # the run whose policy the solver started from

    @property
    def policy(self) -> Policy:
        return self.solution.policy

    @property
    def status(self) -> Status:
        return self.solution.status

    @property
    def solved(self) -> bool:
        return self.solution.status == "solved"
