"""Monte Carlo evaluation of a policy on the real plant: what it reached, and whether noise explains its residuals."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from covctl_cli.model.grid import Grid
from covctl_cli.problem.definition import Array
from covctl_cli.solver.inequalities import quantile
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.montecarlo.estimates import SampledMoments, moments_of
from covctl_cli.solver.montecarlo.margins import RELIABLE_COUNT, constraint_moments, plain_quantiles, tail_stretch
from covctl_cli.solver.montecarlo.paths import CHUNK, MIN_PATHS, max_paths, path_work
from covctl_cli.solver.montecarlo.risks import aimed_rates, in_force, nearly_binding, small_risks
from covctl_cli.solver.montecarlo.sampler import Accumulator, Sampler, Watcher, stream_of
from covctl_cli.solver.montecarlo.simulation import BROKEN
from covctl_cli.solver.montecarlo.tails import Tails, tails_of
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Multipliers, Policy, Progress, Update

CLOSE = 0.25  # of the tolerance: a residual that needs no correction. Less leaves the last check more room.
EXPLAINED = 0.7  # of its sampling error: a residual this small needs no correction either
CONSTRAINT_MISS = 0.2  # the weight of a violation of one deviation, beside the target's errors
CONSTRAINT_NOISE = 2.5  # standard errors of a sampled quantile, by which a constraint may be violated
CONSTRAINT_CLOSE = 0.01  # or this relative excess of its rate
SLACK_COUNT_SHARE = 0.25  # a count below this share of a binding constraint's violations shows slack
NEARLY_BINDING = 0.25  # deviations; a constraint with more room needs no more paths
PRECISE_ERROR = 0.6  # of the tolerance: the sampling error that the last correction needs
PRECISE_HITS = 1500.0  # violations that it needs of a binding constraint. These give its rate to 2.6%.
PRECISION_SHARE = 1 / 3  # of the maximum paths. More leaves a smaller error for the check to find, and takes longer.
ROUGH_SHARE = 1 / 8  # of the maximum paths, for a first evaluation of a costly plant
FIRST_IMPORTANCE_SHARE = 0.5  # importance-sampled paths for each plain one, in a first evaluation
MAX_ERROR_FOR_TAILS = 1.0  # an error in the moments past which the constraints' tails are not worth measuring
# The factor by which the paths grow at a time, since a sampling error is itself uncertain.
MIN_GROWTH, MAX_GROWTH = 1.5, 8.0
SPARE = 1.2  # times the paths that seem to be needed, so that one growth is enough


@dataclass(frozen=True, eq=False)
class Evaluation:
    sampler: Sampler
    accumulator: Accumulator
    moments: SampledMoments
    quantiles: Array  # (N + 1, counted constraints) each one's quantile at its aimed rate; should be at most zero
    excess: Array  # (counted constraints,) the worst of those, in the constraint's deviations
    tails: Tails | None  # the importance-sampled paths, if a small risk is near enough to binding to need them
    wanted_hits: Array  # (N + 1, counted constraints) the factor on the violations seen that makes a quantile precise
    constraints_hold: bool  # as far as these paths can tell

    @property
    def miss(self) -> float:
        """The worst error, in the tolerance's units; infinite if a path diverged."""
        if self.accumulator.diverged or not np.isfinite(self.moments.error):
            return np.inf
        return max(self.moments.error, CONSTRAINT_MISS * self.excess.max(initial=0.0))

    @property
    def meets(self) -> bool:
        """Whether every residual is small, or is explained by sampling error."""
        close = CLOSE * self.sampler.problem.settings.tolerance
        near = all(error.value <= max(close, EXPLAINED * error.sampling_error) for error in self.moments.errors)
        return near and self.constraints_hold and self.miss < np.inf


def assess(sampler: Sampler, accumulator: Accumulator, tails: Tails | None = None) -> Evaluation:
    """The evaluation that the paths so far give."""
    constraints, rates, spread = (
        sampler.plant.inequalities.counted,
        aimed_rates(sampler),
        constraint_moments(sampler, accumulator),
    )
    quantiles = plain_quantiles(spread, accumulator, rates)
    hits = np.zeros(quantiles.shape) + rates * accumulator.paths
    if tails is not None:
        tail_quantiles, support = tails.quantiles(rates)
        # The thresholds are spaced for a normal tail, and misjudge a bounded constraint. The plain count overrules
        # them.
        has_slack = (hits > RELIABLE_COUNT) & (accumulator.excess[:, :, BROKEN] < SLACK_COUNT_SHARE * hits)
        better = np.isfinite(tail_quantiles) & (support > hits[tails.measured]) & ~has_slack[tails.measured]
        quantiles[tails.measured] = np.where(better, tail_quantiles, quantiles[tails.measured])
        hits[tails.measured] = np.where(better, support, hits[tails.measured])

    applies, judged = in_force(sampler.plant), np.array([constraint.judged for constraint in constraints], dtype=bool)
    q = np.array([max(quantile(constraint.risk), 1.0) for constraint in constraints])
    over = np.where(applies, quantiles / spread.unit, -np.inf)
    over = np.where(judged, over, np.minimum(over, 0.0))
    noise = np.where(hits > RELIABLE_COUNT, CONSTRAINT_NOISE / (q * np.sqrt(hits)), q * q / accumulator.paths**0.5)
    # A step with room to spare needs only be precise enough to show that.
    needed = np.minimum(PRECISE_HITS, (2 * CONSTRAINT_NOISE / (q * np.minimum(over, 0.0))) ** 2)
    return Evaluation(
        sampler=sampler,
        accumulator=accumulator,
        moments=moments_of(sampler, accumulator),
        quantiles=np.where(applies, quantiles, 0.0),
        excess=over.max(axis=0),
        tails=tails,
        wanted_hits=np.where(judged & (over > -NEARLY_BINDING), needed / hits, 0.0),
        constraints_hold=bool((over <= np.maximum(noise, CONSTRAINT_CLOSE / q) * tail_stretch(spread, q)).all()),
    )


def with_tails(evaluation: Evaluation, paths: int) -> Evaluation:
    """The evaluation with this many new importance-sampled paths, aimed by it, if any small risk is near binding."""
    sampler, accumulator = evaluation.sampler, evaluation.accumulator
    if (
        accumulator.diverged
        or not evaluation.moments.error < MAX_ERROR_FOR_TAILS
        or not small_risks(sampler.plant).any()
    ):
        return evaluation
    spread = constraint_moments(sampler, accumulator)
    stream = stream_of(accumulator.stream, "tails" if evaluation.tails is None else "sharper tails")
    tails = tails_of(sampler, spread, nearly_binding(sampler, accumulator, spread), evaluation.quantiles, stream)
    if tails is None:
        return evaluation
    tails.extend(paths)
    return assess(sampler, accumulator, tails)


def sampled_update(stage: Literal["correction", "check"], multipliers: Multipliers, evaluation: Evaluation) -> Update:
    return Update(
        stage=stage,
        cost=evaluation.moments.cost.value,
        mean_error=evaluation.moments.mean_error.value,
        covariance_error=evaluation.moments.covariance_error.value,
        lambda_norm=float(np.linalg.norm(multipliers.mean)),
        gamma_norm=float(np.linalg.norm(multipliers.covariance)),
        samples=evaluation.accumulator.paths,
    )


def charge(sampler: Sampler, paths: int, tails: Tails | None, ledger: Ledger) -> None:
    """Charges the budget for these plain paths, and for all those of `tails`."""
    ledger.counts["paths"] += paths + (tails.paths if tails else 0)
    ledger.budget.charge(
        paths * path_work(sampler.plant, sampler.grid) + (tails.paths * tails.path_work if tails else 0)
    )


def watcher_for(ledger: Ledger, stage: Literal["sample", "check"], detail: str) -> Watcher:
    return lambda done, total: ledger.progress(Progress(stage=stage, detail=detail, done=done, total=total))


def evaluate(
    plant: Plant,
    grid: Grid,
    policy: Policy,
    ledger: Ledger,
    paths: int = 0,
    importance_paths: int = 0,
    stream: int | None = None,
) -> Evaluation:
    """Simulates `policy` on the real plant, on the substeps of `grid`, and charges the work to the ledger's budget.

    `paths` is the number of plain Monte Carlo paths, by default a few. `importance_paths` is the minimum number of
    importance-sampled ones, which are drawn only if a small risk is near binding. Evaluations on one `stream` use
    common random numbers, so their costs compare well.

    Returns the sampled moments and cost with their sampling errors, and each constraint's quantile at each step.
    """
    if stream is None:
        stream = stream_of(plant.problem.settings.seed, "correction")
    limit = max_paths(plant, grid)
    rough = min(max(CHUNK, min(MIN_PATHS, int(ROUGH_SHARE * limit))), limit)
    with ledger.timing("sample"):
        watcher = watcher_for(ledger, "sample", "simulating the real plant")
        sampler = Sampler(plant, grid, policy, ledger.threads, watcher=watcher)
        accumulator = sampler.accumulate(stream, min(paths or rough, limit))
        evaluation = with_tails(
            assess(sampler, accumulator), max(importance_paths, math.ceil(FIRST_IMPORTANCE_SHARE * rough))
        )
    charge(sampler, accumulator.paths, evaluation.tails, ledger)
    return evaluation


def _grown(paths: int, factor: float, limit: int) -> int:
    return int(min(paths * min(max(SPARE * factor, MIN_GROWTH), MAX_GROWTH), limit))


def with_more_paths(evaluation: Evaluation, ledger: Ledger) -> Evaluation:
    """Adds paths for as long as their sampling error could hide a residual that matters. It extends the accumulator."""
    sampler, accumulator, rough = evaluation.sampler, evaluation.accumulator, evaluation.tails
    limit, before = int(PRECISION_SHARE * max_paths(sampler.plant, sampler.grid)), accumulator.paths
    counted = ~small_risks(sampler.plant)
    with ledger.timing("sample"):
        while accumulator.paths < limit and np.isfinite(evaluation.miss):
            relative_error = evaluation.moments.sampling_error / (PRECISE_ERROR * sampler.problem.settings.tolerance)
            if (factor := max(relative_error**2, evaluation.wanted_hits[:, counted].max(initial=0.0))) <= 1:
                break
            sampler.extend(accumulator, _grown(accumulator.paths, factor, limit))
            evaluation = assess(sampler, accumulator, rough)
        evaluation = _with_precise_tails(evaluation)
    charge(sampler, accumulator.paths - before, None if evaluation.tails is rough else evaluation.tails, ledger)
    return evaluation


def _with_precise_tails(evaluation: Evaluation) -> Evaluation:
    """The first, rough importance samples serve only to aim the new ones."""
    rough = evaluation.tails
    while (tails := evaluation.tails) and tails.paths < (limit := int(PRECISION_SHARE * tails.max_paths)):
        if (factor := float(evaluation.wanted_hits[tails.measured].max())) <= 1:
            break
        if tails is not rough:
            tails.extend(_grown(tails.paths, factor, limit))
            evaluation = assess(evaluation.sampler, evaluation.accumulator, tails)
        elif (evaluation := with_tails(evaluation, _grown(tails.paths, 1.0, limit))).tails is rough:
            break
    return evaluation
