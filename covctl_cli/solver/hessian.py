"""The negated Hessian of the dual function, in the entries of γ and in some of the constraints' multipliers."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from covctl_cli.model.native.record import zeros
from covctl_cli.problem.definition import Array
from covctl_cli.solver.kernels.sensitivity import WIDTH, Directions, allocate_tangents, sensitivities
from covctl_cli.solver.sddp import Sddp

AFFORDABLE = 1e9  # multiplications in one exact Hessian


class Triangle:
    """Symmetric matrices as vectors of their upper triangles, scaled so that dot products are traces."""

    def __init__(self, order: int) -> None:
        self.pairs = np.array([(a, b) for a in range(order) for b in range(a, order)], dtype=np.int64)
        self.rows, self.columns = self.pairs.T.copy()
        self.weights = np.where(self.rows == self.columns, 1.0, math.sqrt(2))
        self.place = np.empty((order, order), dtype=np.int64)
        self.place[self.rows, self.columns] = self.place[self.columns, self.rows] = np.arange(len(self.pairs))
        self.identity = np.eye(order)

    def pack(self, matrix: Array) -> Array:
        return matrix[..., self.rows, self.columns] * self.weights

    def unpack(self, vector: Array) -> Array:
        return (vector / self.weights)[self.place]


triangle_of = functools.cache(Triangle)


class DualHessian:
    """Taken where the passes of `sddp` were last run."""

    def __init__(self, sddp: Sddp, W: Array) -> None:
        self.sddp, self.W, self.triangle = sddp, W, triangle_of(len(W))
        self._tangents = allocate_tangents(sddp.E)
        entries, multiplicative = len(self.triangle.pairs), sddp.model.multiplicative
        work = entries * len(sddp.E.T) * 2 * (sddp.n + sddp.m) ** 3 * (1 + multiplicative)
        self._shortcut = work > AFFORDABLE if multiplicative else entries > WIDTH

    def __call__(self, steps: NDArray[np.int64], constraints: NDArray[np.int64], stiffness: Array) -> Array:
        """`steps` must not increase."""
        return self.additive() if self._shortcut and not len(steps) else self.exact(steps, constraints, stiffness)

    @functools.cached_property
    def _terminal(self) -> Array:
        """δS at the end for each entry of γ."""
        triangle = self.triangle
        outer = (triangle.weights[:, None] * self.W[triangle.rows])[:, :, None] * self.W[triangle.columns][:, None, :]
        return np.ascontiguousarray(outer + outer.transpose(0, 2, 1))

    def exact(self, steps: NDArray[np.int64], constraints: NDArray[np.int64], stiffness: Array) -> Array:
        sddp, size = self.sddp, len(self._terminal) + len(steps)
        F = zeros(sddp.steps, sddp.m, sddp.n + 1, -(-size // WIDTH) * WIDTH)
        directions = Directions(self._terminal, steps, constraints, stiffness, F)
        sensitivities(sddp.E, sddp.gains, sddp.path, sddp.moments, directions, self._tangents)
        columns = F.reshape(-1, F.shape[-1])[:, :size]
        return columns.T @ columns

    def additive(self) -> Array:
        """From δΣ_N = -2 Σ_k (W_k δγ P_k + P_k δγ W_k), which is exact for additive noise and far cheaper."""
        triangle, (W, P) = self.triangle, self.sddp.gramians(self.W)
        a, b, place = triangle.rows, triangle.columns, triangle.place
        products = W[:, a, b].T @ P[:, a, b]
        products += products.T
        crossed = products[place[a][:, a], place[b][:, b]] + products[place[a][:, b], place[b][:, a]]
        return crossed * triangle.weights * triangle.weights[:, None]
