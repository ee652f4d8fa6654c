"""One interim analysis: the verdict on the paths so far, which use random numbers that the solver never saw."""

from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.problem import beyond_tables
from covctl_cli.problem.definition import Array
from covctl_cli.solver.montecarlo import bounds
from covctl_cli.solver.montecarlo.confidence import Confidence
from covctl_cli.solver.montecarlo.controller import BLOCK
from covctl_cli.solver.montecarlo.estimates import worst
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.montecarlo.rates import plain_counts
from covctl_cli.solver.montecarlo.sampler import Accumulator
from covctl_cli.solver.solution import LOST_TRACK, Check, Reached, Samples, Tracking
from covctl_cli.solver.validation.constraints import Rates, rates_of, report_risks

# In tolerances. More lets heavier tails pass uncertified, and makes such a pass mean less.
MAX_SAMPLING_ERROR = 4.0  # three standard errors of a run that is called solved
EXCUSABLE = 2.5  # the largest residual that sampling error may excuse, since outliers make both large
FEW_PATHS_EXCUSE = 20.0  # or this many standard errors of a normal spread, which is more where the paths are few
KEPT_PATHS = 32
TABLE_PATHS, TABLE_NUMBERS = 2048, 10**7  # paths that are checked against the tables' ranges; and their values in all
HARMLESS_ERROR = 0.05  # of a state's spread: a filter that is off by less has not lost track, whatever it believes


@dataclass(frozen=True)
class Standard:
    seed: int
    confidence: Confidence
    lenient: bool = False  # a quantity passes unless it is shown to fail; else it must pass as measured


@dataclass(frozen=True, eq=False)
class Analysis:
    evaluation: Evaluation
    rates: Rates
    check: Check


def _reached(evaluation: Evaluation, confidence: Confidence) -> tuple[Reached, ...]:
    sampler, moments, reached = evaluation.sampler, evaluation.moments, []
    for block, each in zip(sampler.targets.blocks, moments.each, strict=True):
        root = np.linalg.inv(sampler.targets.whitening[block, block])
        reached.append(
            Reached(
                mean=root @ (sampler.offset + moments.mean)[block],
                covariance=root @ moments.covariance[block, block] @ root.T,
                mean_error=bounds.mean_error(each, confidence),
                covariance_error=bounds.covariance_error(each, confidence),
            )
        )
    return tuple(reached)


def _over_time(accumulator: Accumulator, sums: Array, lower_triangles: Array) -> tuple[Array, Array]:
    mean, squares = sums / accumulator.paths_over_time, lower_triangles + np.tril(lower_triangles, -1).mT
    return mean, squares / accumulator.paths_over_time - mean[:, :, None] * mean[:, None, :]


def _tracking(evaluation: Evaluation) -> Tracking | None:
    accumulator, policy = evaluation.accumulator, evaluation.sampler.policy
    if policy.filter is None or not accumulator.paths_over_time:
        return None
    squares, believed = (each.diagonal(axis1=1, axis2=2) for each in (accumulator.error_squares, policy.filter.P))
    squares = squares / accumulator.paths_over_time
    spread = _over_time(accumulator, accumulator.sums, accumulator.squares)[1]
    allowed = believed + HARMLESS_ERROR**2 * spread.diagonal(axis1=1, axis2=2).clip(0.0)
    ratios = np.sqrt(np.where(allowed > 0, squares / allowed, 0.0))
    on_track = np.logical_or.accumulate(ratios <= LOST_TRACK)
    ratios[~on_track & on_track[-1]] = 0.0  # a filter that recovers from a wrong first estimate has lost nothing
    step, state = np.unravel_index(np.argmax(ratios), ratios.shape)
    return Tracking(
        error=np.sqrt(squares[-1]),
        believed=np.sqrt(np.abs(believed[-1])),
        worst_ratio=float(ratios[step, state]),
        worst_state=int(state),
        worst_time=float(policy.t[step]),
    )


def judge(evaluation: Evaluation, standard: Standard) -> Analysis:
    sampler, accumulator, moments = evaluation.sampler, evaluation.accumulator, evaluation.moments
    problem, tolerance = sampler.problem, sampler.problem.settings.tolerance
    reached, rates = _reached(evaluation, standard.confidence), rates_of(evaluation, standard.confidence)
    errors = [error for each in reached for error in (each.mean_error, each.covariance_error)]
    risks = report_risks(evaluation, rates, standard.lenient)
    if standard.lenient:
        excuse = max(EXCUSABLE * tolerance, FEW_PATHS_EXCUSE * (len(moments.mean) / accumulator.paths) ** 0.5)
        on_target = all(error.value <= tolerance + min(error.sampling_error, excuse) for error in errors)
    else:
        on_target = moments.error <= tolerance and moments.sampling_error <= MAX_SAMPLING_ERROR * tolerance
    holds = on_target and not accumulator.diverged and all(risk.holds for risk in risks)
    check = Check(
        holds=holds,
        certified=holds and all(e.bound <= tolerance for e in errors) and all(risk.confirmed for risk in risks),
        tolerance=tolerance,
        samples=accumulator.paths,
        seed=standard.seed,
        diverged=accumulator.diverged,
        mean=reached[-1].mean if problem.target else np.zeros(0),
        covariance=reached[-1].covariance if problem.target else np.zeros((0, 0)),
        mean_error=worst(each.mean_error for each in reached),
        covariance_error=worst(each.covariance_error for each in reached),
        cost=bounds.cost(moments, standard.confidence),
        risks=risks,
        saturation=accumulator.clipped.sum(axis=0) / (1 - sampler.plant.idle).sum(axis=0).clip(1) / accumulator.paths,
        reached=reached,
        cost_quantiles=bounds.cost_quantiles(moments, standard.confidence),
        tracking=_tracking(evaluation),
    )
    return Analysis(evaluation=evaluation, rates=rates, check=check)


def with_table_ranges(analysis: Analysis) -> Check:
    sampler, accumulator = analysis.evaluation.sampler, analysis.evaluation.accumulator
    problem, n, nz = sampler.problem, sampler.model.n, sampler.model.n + sampler.model.m
    if not problem.tables:
        return analysis.check
    paths = min(TABLE_PATHS, accumulator.paths, TABLE_NUMBERS // (problem.steps * (nz + len(problem.definitions))))
    trace = np.vstack([sampler.trace(accumulator.stream, block) for block in range(max(paths // BLOCK, 1))])
    return replace(analysis.check, beyond_tables=tuple(beyond_tables(problem, trace[:, :, :n], trace[:, :-1, n:nz])))


def samples_of(analysis: Analysis) -> Samples:
    """The statistics over time. The accumulator must have been taken with `over_time`."""
    sampler, accumulator = analysis.evaluation.sampler, analysis.evaluation.accumulator
    n, nz, inequalities = sampler.model.n, sampler.model.n + sampler.model.m, sampler.plant.inequalities
    offset, covariance = _over_time(accumulator, accumulator.sums, accumulator.squares)
    trace = sampler.trace(accumulator.stream)[:KEPT_PATHS]  # the block's first half: no two are antithetic
    violation = np.full((len(sampler.problem.constraints), len(offset)), np.nan)
    for number, constraint in enumerate(sampler.problem.constraints):
        measured, counted = (
            each[:, inequalities.verdict_column(number)]
            for each in (analysis.rates.value, plain_counts(accumulator).rate)
        )
        violation[number, constraint.steps] = np.where(np.isnan(measured), counted, measured)[constraint.steps,]
    assert accumulator.ends is not None
    samples = Samples(
        mean=sampler.policy.x_ref + offset,
        covariance=covariance,
        paths=trace[:, :, :n].copy(),
        controls=trace[:, :-1, n:nz].copy(),
        terminal=accumulator.ends,
        violation=violation,
        saturation=accumulator.clipped / accumulator.paths,
        costs=accumulator.end_costs,
        outputs=accumulator.end_outputs,
    )
    if sampler.policy.filter is None:
        return samples
    mean, covariance = _over_time(accumulator, accumulator.error_sums, accumulator.error_squares)
    return replace(samples, error_mean=mean, error_covariance=covariance, errors=trace[:, :, :n] - trace[:, :, nz:])
