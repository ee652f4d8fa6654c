"""A policy tried on the real plant: what it reached, and whether sampling error explains what it missed."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from covctl_cli.model.grid import Grid
from covctl_cli.problem.definition import Array
from covctl_cli.solver.inequalities import quantile
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.montecarlo.estimates import SampledMoments, moments_of
from covctl_cli.solver.montecarlo.margins import TRUSTED, constraint_moments, plain_quantiles, tail_stretch
from covctl_cli.solver.montecarlo.paths import CHUNK, MIN_PATHS, max_paths, path_work
from covctl_cli.solver.montecarlo.risks import aimed_rates, in_force, nearly_binding, small_risks
from covctl_cli.solver.montecarlo.sampler import Accumulator, Sampler, Watcher, stream_of
from covctl_cli.solver.montecarlo.simulation import BROKEN
from covctl_cli.solver.montecarlo.tails import Tails, tails_of
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Multipliers, Policy, Progress, Update

CLOSE = 0.25  # of the tolerance: a miss that needs no correction. Less leaves the last check more room.
EXPLAINED = 0.7  # of its sampling error: nor does a miss this small
CONSTRAINT_MISS = 0.2  # what a row that is broken by one deviation counts as, beside the target's errors
CONSTRAINT_NOISE = 2.5  # standard errors of a sampled quantile, which a row may be broken by
CONSTRAINT_CLOSE = 0.01  # or this relative excess of its rate
PLAINLY_FEWER = 0.25  # of the violations that a binding row would have
NEARLY_BINDING = 0.25  # deviations; a row with more room needs no more paths
SHARP = 0.6  # of the tolerance: the sampling error that the last correction needs
SHARP_HITS = 1500.0  # violations that it needs of a binding row. These give its rate to 2.6%.
SHARPENING_SHARE = 1 / 3  # of the most paths. More leaves a smaller error for the check to find, and takes longer.
ROUGH_SHARE = 1 / 8  # of the most paths, for a first look at a costly plant
FIRST_IMPORTANCE_SHARE = 0.5  # tilted paths for each plain one, at a first look
WILD = 1.0  # an error in the moments past which the rows' tails are not worth measuring
MIN_GROWTH, MAX_GROWTH = 1.5, 8.0  # of the paths at a time, since a sampling error is itself uncertain
SPARE = 1.2  # times the paths that seem to be needed, so that one growth is enough


@dataclass(frozen=True, eq=False)
class Evaluation:
    sampler: Sampler
    accumulator: Accumulator
    moments: SampledMoments
    quantiles: Array  # (N + 1, counted rows) each row's value at the rate that it aims at; it should be at most zero
    excess: Array  # (counted rows,) the worst of those, in the row's deviations
    tails: Tails | None  # the tilted paths, if a small risk is near enough to binding to need them
    wanted_hits: Array  # (N + 1, counted rows) times the violations seen, that would make a quantile sharp
    constraints_hold: bool  # as far as these paths can tell

    @property
    def miss(self) -> float:
        """The worst error, in the tolerance's units; infinite if a path diverged."""
        if self.accumulator.diverged or not np.isfinite(self.moments.error):
            return np.inf
        return max(self.moments.error, CONSTRAINT_MISS * self.excess.max(initial=0.0))

    @property
    def meets(self) -> bool:
        """No miss is left that sampling error would not explain."""
        close = CLOSE * self.sampler.problem.settings.tolerance
        near = all(error.value <= max(close, EXPLAINED * error.sampling_error) for error in self.moments.errors)
        return near and self.constraints_hold and self.miss < np.inf


def assess(sampler: Sampler, accumulator: Accumulator, tails: Tails | None = None) -> Evaluation:
    rows, rates, spread = (
        sampler.plant.inequalities.counted,
        aimed_rates(sampler),
        constraint_moments(sampler, accumulator),
    )
    quantiles = plain_quantiles(spread, accumulator, rates)
    hits = np.zeros(quantiles.shape) + rates * accumulator.paths
    if tails is not None:
        tilted, support = tails.quantiles(rates)
        # The rungs are spaced for a normal tail, and misjudge a row that is bounded. The plain count overrules them.
        roomy = (hits > TRUSTED) & (accumulator.excess[:, :, BROKEN] < PLAINLY_FEWER * hits)
        better = np.isfinite(tilted) & (support > hits[tails.cells]) & ~roomy[tails.cells]
        quantiles[tails.cells] = np.where(better, tilted, quantiles[tails.cells])
        hits[tails.cells] = np.where(better, support, hits[tails.cells])

    applies, judged = in_force(sampler.plant), np.array([row.judged for row in rows], dtype=bool)
    q = np.array([max(quantile(row.risk), 1.0) for row in rows])
    over = np.where(applies, quantiles / spread.unit, -np.inf)
    over = np.where(judged, over, np.minimum(over, 0.0))
    noise = np.where(hits > TRUSTED, CONSTRAINT_NOISE / (q * np.sqrt(hits)), q * q / accumulator.paths**0.5)
    # A step with room to spare needs only be sharp enough to show that.
    needed = np.minimum(SHARP_HITS, (2 * CONSTRAINT_NOISE / (q * np.minimum(over, 0.0))) ** 2)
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
    """With this many new tilted paths, aimed by what the evaluation knows, if any small risk is near binding."""
    sampler, accumulator = evaluation.sampler, evaluation.accumulator
    if accumulator.diverged or not evaluation.moments.error < WILD or not small_risks(sampler.plant).any():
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
    """For these plain paths, and for all those of `tails`."""
    ledger.counts["paths"] += paths + (tails.paths if tails else 0)
    ledger.budget.charge(
        paths * path_work(sampler.plant, sampler.grid) + (tails.paths * tails.path_work if tails else 0)
    )


def watcher_for(ledger: Ledger, stage: Literal["sample", "check"], detail: str) -> Watcher:
    return lambda done, total: ledger.progress(Progress(stage=stage, detail=detail, done=done, total=total))


def evaluate(
    plant: Plant, grid: Grid, policy: Policy, ledger: Ledger, paths: int = 0, tilted: int = 0, stream: int | None = None
) -> Evaluation:
    """By default on few paths. Evaluations on one stream share their noise, so their costs compare well."""
    if stream is None:
        stream = stream_of(plant.problem.settings.seed, "correction")
    most = max_paths(plant, grid)
    rough = min(max(CHUNK, min(MIN_PATHS, int(ROUGH_SHARE * most))), most)
    with ledger.timing("sample"):
        watcher = watcher_for(ledger, "sample", "simulating the real plant")
        sampler = Sampler(plant, grid, policy, ledger.threads, watcher=watcher)
        accumulator = sampler.accumulate(stream, min(paths or rough, most))
        evaluation = with_tails(assess(sampler, accumulator), max(tilted, math.ceil(FIRST_IMPORTANCE_SHARE * rough)))
    charge(sampler, accumulator.paths, evaluation.tails, ledger)
    return evaluation


def _grown(paths: int, factor: float, most: int) -> int:
    return int(min(paths * min(max(SPARE * factor, MIN_GROWTH), MAX_GROWTH), most))


def sharpened(evaluation: Evaluation, ledger: Ledger) -> Evaluation:
    """On more paths, for as long as their noise could hide a miss that matters. It takes over the accumulator."""
    sampler, accumulator, rough = evaluation.sampler, evaluation.accumulator, evaluation.tails
    most, before = int(SHARPENING_SHARE * max_paths(sampler.plant, sampler.grid)), accumulator.paths
    counted = ~small_risks(sampler.plant)
    with ledger.timing("sample"):
        while accumulator.paths < most and np.isfinite(evaluation.miss):
            vague = evaluation.moments.sampling_error / (SHARP * sampler.problem.settings.tolerance)
            if (factor := max(vague**2, evaluation.wanted_hits[:, counted].max(initial=0.0))) <= 1:
                break
            sampler.extend(accumulator, _grown(accumulator.paths, factor, most))
            evaluation = assess(sampler, accumulator, rough)
        evaluation = _with_sharp_tails(evaluation)
    charge(sampler, accumulator.paths - before, None if evaluation.tails is rough else evaluation.tails, ledger)
    return evaluation


def _with_sharp_tails(evaluation: Evaluation) -> Evaluation:
    """The rough tails only aim the new ones."""
    rough = evaluation.tails
    while (tails := evaluation.tails) and tails.paths < (most := int(SHARPENING_SHARE * tails.max_paths)):
        if (factor := float(evaluation.wanted_hits[tails.cells].max())) <= 1:
            break
        if tails is not rough:
            tails.extend(_grown(tails.paths, factor, most))
            evaluation = assess(evaluation.sampler, evaluation.accumulator, tails)
        elif (evaluation := with_tails(evaluation, _grown(tails.paths, 1.0, most))).tails is rough:
            break
    return evaluation
