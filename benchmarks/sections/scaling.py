"""How the time grows with the size of the problem."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from timeit import repeat

from benchmarks.options import Options
from benchmarks.problems import chain, file_of, median_solve, shipped
from benchmarks.processes import run_solve
from benchmarks.report import Table, duration, figure
from benchmarks.sections.commands import cells
from covctl_cli.problem import dump_problem, load_problem
from covctl_cli.solver import verify


def steps_and_samples(options: Options) -> None:
    table = Table(
        "Scaling",
        "The pendulum, with ten times the steps over the same horizon, or ten times the samples.",
        ["What is timed", "From", "To", "Time before", "Time after", "Ratio"],
    )

    def add(what: str, sizes: tuple[int, int], unit: str, seconds: list[float]) -> None:
        table.row(
            what, *(f"{size:,} {unit}" for size in sizes), *map(duration, seconds), figure(seconds[1] / seconds[0])
        )

    steps, samples = (400, 4000), (100_000, 1_000_000)
    document = shipped("pendulum").document
    grids = [load_problem({**document, "time": {"horizon": 4, "steps": count}}) for count in steps]
    solutions = [median_solve(problem, options.repeats, lambda s: s.seconds.total) for problem in grids]
    unsolved = "".join(f" ({solution.status})" for solution in solutions if solution.status != "solved")
    add(f"`seconds.optimize`{unsolved}", steps, "steps", [solution.seconds.optimize for solution in solutions])
    add(f"`seconds.total`{unsolved}", steps, "steps", [solution.seconds.total for solution in solutions])

    checks = [partial(verify, grids[0], solutions[0].policy, samples=count) for count in samples]
    add("`verify`", samples, "paths", [median(repeat(check, number=1, repeat=options.repeats)) for check in checks])
    table.close()


def chain_of_masses(options: Options) -> None:
    problem = load_problem(chain())
    table = Table(
        "A chain of masses",
        f"`covctl solve --no-plots` on masses joined by hardening springs: {len(problem.states)} states, "
        f"{len(problem.controls)} controls and {problem.steps} steps, with a target on every state. Each is run once.",
        ["Model", "Time", "Peak memory", "Compiling", "Optimising", "Sampling", "Cost", "Errors"],
    )
    with TemporaryDirectory() as scratch:
        file, cache = Path(scratch, "chain.yaml"), Path(scratch, "cache")
        file.write_text(dump_problem(problem), "utf-8")
        run_solve(file_of("pendulum"), "--no-plots", cache=cache)  # compiles the solver, which is no part of this
        for label in ("new", "cached"):
            outcome, summary = run_solve(file, "--no-plots", cache=cache)
            details = []
            if not outcome.failure:
                details = [duration(summary["seconds"][part]) for part in ("compile", "optimize", "sample")]
                details += [
                    f"{summary['cost']['sampled']:.5g}",
                    "{mean:.3f} / {covariance:.3f}".format(**summary["errors"]),
                ]
            table.row(label, *cells(outcome), *details)
    table.close()
