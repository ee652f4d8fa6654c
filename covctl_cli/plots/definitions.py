"""The moments of targeted definitions over time. A run samples only the states', so these are derived from those."""

from __future__ import annotations

import numpy as np

from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array
from covctl_cli.problem.formulas.expression import Name
from covctl_cli.runs.findings import deviations
from covctl_cli.runs.noiseless import Formulas

_REACH = np.sqrt(3)  # deviations; with it, the differences are exact for the square of a Gaussian


def outputs_along(problem: Problem, names: tuple[str, ...], states: Array) -> Array:
    """(..., N + 1, names) from states (..., N + 1, n)."""
    return Formulas(problem, [Name(name) for name in names])(states, None, problem.times)


def output_moments(problem: Problem, names: tuple[str, ...], mean: Array, covariance: Array) -> tuple[Array, Array]:
    """The mean (N + 1, names) and the covariance, by central differences along the axes of the states' spread."""
    size = deviations(covariance)
    correlation = np.nan_to_num(covariance / size[:, None] / size[..., None], posinf=0, neginf=0).clip(-1, 1)
    variances, axes = np.linalg.eigh(correlation)
    steps = np.moveaxis(_REACH * size[..., None] * axes * np.sqrt(np.maximum(variances, 0))[:, None], -1, 0)
    middle, ahead, behind = (outputs_along(problem, names, mean + step) for step in (0, steps, -steps))
    slopes, bends = (ahead - behind) / (2 * _REACH), (ahead + behind - 2 * middle) / _REACH**2
    factors = np.concatenate([slopes, bends / np.sqrt(2)])
    return middle + bends.sum(axis=0) / 2, np.einsum("aki,akj->kij", factors, factors)
