"""What a simulation found, for people."""

from __future__ import annotations

import numpy as np
from rich.text import Text

from covctl_cli.cli.tables import figure, show_table
from covctl_cli.cli.terminal import err, out, say, text
from covctl_cli.problem import Problem
from covctl_cli.runs.verification import interval
from covctl_cli.solver.solution import Check, Estimate

MOST_STATES = 12


def show_check(problem: Problem, check: Check) -> None:
    if check.samples <= check.diverged:  # no path to measure; the verdict says why
        return
    if not check.has_run_away:
        _show_moments(problem, check)
        _show_errors(check)
    _show_risks(check)
    _show_saturation(problem, check)
    diverged = f", of which {check.diverged:,} diverged" if check.diverged else ""
    if check.has_run_away:
        say(f"The paths run away, so their moments and cost mean nothing ({check.samples:,} paths{diverged}).")
    else:
        say(text("cost ", "bold"), f"{_with_error(check.cost, 6)} on {check.samples:,} paths{diverged}")


def show_verdict(word: str, message: str, *, good: bool, as_result: bool) -> None:
    """A failure is a message, for standard error; so is success where standard output is taken."""
    say(text(f"{word}: ", "bold green" if good else "bold red"), message, console=out if good and as_result else err)


def _with_error(estimate: Estimate, digits: int) -> str:
    sign = "±" if out.encoding.startswith("utf") else "+/-"
    return f"{figure(estimate.value, digits)} {sign} {figure(estimate.sampling_error, 2)}"


def _show_moments(problem: Problem, check: Check) -> None:
    target = problem.target
    target_std, std = np.sqrt(np.diag(target.covariance)), np.sqrt(np.abs(np.diag(check.covariance)))
    with np.errstate(all="ignore"):
        excess = (std / target_std) ** 2 - 1
        miss = np.maximum(
            abs(check.mean - target.mean) / target_std, abs(excess) if target.match == "equal" else excess
        )
    shown = sorted(np.argsort(-miss, kind="stable")[:MOST_STATES])
    # A mean of 7000 with a spread of 0.01 needs more digits than most.
    digits = np.clip(np.log10(abs(target.mean) / target_std + 1) + 4, 4, 15).astype(int)
    show_table(
        [
            "state" if len(shown) == len(miss) else f"worst {len(shown)} of {len(miss)} states",
            "target mean",
            "reached",
            "target std" if target.match == "equal" else "std at most",
            "reached",
        ],
        (
            [
                problem.states[target.states[i]],
                *(figure(mean[i], digits[i]) for mean in (target.mean, check.mean)),
                *(figure(spread[i]) for spread in (target_std, std)),
            ]
            for i in shown
        ),
    )


def _show_errors(check: Check) -> None:
    show_table(
        ["error", "sampled", "99.7% interval", "tolerance"],
        (
            [
                name,
                text(figure(error.value, 3), "red" if interval(error)[0] > check.tolerance else ""),
                " to ".join(figure(end, 3) for end in interval(error)),
                figure(check.tolerance),
            ]
            for name, error in (("mean", check.mean_error), ("covariance", check.covariance_error))
        ),
    )


def _show_risks(check: Check) -> None:
    if not check.risks:
        return
    rows: list[list[str | Text]] = [
        [
            report.constraint,
            figure(report.risk),
            _with_error(report.worst, 3),
            figure(report.worst.bound, 3),
            figure(report.time),
            text("broken", "red") if not report.holds else text("holds" if report.confirmed else "unconfirmed"),
        ]
        for report in check.risks
    ]
    show_table(["constraint", "risk", "worst rate", "at most", "at t", ""], rows, words=(0, 5))
    notes = [f"{report.constraint}: {report.note}" for report in check.risks if report.note]
    if notes:
        say("\n".join(notes) + "\n")


def _show_saturation(problem: Problem, check: Check) -> None:
    rows = [
        [name, f"{lower:g} to {upper:g}", f"{figure(100 * share, 3)}%"]
        for name, lower, upper, share in zip(
            problem.controls, problem.lower, problem.upper, check.saturation, strict=True
        )
        if np.isfinite([lower, upper]).any()
    ]
    if rows:
        show_table(["control", "limits", "saturated"], rows)
