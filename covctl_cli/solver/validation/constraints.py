"""The verdict on each chance constraint, from plain and importance-sampled paths."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.definition import Array, Constraint
from covctl_cli.solver.montecarlo.confidence import Confidence
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.montecarlo.rates import plain_counts
from covctl_cli.solver.montecarlo.risks import ALLOWED, in_force
from covctl_cli.solver.solution import Estimate, RiskReport
from covctl_cli.solver.validation.claims import rounded_up


@dataclass(frozen=True, eq=False)
class Rates:
    """(N + 1, counted constraints), NaN where a constraint is not in force."""

    value: Array
    lower: Array  # these hold at all steps together
    upper: Array  # each holds by itself, which is enough: the worst rate is that of one step
    importance_sampled: NDArray[np.bool_]  # where the rate was measured by importance sampling


def rates_of(evaluation: Evaluation, confidence: Confidence) -> Rates:
    """The violation rates, at each step from whichever kind of path measures it more precisely."""
    plain, tails, applies = plain_counts(evaluation.accumulator), evaluation.tails, in_force(evaluation.sampler.plant)
    each = confidence.shared_by(1 if tails is None else 2)
    together = each.shared_by(int(applies.sum(axis=0).max(initial=1)))
    value, lower, upper, importance_sampled = (
        plain.rate,
        plain.lower(together),
        plain.upper(each),
        np.zeros_like(applies),
    )
    if tails is not None:
        sites, counts = tails.measured, tails.counts()
        high = counts.upper(each)
        # Plain paths that violate a constraint more often than importance sampling allows have found a failure
        # direction that the proposal lacks.
        better = (high - counts.rate < (upper - value)[sites]) & (lower[sites] <= high)
        for figures, own in ((value, counts.rate), (lower, counts.lower(together)), (upper, high)):
            figures[sites] = np.where(better, own, figures[sites])
        importance_sampled[sites] = better
        # A step with no violation, and farther from its bound than those measured, is no worse than they are.
        measured = np.where(importance_sampled, upper, 0.0).max(axis=0)
        clear = ~tails.aimed_at & (plain.total == 0) & importance_sampled.any(axis=0)
        upper = np.where(clear, np.minimum(upper, measured), upper)
    value, lower, upper = (np.where(applies, figures, np.nan) for figures in (value, lower, upper))
    return Rates(value=value, lower=lower, upper=upper, importance_sampled=importance_sampled)


def report_risks(evaluation: Evaluation, rates: Rates, lenient: bool) -> tuple[RiskReport, ...]:
    """A risk holds if its measured rate is within what is allowed; or, if `lenient`, unless it is shown not to be."""
    problem, reports = evaluation.sampler.problem, []
    for number, constraint in enumerate(problem.constraints):
        i, allowed = evaluation.sampler.plant.inequalities.verdict_column(number), ALLOWED * constraint.risk
        rate, lower, upper = (float(np.nanmax(figures[:, i])) for figures in (rates.value, rates.lower, rates.upper))
        nearest = np.where(np.isnan(rates.value[:, i]), np.nan, evaluation.quantiles[:, i])
        step = int(np.nanargmax(rates.value[:, i] if rate or np.isnan(nearest).all() else nearest))
        holds = (lower if lenient else rate) <= allowed
        confirmed = upper <= allowed if holds else lower > allowed
        reports.append(
            RiskReport(
                constraint=constraint.text,
                risk=constraint.risk,
                worst=Estimate(value=rate, sampling_error=max(upper - rate, rate - lower), bound=upper),
                time=float(problem.times[step]),
                holds=holds,
                confirmed=confirmed,
                note=_note(constraint, rate, upper) if holds and not confirmed else "",
                tilted_paths=evaluation.tails.paths if evaluation.tails and rates.importance_sampled[step, i] else 0,
            )
        )
    return tuple(reports)


def _note(constraint: Constraint, rate: float, upper: float) -> str:
    seen = f"its rate was measured as {rate:.3g}" if rate else "no path broke it"
    return (
        f"the risk of {constraint.risk:g} is not certified: {seen}, but the rate may be as high as {rounded_up(upper)}"
    )
