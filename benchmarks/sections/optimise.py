"""The optimisation alone, against IPOPT and Clarabel."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.options import Options
from benchmarks.peers.features import MOMENT_EQUATIONS, SEMIDEFINITE, features_beyond
from benchmarks.peers.linear_form import NotLinearError, linear_form
from benchmarks.problems import SHIPPED, file_of, median_solve, shipped
from benchmarks.processes import run_casadi_script
from benchmarks.report import Table, duration, errors, figure
from benchmarks.timing import median_run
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
    import casadi  # noqa: F401  (without it, each script would fail in turn)

    explanation = (
        "covctl's `seconds.optimize` under `--moments analytic`, against IPOPT's solve of the linearised moment "
        "equations. IPOPT's time leaves out building the program and the noiseless optimum that it starts from. Once "
        "it has run out of time on a problem, it is not tried on any with as many states and as many steps."
    )
    problems = {name: shipped(name) for name in SHIPPED if options.wants(name)}
    beyond = {name: features_beyond(problem, MOMENT_EQUATIONS) for name, problem in problems.items()}
    names = [name for name, problem in problems.items() if not beyond[name] and not _is_linear(problem)]
    table, ratios, out_of_time = _table("IPOPT", explanation), {}, []
    for name in sorted(names, key=lambda name: len(problems[name].states)):
        size = np.array([len(problems[name].states), problems[name].steps])
        answer = "not tried" if any((size >= each).all() for each in out_of_time) else _ipopt(name, options)
        if isinstance(answer, str) and "no answer in" in answer:
            out_of_time.append(size)
        ratios[name] = _compare(table, name, answer, options)
    table.close(f"{_conclusion(ratios)} {_left_out(beyond)}")


def against_clarabel(options: Options) -> None:
    from cvxpy import SolverError

    from benchmarks.peers.semidefinite import solve_semidefinite

    def clarabel(problem: Problem) -> _Answer | str:
        try:
            optimum = median_run(lambda: solve_semidefinite(problem), lambda each: each.seconds, options.repeats)
        except SolverError as error:
            return f"failed: {error}"
        return _Answer(optimum.seconds, optimum.cost, optimum.policy) if optimum.policy else "failed: infeasible"

    explanation = (
        "covctl's `seconds.optimize` under `--moments analytic`, against Clarabel's solve of the exact semidefinite "
        "program, on the linear problems in discrete time that have no constraints. Clarabel's time leaves out CVXPY's."
    )
    problems = {name: problem for name in SHIPPED if options.wants(name) and _is_linear(problem := shipped(name))}
    beyond = {name: features_beyond(problem, SEMIDEFINITE) for name, problem in problems.items()}
    table = _table("Clarabel", explanation)
    ratios = {name: _compare(table, name, clarabel(problems[name]), options) for name in problems if not beyond[name]}
    table.close(f"{_conclusion(ratios)} {_left_out(beyond)}")


def _is_linear(problem: Problem) -> bool:
    try:
        linear_form(problem)
    except NotLinearError:
        return False
    return True


def _ipopt(name: str, options: Options) -> _Answer | str:
    """Its answer, or why there is none."""
    with TemporaryDirectory() as scratch:
        file = Path(scratch, "answer.npz")
        flags = "--output", file, "--repeats", str(options.repeats)
        outcome = run_casadi_script(file_of(name), options.peer_seconds, options.peer_gigabytes, *flags)
        if not file.exists():
            return f"failed: {outcome.failure}"
        problem = shipped(name)
        with np.load(file) as saved:
            policy = Policy(problem.times, saved["x_ref"], saved["u_ref"], saved["K"], problem.lower, problem.upper)
            return _Answer(float(saved["seconds"]), float(saved["cost"]), policy)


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
    default = solve(shipped(name))  # first, which warms the process
    repeats = options.repeats if isinstance(peer, _Answer) else 1
    ours = median_solve(problem, repeats, lambda solution: solution.seconds.optimize)

    def judged(policy: Policy) -> str:
        return errors(verify(problem, policy, samples=_SAMPLES))

    ratio, theirs = None, [str(peer), "", ""]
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


def _conclusion(ratios: dict[str, float | None]) -> str:
    known = {name: ratio for name, ratio in ratios.items() if ratio}
    if not known:
        return "The peer solved none of them."
    least = min(known, key=known.__getitem__)
    return (
        f"Over the {len(known)} problems that the peer solved, the ratio's geometric mean is "
        f"{figure(geometric_mean(known.values()))}, and its least is {figure(known[least])}, on {least}."
    )


def _left_out(beyond: dict[str, list[str]]) -> str:
    named = [f"{name} ({', '.join(features)})" for name, features in beyond.items() if features]
    return f"Left out, because the peer cannot state them: {', '.join(named)}." if named else ""
