"""The multipliers of the sampled problem, y = (λ, γ, ν), and their update in the metric of the linearised problem."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.definition import Array
from covctl_cli.solver.matrices import as_matrix, as_vector, upper_triangle
from covctl_cli.solver.steering.cone_program import Y, allocate_cone_program, solve_cone_program

# Ridges on the metric. More makes a constraint softer where the linearised loop has little hold, and slower to meet.
MOMENT_RIDGE, ROW_RIDGE = 1e-6, 1e-3  # of its diagonal
DEAREST_MISS = 100.0  # costs: the most that a miss of one deviation adds to a multiplier in one update
PRECISION = 1e-11  # of the cost, in the cone program; a line search must not see its noise


@dataclass(frozen=True, eq=False)
class Duals:
    lam: Array
    gamma: Array
    nu: Array  # (N + 1, C)

    def as_vector(self, working: NDArray[np.bool_]) -> Array:
        return np.concatenate((self.lam, as_vector(self.gamma), self.nu[working]))

    @classmethod
    def from_vector(cls, y: Array, order: int, working: NDArray[np.bool_]) -> "Duals":
        nu, first_row = np.zeros(working.shape), order + len(upper_triangle(order))
        nu[working] = y[first_row:]
        return cls(lam=y[:order], gamma=as_matrix(y[order:first_row], order), nu=nu)


class Metric:
    """M ≈ J Jᵀ. Under it a residual is measured by what closing it would cost, whatever its units."""

    def __init__(self, gram: Array, order: int, at_most: bool, row_deviations: Array, cost_scale: float) -> None:
        self.order, self.cost_scale, moments = order, cost_scale, len(gram) - len(row_deviations)
        ridge = np.append(np.full(moments, MOMENT_RIDGE), np.full(len(row_deviations), ROW_RIDGE)) * gram.diagonal()
        self.M = gram + np.diag(ridge + np.append(np.ones(moments), row_deviations**2) / (DEAREST_MISS * cost_scale))
        # λ is free, so it is eliminated, and a cone program finds the rest.
        self._mean_inverse = np.linalg.inv(self.M[:order, :order])
        self._coupling = self.M[order:, :order] @ self._mean_inverse
        self._reduced = self.M[order:, order:] - self._coupling @ self.M[:order, order:]
        self._program = allocate_cone_program(len(self._reduced), order, at_most)
        self.work = len(self._reduced) ** 3 / 2

    def updated(self, y: Array, residual: Array) -> Array:
        """The y⁺ in the cone that maximises residualᵀ y⁺ - ½ (y⁺ - y)ᵀ M (y⁺ - y)."""
        r, program, size = self.order, self._program, len(self._reduced)
        program.H[:size, :size] = self._reduced
        program.b[:size] = residual[r:] - self._coupling @ residual[:r] + self._reduced @ y[r:]
        solve_cone_program(program, PRECISION * self.cost_scale)
        rest = program.vectors[Y, :size]
        return np.append(y[:r] + self._mean_inverse @ residual[:r] - (rest - y[r:]) @ self._coupling, rest)

    def length(self, change: Array) -> float:
        """½ δyᵀ M δy, a cost."""
        return 0.5 * float(change @ self.M @ change)
