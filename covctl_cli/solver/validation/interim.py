"""How long a check goes on: paths are added, and looked at, until the answer is clear or cannot become so."""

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

# The least that a pass rests on. More meet rarer failures, which no interval can foresee.
USUAL_PATHS = 2**17  # enough to meet a failure that one path in thirty thousand has
USUAL_WORK = 6e8  # a costly plant gets only what this affords, but no less than the next
FEW_PATHS = 2**15  # for a policy that has no rare failures to meet
STRESS, STRESS_PATHS, STRAY = 1.5, 4 * CHUNK, 10.0  # times the noise; paths; target deviations

PLAIN_MISS = 0.5  # an error that is shown to be this large needs no second look
HOPELESS_EXCESS = 3.0  # nor does a rate of this many times the risk
FIRST_IMPORTANCE_PATHS = 4 * CHUNK
MIN_GROWTH, MAX_GROWTH = 1.5, 4.0  # between looks. Less overshoots less, but each look widens the later intervals.
SPARE = 1.3  # times the paths that seem to be needed, so that one growth is enough
OUT_OF_REACH = 4.0  # times the most paths: a bound that needs more than this is given up
# An uncertified verdict is final only once its interval is this narrow. Less is surer, and takes longer.
SETTLED_ERROR, SETTLED_RATE = 0.25, 0.1  # of the tolerance; of the rate
UNSETTLED_SHARE = 0.25  # or else once it has had this share of the most paths
POOLING = 4  # times the most paths, that a check may have when outliers leave it open
HURRIED_WORK = 5e7  # of the check after an interrupt


def usual_paths(sampler: Sampler) -> int:
    plant, grid = sampler.plant, sampler.grid
    return min(USUAL_PATHS, max(affordable_paths(plant, grid, USUAL_WORK), FEW_PATHS), max_paths(plant, grid))


def min_check_paths(sampler: Sampler, stream: int) -> int:
    """Fewer than usual, if no path strays even under louder noise.

    An event of small probability p has about p^(1/s²) under s times the noise. So what the stress misses at one path in
    a few thousand is rarer than one in ten million, which is more than the usual paths could show.
    """
    if (usual := usual_paths(sampler)) <= FEW_PATHS + STRESS_PATHS:
        return usual
    louder = Sampler(sampler.plant, sampler.grid, sampler.policy, sampler.threads, noise_scale=STRESS)
    stressed = louder.accumulate(stream, 0)
    for paths in (CHUNK, STRESS_PATHS):
        louder.extend(stressed, paths)
        if stressed.diverged or not stressed.farthest < STRAY:
            return usual
    return FEW_PATHS


def hurried_analysis(sampler: Sampler, stream: int, standard: Standard) -> Analysis:
    affordable = max(int(HURRIED_WORK / path_work(sampler.plant, sampler.grid)), BLOCK)
    paths = min(CHUNK, affordable, max_paths(sampler.plant, sampler.grid))
    return judge(assess(sampler, sampler.accumulate(stream, paths, over_time=True)), standard)


def single_analysis(sampler: Sampler, stream: int, standard: Standard, paths: int) -> Analysis:
    """On this many plain paths, and as many tilted ones if a small risk needs them."""
    look = judge(assess(sampler, sampler.accumulate(stream, paths, over_time=True)), standard)
    if _plainly_fails(look.check) or (tails := _tails_for(look, standard)) is None:
        return look
    tails.extend(paths)
    return judge(assess(sampler, look.evaluation.accumulator, tails), standard)


def sample_until_clear(sampler: Sampler, stream: int, standard: Standard, fewest: Callable[[], int]) -> Analysis:
    """`fewest` gives the paths that a pass needs. It is asked only if the policy does not plainly fail."""
    most = usual_most = max_paths(sampler.plant, sampler.grid)
    standards = (replace(standard, confidence=standard.confidence.at_turn(turn)) for turn in itertools.count(1))
    first = next(standards)
    accumulator = sampler.accumulate(stream, 0, over_time=True)
    # These glances can only end in failure, so they take nothing from the confidence of a pass.
    for paths in (lambda: min(CHUNK, most), lambda: min(MIN_PATHS, most), fewest):
        look = judge(assess(sampler, sampler.extend(accumulator, paths())), first)
        if _plainly_fails(look.check):
            return look
    if tails := _tails_for(look, first):
        tails.extend(min(FIRST_IMPORTANCE_PATHS, tails.max_paths))
        look = judge(assess(sampler, accumulator, tails), first)
    while not _plainly_fails(look.check):
        plain, tilted = _growths(look, most)
        if plain <= 1 and tilted <= 1:
            if (
                not _fails_by_outliers(look)
                or sampler.problem.settings.samples
                or accumulator.paths >= POOLING * usual_most
            ):
                break
            plain, most = 2.0, POOLING * usual_most
        sampler.extend(accumulator, _grown(accumulator.paths, plain, most))
        if tails:
            tails.extend(_grown(tails.paths, tilted, tails.max_paths))
        look = judge(assess(sampler, accumulator, tails), next(standards))
    return look


def _grown(paths: int, factor: float, most: int) -> int:
    if factor <= 1:
        return paths
    wanted = paths * min(max(SPARE * factor, MIN_GROWTH), MAX_GROWTH)
    return min(int(np.ceil(wanted / CHUNK)) * CHUNK, most)  # whole chunks keep the batches equal


def _fails_by_outliers(look: Analysis) -> bool:
    """Whether a few far paths bar a pass, although no miss is shown. More paths tell how rare they are."""
    check, moments = look.check, look.evaluation.moments
    if check.holds or not all(risk.holds for risk in check.risks):
        return False
    unproven = all(error.value - error.sampling_error <= check.tolerance for error in moments.errors)
    return unproven and check.tolerance < moments.sampling_error < POOLING * MAX_SAMPLING_ERROR * check.tolerance


def _plainly_fails(check: Check) -> bool:
    """Wild outliers make both an error and its interval large, so an error above one is a failure by itself."""
    errors = check.mean_error, check.covariance_error
    limit = max(PLAIN_MISS, check.tolerance)
    return bool(check.diverged) or not all(e.value - e.sampling_error <= limit and e.value <= 2 * limit for e in errors)


def _tails_for(look: Analysis, standard: Standard) -> Tails | None:
    """For the small risks that the plain paths leave open, aimed by a few tilted paths that are then dropped."""
    evaluation, sampler, accumulator = look.evaluation, look.evaluation.sampler, look.evaluation.accumulator
    risks = np.array([row.risk for row in sampler.plant.inequalities.counted])
    upper = plain_counts(accumulator).upper(standard.confidence.shared_by(2))
    unsure = (upper > ALLOWED * risks) & np.isfinite(look.rates.value)
    unsure &= ~(look.rates.lower > HOPELESS_EXCESS * risks).any(axis=0)
    spread = constraint_moments(sampler, accumulator)
    near = unsure.any(axis=0) & nearly_binding(sampler, accumulator, spread)  # a later look may reopen any of them
    if near.any():
        evaluation = with_tails(evaluation, int(FIRST_IMPORTANCE_SHARE * min(MIN_PATHS, accumulator.paths)))
    wanted = near | (unsure & nearest_to_binding(sampler.plant, spread, evaluation.quantiles))
    return tails_of(sampler, spread, wanted, evaluation.quantiles, stream_of(accumulator.stream, "verdict"))


def _growths(look: Analysis, most: int) -> tuple[float, float]:
    """Times the plain and the tilted paths so far, that seem to be needed."""
    check, rates, moments, tails = look.check, look.rates, look.evaluation.moments, look.evaluation.tails
    affordable, tilted = most / check.samples, 0.0
    errors = (error for each in check.reached for error in (each.mean_error, each.covariance_error))
    plain = max((_error_growth(error, check.tolerance, affordable) for error in errors), default=0.0)
    if moments.error <= check.tolerance and affordable > 1:  # only its vagueness may bar a pass
        plain = max(plain, (moments.sampling_error / (MAX_SAMPLING_ERROR * check.tolerance)) ** 2)
    for number, risk in enumerate(check.risks):
        i, allowed = look.evaluation.sampler.plant.inequalities.verdict_column(number), ALLOWED * risk.risk
        if np.nanmax(rates.lower[:, i]) > HOPELESS_EXCESS * risk.risk:
            continue
        rate, upper, unsure = rates.value[:, i], rates.upper[:, i], rates.upper[:, i] > allowed
        counted = unsure & ~tails.cells[:, i] if tails else unsure
        plain = max(plain, _rate_growth(rate[counted], upper[counted], allowed, affordable))
        if tails and (steps := unsure & ~counted).any():
            more = tails.max_paths / tails.paths
            if not rates.tilted[steps, i].all() and more * UNSETTLED_SHARE > 1:  # its paths are still too few
                tilted = max(tilted, more * UNSETTLED_SHARE)
            elif rates.tilted[steps, i].any():
                tilted = max(tilted, _rate_growth(rate[steps], upper[steps], allowed, more))
            else:  # the tilt has proved to be of no use
                plain = max(plain, _rate_growth(rate[steps], upper[steps], allowed, affordable))
    return plain, tilted


def _error_growth(error: Estimate, tolerance: float, affordable: float) -> float:
    if error.bound <= tolerance or affordable <= 1:
        return 0.0
    margin, gap = error.bound - error.value, abs(tolerance - error.value)
    to_settle = min((margin / (SETTLED_ERROR * tolerance)) ** 2, UNSETTLED_SHARE * affordable)
    to_show = (margin / gap) ** 2 if gap else np.inf
    if error.value > tolerance:  # a miss need not be proved, only measured well enough to correct
        return min(to_show, to_settle)
    return to_show if to_show <= OUT_OF_REACH * affordable else to_settle


def _rate_growth(rate: Array, upper: Array, allowed: float, affordable: float) -> float:
    """For the steps of one row whose bounds are too high. If one is out of reach, the others do not matter."""
    if affordable <= 1 or not len(rate):
        return 0.0
    # Where nothing was seen, the bound falls as the paths do, and not as their root.
    to_show = np.where(rate > 0, ((upper - rate) / np.maximum(allowed - rate, 0.0)) ** 2, upper / allowed).max()
    if to_show <= affordable:
        return float(to_show)
    worst = rate.argmax()
    to_settle = ((upper[worst] - rate[worst]) / (SETTLED_RATE * rate[worst])) ** 2 if rate[worst] else 0.0
    return min(float(to_settle), UNSETTLED_SHARE * affordable)
