"""A problem together with its solution."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from covctl_cli.problem import Problem
from covctl_cli.runs.summary import summarize
from covctl_cli.runs.versions import current_versions
from covctl_cli.solver.solution import Policy, Solution, Status


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What `solve` returns and what a run folder holds."""

    problem: Problem
    solution: Solution
    path: Path | None = None  # the run folder, once there is one
    warm_start: str | None = None  # the run whose policy the solver started from
    versions: Mapping[str, str] = field(default_factory=current_versions)  # of the software that solved it

    @property
    def policy(self) -> Policy:
        return self.solution.policy

    @property
    def status(self) -> Status:
        return self.solution.status

    @property
    def solved(self) -> bool:
        return self.solution.status == "solved"

    @property
    def message(self) -> str:
        return self.solution.message

    @property
    def cost(self) -> float:
        """The expected cost, as sampled on the real plant."""
        return self.solution.check.cost.value

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return summarize(self.problem, self.solution, warm_start=self.warm_start, versions=self.versions)

    def __repr__(self) -> str:
        return f"Run({self.problem.name!r}, status={self.status!r}, cost={self.cost:.6g}, path={self.path!r})"
