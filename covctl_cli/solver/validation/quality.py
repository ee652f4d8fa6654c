"""Warnings about a policy that meets the problem, but may be far from what the user had hoped for."""

import numpy as np

from covctl_cli.solver.inequalities import Kind
from covctl_cli.solver.nominal.result import NominalResult
from covctl_cli.solver.solution import Check
from covctl_cli.solver.steering.result import SubproblemSolution

FAR_ABOVE = 0.5  # the excess over the noiseless cost, as a share of the larger of the two in size
NEGLIGIBLE = 1e-3  # a noiseless cost below this share of the real one is that of a plant at rest, and no yardstick
THROUGHOUT = 0.95  # of all steps and paths

CUT_OFF = (
    "The search was cut off by its work budget while the cost was still falling. "
    "A solve with this run as its warm start goes on from here."
)


def quality_warnings(nominal: NominalResult, solution: SubproblemSolution, check: Check, cut_off: bool) -> list[str]:
    """`solution` is the solution of the linearised problem that the checked policy stems from."""
    return [*([CUT_OFF] if cut_off else []), *_high_cost(nominal, solution, check), *_saturation(nominal, check)]


def _high_cost(nominal: NominalResult, solution: SubproblemSolution, check: Check) -> list[str]:
    cost, noiseless = check.cost.value, nominal.cost
    is_far_above = cost - noiseless > FAR_ABOVE * max(abs(cost), abs(noiseless))
    if not is_far_above or abs(noiseless) < NEGLIGIBLE * abs(cost):
        return []
    mean_path = solution.iterate.trajectory.cost
    parts = {
        _why_the_path_moved(solution): mean_path - noiseless,
        "the spread and the feedback that holds it": solution.cost - mean_path,
        "what the linearised model leaves out, such as saturation or rare wide paths": cost - solution.cost,
    }
    reason = max(parts, key=parts.__getitem__)
    explanation = f" Most of the difference is due to {reason}." if parts[reason] > (cost - noiseless) / 2 else ""
    return [f"The cost, {cost:.4g}, is far above that of the best noiseless trajectory, {noiseless:.4g}.{explanation}"]


def _why_the_path_moved(solution: SubproblemSolution) -> str:
    """The constraint whose back-off has the highest price, if any has one."""
    inequalities = solution.subproblem.plant.inequalities
    named = inequalities.of(Kind.CHANCE, Kind.FACE, Kind.LIMIT)
    prices = solution.back_off_prices.sum(axis=0)[named]
    if prices.any():
        return f"the room that the spread needs inside {inequalities.each[named[prices.argmax()]].label}"
    return "a costlier mean path, on which the spread can be held"


def _saturation(nominal: NominalResult, check: Check) -> list[str]:
    plant, best, warnings = nominal.plant, nominal.optima[0], []
    for control in np.flatnonzero(check.saturation >= THROUGHOUT):
        name = plant.problem.controls[control]
        limits = [
            i
            for i, inequality in enumerate(plant.inequalities.each)
            if inequality.limit and inequality.limit.control == control
        ]
        clearance = -best.trajectory.c[:-1, limits].max(axis=1, initial=-np.inf) / plant.ranges[control]
        reason = " The noiseless optimum keeps it on its limit too." if np.median(clearance) < NEGLIGIBLE else ""
        share = f"{check.saturation[control]:.0%} of the steps"
        warnings.append(f"{name} is saturated in {share}, where it can give no feedback.{reason}")
    return warnings
