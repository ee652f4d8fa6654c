"""Solves each problem file with no options, and prints its cost beside the recorded one.

A problem's name is its file's stem. The exit status is 1 if any problem is unsolved or too dear.
"""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from benchmarks.regression.arguments import add_solving_options, problem_files, read_setup
from benchmarks.regression.comparison import Comparison
from benchmarks.regression.costs import RECORDED, read_costs, write_costs
from benchmarks.regression.solving import Outcome, Request, Setup
from covctl_cli import RunError
from covctl_cli.problem import printable


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(argv)
    try:
        files, setup = list(problem_files(options.paths)), read_setup(options)
        _check_names(options, files)
        recorded = {} if options.record and not options.costs.exists() else read_costs(options.costs)
        comparison = Comparison(recorded, options.slack)
    except (ValueError, OSError) as error:
        parser.error(printable(str(error)))
    try:
        return _compare(files, comparison, setup, options)
    except RunError as error:
        parser.error(str(error))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.regression", description=__doc__)
    add = parser.add_argument
    add("paths", nargs="+", type=Path, metavar="FOLDER_OR_FILE", help="a problem file, or a folder of them")
    add("--costs", type=Path, default=RECORDED, metavar="FILE.json", help="name -> cost; the shipped ones by default")
    add("--slack", type=float, default=1.0, metavar="PERCENT", help="the excess that is allowed; 1 by default")
    add("--runs", type=Path, metavar="DIR", help="save each run as DIR/NAME, without plots, replacing an earlier one")
    add("--seed", type=int, metavar="N", help="in place of each file's seed")
    add("--record", action="store_true", help="write the solved problems' costs into the costs file, and keep the rest")
    add_solving_options(parser)
    return parser


def _check_names(options: argparse.Namespace, files: Sequence[Path]) -> None:
    ((name, count),) = Counter(file.stem for file in files).most_common(1)
    if count > 1 and (options.runs or options.record):
        raise ValueError(f"{count} files are named {name!r}, and --runs and --record keep one result for each name")


def _compare(files: Sequence[Path], comparison: Comparison, setup: Setup, options: argparse.Namespace) -> int:
    updated = dict(comparison.references)

    def record(name: str, outcome: Outcome) -> None:
        updated[name] = float(f"{outcome.cost:.6g}")  # further digits are sampling noise
        write_costs(options.costs, updated)

    requests = [
        Request(file, options.runs and options.runs / file.stem, options.seed, options.verbose) for file in files
    ]
    comparison.run(requests, setup, on_solved=record if options.record else None)
    print(f"\n{len(comparison.passed)} of {len(comparison.ended)} passed.")
    return comparison.conclude("the recorded cost")
