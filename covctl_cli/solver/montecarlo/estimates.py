"""Terminal moments and cost from an accumulator, with their sampling errors."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.montecarlo.sampler import Accumulator, Sampler
from covctl_cli.solver.solution import Estimate

STANDARD_ERRORS = 3.03  # in the sampling error that guides corrections; a verdict's is set by its confidence
HALF_NORMAL_MEAN, HALF_NORMAL_STD = (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5
PATHS_TO_FIT = 50  # for each targeted state; with fewer, fitting the control variate adds more noise than it removes
VARIATE_RANK = 1e-10  # of its largest variance: directions with less are rounding


@dataclass(frozen=True, eq=False)
class SampledMoments:
    """In the target's whitened coordinates, where it is 0 and I."""

    mean: Array
    covariance: Array
    batch_means: Array
    batch_covariances: Array
    batch_costs: Array
    mean_error: Estimate
    covariance_error: Estimate
    cost: Estimate

    @property
    def error(self) -> float:
        return max(self.mean_error.value, self.covariance_error.value)

    @property
    def sampling_error(self) -> float:
        return max(self.mean_error.sampling_error, self.covariance_error.sampling_error)


def sampling_error(batches: Array, standard_errors: float = STANDARD_ERRORS) -> float:
    """A bound on the norm of the error in the batches' average. For a single normal figure, it is `standard_errors`."""
    if len(batches) < 2 or not np.isfinite(batches).all():
        return np.inf
    deviations = batches - batches.mean(axis=0)
    if batches.ndim == 3:
        sizes = np.abs(np.linalg.eigvalsh(deviations)).max(axis=1)
    else:
        sizes = np.linalg.norm(deviations.reshape(len(batches), -1), axis=1)
    reach = (standard_errors - HALF_NORMAL_MEAN) / HALF_NORMAL_STD
    return float(sizes.mean() + reach * sizes.std()) / (len(batches) - 1) ** 0.5


def covariance_error(covariance: Array, match: str) -> float:
    if not np.isfinite(covariance).all():
        return np.inf
    excess = np.linalg.eigvalsh(covariance) - 1
    return float(max(excess[-1], -excess[0] if match == "equal" else 0.0))


def moments_of(sampler: Sampler, accumulator: Accumulator) -> SampledMoments:
    r, counts = len(sampler.target.W), accumulator.products[:, 0, 0]
    if not counts.any() or not np.isfinite(accumulator.products).all():
        lost, nothing = Estimate(value=np.inf, sampling_error=np.inf), np.full((1, r, r), np.nan)
        return SampledMoments(
            mean=nothing[0, 0],
            covariance=nothing[0],
            batch_means=nothing[0],
            batch_covariances=nothing,
            batch_costs=nothing[0, 0],
            mean_error=lost,
            covariance_error=lost,
            cost=lost,
        )
    moments = accumulator.products[counts > 0] / counts[counts > 0, None, None]
    shares = counts[counts > 0] / counts.sum()
    end, variate = slice(2, 2 + r), slice(2 + r, None)
    means = moments[:, 0, end]
    mean = shares @ means
    crossed = means[:, :, None] * mean
    spreads = moments[:, end, end] - crossed - crossed.transpose(0, 2, 1) + np.outer(mean, mean)

    # The part of the end that the variate explains gets the variate's known covariance in place of its sampled one.
    pooled = np.tensordot(shares, moments, 1)
    if not accumulator.diverged and counts.sum() > PATHS_TO_FIT * r:
        fit = pooled[end, variate] @ np.linalg.pinv(pooled[variate, variate], rcond=VARIATE_RANK, hermitian=True)
        spreads -= fit @ (moments[:, variate, variate] - sampler.variate_covariance) @ fit.T
    covariance = np.tensordot(shares, spreads, 1)
    covariance = (covariance + covariance.T) / 2
    return SampledMoments(
        mean=mean,
        covariance=covariance,
        batch_means=means,
        batch_covariances=spreads,
        batch_costs=moments[:, 0, 1],
        mean_error=Estimate(value=float(np.linalg.norm(mean)), sampling_error=sampling_error(means)),
        covariance_error=Estimate(
            value=covariance_error(covariance, sampler.problem.target.match), sampling_error=sampling_error(spreads)
        ),
        cost=Estimate(value=float(pooled[0, 1]), sampling_error=sampling_error(moments[:, 0, 1])),
    )
