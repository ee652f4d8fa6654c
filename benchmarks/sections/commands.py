"""Whole commands, from the start of the process to its end."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from benchmarks.checkouts import OWN
from benchmarks.options import Options
from benchmarks.problems import file_of
from benchmarks.processes import Outcome, median_outcome, run_casadi_script
from benchmarks.report import Table, cells, duration, figure, ratio_of

# A new terminal cost, and a new line of the dynamics.
_EDITS = {
    "pendulum": ("cost.terminal=0.1*omega^2", "dynamics.omega=4*sin(theta) - 0.02*omega + u"),
    "quadrotor": ("cost.terminal=0.1*(p^2 + q^2 + r^2)", "dynamics.vz=thrust*bz/m - g - 0.02*vz"),
}


def against_casadi_script(options: Options) -> None:
    table = Table(
        "The whole command: CasADi",
        "The cached `covctl solve`, with its sampling and its last check, against a script that builds and solves the "
        "same pendulum and samples nothing. Expanding the program into scalar operations gives IPOPT its quickest "
        "solve; leaving it as mapped functions builds it sooner.",
        ["Command", "Time", "Peak memory", "Ratio"],
    )
    file = file_of("pendulum")
    OWN.solve(file, "--no-plots")
    ours = median_outcome(partial(OWN.solve, file, "--no-plots"), options.repeats)
    table.row("`covctl solve problems/pendulum.yaml --no-plots`", *cells(ours))
    for form, flags in (("expanded", []), ("mapped", ["--mapped"])):
        script = partial(run_casadi_script, file, options.peer_seconds, options.peer_gigabytes, *flags)
        theirs = median_outcome(script, options.repeats)
        table.row(f"CasADi script, {form}", *cells(theirs), ratio_of(theirs, ours))
    table.close()


def start_up(options: Options) -> None:
    explanation = (
        "Whole commands, in this order, on a cache that starts empty. Those that compile are run once, and the time "
        "spent compiling is the run's `seconds.compile`. An edit changes one formula of the problem as it is shipped."
    )
    columns = ["Command", "Time", "Peak memory", "Compiling"]
    if options.beside:
        other = options.beside.label
        explanation += f" Each command is followed by the same in {other}, and a ratio is that time over today's."
        columns += [f"{other}: time", f"{other}: compiling", "Ratio", "Ratio of compiling"]
    table = Table("Start-up", explanation, columns)

    def add(label: str, ours: Outcome, theirs: Outcome | None = None, *, compiles: bool = False) -> None:
        spent = [side.summary["seconds"]["compile"] if side and side.summary else None for side in (ours, theirs)]
        compiling = ["" if seconds is None else duration(seconds) for seconds in spent]
        beside = []
        if theirs:
            gain = figure(spent[1] / spent[0]) if compiles and all(spent) else ""
            beside = [cells(theirs)[0], compiling[1], ratio_of(theirs, ours), gain]
        table.row(label, *cells(ours), compiling[0], *beside)

    sides = options.checkouts
    for side in sides:
        side.start_afresh()
    add("`covctl --help`", *(median_outcome(partial(side.run, "--help"), options.repeats) for side in sides))
    for name, case, flags, compiles in _solves():
        if options.wants(name):
            runs = [partial(side.solve, side.shipped(name), *flags) for side in sides]
            outcomes = [median_outcome(run, 1 if compiles else options.repeats) for run in runs]
            add(f"{name}, {case}", *outcomes, compiles=compiles)
    table.close()


def _solves() -> Iterator[tuple[str, str, list[str], bool]]:
    """The problem, the case, its flags, and whether it compiles."""
    yield "pendulum", "the first run of all, with plots", [], True
    yield "pendulum", "cached, with plots", [], False
    for name in ("pendulum", "unicycle", "quadrotor"):
        if name != "pendulum":
            yield name, "a new model", ["--no-plots"], True
        yield name, "cached", ["--no-plots"], False
        for what, edit in zip(("the terminal cost", "a line of the dynamics"), _EDITS.get(name, ()), strict=False):
            yield name, f"after editing {what}", ["--no-plots", "--set", edit], True
