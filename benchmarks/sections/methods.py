"""What the default method gains over the paper's gradient ascent."""

from __future__ import annotations

from benchmarks.options import Options
from benchmarks.problems import file_of, median_solve
from benchmarks.report import Table, duration, errors
from covctl_cli.problem import load_problem

# The last case needs an indefinite γ, which gradient ascent does not allow.
_CASES = (("scalar", "equal"), ("pendulum", "at_most"), ("double_integrator", "at_most"), ("pendulum", "equal"))


def newton_against_gradient(options: Options) -> None:
    table = Table(
        "The two methods",
        "Each method at its own default tolerance, and `newton` at that of `gradient` too. The time is `seconds.total` "
        "in a warm process, and the errors are those of the mean and of the covariance in the run's last check.",
        ["Problem", "Method", "Tolerance", "Status", "Time", "Optimising", "Updates", "Cost", "Errors"],
    )
    for name, match in (case for case in _CASES if options.wants(case[0])):
        for method, tolerance in (("newton", 0.02), ("newton", 0.1), ("gradient", 0.1)):
            overrides = {"target.match": match, "solver.method": method, "solver.tolerance": tolerance}
            problem = load_problem(file_of(name), overrides)
            solution = median_solve(problem, options.repeats, lambda solution: solution.seconds.total)
            table.row(
                f"{name}, {match}",
                method,
                f"{tolerance:g}",
                solution.status,
                duration(solution.seconds.total),
                duration(solution.seconds.optimize),
                str(sum(update.stage != "check" for update in solution.history)),
                f"{solution.check.cost.value:.5g}",
                errors(solution.check),
            )
    table.close()
