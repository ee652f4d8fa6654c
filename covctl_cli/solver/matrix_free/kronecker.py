"""The block of J Jᵀ for γ as a sum of Kronecker products: X ↦ 2 Σ_k (A_k X B_k + B_k X A_k).

A_k is step k's term of the controllability Gramian, and B_k the covariance that its feedback acts on. Both are mapped
to the outputs.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.matrices import matrix_power

MAX_TERMS = 24
TERM_ERROR = 0.01  # the relative error that fewer terms may leave. It is also the best rate of Newton's method.


def _knots(gramians: Array, covariances: Array) -> list[int]:
    """Steps between which B is nearly linear, wherever A has weight."""
    whitening = matrix_power(covariances.mean(axis=0), -0.5)
    flat = (whitening @ covariances @ whitening).reshape(len(covariances), -1)
    weights = np.tensordot(gramians, matrix_power(gramians.sum(axis=0), -1.0)) / gramians.shape[1] ** 1.5

    def errors(first: int, last: int) -> Array:
        line = flat[first] + np.linspace(0.0, 1.0, last + 1 - first)[:, None] * (flat[last] - flat[first])
        return np.linalg.norm(flat[first : last + 1] - line, axis=1)

    knots = {0, len(flat) - 1}
    error = errors(0, len(flat) - 1)
    while len(knots) < MAX_TERMS and error @ weights > TERM_ERROR:
        new = int(np.argmax(error * weights))
        before, after = max(k for k in knots if k < new), min(k for k in knots if k > new)
        error[before : new + 1], error[new : after + 1] = errors(before, new), errors(new, after)
        error[[before, new, after]] = 0.0
        knots.add(new)
    return sorted(knots)


@dataclass(frozen=True, eq=False)
class KroneckerSum:
    A: Array  # (terms, r, r)
    B: Array

    @classmethod
    def condensed(cls, gramians: Array, covariances: Array) -> "KroneckerSum":
        """Interpolates B, which changes slowly, between a few knots. The shorter sum is still semidefinite."""
        usable = gramians.any() and covariances.any() and np.isfinite(gramians.sum() + covariances.sum())
        knots = _knots(gramians, covariances) if usable else [0]
        shares = np.array([np.interp(np.arange(len(gramians)), knots, hat) for hat in np.eye(len(knots))])
        return cls(A=np.tensordot(shares, gramians, 1), B=covariances[knots])

    def times(self, X: Array) -> Array:
        half = (self.A @ X @ self.B).sum(axis=0)
        return 2 * (half + half.T)

    def block(self, block: slice, ridge: float) -> "KroneckerSum":
        """The operator on one target's block, plus `ridge` times the identity."""
        unit = np.eye(block.stop - block.start)[None]
        return KroneckerSum(
            A=np.vstack((self.A[:, block, block], ridge / 4 * unit)), B=np.vstack((self.B[:, block, block], unit))
        )

    def diagonal(self) -> Array:
        """(r, r): the operator's diagonal in the orthonormal basis of symmetric matrices."""
        products = self.A.diagonal(axis1=1, axis2=2).T @ self.B.diagonal(axis1=1, axis2=2)
        return 2 * (products + products.T) + 4 * (self.A * self.B).sum(axis=0) * (1 - np.eye(len(products)))

    def preconditioner(self, W: Array) -> Callable[[Array], Array]:
        """Returns an approximate inverse of this operator plus X ↦ W X W.

        The sum is taken as diagonal, in a basis that suits each of the two where it is the larger.
        """
        sizes = np.trace(self.A, axis1=1, axis2=2)
        whitening = matrix_power(np.tensordot(sizes / sizes.sum(), self.B, 1), -0.5)
        gramian, barrier = (whitening @ each @ whitening for each in (self.A.sum(axis=0), W))
        typical = np.exp(np.log(np.linalg.eigvalsh(gramian).clip(1e-300)).mean())
        basis = whitening @ np.linalg.eigh(gramian + typical**0.5 * barrier)[1]
        transformed = KroneckerSum(
            A=basis.T @ np.vstack((self.A, W[None] / 4)) @ basis, B=basis.T @ np.vstack((self.B, W[None])) @ basis
        )
        diagonal = transformed.diagonal().clip(1e-300)
        return lambda X: basis @ (basis.T @ X @ basis / diagonal) @ basis.T
