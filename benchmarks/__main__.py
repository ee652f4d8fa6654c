"""Runs covctl and its peers in turn on the same problems, and prints the comparison as Markdown."""

from __future__ import annotations

import argparse
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from time import perf_counter

from benchmarks.checkouts import Checkout
from benchmarks.machine import describe_machine
from benchmarks.options import Options
from benchmarks.problems import SHIPPED
from benchmarks.sections import backward, commands, methods, optimise, sampling, scaling, sequential
from benchmarks.timing import LONG

SECTIONS: dict[str, Callable[[Options], None]] = {
    "ipopt": optimise.against_ipopt,
    "clarabel": optimise.against_clarabel,
    "scp": sequential.against_sequential_programs,
    "backward": backward.against_crocoddyl,
    "sampling": sampling.against_numpy,
    "startup": commands.start_up,
    "command": commands.against_casadi_script,
    "scaling": scaling.steps_and_samples,
    "chain": scaling.chain_of_masses,
    "methods": methods.newton_against_gradient,
}


def main() -> int:
    sections, options = _read_arguments()
    print(f"{describe_machine()}\n", flush=True)
    status = 0
    for name in sections:
        start = perf_counter()
        try:
            SECTIONS[name](options)
        except ModuleNotFoundError as error:
            print(f"The section {name} needs {error.name}. Run: pip install '.[benchmark]'\n", file=sys.stderr)
            status = 1
        except Exception:  # the other sections are still worth having
            traceback.print_exc()
            status = 1
        else:
            print(f"The section {name} took {perf_counter() - start:.0f} s.\n", file=sys.stderr)
    return status


def _read_arguments() -> tuple[list[str], Options]:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("sections", nargs="*", default=list(SECTIONS), metavar="SECTION", help="what to measure")
    add("--repeats", type=int, default=Options.repeats, help=f"a time under {LONG:g} s is the median of this many")
    add("--beside", type=Path, metavar="PATH", help="a checkout of another commit, for startup and chain")
    add("--problems", nargs="+", metavar="NAME", help="only these, in ipopt, clarabel, scp, startup and methods")
    add("--masses", nargs="+", type=int, default=Options.masses, metavar="N", help="of each chain")
    add("--peer-seconds", type=float, default=Options.peer_seconds, help="IPOPT's time for one problem")
    add("--peer-gigabytes", type=float, default=Options.peer_gigabytes, help="IPOPT's memory")
    arguments = parser.parse_args()
    problems = sorted({*SHIPPED, *(case.name for case in sequential.CASES)})
    for kind, given, known in (("section", arguments.sections, SECTIONS), ("problem", arguments.problems, problems)):
        if unknown := [name for name in given or () if name not in known]:
            parser.error(f"there is no {kind} {unknown[0]!r}; choose from {', '.join(known)}")
    if min(arguments.repeats, arguments.peer_seconds, arguments.peer_gigabytes, *arguments.masses) <= 0:
        parser.error("the repeats, the masses and the caps must be positive")
    if arguments.beside and not (arguments.beside / "covctl_cli" / "__main__.py").is_file():
        parser.error(f"--beside: {arguments.beside} is not a checkout of covctl")
    return list(dict.fromkeys(arguments.sections)), Options(
        repeats=arguments.repeats,
        peer_seconds=arguments.peer_seconds,
        peer_gigabytes=arguments.peer_gigabytes,
        problems=tuple(arguments.problems or ()),
        masses=tuple(dict.fromkeys(arguments.masses)),
        beside=arguments.beside and Checkout(arguments.beside),
    )


if __name__ == "__main__":
    sys.exit(main())
