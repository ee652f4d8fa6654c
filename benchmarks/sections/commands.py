"""Whole commands, from the start of the process to its end."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.options import Options
from benchmarks.problems import file_of
from benchmarks.processes import COVCTL, Outcome, middle, run_casadi_script, run_command, run_solve
from benchmarks.report import Table, duration, figure


def against_casadi_script(options: Options) -> None:
    table = Table(
        "The whole command: CasADi",
        "The cached `covctl solve`, with its sampling and its last check, against a script that builds and solves the "
        "same pendulum and samples nothing. Expanding the program into scalar operations gives IPOPT its quickest "
        "solve; leaving it as mapped functions builds it sooner.",
        ["Command", "Time", "Peak memory", "Ratio"],
    )
    file, repeats = file_of("pendulum"), range(options.repeats)
    run_solve(file, "--no-plots")
    ours = middle([run_solve(file, "--no-plots")[0] for _ in repeats])
    table.row("`covctl solve problems/pendulum.yaml --no-plots`", *cells(ours))
    for form, flags in (("expanded", []), ("mapped", ["--mapped"])):
        theirs = middle([run_casadi_script(file, options, *flags) for _ in repeats])
        ratio = "" if ours.failure or theirs.failure else figure(theirs.seconds / ours.seconds)
        table.row(f"CasADi script, {form}", *cells(theirs), ratio)
    table.close()


def start_up(options: Options) -> None:
    table = Table(
        "Start-up",
        "Whole commands, in this order, on a cache that starts empty. Those that compile are run once.",
        ["Command", "Time", "Peak memory"],
    )
    table.row("`covctl --help`", *cells(middle([run_command([COVCTL, "--help"]) for _ in range(options.repeats)])))
    with TemporaryDirectory() as cache:
        for label, name, flags, repeats in (
            ("pendulum, the first run of all, with plots", "pendulum", [], 1),
            ("pendulum, cached, with plots", "pendulum", [], options.repeats),
            ("pendulum, cached", "pendulum", ["--no-plots"], options.repeats),
            ("unicycle, a new model", "unicycle", ["--no-plots"], 1),
            ("unicycle, cached", "unicycle", ["--no-plots"], options.repeats),
            ("quadrotor, a new model", "quadrotor", ["--no-plots"], 1),
            ("quadrotor, cached", "quadrotor", ["--no-plots"], options.repeats),
            ("quadrotor, cached, with plots", "quadrotor", [], options.repeats),
        ):
            outcomes = [run_solve(file_of(name), *flags, cache=Path(cache))[0] for _ in range(repeats)]
            table.row(label, *cells(middle(outcomes)))
    table.close()


def cells(outcome: Outcome) -> tuple[str, str]:
    time = f"failed: {outcome.failure}" if outcome.failure else duration(outcome.seconds)
    return time, f"{outcome.megabytes:,.0f} MB"
