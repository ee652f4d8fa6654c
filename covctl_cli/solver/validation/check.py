"""The verdict on the paths so far, which are on random numbers that the solver never saw."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.solver.montecarlo import bounds
from covctl_cli.solver.montecarlo.confidence import Confidence
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.solution import Check, Samples
from covctl_cli.solver.validation.constraints import Rates, rates_of, report_risks

# In tolerances. More lets heavier tails pass uncertified, and makes such a pass mean less.
VAGUEST = 4.0  # three standard errors of a run that is called solved
EXCUSABLE = 2.5  # the most by which sampling error may excuse a miss, since wild outliers make both large
FEW_PATHS_EXCUSE = 20.0  # or this many standard errors of a normal spread, which is more where the paths are few
KEPT_PATHS = 32


@dataclass(frozen=True)
class Standard:
    seed: int
    confidence: Confidence
    lenient: bool = False  # a figure passes unless it is shown to miss; else it must pass as measured


@dataclass(frozen=True, eq=False)
class Look:
    evaluation: Evaluation
    rates: Rates
    check: Check


def judge(evaluation: Evaluation, standard: Standard) -> Look:
    sampler, accumulator, moments = evaluation.sampler, evaluation.accumulator, evaluation.moments
    problem, tolerance = sampler.problem, sampler.problem.settings.tolerance
    mean_error = bounds.mean_error(moments, standard.confidence)
    covariance_error = bounds.covariance_error(moments, sampler.target.at_most, standard.confidence)
    errors, rates = (mean_error, covariance_error), rates_of(evaluation, standard.confidence)
    risks = report_risks(evaluation, rates, standard.lenient)
    if standard.lenient:
        excuse = max(EXCUSABLE * tolerance, FEW_PATHS_EXCUSE * (len(moments.mean) / accumulator.paths) ** 0.5)
        on_target = all(error.value <= tolerance + min(error.sampling_error, excuse) for error in errors)
    else:
        on_target = moments.error <= tolerance and moments.sampling_error <= VAGUEST * tolerance
    holds = on_target and not accumulator.diverged and all(risk.holds for risk in risks)
    root = np.linalg.inv(sampler.target.W[:, problem.target.states])
    check = Check(
        holds=holds,
        certified=holds and all(e.bound <= tolerance for e in errors) and all(risk.confirmed for risk in risks),
        tolerance=tolerance,
        samples=accumulator.paths,
        seed=standard.seed,
        diverged=accumulator.diverged,
        mean=problem.target.mean + root @ moments.mean,
        covariance=root @ moments.covariance @ root.T,
        mean_error=mean_error,
        covariance_error=covariance_error,
        cost=bounds.cost(moments, standard.confidence),
        risks=risks,
        saturation=accumulator.clipped.mean(axis=0) / accumulator.paths,
    )
    return Look(evaluation=evaluation, rates=rates, check=check)


def samples_of(look: Look) -> Samples:
    """Its accumulator must have been taken over time."""
    sampler, accumulator = look.evaluation.sampler, look.evaluation.accumulator
    n, paths = sampler.model.n, accumulator.paths_over_time
    offset = accumulator.sums / paths
    squares = accumulator.squares + np.tril(accumulator.squares, -1).transpose(0, 2, 1)
    trace = sampler.trace(accumulator.stream)[:KEPT_PATHS]  # the block's first half: no two mirror each other
    assert accumulator.ends is not None
    return Samples(
        mean=sampler.policy.x_ref + offset,
        covariance=squares / paths - offset[:, :, None] * offset[:, None, :],
        paths=trace[:, :, :n].copy(),
        controls=trace[:, :-1, n:].copy(),
        terminal=accumulator.ends,
        violation=look.rates.value[:, : len(sampler.problem.constraints)].T.copy(),
        saturation=accumulator.clipped / accumulator.paths,
    )
