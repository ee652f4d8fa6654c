"""The outcome of simulating a saved policy again."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from covctl_cli.problem import Problem
from covctl_cli.runs.layout import FORMAT
from covctl_cli.runs.summary import check_figures, plain
from covctl_cli.solver.solution import RUNAWAY, Check, Estimate


def interval(estimate: Estimate, least: float = 0.0) -> tuple[float, float]:
    """The 99.7% confidence interval of a figure that cannot be below `least`."""
    return max(estimate.value - estimate.sampling_error, least), estimate.bound


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    problem: Problem  # the plant that was simulated, overrides applied
    check: Check

    @property
    def holds(self) -> bool:
        return self.check.holds

    @property
    def message(self) -> str:
        check = self.check
        if check.holds:
            worst = max(interval(error)[1] for error in (check.mean_error, check.covariance_error))
            if worst > check.tolerance:
                return (
                    f"{check.samples:,} fresh paths show no miss, but do not rule out an error of {worst:.3g}, "
                    f"against a tolerance of {check.tolerance:g}. More samples would tell."
                )
            if notes := [f"For '{report.constraint}', {report.note}." for report in check.risks if report.note]:
                return " ".join([f"The policy meets the target on {check.samples:,} fresh paths.", *notes])
            constraints = " and every constraint" if check.risks else ""
            return f"The policy meets the target{constraints} on {check.samples:,} fresh paths."
        faults = [f"{check.diverged:,} of {check.samples:,} paths diverged"] if check.diverged else []
        if check.has_run_away and check.diverged < check.samples:
            faults.append(f"the paths end more than {RUNAWAY:,.0f} target deviations away")
        for name, error in (("mean", check.mean_error), ("covariance", check.covariance_error)):
            if interval(error)[0] > check.tolerance and not check.has_run_away:
                faults.append(f"the {name} error is {error.value:.3g}, above the tolerance of {check.tolerance:g}")
        faults += [
            f"'{report.constraint}' is broken at a rate of {report.worst.value:.3g}, against a risk of {report.risk:g}"
            for report in check.risks
            if not report.holds
        ]
        if not faults:
            return f"{check.samples:,} paths do not show that the errors are within the tolerance. Try more samples."
        return f"On fresh random numbers, {'; '.join(faults)}."

    @property
    def summary(self) -> dict[str, Any]:
        """What `covctl verify --json` prints."""
        check = self.check
        return plain(
            {
                "format": FORMAT,
                "name": self.problem.name,
                "holds": self.holds,
                "certified": check.certified,
                "message": self.message,
                **check_figures(self.problem, check),
                "intervals": {
                    "mean": interval(check.mean_error),
                    "covariance": interval(check.covariance_error),
                    "cost": interval(check.cost, least=float("-inf")),
                },
                "samples": check.samples,
                "seed": check.seed,
            }
        )

    def __repr__(self) -> str:
        return f"Verification(holds={self.holds}, message={self.message!r})"
