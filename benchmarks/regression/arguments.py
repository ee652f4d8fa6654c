"""The arguments that the commands which solve many problems have in common."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.regression.solving import Setup


def add_solving_options(parser: argparse.ArgumentParser, *, time_limit: float = math.inf, jobs: bool = True) -> None:
    add = parser.add_argument
    parser.set_defaults(jobs=None)
    if jobs:
        add("--jobs", "-j", type=int, metavar="N", help="solve this many problems at once, each on one thread")
    limit = "stop a solve after this long; %(default)g by default"
    add("--time-limit", type=float, default=time_limit, metavar="SECONDS", help=limit)
    add("--checkout", type=Path, metavar="PATH", help="use the solver in this checkout of another commit")
    add("--verbose", "-v", action="store_true", help="show the solver's log, and any traceback, on standard error")


def read_setup(options: argparse.Namespace) -> Setup:
    """Raises ValueError."""
    if options.jobs is not None and options.jobs < 1:
        raise ValueError(f"--jobs must be 1 or more, not {options.jobs}")
    if not options.time_limit > 0:
        raise ValueError(f"--time-limit must be above 0, not {options.time_limit:g}")
    if options.checkout and not (options.checkout / "covctl_cli" / "__init__.py").is_file():
        raise ValueError(f"--checkout: {options.checkout} is not a checkout of covctl")
    return Setup(options.jobs, options.time_limit, options.checkout and options.checkout.resolve())


def problem_files(paths: Sequence[Path]) -> Iterator[Path]:
    for path in paths:
        if not path.is_dir():
            yield path  # a missing file is reported like any other bad one
        elif files := sorted(file for file in path.iterdir() if file.suffix.lower() in (".yaml", ".yml")):
            yield from files
        else:
            raise ValueError(f"the folder {path} holds no .yaml file")
