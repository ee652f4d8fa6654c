"""Solves each problem file with no options, and prints its cost beside the recorded one.

A problem's name is its file's stem. The exit status is 1 if any problem is unsolved or too dear.
"""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

from benchmarks.regression.costs import RECORDED, excess_percent, read_costs, write_costs
from benchmarks.regression.rows import Rows
from benchmarks.regression.solving import Request, Worker
from covctl_cli import RunError
from covctl_cli.cli.exits import INTERRUPTED
from covctl_cli.problem import printable


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(argv)
    try:
        files = list(_problem_files(options.paths))
        _check_options(options, files)
        recorded = {} if options.record and not options.costs.exists() else read_costs(options.costs)
    except (ValueError, OSError) as error:
        parser.error(printable(str(error)))
    try:
        return _compare(files, recorded, options)
    except RunError as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.regression", description=__doc__)
    add = parser.add_argument
    add("paths", nargs="+", type=Path, metavar="FOLDER_OR_FILE", help="a problem file, or a folder of them")
    add("--costs", type=Path, default=RECORDED, metavar="FILE.json", help="name -> cost; the shipped ones by default")
    add("--slack", type=float, default=1.0, metavar="PERCENT", help="the excess that is allowed; 1 by default")
    add("--runs", type=Path, metavar="DIR", help="save each run as DIR/NAME, without plots, replacing an earlier one")
    add("--seed", type=int, metavar="N", help="in place of each file's seed")
    add("--verbose", "-v", action="store_true", help="show the solver's log, and any traceback, on standard error")
    add("--record", action="store_true", help="write the solved problems' costs into the costs file, and keep the rest")
    return parser


def _problem_files(paths: Sequence[Path]) -> Iterator[Path]:
    for path in paths:
        if not path.is_dir():
            yield path  # a missing file gets a row, like any other bad one
        elif files := sorted(file for file in path.iterdir() if file.suffix.lower() in (".yaml", ".yml")):
            yield from files
        else:
            raise ValueError(f"the folder {path} holds no .yaml file")


def _check_options(options: argparse.Namespace, files: Sequence[Path]) -> None:
    if not options.slack >= 0:
        raise ValueError(f"--slack must be 0 or more, not {options.slack:g}")
    ((name, count),) = Counter(file.stem for file in files).most_common(1)
    if count > 1 and (options.runs or options.record):
        raise ValueError(f"{count} files are named {name!r}, and --runs and --record keep one result for each name")


def _compare(files: Sequence[Path], recorded: Mapping[str, float], options: argparse.Namespace) -> int:
    rows, updated = Rows(file.stem for file in files), dict(recorded)
    unsolved, dear = [], []
    with closing(Worker()) as worker:
        for file in files:
            name = file.stem
            folder = options.runs and options.runs / name
            outcome = worker.solve(Request(file, folder=folder, seed=options.seed, verbose=options.verbose))
            cost, before = outcome.cost, recorded.get(name)
            excess = None if cost is None or before is None else excess_percent(cost, before)
            rows.add(name, outcome, before, excess)
            if outcome.status == "interrupted":
                raise KeyboardInterrupt
            if outcome.status != "solved":
                unsolved.append(name)
                continue
            if excess is not None and not excess <= options.slack:
                dear.append(name)
            if options.record:
                updated[name] = float(f"{cost:.6g}")  # further digits are sampling noise
                write_costs(options.costs, updated)
    print(f"\n{len(files) - len(unsolved) - len(dear)} of {len(files)} passed.")
    for verdict, names in (("Not solved", unsolved), (f"More than {options.slack:g}% above the recorded cost", dear)):
        if names:
            print(printable(f"{verdict}: {', '.join(names)}"))
    return 1 if unsolved or dear else 0
