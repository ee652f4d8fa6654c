"""A problem together with its solution."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from covctl_cli.problem import Problem, with_free_values
from covctl_cli.runs.controller import Controller
from covctl_cli.runs.summary import summarize
from covctl_cli.runs.versions import current_versions
from covctl_cli.solver.solution import Policy, Solution, Status


def as_chosen(problem: Problem, free: Mapping[str, float]) -> Problem:
    """The problem that a run holds."""
    return with_free_values(problem, free) if free else problem


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What `solve` returns and what a run folder holds."""

    problem: Problem  # with the values that were chosen for its free parameters in hand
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
    def cost_quantiles(self) -> dict[float, float]:
        """For each share of the paths, the cost that they stay within. An early run has none."""
        return {share: estimate.value for share, estimate in self.solution.check.cost_quantiles.items()}

    @property
    def objective(self) -> float:
        """The figure that was minimised: the problem's quantile of the cost, or else the expected cost."""
        share = self.problem.cost_quantile
        return self.cost if share is None else self.cost_quantiles.get(share, math.nan)

    @property
    def free(self) -> dict[str, float]:
        """The value chosen for each free parameter."""
        return dict(self.solution.free)

    def controller(self, estimate: ArrayLike | None = None) -> Controller:
        """A controller at step 0. Its first `estimate` is by default the mean of the start."""
        return Controller(self.problem, self.policy, estimate)

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return summarize(self.problem, self.solution, warm_start=self.warm_start, versions=self.versions)

    def __repr__(self) -> str:
        return f"Run({self.problem.name!r}, status={self.status!r}, cost={self.cost:.6g}, path={self.path!r})"
