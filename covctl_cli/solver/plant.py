"""A problem made ready for the stages: compiled, with its target whitened and its inequalities listed."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.model.compiled import Model
from covctl_cli.model.probe import hard_limits
from covctl_cli.problem.definition import Array, Constraint, Problem, Target
from covctl_cli.solver.rows import Rows, rows_of


@dataclass(frozen=True, eq=False)
class MomentTarget:
    """A mean and covariance, as the map e = W x - offset under which they are 0 and I."""

    W: Array  # (r, n)
    offset: Array
    at_most: bool  # the covariance may be less than I

    def __len__(self) -> int:
        return len(self.offset)

    def miss(self, z: Array) -> Array:
        """e for the state at the start of `z`'s last axis."""
        return z[..., : self.W.shape[1]] @ self.W.T - self.offset

    def distance(self, z: Array) -> float:
        """In the target's deviations."""
        miss = self.miss(z)
        return float(miss @ miss) ** 0.5


def whitened(target: Target, n: int) -> MomentTarget:
    std = np.sqrt(target.covariance.diagonal())
    if np.count_nonzero(target.covariance) == len(std):
        whitening = np.diag(1 / std)
    else:
        whitening = np.linalg.inv(np.linalg.cholesky(target.covariance / std / std[:, None])) / std
    W = np.zeros((len(std), n))
    W[:, target.states] = whitening
    return MomentTarget(W=W, offset=whitening @ target.mean, at_most=target.match == "at_most")


@dataclass(frozen=True, eq=False)
class Plant:
    problem: Problem
    model: Model  # compiled with the guards
    target: MomentTarget
    guards: tuple[Constraint, ...]
    rows: Rows

    @property
    def linear_and_free(self) -> bool:
        """Whether its linearisation is the plant itself."""
        return self.model.linear and not self.rows


def plant_of(problem: Problem, model: Model, guards: tuple[Constraint, ...] = ()) -> Plant:
    rows = rows_of(problem, model, guards, hard_limits(problem, model))
    return Plant(problem=problem, model=model, target=whitened(problem.target, model.n), guards=guards, rows=rows)
