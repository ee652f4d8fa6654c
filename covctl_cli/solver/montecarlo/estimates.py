"""Estimates of the targets' moments and the cost, with a control variate, and their batch-means sampling errors."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.montecarlo.sampler import Accumulator, Sampler
from covctl_cli.solver.solution import Estimate
from covctl_cli.solver.targets import Targets

# The width of the sampling error that guides corrections. A verdict's is set by its confidence level.
STANDARD_ERRORS = 3.03
HALF_NORMAL_MEAN, HALF_NORMAL_STD = (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5
# For each targeted output. With fewer, a matrix fitted to the control variate adds more noise than it removes.
PATHS_TO_FIT = 50
VARIATE_RANK = 1e-10  # of its largest variance: directions with less are rounding


@dataclass(frozen=True, eq=False)
class TargetMoments:
    """The moments of one target, whitened so that it asks for 0 and I. What it leaves free is reported as 0 or I."""

    mean: Array
    covariance: Array
    batch_means: Array
    batch_covariances: Array
    at_most: bool
    mean_error: Estimate
    covariance_error: Estimate


@dataclass(frozen=True, eq=False)
class SampledMoments:
    mean: Array  # (r,) of e, about the sampler's offset
    covariance: Array  # (r, r)
    each: tuple[TargetMoments, ...]
    batch_costs: Array
    cost: Estimate
    kept_costs: tuple[Array, ...]
    quantile: float | None  # of the cost, that the problem minimises

    @property
    def errors(self) -> list[Estimate]:
        return [error for each in self.each for error in (each.mean_error, each.covariance_error)]

    @property
    def mean_error(self) -> Estimate:
        return worst(each.mean_error for each in self.each)

    @property
    def covariance_error(self) -> Estimate:
        return worst(each.covariance_error for each in self.each)

    @property
    def error(self) -> float:
        return max((error.value for error in self.errors), default=0.0 if np.isfinite(self.cost.value) else np.inf)

    @property
    def sampling_error(self) -> float:
        return max((error.sampling_error for error in self.errors), default=0.0)

    @cached_property
    def costs(self) -> Array:
        """The costs of the first paths, in rising order."""
        return np.sort(np.concatenate((np.zeros(0), *self.kept_costs)))

    @property
    def objective(self) -> float:
        if self.quantile is None or not len(self.costs):
            return self.cost.value
        return float(self.costs[int(self.quantile * len(self.costs))])


def worst(errors: Iterable[Estimate]) -> Estimate:
    """The largest of some errors, with a bound on them all."""
    errors = list(errors) or [Estimate(value=0.0, sampling_error=0.0)]
    largest = max(errors, key=lambda error: error.value)
    return replace(largest, bound=max(error.bound for error in errors))


def sampling_error(batches: Array, standard_errors: float = STANDARD_ERRORS) -> float:
    """A bound on the norm of the error in the batches' mean. For a normal scalar, it is `standard_errors` of them."""
    if len(batches) < 2 or not np.isfinite(batches).all():
        return np.inf
    deviations = batches - batches.mean(axis=0)
    if batches.ndim == 3:
        sizes = np.abs(np.linalg.eigvalsh(deviations)).max(axis=1)
    else:
        sizes = np.linalg.norm(deviations.reshape(len(batches), -1), axis=1)
    reach = (standard_errors - HALF_NORMAL_MEAN) / HALF_NORMAL_STD
    return float(sizes.mean() + reach * sizes.std()) / (len(batches) - 1) ** 0.5


def covariance_error(covariance: Array, at_most: bool) -> float:
    if not np.isfinite(covariance).all():
        return np.inf
    excess = np.linalg.eigvalsh(covariance) - 1
    return float(max(excess[-1], 0.0 if at_most else -excess[0]))


def _of_target(targets: Targets, block: slice, means: Array, spreads: Array, shares: Array) -> TargetMoments:
    """From each batch's moments of all the outputs."""
    units = targets.units(shares @ spreads.diagonal(axis1=1, axis2=2))[block]
    means, spreads = means[:, block] * targets.held[block] / units, spreads[:, block, block]
    if targets.block_of[block.start] < 0:
        spreads = np.broadcast_to(np.eye(len(units)), spreads.shape)
    mean, at_most = shares @ means, bool(targets.at_most[block.start])
    covariance = np.tensordot(shares, spreads, 1) if targets.block_of[block.start] >= 0 else spreads[0]
    return TargetMoments(
        mean=mean,
        covariance=(covariance := (covariance + covariance.T) / 2),
        batch_means=means,
        batch_covariances=spreads,
        at_most=at_most,
        mean_error=Estimate(value=float(np.linalg.norm(mean)), sampling_error=sampling_error(means)),
        covariance_error=Estimate(value=covariance_error(covariance, at_most), sampling_error=sampling_error(spreads)),
    )


def _all_diverged(targets: Targets) -> SampledMoments:
    """The estimates when no finite path is left to measure."""
    nothing, infinite = np.full((1, len(targets), len(targets)), np.nan), Estimate(value=np.inf, sampling_error=np.inf)
    means = nothing.sum(axis=2)
    return SampledMoments(
        mean=means[0],
        covariance=nothing[0],
        each=tuple(
            replace(
                _of_target(targets, block, means, nothing, np.ones(1)), mean_error=infinite, covariance_error=infinite
            )
            for block in targets.blocks
        ),
        batch_costs=np.full(1, np.nan),
        cost=infinite,
        kept_costs=(),
        quantile=None,
    )


def _fit(crossed: Array, own: Array, paths: float) -> Array:
    """Regresses the outputs on the control variate. With too few paths for a matrix, one factor serves them all."""
    if paths > PATHS_TO_FIT * len(own):
        return crossed @ np.linalg.pinv(own, rcond=VARIATE_RANK, hermitian=True)
    return np.eye(len(own)) * (np.clip(crossed.trace() / own.trace(), 0.0, 1.0) if own.trace() else 0.0)


def moments_of(sampler: Sampler, accumulator: Accumulator) -> SampledMoments:
    targets, r, counts = sampler.targets, len(sampler.targets), accumulator.products[:, 0, 0]
    if not counts.any() or not np.isfinite(accumulator.products).all():
        return _all_diverged(targets)
    moments = accumulator.products[counts > 0] / counts[counts > 0, None, None]
    shares = counts[counts > 0] / counts.sum()
    end, variate = slice(2, 2 + r), slice(2 + r, None)
    means = moments[:, 0, end]
    mean = shares @ means
    crossed = means[:, :, None] * mean
    spreads = moments[:, end, end] - crossed - crossed.transpose(0, 2, 1) + np.outer(mean, mean)

    # The part of the outputs that the control variate explains gets its known covariance in place of the sampled one.
    pooled = np.tensordot(shares, moments, 1)
    if r and not accumulator.diverged:
        fit = _fit(pooled[end, variate], pooled[variate, variate], counts.sum())
        spreads -= fit @ (moments[:, variate, variate] - sampler.variate_covariance) @ fit.T
    covariance = np.tensordot(shares, spreads, 1)
    return SampledMoments(
        mean=mean,
        covariance=(covariance + covariance.T) / 2,
        each=tuple(_of_target(targets, block, means, spreads, shares) for block in targets.blocks),
        batch_costs=moments[:, 0, 1],
        cost=Estimate(value=float(pooled[0, 1]), sampling_error=sampling_error(moments[:, 0, 1])),
        kept_costs=tuple(accumulator.costs),
        quantile=sampler.problem.cost_quantile,
    )
