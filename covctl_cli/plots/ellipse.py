"""The outline of a Gaussian in a plane."""

from __future__ import annotations

import numpy as np

from covctl_cli.problem.definition import Array

_ANGLES = np.linspace(0, 2 * np.pi, 97)


def ellipse(mean: Array, covariance: Array, sigmas: float = 1.0) -> Array:
    """(2, points) at that Mahalanobis distance. It is a line if the covariance is singular, and NaN if that is."""
    # By the correlation and not by eigenvectors, which lose the smaller axis when the units differ widely.
    deviation = np.sqrt(np.maximum(np.diag(covariance), 0))
    correlation = np.clip(covariance[0, 1] / deviation[0] / deviation[1], -1, 1) if deviation.all() else 0.0
    return mean[:, None] + sigmas * deviation[:, None] * np.cos([_ANGLES, _ANGLES - np.arccos(correlation)])
