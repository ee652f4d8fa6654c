"""What a check that passed may claim: the bounds that it showed, and no more."""

from covctl_cli.problem.definition import Problem
from covctl_cli.solver.solution import Check


def demands(problem: Problem) -> str:
    waypoints = "the waypoint" + "s" * (len(problem.waypoints) > 1)
    return " and ".join([waypoints] * bool(problem.waypoints) + ["the target"] * bool(problem.target))


def describe_pass(problem: Problem, check: Check) -> str:
    what = demands(problem)
    bound = max(check.mean_error.bound, check.covariance_error.bound)
    if not check.reached:
        kept = "keeps every constraint" if check.risks else "stays finite"
        target = f"The real plant {kept}, on {check.samples:,} fresh paths."
    elif bound <= check.tolerance:
        target = f"The real plant meets {what} within {check.tolerance:g}, on {check.samples:,} fresh paths."
    else:
        measured = max(check.mean_error.value, check.covariance_error.value)
        target = (
            f"The real plant is shown to meet {what} within {rounded_up(bound)}, on {check.samples:,} fresh paths. "
            f"The error was measured as {measured:.2g}, but the tolerance of {check.tolerance:g} is not certified."
        )
    return " ".join([target, *(f"For {risk.constraint}, {risk.note}." for risk in check.risks if risk.note)])


def rounded_up(bound: float) -> str:
    """To two digits, and never below the bound itself."""
    if float(nearest := f"{bound:.1e}") < bound:
        nearest = f"{bound + 10 ** (int(nearest.partition('e')[2]) - 1) / 2:.1e}"
    return f"{float(nearest):g}"
