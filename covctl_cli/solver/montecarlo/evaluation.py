"""A policy tried on the real plant: what it reached, and whether sampling error explains what it missed."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from covctl_cli.model.grid import Grid
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.montecarlo.estimates import SampledMoments, moments_of
from covctl_cli.solver.montecarlo.paths import FEWEST_PATHS, most_paths, path_work
from covctl_cli.solver.montecarlo.risks import PLENTY, TRUSTED, aimed_rate, room
from covctl_cli.solver.montecarlo.sampler import CHUNK, Accumulator, Sampler, stream_of
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.rows import Kind, quantile
from covctl_cli.solver.solution import Multipliers, Policy, Update

CLOSE = 0.25  # of the tolerance: a miss that needs no correction. Less leaves the last check more room.
EXPLAINED = 0.7  # of its sampling error: nor does a miss this small
ROW_MISS = 0.2  # what a row that is broken by one deviation counts as, beside the target's errors
ROW_NOISE = 2.5  # standard errors of a sampled quantile, which a row may be broken by
ROW_CLOSE = 0.01  # or this relative excess of its rate
NEARLY_BINDING = 0.5  # deviations; a row with more room needs no more paths
SHARP = 0.6  # of the tolerance: the sampling error that the last correction needs
MOST_GROWTH = 8.0  # of the paths at a time, since a sampling error is itself uncertain


@dataclass(frozen=True, eq=False)
class Evaluation:
    sampler: Sampler
    accumulator: Accumulator
    moments: SampledMoments
    quantiles: Array  # (N + 1, sampled rows) each row's value at the rate that it aims at; it should be at most zero
    excess: Array  # (sampled rows,) the worst of those, in the row's deviations
    rows_hold: bool  # as far as these paths can tell

    @property
    def miss(self) -> float:
        """The worst error, in the tolerance's units; infinite if a path diverged."""
        if self.accumulator.diverged or not np.isfinite(self.moments.error):
            return np.inf
        return max(self.moments.error, ROW_MISS * self.excess.max(initial=0.0))

    @property
    def meets(self) -> bool:
        """No miss is left that sampling error would not explain."""
        close = CLOSE * self.sampler.problem.settings.tolerance
        errors = self.moments.mean_error, self.moments.covariance_error
        near = all(error.value <= max(close, EXPLAINED * error.sampling_error) for error in errors)
        return near and self.rows_hold and self.miss < np.inf


def assess(sampler: Sampler, accumulator: Accumulator) -> Evaluation:
    rows, paths = sampler.plant.rows.sampled, accumulator.paths
    quantiles, excess, hold = np.zeros(sampler.centre.shape), np.zeros(len(rows)), True
    for i, row in enumerate(rows):
        rate = aimed_rate(row.risk, min(int(PLENTY / row.risk), most_paths(sampler.plant, sampler.grid)))
        spare, std = (values[row.steps] for values in room(sampler, accumulator, i, rate))
        quantiles[row.steps, i] = -spare
        excess[i] = (-spare / np.maximum(std, 1e-3 * std.max(initial=0.0) + 1e-300)).max(initial=-np.inf)
        q = max(quantile(row.risk), 1.0)
        noise = ROW_NOISE / (q * (rate * paths) ** 0.5) if rate * paths > TRUSTED else q * q / paths**0.5
        hold &= row.kind is Kind.GUARD or excess[i] <= max(noise, ROW_CLOSE / q)
        excess[i] = min(excess[i], 0.0) if row.kind is Kind.GUARD else excess[i]
    moments = moments_of(sampler, accumulator)
    return Evaluation(
        sampler=sampler, accumulator=accumulator, moments=moments, quantiles=quantiles, excess=excess, rows_hold=hold
    )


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


def charge(sampler: Sampler, paths: int, ledger: Ledger) -> None:
    ledger.counts["paths"] += paths
    ledger.budget.charge(paths * path_work(sampler.plant, sampler.grid))


def evaluate(
    plant: Plant, grid: Grid, policy: Policy, ledger: Ledger, paths: int = 0, purpose: str = "correction"
) -> Evaluation:
    """By default on few paths. Evaluations with one purpose share their noise, so their costs compare well."""
    most = most_paths(plant, grid)
    with ledger.timing("sample"):
        sampler = Sampler(plant, grid, policy, ledger.threads)
        paths = min(paths or max(CHUNK, min(FEWEST_PATHS, most // 8)), most)
        evaluation = assess(sampler, sampler.accumulate(stream_of(plant.problem.settings.seed, purpose), paths))
    charge(sampler, evaluation.accumulator.paths, ledger)
    return evaluation


def sharpened(evaluation: Evaluation, ledger: Ledger) -> Evaluation:
    """On more paths, for as long as their noise could hide a miss that matters. It takes over the accumulator."""
    sampler, accumulator = evaluation.sampler, evaluation.accumulator
    most, before = most_paths(sampler.plant, sampler.grid) // 3, accumulator.paths
    with ledger.timing("sample"):
        while accumulator.paths < most and np.isfinite(evaluation.miss):
            vague = evaluation.moments.sampling_error / (SHARP * sampler.problem.settings.tolerance)
            rows = zip(sampler.plant.rows.sampled, evaluation.excess, strict=True)
            risks = [row.risk for row, excess in rows if row.kind is Kind.CHANCE and excess > -NEARLY_BINDING]
            wanted = max(
                accumulator.paths * min(1.2 * vague**2, MOST_GROWTH) * (vague > 1),
                PLENTY / 2 / min(risks, default=np.inf),
            )
            if wanted <= accumulator.paths:
                break
            sampler.extend(accumulator, int(min(max(wanted, 2 * accumulator.paths), most)))
            evaluation = assess(sampler, accumulator)
    charge(sampler, accumulator.paths - before, ledger)
    return evaluation
