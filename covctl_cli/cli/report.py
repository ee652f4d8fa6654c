"""What a simulation found, for people."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from rich.text import Text

from covctl_cli.cli.tables import figure, show_table
from covctl_cli.cli.terminal import err, out, say, text
from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array, Target
from covctl_cli.runs.findings import actuators_of, deviations, free_on_bounds, percent, place_of, reached_by
from covctl_cli.runs.verification import interval
from covctl_cli.solver.solution import Check, Estimate, Reached, Samples, Tracking

MOST_STATES = 12


def show_check(problem: Problem, check: Check, samples: Samples | None = None, noiseless_cost: float = np.nan) -> None:
    """Only the `samples` know the states that no target names."""
    if check.samples <= check.diverged:  # no path to measure; the verdict says why
        return
    if not check.has_run_away:
        reached = list(zip(problem.targets, reached_by(problem, check), strict=False))
        for target, moments in reached:
            _show_moments(problem, target, moments)
        _show_errors(problem, reached, check.tolerance)
        if samples and problem.target is None:
            _show_end(problem, samples)
        if check.tracking:
            _show_tracking(problem, check.tracking, samples)
    _show_risks(problem, check)
    _show_saturation(problem, check)
    diverged = f", of which {check.diverged:,} diverged" if check.diverged else ""
    if check.has_run_away:
        say(f"The paths run away, so their moments and cost mean nothing ({check.samples:,} paths{diverged}).")
    else:
        say(text("cost ", "bold"), f"{_with_error(check.cost, 6)} on {check.samples:,} paths{diverged}")
        _show_quantiles(problem, check)
        if np.isfinite(noiseless_cost):
            say(f"  the best noiseless trajectory costs {figure(noiseless_cost, 6)}")


def show_free(problem: Problem, chosen: Mapping[str, float]) -> None:
    ended = free_on_bounds(problem, chosen)
    rows: list[list[str | Text]] = [
        [
            name,
            figure(value, 6),
            f"{problem.free[name].least:g} to {problem.free[name].most:g}",
            text(f"on its {ended[name]}" if name in ended else "", "yellow"),
        ]
        for name, value in chosen.items()
    ]
    if rows:
        show_table(["free parameter", "chosen", "bounds", ""], rows, words=(0, 3))


def show_verdict(word: str, message: str, *, good: bool, as_result: bool) -> None:
    """A failure is a message, for standard error; so is success where standard output is taken."""
    say(text(f"{word}: ", "bold green" if good else "bold red"), message, console=out if good and as_result else err)


def _with_error(estimate: Estimate, digits: int) -> str:
    sign = "±" if out.encoding.startswith("utf") else "+/-"
    return f"{figure(estimate.value, digits)} {sign} {figure(estimate.sampling_error, 2)}"


def _worst(badness: Array) -> tuple[list[int], str]:
    """The rows to show, and the title of their names."""
    shown = sorted(np.argsort(-badness, kind="stable")[:MOST_STATES].tolist())
    return shown, "state" if len(shown) == len(badness) else f"worst {len(shown)} of {len(badness)} states"


def _digits(mean: Array, std: Array) -> list[int]:
    """A mean of 7000 with a spread of 0.01 needs more than most."""
    with np.errstate(all="ignore"):
        more = np.nan_to_num(np.log10(abs(mean) / std + 1), posinf=0)
    return [int(digits) for digits in np.clip(more + 4, 4, 15)]


def _show_moments(problem: Problem, target: Target, reached: Reached) -> None:
    """What the target leaves free is measured by what was reached, and so misses nothing."""
    std = deviations(reached.covariance)
    due_mean = reached.mean if target.mean is None else target.mean
    due_std = std if target.covariance is None else deviations(target.covariance)
    with np.errstate(all="ignore"):
        excess = (std / due_std) ** 2 - 1
        miss = np.maximum(abs(reached.mean - due_mean) / due_std, abs(excess) if target.match == "equal" else excess)
    digits = _digits(due_mean, due_std)
    shown, title = _worst(miss)
    if problem.waypoints:
        say(text(place_of(problem, target).removeprefix("the "), "bold"))
    spread = "target std" if target.match == "equal" or target.covariance is None else "std at most"
    show_table(
        [title, "target mean", "reached", spread, "reached"],
        (
            [
                problem.outputs[target.states[i]],
                "any" if target.mean is None else figure(due_mean[i], digits[i]),
                figure(reached.mean[i], digits[i]),
                "any" if target.covariance is None else figure(due_std[i]),
                figure(std[i]),
            ]
            for i in shown
        ),
    )


def _show_errors(problem: Problem, reached: Sequence[tuple[Target, Reached]], tolerance: float) -> None:
    rows: list[list[str | Text]] = [
        [
            f"{name} at t = {figure(problem.times[target.step])}" if problem.waypoints else name,
            text(figure(error.value, 3), "red" if interval(error)[0] > tolerance else ""),
            " to ".join(figure(end, 3) for end in interval(error)),
            figure(tolerance),
        ]
        for target, moments in reached
        for name, due, error in (
            ("mean", target.mean, moments.mean_error),
            ("covariance", target.covariance, moments.covariance_error),
        )
        if due is not None
    ]
    if rows:
        show_table(["error", "sampled", "99.7% interval", "tolerance"], rows)


def _show_end(problem: Problem, samples: Samples) -> None:
    n = len(problem.states) - len(problem.uncertain)
    mean, std = samples.mean[-1], deviations(samples.covariance[-1])
    digits, title = _digits(mean, std), "state" if n <= MOST_STATES else f"first {MOST_STATES} of {n} states"
    show_table(
        [title, "mean at the end", "std"],
        ([problem.states[i], figure(mean[i], digits[i]), figure(std[i])] for i in range(min(n, MOST_STATES))),
    )


def _show_tracking(problem: Problem, tracking: Tracking, samples: Samples | None) -> None:
    columns = {"estimation error at the end": tracking.error, "the filter believes": tracking.believed}
    if samples:
        columns["std of the state"] = deviations(samples.covariance[-1])
    with np.errstate(all="ignore"):
        shown, title = _worst(tracking.error / tracking.believed)
    rows = ([problem.states[i], *(figure(column[i], 3) for column in columns.values())] for i in shown)
    show_table([title, *columns], rows)


def _show_risks(problem: Problem, check: Check) -> None:
    if not check.risks:
        return
    rows: list[list[str | Text]] = [
        [
            report.constraint,
            figure(report.risk),
            _with_error(report.worst, 3),
            figure(report.worst.bound, 3),
            "whole path" if constraint.over == "path" else figure(report.time),
            text("broken", "red") if not report.holds else text("holds" if report.confirmed else "unconfirmed"),
        ]
        for constraint, report in zip(problem.constraints, check.risks, strict=True)
    ]
    show_table(["constraint", "risk", "worst rate", "at most", "at t", ""], rows, words=(0, 5))
    notes = [f"{report.constraint}: {report.note}" for report in check.risks if report.note]
    if notes:
        say("\n".join(notes) + "\n")


def _show_saturation(problem: Problem, check: Check) -> None:
    rows = []
    for name, controls, box, norm in actuators_of(problem):
        limits = [form.format(*limit) for form, limit in (("{:g} to {:g}", box), ("{} <= {:g}", norm)) if limit]
        rows.append([name, ", ".join(limits), f"{figure(100 * check.saturation[list(controls)].max(), 3)}%"])
    if rows:
        show_table(["control", "limits", "saturated"], rows)


def _show_quantiles(problem: Problem, check: Check) -> None:
    for share, cost in sorted(check.cost_quantiles.items()):
        aim = text(" (minimised)" if share == problem.cost_quantile else "", "bold")
        rough = f"{figure(cost.value, 3)}, roughly: too few paths to bound it"
        words = _with_error(cost, 6) if np.isfinite(cost.sampling_error) else rough
        say(f"  {percent(share)} of paths cost at most {words}", aim)
