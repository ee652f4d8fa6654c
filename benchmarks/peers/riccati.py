"""Crocoddyl's backward pass on a linear-quadratic problem."""

from __future__ import annotations

import crocoddyl
import numpy as np

from covctl_cli.problem.definition import Array


class CrocoddylPass:
    """x⁺ = A x + B u, at a cost of ½ (xᵀx + uᵀu) a step and ½ xᵀx at the end, expanded once about a rollout."""

    def __init__(self, A: Array, B: Array, steps: int) -> None:
        n, m = B.shape
        linear_terms = np.zeros(n), np.zeros(n), np.zeros(m)
        model = crocoddyl.ActionModelLQR(A, B, np.eye(n), np.eye(m), np.zeros((n, m)), *linear_terms)
        self._problem = crocoddyl.ShootingProblem(np.ones(n), [model] * steps, model)
        self._solver = crocoddyl.SolverFDDP(self._problem)
        controls = [np.zeros(m)] * steps
        self._solver.setCandidate(self._problem.rollout(controls), controls, True)
        self._solver.preg = self._solver.dreg = 0.0
        self._solver.computeDirection(True)
        self.run = self._solver.backwardPass

    @property
    def gains(self) -> Array:
        """(N, m, n), with covctl's sign."""
        return -np.array([np.atleast_2d(gain) for gain in self._solver.K])
