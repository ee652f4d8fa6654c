"""How often the samples break each chance constraint, and how much room it has to spare."""

import math

import numpy as np

from covctl_cli.problem.definition import Array, Problem
from covctl_cli.solver.montecarlo.sampler import Accumulator, Sampler
from covctl_cli.solver.rows import quantile
from covctl_cli.solver.solution import Estimate, RiskReport

ALLOWED = 1.1  # times the risk
PLENTY = 3000  # expected violations, which give a rate to 2%
COUNTABLE = 50  # with fewer expected, the samples cannot confirm a risk
TRUSTED = 25  # with fewer seen, the moments say more than the count


def paths_for_risks(problem: Problem) -> float:
    return max((PLENTY / constraint.risk for constraint in problem.constraints), default=0.0)


def aimed_rate(risk: float, paths: int) -> float:
    """The risk itself, or less where the last check's own noise could otherwise take it over what is allowed."""
    expected = risk * paths
    return risk * (min(max(ALLOWED - 4 * math.sqrt(2 / expected), 0.3), 1.0) if expected >= COUNTABLE else 0.7)


def violation_rates(problem: Problem, accumulator: Accumulator) -> Array:
    """(constraints, N + 1), NaN where one does not apply."""
    rates = np.full((len(problem.constraints), problem.steps + 1), np.nan)
    for i, constraint in enumerate(problem.constraints):
        rates[i, constraint.steps] = accumulator.excess[constraint.steps, i, 0] / accumulator.paths
    return rates


def room(sampler: Sampler, accumulator: Accumulator, i: int, rate: float) -> tuple[Array, Array]:
    """At each step, how far constraint i could rise before it is broken at `rate`; and its standard deviation."""
    counts, first, second, third = accumulator.excess[:, i].T
    offset, q = first / accumulator.paths, quantile(rate)
    std = np.sqrt(np.maximum(second / accumulator.paths - offset**2, 0.0))
    skew = np.nan_to_num((third / accumulator.paths - 3 * offset * std**2 - offset**3) / std**3, posinf=0.0, neginf=0.0)
    bend = np.clip((q * q - 1) * skew / 6, -0.15 * abs(q), abs(q))  # Cornish–Fisher
    spare = -(sampler.centre[:, i] + offset + (q + bend) * std)

    def by_count(count: float) -> float:
        return quantile(min(count / accumulator.paths, 0.999)) - q

    if rate * accumulator.paths > TRUSTED:  # few violations were seen, so there is at least this much room
        spare = np.where(counts < TRUSTED, np.maximum(spare, by_count(TRUSTED) * std), spare)
    for k in np.flatnonzero((counts > 4) & (counts < 0.9 * accumulator.paths)):
        if counts[k] >= TRUSTED:
            spare[k] = by_count(counts[k]) * std[k]
        else:
            spare[k] = min(spare[k], by_count(counts[k] - 2 * math.sqrt(counts[k])) * std[k])
    return spare, std


def report_risks(sampler: Sampler, accumulator: Accumulator, lenient: bool) -> tuple[RiskReport, ...]:
    """If `lenient`, a risk holds unless the samples show that it does not."""
    problem, reports = sampler.problem, []
    for i, rates in enumerate(violation_rates(problem, accumulator)):
        constraint = problem.constraints[i]
        step, allowed = int(np.nanargmax(rates)), ALLOWED * constraint.risk
        rate = float(rates[step])
        # The upper end of a Poisson interval, which is not zero when nothing was seen.
        error = (3 * math.sqrt(rate * (1 - rate) * accumulator.paths + 1) + 3) / accumulator.paths
        holds, note = rate <= allowed + lenient * error, ""
        confirmed = constraint.risk * accumulator.paths >= COUNTABLE
        if not confirmed:
            spare, std = (values[constraint.steps] for values in room(sampler, accumulator, i, allowed))
            noise = 3 * (1 + quantile(allowed) ** 2 / 2) / math.sqrt(accumulator.paths)
            holds = rate <= allowed + error and bool((spare >= -lenient * noise * std).all())
            note = (
                f"a risk of {constraint.risk:g} is too small for {accumulator.paths:,} paths to confirm; checked in its "
                f"place: the sampled mean is {quantile(allowed):.2f} standard deviations inside the bound, corrected "
                "for skew, as a near-Gaussian tail would need, and no more violations were seen than that risk explains"
            )
        time = float(problem.times[step])
        reports.append(
            RiskReport(
                constraint=constraint.text,
                risk=constraint.risk,
                worst=Estimate(rate, error),
                time=time,
                holds=holds,
                confirmed=confirmed,
                note=note,
            )
        )
    return tuple(reports)
