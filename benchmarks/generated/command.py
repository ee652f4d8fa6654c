"""Writes generated problems into a folder, or solves those in one and holds each cost to its bound."""

from __future__ import annotations

import argparse
import secrets
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from benchmarks.generated.cases import BOUNDS, KINDS, kind_of, write_cases
from benchmarks.generated.sources import read_sources
from benchmarks.processes import CHECKOUT
from benchmarks.regression.arguments import add_solving_options, problem_files, read_setup
from benchmarks.regression.comparison import Comparison, termination_as_interrupt
from benchmarks.regression.costs import RECORDED, read_costs
from benchmarks.regression.solving import Request
from covctl_cli import ProblemError
from covctl_cli.cli.exits import INTERRUPTED
from covctl_cli.problem import printable

SOURCE_RUNS = CHECKOUT / "outputs" / "source_runs"
TIME_LIMIT = 300.0


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        with termination_as_interrupt():
            return options.run(options)
    except (ProblemError, ValueError, OSError) as error:
        options.parser.error("\n".join(map(printable, str(error).splitlines())))
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED


def recorded_files() -> list[Path]:
    return sorted([*CHECKOUT.glob("problems/*.yaml"), *CHECKOUT.glob("benchmarks/*/*.yaml")])


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.generated", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="{write,solve}")

    write = commands.add_parser("write", help="write cases and their bounds into a folder")
    write.set_defaults(run=_write, parser=write)
    add = write.add_argument
    add("folder", type=Path, metavar="FOLDER", help="a new or empty one")
    add("--count", "-n", type=int, default=100, metavar="N", help="how many cases; 100 by default")
    add("--seed", type=int, metavar="N", help="by default a new one, which is printed")
    add(
        "--from",
        dest="sources",
        nargs="+",
        type=Path,
        metavar="FOLDER_OR_FILE",
        help="by default all recorded problems",
    )
    add("--except", dest="left_out", nargs="+", default=[], metavar="NAME", help="sources to leave out")
    add("--kinds", nargs="+", choices=KINDS, default=list(KINDS), metavar="KIND", help="of %(choices)s; all by default")
    add("--costs", type=Path, default=RECORDED, metavar="FILE.json", help="the sources' costs; the recorded by default")
    add("--source-runs", type=Path, default=SOURCE_RUNS, metavar="DIR", help="where the sources' runs are kept")
    add_solving_options(write, time_limit=TIME_LIMIT, jobs=False)

    solve = commands.add_parser("solve", help="solve the cases in a folder")
    solve.set_defaults(run=_solve, parser=solve)
    add = solve.add_argument
    add("paths", nargs="+", type=Path, metavar="FOLDER_OR_FILE", help="a folder that 'write' made, or cases in one")
    add("--slack", type=float, default=2.0, metavar="PERCENT", help="the excess that is allowed; 2 by default")
    add("--runs", type=Path, metavar="DIR", help="save each run as DIR/NAME, without plots, replacing an earlier one")
    add_solving_options(solve, time_limit=TIME_LIMIT)
    return parser


def _write(options: argparse.Namespace) -> int:
    folder, setup = options.folder, read_setup(options)
    if options.count < 1:
        raise ValueError(f"--count must be 1 or more, not {options.count}")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(f"{folder} is not an empty folder. Name a new one, so that two sets of cases do not mix")
    files = list(problem_files(options.sources)) if options.sources else recorded_files()
    if unknown := set(options.left_out) - {file.stem for file in files}:
        raise ValueError(f"--except: no source is named {min(unknown)!r}")
    if not (files := [file for file in files if file.stem not in options.left_out]):
        raise ValueError("--except leaves no source")
    sources = read_sources(files, read_costs(options.costs), options.source_runs, setup, options.verbose)
    seed = secrets.randbelow(10**9) if options.seed is None else options.seed
    print(f"Seed {seed}", flush=True)
    for name in write_cases(folder, sources, options.kinds, options.count, seed):
        print(printable(name), flush=True)
    return 0


def _solve(options: argparse.Namespace) -> int:
    files, setup = list(problem_files(options.paths)), read_setup(options)
    comparison = Comparison(_bounds_of(files), options.slack, of_bounds=True)
    comparison.run(
        [Request(file, options.runs and options.runs / file.stem, verbose=options.verbose) for file in files], setup
    )
    passed, ended = (Counter(map(kind_of, names)) for names in (comparison.passed, comparison.ended))
    print()
    for kind in sorted(ended):
        print(printable(f"{kind:12}{passed[kind]:4} of {ended[kind]}"))
    print(f"{passed.total()} of {ended.total()} solved within {options.slack:g}% of their bound.")
    return comparison.conclude("the bound")


def _bounds_of(files: Sequence[Path]) -> dict[str, float]:
    if len(folders := {file.parent for file in files}) > 1:
        raise ValueError("the cases must be in one folder, since those of two can have the same name")
    listing = folders.pop() / BOUNDS
    if missing := [file for file in files if not file.exists()]:
        raise ValueError(f"there is no file or folder {missing[0]}")
    bounds = read_costs(listing)
    if unbounded := [file for file in files if file.stem not in bounds]:
        raise ValueError(f"{listing} has no bound for {unbounded[0].name}")
    return bounds
