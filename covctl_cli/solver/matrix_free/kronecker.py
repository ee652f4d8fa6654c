"""The block of J Jᵀ for γ, which is X ↦ 2 Σ_k (A_k X B_k + B_k X A_k), with A a step's reach and B its spread."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.matrices import matrix_power

MAX_TERMS = 24
TERM_ERROR = 0.01  # the relative error that fewer terms may leave. It is also the best rate of Newton's method.


def _knots(reaches: Array, spreads: Array) -> list[int]:
    """Steps between which B is nearly linear, wherever A has weight."""
    whitening = matrix_power(spreads.mean(axis=0), -0.5)
    flat = (whitening @ spreads @ whitening).reshape(len(spreads), -1)
    weights = np.tensordot(reaches, matrix_power(reaches.sum(axis=0), -1.0)) / reaches.shape[1] ** 1.5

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
    def condensed(cls, reaches: Array, spreads: Array) -> "KroneckerSum":
        """B changes slowly, so a few terms stand for all the steps. Their sum is still semidefinite."""
        usable = reaches.any() and spreads.any() and np.isfinite(reaches.sum() + spreads.sum())
        knots = _knots(reaches, spreads) if usable else [0]
        shares = np.array([np.interp(np.arange(len(reaches)), knots, hat) for hat in np.eye(len(knots))])
        return cls(A=np.tensordot(shares, reaches, 1), B=spreads[knots])

    def times(self, X: Array) -> Array:
        half = (self.A @ X @ self.B).sum(axis=0)
        return 2 * (half + half.T)

    def block(self, block: slice, ridge: float) -> "KroneckerSum":
        """One target's, plus `ridge` times the identity."""
        unit = np.eye(block.stop - block.start)[None]
        return KroneckerSum(
            A=np.vstack((self.A[:, block, block], ridge / 4 * unit)), B=np.vstack((self.B[:, block, block], unit))
        )

    def diagonal(self) -> Array:
        """(r, r): in the orthonormal basis of symmetric matrices."""
        crossed = self.A.diagonal(axis1=1, axis2=2).T @ self.B.diagonal(axis1=1, axis2=2)
        return 2 * (crossed + crossed.T) + 4 * (self.A * self.B).sum(axis=0) * (1 - np.eye(len(crossed)))

    def rough_inverse(self, W: Array) -> Callable[[Array], Array]:
        """Of this plus X ↦ W X W, as if it were diagonal in a basis that suits each where it is the larger."""
        sizes = np.trace(self.A, axis1=1, axis2=2)
        whitening = matrix_power(np.tensordot(sizes / sizes.sum(), self.B, 1), -0.5)
        reach, barrier = (whitening @ each @ whitening for each in (self.A.sum(axis=0), W))
        typical = np.exp(np.log(np.linalg.eigvalsh(reach).clip(1e-300)).mean())
        basis = whitening @ np.linalg.eigh(reach + typical**0.5 * barrier)[1]
        turned = KroneckerSum(
            A=basis.T @ np.vstack((self.A, W[None] / 4)) @ basis, B=basis.T @ np.vstack((self.B, W[None])) @ basis
        )
        diagonal = turned.diagonal().clip(1e-300)
        return lambda X: basis @ (basis.T @ X @ basis / diagonal) @ basis.T
