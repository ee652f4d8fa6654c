"""Confidence bounds, by batch means, on the errors of each target's moments and on the cost.

An error is the largest residual over all directions. The true one is the residual along one fixed direction, so its
upper bound needs only the noise of a single scalar, taken where that is worst. The lower bound needs that of them all.
"""

import math

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.montecarlo.confidence import Confidence
from covctl_cli.solver.montecarlo.estimates import SampledMoments, TargetMoments, sampling_error
from covctl_cli.solver.solution import Estimate

REPORTED_QUANTILES = 0.5, 0.9, 0.99  # of the cost
ASCENTS = 8  # power iterations toward the direction in which a covariance is noisiest


def _margin(batches: Array, confidence: Confidence) -> float:
    """The half-width for a scalar's mean. Johnson's skew term widens it, as a heavy tail is usually under-sampled."""
    deviations, count = batches - batches.mean(), len(batches)
    if not (std := float(deviations.std())):
        return 0.0
    skew = abs(float(((deviations / std) ** 3).mean()))
    widening = skew * (2 * confidence.normal**2 + 1) / (6 * count**0.5)
    return (confidence.student(count) + widening) * std / (count - 1) ** 0.5


def _measurable(batches: Array) -> bool:
    return len(batches) > 1 and bool(np.isfinite(np.square(batches).sum()))


def _dominant_eigenvector(matrix: Array) -> Array:
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return eigenvectors[:, np.abs(eigenvalues).argmax()]


def mean_error(moments: TargetMoments, confidence: Confidence) -> Estimate:
    value, batches = moments.mean_error.value, moments.batch_means
    if not _measurable(batches):
        return Estimate(value=value, sampling_error=np.inf)
    deviations = batches - batches.mean(axis=0)
    margin = _margin(deviations @ _dominant_eigenvector(deviations.T @ deviations), confidence)
    error = max(sampling_error(batches, confidence.student(len(batches))), margin)
    return Estimate(value=value, sampling_error=error, bound=value + margin)


def covariance_error(moments: TargetMoments, confidence: Confidence) -> Estimate:
    value, batches = moments.covariance_error.value, moments.batch_covariances
    if not _measurable(batches):
        return Estimate(value=value, sampling_error=np.inf)
    deviations = batches - batches.mean(axis=0)
    direction = _dominant_eigenvector((deviations @ deviations).sum(axis=0))
    for _ in range(ASCENTS):
        direction = _dominant_eigenvector(np.tensordot(deviations @ direction @ direction, deviations, 1))
    margin = _margin(deviations @ direction @ direction, confidence)
    error = max(sampling_error(batches, confidence.student(len(batches))), margin)
    # A spread that is well inside an `at_most` target has an error of zero, and its slack absorbs the margin.
    excess = float(np.linalg.eigvalsh(moments.covariance)[-1]) - 1 if moments.at_most else value
    return Estimate(value=value, sampling_error=error, bound=max(excess + margin, 0.0))


def cost(moments: SampledMoments, confidence: Confidence) -> Estimate:
    error = _margin(moments.batch_costs, confidence) if _measurable(moments.batch_costs) else np.inf
    return Estimate(value=moments.cost.value, sampling_error=error)


def cost_quantiles(moments: SampledMoments, confidence: Confidence) -> dict[float, Estimate]:
    """By order statistics. An antithetic pair counts as one path, since both may be costly together."""
    costs, found = moments.costs, {}
    for level in sorted({*REPORTED_QUANTILES, moments.quantile or REPORTED_QUANTILES[0]}) if len(costs) else ():
        rank = int(level * len(costs))
        reach = math.ceil(confidence.normal * math.sqrt(2 * level * (1 - level) * len(costs))) + 2
        low, high = costs[rank - reach] if rank >= reach else -np.inf, np.append(costs[rank + reach :][:1], np.inf)[0]
        error = float(max(costs[rank] - low, high - costs[rank]))
        found[level] = Estimate(value=float(costs[rank]), sampling_error=error, bound=float(high))
    return found
