"""How the time grows with the size of the problem."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from benchmarks.checkouts import OWN
from benchmarks.options import Options
from benchmarks.problems import chain, median_solve, shipped
from benchmarks.processes import Outcome
from benchmarks.report import Table, cells, duration, figure, ratio_of
from benchmarks.timing import median_seconds
from covctl_cli.problem import load_problem
from covctl_cli.solver import verify

_CHAIN_STEPS = 200
_MOST_MASSES_BESIDE = 20  # commit 4df8074 gives no answer for 50 in 480 s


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
    add("`verify`", samples, "paths", [median_seconds(check, options.repeats) for check in checks])
    table.close()


def chain_of_masses(options: Options) -> None:
    explanation = (
        f"`covctl solve --no-plots` on masses joined by hardening springs, over {_CHAIN_STEPS} steps and with a target "
        "on every state. Each is run once, as a new model, with the solver already compiled."
    )
    columns = ["States, controls", "Time", "Peak memory", "Compiling", "Optimising", "Sampling", "Cost", "Errors"]
    if options.beside:
        explanation += (
            f" {options.beside.label} is given no more than {_MOST_MASSES_BESIDE} masses, and the ratio is its time "
            "over today's."
        )
        columns.append("Ratio")
    table = Table("A chain of masses", explanation, columns)
    for side in options.checkouts:
        side.solve(side.shipped("pendulum"), "--no-plots")
    with TemporaryDirectory() as scratch:
        file = Path(scratch, "chain.yaml")
        for masses in options.masses:
            document = chain(masses, _CHAIN_STEPS)
            file.write_text(yaml.safe_dump(document, sort_keys=False), "utf-8")
            size = f"{len(document['states'])}, {len(document['controls'])}"
            table.row(size, *_chain_cells(ours := OWN.solve(file, "--no-plots")))
            if options.beside and masses <= _MOST_MASSES_BESIDE:
                theirs = options.beside.solve(file, "--no-plots")
                table.row(f"{size}, in {options.beside.label}", *_chain_cells(theirs), ratio_of(theirs, ours))
    table.close()


def _chain_cells(outcome: Outcome) -> list[str]:
    if outcome.failure or not (summary := outcome.summary):
        return list(cells(outcome))
    return [
        *cells(outcome),
        *(duration(summary["seconds"][part]) for part in ("compile", "optimize", "sample")),
        f"{summary['cost']['sampled']:.5g}",
        "{mean:.3f} / {covariance:.3f}".format(**summary["errors"]),
    ]
