"""Small matrix functions that several stages need."""

import functools
import math

import numpy as np

from covctl_cli.native.record import IndexTable
from covctl_cli.problem.definition import Array

ROUNDING = 1e-14  # an eigenvalue of a correlation matrix below this is zero
NEGLIGIBLE_VARIANCE = 1e-3  # whitened: what is this far inside a target need not be matched


def normal_tail(z: Array) -> Array:
    """P(ξ > z). SciPy's takes longer to import than a small solve does."""
    return 0.5 * np.vectorize(math.erfc, otypes=[float])(z / math.sqrt(2))


def matrix_power(matrix: Array, power: float) -> Array:
    """A power of a symmetric matrix that should be positive definite."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return (
        eigenvectors * np.maximum(eigenvalues, 100 * ROUNDING * np.abs(eigenvalues[-1:]) + 1e-300) ** power
    ) @ eigenvectors.T


def distortion_between(before: Array, after: Array, pattern: Array) -> Array:
    """The symmetric T with T before T = after, for whitened covariances. It is the identity outside `pattern`."""
    floor = NEGLIGIBLE_VARIANCE * np.eye(len(pattern))
    before, after = before * pattern + floor, after * pattern + floor
    root, inverse_root = matrix_power(before, 0.5), matrix_power(before, -0.5)
    distortion = inverse_root @ matrix_power(root @ after @ root, 0.5) @ inverse_root
    return np.where(pattern, distortion, np.eye(len(pattern)))


def _correlation_power(covariance: Array, power: float) -> tuple[Array, Array]:
    """The standard deviations, with 1 for zero, and a power of the correlations (zero on their null space)."""
    std = np.sqrt(np.abs(covariance.diagonal(axis1=-2, axis2=-1)))[..., None]
    unit = np.where(std > 0, std, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / unit / unit.mT)
    eigenvalues = np.where(eigenvalues > ROUNDING, np.maximum(eigenvalues, ROUNDING) ** power, 0.0)
    return unit, (eigenvectors * eigenvalues[..., None, :]) @ eigenvectors.mT


def square_root(covariance: Array) -> Array:
    """A factor of covariances that may be singular. It follows a change of units exactly, so the samples do too."""
    unit, root = _correlation_power(covariance, 0.5)
    return unit * root * (covariance.diagonal(axis1=-2, axis2=-1) > 0)[..., None]


def inverse_root(covariance: Array) -> Array:
    """The inverse of `square_root`, on its range."""
    unit, root = _correlation_power(covariance, -0.5)
    return root / unit.mT


@functools.cache
def upper_triangle(order: int) -> IndexTable:
    """The (row, column) of each entry of a symmetric matrix, in the order in which it is stored as a vector."""
    return np.array([(a, b) for a in range(order) for b in range(a, order)], dtype=np.int64).reshape(-1, 2)


def as_vector(matrix: Array, pairs: IndexTable) -> Array:
    """These entries of the last two axes, scaled so that dot products are traces."""
    a, b = pairs.T
    return matrix[..., a, b] * np.where(a == b, 1.0, np.sqrt(2))


def as_matrix(vector: Array, pairs: IndexTable, order: int) -> Array:
    a, b = pairs.T
    matrix = np.zeros((order, order))
    matrix[a, b] = matrix[b, a] = vector / np.where(a == b, 1.0, np.sqrt(2))
    return matrix


def symmetric_kronecker(first: Array, second: Array, pairs: IndexTable) -> Array:
    """The matrix of X ↦ Σ_k (A_k X B_k + B_k X A_k) on such vectors, for stacks of symmetric A and B."""
    a, b = pairs.T
    weights = np.where(a == b, np.sqrt(0.5), 1.0)
    if len(pairs) == len(upper_triangle(first.shape[-1])):  # then one matrix product holds every term
        place = np.empty(first.shape[1:], dtype=np.int64)
        place[a, b] = place[b, a] = np.arange(len(a))
        products = first[:, a, b].T @ second[:, a, b]
        products += products.T
        crossed = products[place[a][:, a], place[b][:, b]] + products[place[a][:, b], place[b][:, a]]
    else:
        crossed = np.zeros((len(a), len(a)))
        for row, (c, d) in enumerate(pairs.tolist()):
            terms = first[:, c].T @ second[:, d] + first[:, d].T @ second[:, c]
            crossed[row] = terms[a, b] + terms[b, a]
    return crossed * weights * weights[:, None]
