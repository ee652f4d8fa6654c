"""The multipliers of the sampled problem, y = (λ, γ, ν), and their update in the metric of the linearised problem."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.definition import Array
from covctl_cli.solver.matrices import as_matrix, as_vector
from covctl_cli.solver.matrix_free.gram import Gram
from covctl_cli.solver.matrix_free.interior_point import MatrixFreeProgram
from covctl_cli.solver.steering.cone_program import Y, allocate_cone_program, solve_cone_program
from covctl_cli.solver.targets import Targets

# Ridges on the metric. More makes a constraint softer where the linearised loop has little hold, and slower to meet.
MOMENT_RIDGE, CONSTRAINT_RIDGE = 1e-6, 1e-3  # of its diagonal
MAX_VIOLATION_PRICE = 100.0  # costs: the most that a residual of one deviation adds to a multiplier in one update
PRECISION = 1e-11  # of the cost, in the cone program; a line search must not see its noise
MATRIX_FREE_PRECISION = 1e-8  # each further digit costs as much as the first


@dataclass(frozen=True, eq=False)
class Duals:
    lam: Array
    gamma: Array
    nu: Array  # (N + 1, C and then the joint constraints)

    def as_vector(self, targets: Targets, working: NDArray[np.bool_]) -> Array:
        return np.concatenate((self.lam[targets.held > 0], as_vector(self.gamma, targets.pairs), self.nu[working]))

    @classmethod
    def from_vector(cls, y: Array, targets: Targets, working: NDArray[np.bool_]) -> "Duals":
        lam, nu, held = np.zeros(len(targets)), np.zeros(working.shape), int(targets.held.sum())
        lam[targets.held > 0], entries, nu[working] = np.split(y, [held, held + len(targets.pairs)])
        return cls(lam=lam, gamma=as_matrix(entries, targets.pairs, len(targets)), nu=nu)


def _ridge(diagonal: Array, targets: Targets, units: Array, constraint_units: Array, cost_scale: float) -> Array:
    squares = np.concatenate((units[targets.held > 0] ** 2, np.ones(len(targets.pairs)), constraint_units**2))
    shares = np.append(
        np.full(len(diagonal) - len(constraint_units), MOMENT_RIDGE), np.full(len(constraint_units), CONSTRAINT_RIDGE)
    )
    return shares * diagonal + squares / (MAX_VIOLATION_PRICE * cost_scale)


class Metric:
    """M ≈ J Jᵀ. Under it a residual is measured by what closing it would cost, whatever its units."""

    def __init__(self, gram: Array, targets: Targets, units: Array, constraint_units: Array, cost_scale: float) -> None:
        """`units` are those of the targets' means."""
        self.order = order = int(targets.held.sum())
        self.cost_scale = cost_scale
        self.M = gram + np.diag(_ridge(gram.diagonal(), targets, units, constraint_units, cost_scale))
        # λ is free, so it is eliminated, and a cone program finds the rest.
        self._mean_inverse = np.linalg.inv(self.M[:order, :order])
        self._coupling = self.M[order:, :order] @ self._mean_inverse
        self._reduced = self.M[order:, order:] - self._coupling @ self.M[:order, order:]
        self._program = allocate_cone_program(len(self._reduced), targets.pairs, targets.at_most)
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


class MatrixFreeMetric:
    """The same, where M is too large to form."""

    def __init__(self, gram: Gram, units: Array, constraint_units: Array, cost_scale: float) -> None:
        ridge = _ridge(gram.diagonal, gram.targets, units, constraint_units, cost_scale)
        ridge[gram.entries] = ridge[gram.entries].min(initial=np.inf)  # so that it is the same in every basis
        self._program, self.cost_scale, self.work = MatrixFreeProgram(gram, ridge), cost_scale, 0.0

    def updated(self, y: Array, residual: Array) -> Array:
        program, before = self._program, self._program.products
        updated = program.solve(residual + program.times(y), MATRIX_FREE_PRECISION * self.cost_scale)
        self.work = (program.products - before) * program.gram.product_work
        return updated

    def length(self, change: Array) -> float:
        return 0.5 * float(change @ self._program.times(change))
