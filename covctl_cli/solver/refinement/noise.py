"""The ensemble's noise: antithetic, and whitened over all steps together so that its sample covariance is I.

The sampled problem is then exact for a linear plant, and a policy has no chance correlation to fit itself to. That
takes more pairs of paths than normals in a path. Where there are fewer, the noise is summed over runs of substeps, and
those sums are whitened: what is left moves the states little.
"""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array

WHITENED_SHARE = 0.8  # normals for each pair of paths, at most. Nearer 1, the whitening is ill-conditioned.


@dataclass(frozen=True, eq=False)
class Noise:
    start: Array  # (pairs, normals)
    series: list[Array]  # each (pairs, times, sources): the plant's increments, and the readings


def whitened_noise(random: np.random.Generator, pairs: int, n: int, *shapes: tuple[int, int]) -> Noise:
    """With n normals for the start, and a series for each (times, sources)."""
    start, series = random.standard_normal((pairs, n)), [random.standard_normal((pairs, *shape)) for shape in shapes]
    if n > WHITENED_SHARE * pairs:
        return Noise(start=start, series=series)
    max_runs = int(WHITENED_SHARE * pairs - n) // max(sum(sources for _, sources in shapes), 1)
    firsts = [np.arange(runs := min(times, max_runs)) * times // max(runs, 1) for times, _ in shapes]
    lengths = [np.diff(each, append=times) for each, (times, _) in zip(firsts, shapes, strict=True)]
    sums = [
        each if len(first) == each.shape[1] else np.add.reduceat(each, first, axis=1) / length[:, None] ** 0.5
        for each, first, length in zip(series, firsts, lengths, strict=True)
    ]
    normals = np.hstack([start, *(each.reshape(pairs, each[0].size) for each in sums)])
    white = normals @ _inverse_of_triangle(np.asarray(np.linalg.cholesky(normals.T @ normals / pairs), dtype=float)).T
    white_start, *white_sums = np.split(white, np.cumsum([n, *(each[0].size for each in sums[:-1])]), axis=1)
    for each, before, after, length in zip(series, sums, white_sums, lengths, strict=True):
        if before is each:
            each[:] = after.reshape(each.shape)
        elif len(length):
            each += ((after.reshape(before.shape) - before) / length[:, None] ** 0.5).repeat(length, axis=1)
    return Noise(start=white_start, series=series)


def _inverse_of_triangle(lower: Array) -> Array:
    """By halves. NumPy's own inverse takes several times longer, and SciPy is slow to import."""
    half = len(lower) // 2
    if half < 32:
        return np.asarray(np.linalg.inv(lower), dtype=float)
    inverse = np.zeros(lower.shape)
    first, last = _inverse_of_triangle(lower[:half, :half]), _inverse_of_triangle(lower[half:, half:])
    inverse[:half, :half], inverse[half:, half:] = first, last
    inverse[half:, :half] = -last @ lower[half:, :half] @ first
    return inverse
