"""Runs covctl and its peers in turn on the same problems, and prints the comparison as Markdown."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable

from benchmarks.machine import describe_machine
from benchmarks.options import Options
from benchmarks.sections import backward, commands, methods, optimise, sampling, scaling

SECTIONS: dict[str, Callable[[Options], None]] = {
    "ipopt": optimise.against_ipopt,
    "clarabel": optimise.against_clarabel,
    "backward": backward.against_crocoddyl,
    "sampling": sampling.against_numpy,
    "command": commands.against_casadi_script,
    "startup": commands.start_up,
    "scaling": scaling.steps_and_samples,
    "chain": scaling.chain_of_masses,
    "methods": methods.newton_against_gradient,
}


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("sections", nargs="*", default=list(SECTIONS), metavar="SECTION", help="what to measure")
    parser.add_argument("--repeats", type=int, default=Options.repeats, help="each time is the median of this many")
    parser.add_argument("--peer-seconds", type=float, default=Options.peer_seconds, help="IPOPT's time for one solve")
    parser.add_argument("--peer-gigabytes", type=float, default=Options.peer_gigabytes, help="IPOPT's memory")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    if min(arguments.repeats, arguments.peer_seconds, arguments.peer_gigabytes) <= 0:
        parser.error("the repeats and the caps must be positive")

    options = Options(arguments.repeats, arguments.peer_seconds, arguments.peer_gigabytes)
    print(f"{describe_machine()}\n", flush=True)
    status = 0
    for name in arguments.sections:
        try:
            SECTIONS[name](options)
        except ModuleNotFoundError as error:
            print(f"The section {name} needs {error.name}. Run: pip install '.[benchmark]'\n", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
