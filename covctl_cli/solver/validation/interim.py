"""Group-sequential testing: paths are added between interim analyses until the answer is clear or cannot become so."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.montecarlo.controller import BLOCK
from covctl_cli.solver.montecarlo.evaluation import FIRST_IMPORTANCE_SHARE, assess, with_tails
from covctl_cli.solver.montecarlo.margins import constraint_moments
from covctl_cli.solver.montecarlo.paths import CHUNK, MIN_PATHS, affordable_paths, max_paths, path_work
from covctl_cli.solver.montecarlo.rates import plain_counts
from covctl_cli.solver.montecarlo.risks import ALLOWED, nearest_to_binding, nearly_binding
from covctl_cli.solver.montecarlo.sampler import Sampler, stream_of
from covctl_cli.solver.montecarlo.tails import Tails, tails_of
from covctl_cli.solver.solution import Check, Estimate
from covctl_cli.solver.validation.check import MAX_SAMPLING_ERROR, Analysis, Standard, judge

# The minimum paths behind a pass. More meet rarer failures, which no interval can foresee.
USUAL_PATHS = 2**17  # enough to meet a failure that one path in thirty thousand has
USUAL_WORK = 6e8  # a costly plant gets only the paths that this work affords, but at least FEW_PATHS
FEW_PATHS = 2**15  # for a policy that has no rare failures to meet
# The stress test: the factor on the noise; its paths; the target deviations at which a path has strayed.
STRESS, STRESS_PATHS, STRAY = 1.5, 4 * CHUNK, 10.0

CLEAR_FAILURE = 0.5  # an error that is shown to be this large needs no further analysis
HOPELESS_EXCESS = 3.0  # nor does a rate of this many times the risk
FIRST_IMPORTANCE_PATHS = 4 * CHUNK
# Of the paths between analyses. Less overshoots less, but each analysis widens the later intervals.
MIN_GROWTH, MAX_GROWTH = 1.5, 4.0
SPARE = 1.3  # times the paths that seem to be needed, so that one growth is enough
OUT_OF_REACH = 4.0  # times the maximum paths: a bound that needs more than this is given up
# An uncertified verdict is final only once its interval is this narrow. Less is surer, and takes longer.
SETTLED_ERROR, SETTLED_RATE = 0.25, 0.1  # of the tolerance; of the rate
UNSETTLED_SHARE = 0.25  # or else once it has had this share of the maximum paths
POOLING = 4  # times the maximum paths, that a check may have when outliers leave it undecided
HURRIED_WORK = 5e7  # of the check after an interrupt


def usual_paths(sampler: Sampler) -> int:
    plant, grid = sampler.plant, sampler.grid
    return min(USUAL_PATHS, max(affordable_paths(plant, grid, USUAL_WORK), FEW_PATHS), max_paths(plant, grid))


def min_check_paths(sampler: Sampler, stream: int) -> int:
    """The paths that a pass needs: fewer than usual, if no path strays even under variance-inflated noise.

    An event of small probability p has about p^(1/s²) under s times the noise. So what the stress test misses at one
    path in a few thousand is rarer than one in ten million, which is more than the usual paths could show.
    """
    if (usual := usual_paths(sampler)) <= FEW_PATHS + STRESS_PATHS:
        return usual
    inflated = Sampler(sampler.plant, sampler.grid, sampler.policy, sampler.threads, noise_scale=STRESS)
    stressed = inflated.accumulate(stream, 0)
    for paths in (CHUNK, STRESS_PATHS):
        inflated.extend(stressed, paths)
        if stressed.diverged or not stressed.farthest < STRAY:
            return usual
    return FEW_PATHS


def hurried_analysis(sampler: Sampler, stream: int, standard: Standard) -> Analysis:
    affordable = max(int(HURRIED_WORK / path_work(sampler.plant, sampler.grid)), BLOCK)
    paths = min(CHUNK, affordable, max_paths(sampler.plant, sampler.grid))
    return judge(assess(sampler, sampler.accumulate(stream, paths, over_time=True)), standard)


def single_analysis(sampler: Sampler, stream: int, standard: Standard, paths: int) -> Analysis:
    """One analysis of this many plain paths, and as many importance-sampled ones if a small risk needs them."""
    analysis = judge(assess(sampler, sampler.accumulate(stream, paths, over_time=True)), standard)
    if _clearly_fails(analysis.check) or (tails := _tails_for(analysis, standard)) is None:
        return analysis
    tails.extend(paths)
    return judge(assess(sampler, analysis.evaluation.accumulator, tails), standard)


def sample_until_clear(sampler: Sampler, stream: int, standard: Standard, min_paths: Callable[[], int]) -> Analysis:
    """Returns the last analysis. `min_paths` gives the paths that a pass needs; it is not called on a clear failure."""
    limit = usual_limit = max_paths(sampler.plant, sampler.grid)
    standards = (replace(standard, confidence=standard.confidence.at_turn(turn)) for turn in itertools.count(1))
    first = next(standards)
    accumulator = sampler.accumulate(stream, 0, over_time=True)
    # These early analyses can only end in failure, so they spend none of the significance level of a pass.
    for paths in (lambda: min(CHUNK, limit), lambda: min(MIN_PATHS, limit), min_paths):
        analysis = judge(assess(sampler, sampler.extend(accumulator, paths())), first)
        if _clearly_fails(analysis.check):
            return analysis
    if tails := _tails_for(analysis, first):
        tails.extend(min(FIRST_IMPORTANCE_PATHS, tails.max_paths))
        analysis = judge(assess(sampler, accumulator, tails), first)
    while not _clearly_fails(analysis.check):
        plain, importance = _growths(analysis, limit)
        if plain <= 1 and importance <= 1:
            if (
                not _fails_by_outliers(analysis)
                or sampler.problem.settings.samples
                or accumulator.paths >= POOLING * usual_limit
            ):
                break
            plain, limit = 2.0, POOLING * usual_limit
        sampler.extend(accumulator, _grown(accumulator.paths, plain, limit))
        if tails:
            tails.extend(_grown(tails.paths, importance, tails.max_paths))
        analysis = judge(assess(sampler, accumulator, tails), next(standards))
    return analysis


def _grown(paths: int, factor: float, limit: int) -> int:
    if factor <= 1:
        return paths
    wanted = paths * min(max(SPARE * factor, MIN_GROWTH), MAX_GROWTH)
    return min(int(np.ceil(wanted / CHUNK)) * CHUNK, limit)  # whole chunks keep the batches equal


def _fails_by_outliers(analysis: Analysis) -> bool:
    """Whether a few outliers bar a pass, although no failure is shown. More paths tell how rare they are."""
    check, moments = analysis.check, analysis.evaluation.moments
    if check.holds or not all(risk.holds for risk in check.risks):
        return False
    unproven = all(error.value - error.sampling_error <= check.tolerance for error in moments.errors)
    return unproven and check.tolerance < moments.sampling_error < POOLING * MAX_SAMPLING_ERROR * check.tolerance


def _clearly_fails(check: Check) -> bool:
    """Outliers make both an error and its interval large, so an error above one is a failure by itself."""
    errors = check.mean_error, check.covariance_error
    limit = max(CLEAR_FAILURE, check.tolerance)
    return bool(check.diverged) or not all(e.value - e.sampling_error <= limit and e.value <= 2 * limit for e in errors)


def _tails_for(analysis: Analysis, standard: Standard) -> Tails | None:
    """The importance sampler for small risks that plain paths leave undecided. A discarded pilot sample aims it."""
    evaluation, sampler, accumulator = analysis.evaluation, analysis.evaluation.sampler, analysis.evaluation.accumulator
    risks = np.array([constraint.risk for constraint in sampler.plant.inequalities.counted])
    upper = plain_counts(accumulator).upper(standard.confidence.shared_by(2))
    unsure = (upper > ALLOWED * risks) & np.isfinite(analysis.rates.value)
    unsure &= ~(analysis.rates.lower > HOPELESS_EXCESS * risks).any(axis=0)
    spread = constraint_moments(sampler, accumulator)
    near = unsure.any(axis=0) & nearly_binding(sampler, accumulator, spread)  # a later analysis may reopen any of them
    if near.any():
        evaluation = with_tails(evaluation, int(FIRST_IMPORTANCE_SHARE * min(MIN_PATHS, accumulator.paths)))
    wanted = near | (unsure & nearest_to_binding(sampler.plant, spread, evaluation.quantiles))
    return tails_of(sampler, spread, wanted, evaluation.quantiles, stream_of(accumulator.stream, "verdict"))


def _growths(analysis: Analysis, limit: int) -> tuple[float, float]:
    """The factors by which the plain and the importance-sampled paths seem to need to grow."""
    check, rates, moments, tails = (
        analysis.check,
        analysis.rates,
        analysis.evaluation.moments,
        analysis.evaluation.tails,
    )
    affordable, importance = limit / check.samples, 0.0
    errors = (error for each in check.reached for error in (each.mean_error, each.covariance_error))
    plain = max((_error_growth(error, check.tolerance, affordable) for error in errors), default=0.0)
    if moments.error <= check.tolerance and affordable > 1:  # only its sampling error may bar a pass
        plain = max(plain, (moments.sampling_error / (MAX_SAMPLING_ERROR * check.tolerance)) ** 2)
    for number, risk in enumerate(check.risks):
        i, allowed = analysis.evaluation.sampler.plant.inequalities.verdict_column(number), ALLOWED * risk.risk
        if np.nanmax(rates.lower[:, i]) > HOPELESS_EXCESS * risk.risk:
            continue
        rate, upper, unsure = rates.value[:, i], rates.upper[:, i], rates.upper[:, i] > allowed
        counted = unsure & ~tails.measured[:, i] if tails else unsure
        plain = max(plain, _rate_growth(rate[counted], upper[counted], allowed, affordable))
        if tails and (steps := unsure & ~counted).any():
            more = tails.max_paths / tails.paths
            # Its paths are still too few.
            if not rates.importance_sampled[steps, i].all() and more * UNSETTLED_SHARE > 1:
                importance = max(importance, more * UNSETTLED_SHARE)
            elif rates.importance_sampled[steps, i].any():
                importance = max(importance, _rate_growth(rate[steps], upper[steps], allowed, more))
            else:  # the proposal has proved to be of no use
                plain = max(plain, _rate_growth(rate[steps], upper[steps], allowed, affordable))
    return plain, importance


def _error_growth(error: Estimate, tolerance: float, affordable: float) -> float:
    if error.bound <= tolerance or affordable <= 1:
        return 0.0
    margin, gap = error.bound - error.value, abs(tolerance - error.value)
    to_settle = min((margin / (SETTLED_ERROR * tolerance)) ** 2, UNSETTLED_SHARE * affordable)
    to_show = (margin / gap) ** 2 if gap else np.inf
    if error.value > tolerance:  # a failure need not be proved, only measured well enough to correct
        return min(to_show, to_settle)
    return to_show if to_show <= OUT_OF_REACH * affordable else to_settle


def _rate_growth(rate: Array, upper: Array, allowed: float, affordable: float) -> float:
    """For the steps of one constraint whose bounds are too high. If one is out of reach, the others do not matter."""
    if affordable <= 1 or not len(rate):
        return 0.0
    # Where nothing was seen, the bound falls as the paths do, and not as their root.
    to_show = np.where(rate > 0, ((upper - rate) / np.maximum(allowed - rate, 0.0)) ** 2, upper / allowed).max()
    if to_show <= affordable:
        return float(to_show)
    worst = rate.argmax()
    to_settle = ((upper[worst] - rate[worst]) / (SETTLED_RATE * rate[worst])) ** 2 if rate[worst] else 0.0
    return min(float(to_settle), UNSETTLED_SHARE * affordable)
