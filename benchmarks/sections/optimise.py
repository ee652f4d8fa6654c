"""The optimisation alone, against IPOPT and Clarabel."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean, median
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.options import Options
from benchmarks.problems import LINEAR, NONLINEAR, file_of, median_solve, shipped
from benchmarks.processes import run_casadi_script
from benchmarks.report import Table, duration, errors, figure
from covctl_cli.problem import Problem
from covctl_cli.solver import solve, verify
from covctl_cli.solver.solution import Policy

_SAMPLES = 100_000


@dataclass(frozen=True)
class _Answer:
    seconds: float
    cost: float  # as predicted
    policy: Policy


def against_ipopt(options: Options) -> None:
    explanation = (
        "covctl's `seconds.optimize` under `--moments analytic`, against IPOPT's solve of the linearised moment "
        "equations. IPOPT's time leaves out building the program and the noiseless optimum that it starts from."
    )
    table = _table("IPOPT", explanation)
    _conclude(table, {name: _compare(table, name, _ipopt(name, options), options) for name in NONLINEAR})


def against_clarabel(options: Options) -> None:
    from cvxpy import SolverError

    from benchmarks.peers.semidefinite import solve_semidefinite

    def clarabel(problem: Problem) -> _Answer | str:
        try:
            optima = [solve_semidefinite(problem) for _ in range(options.repeats)]
        except SolverError as error:
            return str(error)
        if optima[0].policy is None:
            return "infeasible"
        return _Answer(median(optimum.seconds for optimum in optima), optima[0].cost, optima[0].policy)

    explanation = (
        "covctl's `seconds.optimize` under `--moments analytic`, against Clarabel's solve of the exact semidefinite "
        "program. Clarabel's time leaves out CVXPY's."
    )
    table = _table("Clarabel", explanation)
    _conclude(table, {name: _compare(table, name, clarabel(shipped(name)), options) for name in LINEAR})


def _ipopt(name: str, options: Options) -> _Answer | str:
    """Its answer, or why there is none. It is repeated only if it has been seen to work, and quickly."""
    with TemporaryDirectory() as scratch:
        file = Path(scratch, "answer.npz")
        outcome = run_casadi_script(file_of(name), options, "--output", file)
        if not outcome.failure and outcome.seconds < options.peer_seconds / 4:
            outcome = run_casadi_script(file_of(name), options, "--output", file, solves=options.repeats)
        if outcome.failure:
            return outcome.failure
        problem = shipped(name)
        with np.load(file) as saved:
            policy = Policy(problem.times, saved["x_ref"], saved["u_ref"], saved["K"], problem.lower, problem.upper)
            return _Answer(median(saved["seconds"]), float(saved["cost"]), policy)


def _table(peer: str, explanation: str) -> Table:
    judged = (
        f" Each policy is then run on {_SAMPLES:,} paths of the real plant; its errors are those of the mean and of "
        "the covariance. The last two columns show what covctl's default, with its correction by sampling, reaches."
    )
    columns = ["Problem", "covctl", peer, "Ratio", "covctl's cost", f"{peer}'s cost", "covctl's errors"]
    return Table(
        f"Optimising: {peer}",
        explanation + judged,
        [*columns, f"{peer}'s errors", "Default's cost", "Default's errors"],
    )


def _compare(table: Table, name: str, peer: _Answer | str, options: Options) -> float | None:
    """Prints the problem's row, and returns the ratio if the peer has an answer."""
    problem = shipped(name, moments="analytic")
    ours = median_solve(problem, options.repeats, lambda solution: solution.seconds.optimize)
    default = solve(shipped(name))

    def judged(policy: Policy) -> str:
        return errors(verify(problem, policy, samples=_SAMPLES))

    ratio, theirs = None, [f"failed: {peer}", "", ""]
    if isinstance(peer, _Answer):
        ratio, theirs = (
            peer.seconds / ours.seconds.optimize,
            [duration(peer.seconds), f"{peer.cost:.5g}", judged(peer.policy)],
        )
    table.row(
        name,
        duration(ours.seconds.optimize),
        theirs[0],
        figure(ratio) if ratio else "",
        f"{ours.predicted_cost:.5g}",
        theirs[1],
        judged(ours.policy),
        theirs[2],
        f"{default.check.cost.value:.5g}" + ("" if default.status == "solved" else f" ({default.status})"),
        judged(default.policy),
    )
    return ratio


def _conclude(table: Table, ratios: dict[str, float | None]) -> None:
    known = {name: ratio for name, ratio in ratios.items() if ratio}
    if not known:
        return table.close("The peer solved none of them.")
    least = min(known, key=known.__getitem__)
    table.close(
        f"Over the {len(known)} problems that the peer solved, the ratio's geometric mean is "
        f"{figure(geometric_mean(known.values()))}, and its least is {figure(known[least])}, on {least}."
    )
