"""The outcome of simulating a saved policy again."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from covctl_cli.problem import Problem
from covctl_cli.runs.findings import lost_track, place_of, reached_by
from covctl_cli.runs.formats import format_of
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
        return f"{self._verdict()} {lost_track(self.problem, self.check)}".rstrip()

    def _verdict(self) -> str:
        check = self.check
        if check.holds:
            worst = max(interval(error)[1] for error in (check.mean_error, check.covariance_error))
            if worst > check.tolerance:
                return (
                    f"{check.samples:,} fresh paths show no miss, but do not rule out an error of {worst:.3g}, "
                    f"against a tolerance of {check.tolerance:g}. More samples would tell."
                )
            notes = [f"For '{report.constraint}', {report.note}." for report in check.risks if report.note]
            return " ".join([self._what_is_met(with_constraints=not notes), *notes])
        faults = [f"{check.diverged:,} of {check.samples:,} paths diverged"] if check.diverged else []
        if check.has_run_away and check.diverged < check.samples:
            faults.append(f"the paths end more than {RUNAWAY:,.0f} target deviations away")
        if not check.has_run_away:
            faults += self._missed_moments()
        faults += [
            f"'{report.constraint}' is broken at a rate of {report.worst.value:.3g}"
            f"{' over the whole path' * (constraint.over == 'path')}, against a risk of {report.risk:g}"
            for constraint, report in zip(self.problem.constraints, check.risks, strict=False)
            if not report.holds
        ]
        if not faults:
            return f"{check.samples:,} paths do not show that the errors are within the tolerance. Try more samples."
        return f"On fresh random numbers, {'; '.join(faults)}."

    def _what_is_met(self, *, with_constraints: bool) -> str:
        problem, paths = self.problem, f"{self.check.samples:,} fresh paths"
        demands = {
            "the target": problem.target,
            "every waypoint": problem.waypoints,
            "every constraint": problem.constraints and (with_constraints or not problem.targets),
        }
        if not (met := [words for words, demand in demands.items() if demand]):
            return f"None of {paths} diverges, and the problem has no target or constraint to miss."
        listed = f"{', '.join(met[:-1])} and {met[-1]}".removeprefix(" and ")
        return f"The policy meets {listed} on {paths}."

    def _missed_moments(self) -> list[str]:
        problem, check, faults = self.problem, self.check, []
        for target, reached in zip(problem.targets, reached_by(problem, check), strict=False):
            place = f" at {place_of(problem, target)}" if problem.waypoints else ""
            faults += [
                f"the {name} error{place} is {error.value:.3g}, above the tolerance of {check.tolerance:g}"
                for name, error in (("mean", reached.mean_error), ("covariance", reached.covariance_error))
                if interval(error)[0] > check.tolerance
            ]
        return faults

    @property
    def summary(self) -> dict[str, Any]:
        """What `covctl verify --json` prints."""
        check = self.check
        return plain(
            {
                "format": format_of(self.problem),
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
