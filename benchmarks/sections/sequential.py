"""Least fuel and sensors, against sequential convex programming."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from benchmarks.options import Options
from benchmarks.problems import median_solve
from benchmarks.processes import CHECKOUT
from benchmarks.report import Table, duration, errors, figure
from benchmarks.timing import median_run
from covctl_cli.problem import Problem, load_problem
from covctl_cli.solver import verify
from covctl_cli.solver.solution import Policy

_SAMPLES = 100_000


@dataclass(frozen=True)
class Case:
    file: str
    overrides: dict[str, str] = field(default_factory=dict)
    coasting: bool = False  # the peer's first guess

    @property
    def name(self) -> str:
        return Path(self.file).stem


CASES = (
    Case("benchmarks/missions/least_fuel.yaml"),
    Case("benchmarks/hard/orbit_fuel.yaml", coasting=True),
    Case("problems/pendulum_encoder.yaml"),
    # The same rock. As a squared distance it linearises less well, and would cost the peer 4% more.
    Case("problems/beacons.yaml", {"constraints.0.keep": "norm(x - 4, y + 0.4) >= 1"}),
)


def against_sequential_programs(options: Options) -> None:
    from cvxpy import SolverError

    from benchmarks.peers.sequential import solve_sequentially

    table = Table(
        "Least fuel and sensors: CVXPY",
        "Sequential convex programming (SCP) linearises, designs a Kalman filter along the path if there are sensors, "
        "and solves a semidefinite program in a trust region, until the cost changes by under 0.1%. Its rounds are "
        "those without noise and those with it. Its whole time includes CVXPY and the linearisation, and it optimises "
        "for as long as Clarabel runs. covctl's times are `seconds.total` and `seconds.optimize`, so its whole time "
        "includes the sampling and the last check, which SCP does not have. A ratio is SCP's time over covctl's. The "
        f"cost, the errors of the mean and of the covariance, and the verdict come from {_SAMPLES:,} paths of the real "
        "plant, with the same random numbers for each policy.",
        ["Problem", "Solver", "Whole time", "Ratio", "Optimising", "Ratio", "Cost", "Errors", "Meets the problem"],
    )
    for case in (case for case in CASES if options.wants(case.name)):
        problem = load_problem(CHECKOUT / case.file, case.overrides)
        analytic = load_problem(CHECKOUT / case.file, {**case.overrides, "solver.moments": "analytic"})
        ours = {
            "covctl": median_solve(problem, options.repeats, lambda solution: solution.seconds.total),
            "covctl, analytic": median_solve(analytic, options.repeats, lambda solution: solution.seconds.optimize),
        }
        run = partial(solve_sequentially, problem, ours["covctl"].counts["substeps"], coasting=case.coasting)
        try:
            peer = median_run(run, lambda answer: answer.seconds, options.repeats)
        except SolverError as error:
            peer = None
            table.row(case.name, "SCP", f"failed: {error}")
        else:
            times = duration(peer.seconds), "", duration(peer.solver_seconds), ""
            table.row(case.name, "SCP, {} + {} rounds".format(*peer.rounds), *times, *_judged(problem, peer.policy))
        for label, solution in ours.items():
            whole, optimising = solution.seconds.total, solution.seconds.optimize
            ratios = (figure(peer.seconds / whole), figure(peer.solver_seconds / optimising)) if peer else ("", "")
            times = duration(whole), ratios[0], duration(optimising), ratios[1]
            table.row("", label, *times, *_judged(problem, solution.policy))
    table.close()


def _judged(problem: Problem, policy: Policy) -> tuple[str, str, str]:
    check = verify(problem, policy, samples=_SAMPLES)
    broken = [f"a risk of {risk.worst.value:.2g} for {risk.risk:g}" for risk in check.risks if not risk.holds]
    return f"{check.cost.value:.5g}", errors(check), ", ".join(["yes" if check.holds else "no", *broken])
