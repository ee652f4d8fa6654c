"""Small matrix functions that several stages need."""

import functools

import numpy as np

from covctl_cli.native.record import IndexTable
from covctl_cli.problem.definition import Array

ROUNDING = 1e-14  # an eigenvalue of a correlation matrix below this is zero


def matrix_power(matrix: Array, power: float) -> Array:
    """Of a symmetric matrix that should be positive definite."""
    levels, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(levels, 100 * ROUNDING * abs(levels[-1]) + 1e-300) ** power) @ axes.T


def square_root(covariance: Array) -> Array:
    """A factor of a covariance that may be singular. It follows a change of units exactly, so the samples do too."""
    std = np.sqrt(covariance.diagonal())
    unit = np.where(std > 0, std, 1.0)
    levels, axes = np.linalg.eigh(covariance / unit / unit[:, None])
    return std[:, None] * (axes * np.sqrt(np.where(levels > ROUNDING, levels, 0.0))) @ axes.T


@functools.cache
def upper_triangle(order: int) -> IndexTable:
    """The (row, column) of each entry of a symmetric matrix, in the order in which it is stored as a vector."""
    return np.array([(a, b) for a in range(order) for b in range(a, order)], dtype=np.int64)


def as_vector(matrix: Array) -> Array:
    """The upper triangle of the last two axes, scaled so that dot products are traces."""
    a, b = upper_triangle(matrix.shape[-1]).T
    return matrix[..., a, b] * np.where(a == b, 1.0, np.sqrt(2))


def as_matrix(vector: Array, order: int) -> Array:
    a, b = upper_triangle(order).T
    matrix = np.empty((order, order))
    matrix[a, b] = matrix[b, a] = vector / np.where(a == b, 1.0, np.sqrt(2))
    return matrix


def symmetric_kronecker(first: Array, second: Array) -> Array:
    """The matrix of X ↦ Σ_k (A_k X B_k + B_k X A_k) on such vectors, for stacks of symmetric A and B."""
    a, b = upper_triangle(first.shape[-1]).T
    place = np.empty(first.shape[1:], dtype=np.int64)
    place[a, b] = place[b, a] = np.arange(len(a))
    products = first[:, a, b].T @ second[:, a, b]
    products += products.T
    crossed = products[place[a][:, a], place[b][:, b]] + products[place[a][:, b], place[b][:, a]]
    weights = np.where(a == b, np.sqrt(0.5), 1.0)
    return crossed * weights * weights[:, None]
