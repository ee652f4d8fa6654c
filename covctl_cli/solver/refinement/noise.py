"""The fixed noise. It is mirrored, and whitened over all steps together, so that its sample covariance is the identity.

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
    start: Array  # (pairs, n)
    increments: Array  # (pairs, J, p)


def whitened_noise(random: np.random.Generator, pairs: int, n: int, substeps: int, motions: int) -> Noise:
    start, increments = random.standard_normal((pairs, n)), random.standard_normal((pairs, substeps, motions))
    runs = min(substeps, max(int(WHITENED_SHARE * pairs) - n, 0) // max(motions, 1))
    if n > WHITENED_SHARE * pairs:
        return Noise(start=start, increments=increments)
    firsts = np.arange(runs) * substeps // max(runs, 1)
    lengths = np.diff(firsts, append=substeps)
    sums = increments if runs == substeps else np.add.reduceat(increments, firsts, axis=1) / lengths[:, None] ** 0.5
    normals = np.hstack((start, sums.reshape(pairs, runs * motions)))
    white = normals @ _inverse_of_triangle(np.asarray(np.linalg.cholesky(normals.T @ normals / pairs), dtype=float)).T
    white_sums = white[:, n:].reshape(sums.shape)
    if 0 < runs < substeps:
        increments += ((white_sums - sums) / lengths[:, None] ** 0.5).repeat(lengths, axis=1)
    return Noise(start=white[:, :n], increments=white_sums if runs == substeps else increments)


def _inverse_of_triangle(lower: Array) -> Array:
    """By halves. NumPy's own inverse takes several times longer, and SciPy is slow to import."""
    half = len(lower) // 2
    if half < 32:
        return np.asarray(np.linalg.inv(lower), dtype=float)
    inverse = np.zeros(lower.shape)
    first, last = _inverse_of_triangle(lower[:half, :half]), _inverse_of_triangle(lower[half:, half:])
    inverse[:half, :half], inverse[half:, half:], inverse[half:, :half] = (
        first,
        last,
        -last @ lower[half:, :half] @ first,
    )
    return inverse
