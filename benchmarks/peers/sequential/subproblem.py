"""One convex subproblem in CVXPY. Each block holds all the steps, in one sparse product."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from benchmarks.peers.sequential.linearisation import Iterate, MeanModel, SpreadModel, Units
from benchmarks.peers.sequential.model import Model
from covctl_cli.problem.definition import Array

_PENALTY = 1e3  # on a virtual control, a broken constraint or too wide a spread, each in its unit
_INTERIOR = 1e-7  # added to each scaled covariance: an estimate's starts singular, and would leave its cone no interior
_LEAST_DEVIATION = 1e-3  # in units, of those at which a square root's tangent is taken


@dataclass(frozen=True, eq=False)
class Step:
    iterate: Iterate
    cost: float  # as predicted, with no penalty
    shortfall: float  # the largest of what was penalised
    seconds: float  # in Clarabel alone


class Subproblem:
    """Of the means alone, unless `add_spread` is called."""

    def __init__(self, model: Model, about: Iterate, mean: MeanModel, units: Units, radius: float) -> None:
        self._model, self._about, self._mean, self._units = model, about, mean, units
        problem, n, z, size = model.problem, model.n, about.z, units.mean
        self._move = move = cp.Variable(z.shape, bounds=[-radius, radius])
        self._scaled = scaled = z / size + move
        self._spread: cp.Variable | None = None
        self._margins: list[cp.Expression | float] = [0.0] * len(model.chances)
        self._feedback: list[cp.Expression] = []

        virtual, targeted = cp.Variable(mean.ends.shape), list(problem.target.states)
        reached = mean.ends / size[:n] + _apply(mean.step * size / size[:n, None], move[:-1])
        self._rules = [
            scaled[0, :n] == problem.initial_mean / size[:n],
            scaled[1:, :n] == reached + virtual,
            move[-1, n:] == 0,
        ]
        self._shortfalls = [cp.abs(virtual), cp.abs(scaled[-1, targeted] - problem.target.mean / size[targeted])]
        self._cost = (mean.cost + cp.vdot(mean.gradient * size, move)) / units.cost
        if mean.root.any():
            curvature = sparse.block_diag(_tidy(mean.root.mT @ mean.root * np.outer(size, size) / units.cost), "csc")
            self._cost += cp.quad_form(cp.vec(move, order="C"), curvature, assume_PSD=True) / 2

    def add_spread(self, spread: SpreadModel) -> None:
        """The variables are the lower triangles of the scaled covariances of the estimate and the control."""
        model, mean, unit = self._model, self._mean, self._units.spread
        problem, n, width = model.problem, model.n, len(unit)
        self._spread = S = cp.Variable((problem.steps + 1, width * (width + 1) // 2))
        own, lift = n * (n + 1) // 2, spread.lift * unit

        news = spread.news / np.outer(unit[:n], unit[:n]) + _INTERIOR * np.eye(n)
        news = news[:, *np.tril_indices(n)]
        carried = _apply(_congruence(mean.step @ lift[:-1] / unit[:n, None]), S[:-1])
        self._rules += [S[0, :own] == news[0], S[1:, :own] == carried + news[1:], S[-1, own:] == 0]
        squares = S[:-1, _places(width).ravel()]
        self._rules.append(cp.PSD(cp.reshape(squares, (problem.steps, width, width), order="C")))

        whiten = np.linalg.solve(np.linalg.cholesky(problem.target.covariance), np.eye(n)[list(problem.target.states)])
        final = (_congruence(whiten * unit[:n]) @ S[-1, :own])[_places(len(whiten))] + whiten @ spread.P[-1] @ whiten.T
        self._shortfalls.append(too_wide := cp.Variable(nonneg=True))
        self._rules.append(final << (1 + too_wide) * np.eye(len(whiten)))

        prices = _congruence((mean.root @ lift)[:, :, None])[:, :, 0].sum(axis=1)
        unknown = np.vdot(mean.root[..., :n] @ spread.P, mean.root[..., :n])
        self._cost += (cp.vdot(prices, S) + unknown) / (2 * self._units.cost)

        for i, chance in enumerate(model.chances):
            normal = mean.normals[:, i, None]
            unknown = (normal[..., :n] @ spread.P @ normal[..., :n].mT).ravel()
            self._margins[i] = chance.quantile * self._deviation(_congruence(normal @ lift), unknown)
        if model.has_slack:
            total = _congruence(np.diag(unit)[n:, None]).sum(axis=0)
            self._feedback = [self._deviation(np.tile(total, (problem.steps + 1, 1, 1)), 0.0)[:-1, None]]

    def solve(self) -> Step:
        """Raises cvxpy's SolverError if Clarabel gives up."""
        model, mean, size, n = self._model, self._mean, self._units.mean, self._model.n
        rules, shortfalls = list(self._rules), list(self._shortfalls)
        for i, (chance, margin) in enumerate(zip(model.chances, self._margins, strict=True)):
            normal = mean.normals[:, i, None] * size
            excess = mean.excess[:, i] + _apply(normal, self._move)[:, 0] + margin
            shortfalls.append(cp.pos(excess[list(chance.steps)] / (np.abs(normal).max() or 1.0)))
        if model.has_slack:  # by Jensen's inequality, E|u| ≤ √(|E u|² + tr cov u)
            parts = cp.hstack([self._scaled[:-1, n:-1] @ np.diag(size[n:-1]), *self._feedback]) / size[-1]
            rules.append(cp.SOC(self._scaled[:-1, -1], parts, axis=1))
        else:
            rules.append(self._move[:, -1] == 0)

        program = cp.Problem(cp.Minimize(self._cost + _PENALTY * sum(map(cp.sum, shortfalls))), rules)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # an inaccurate step is mended by the next
            program.solve(solver=cp.CLARABEL, max_threads=1)
        if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise cp.SolverError(f"a subproblem is {program.status.replace('_', ' ')}")
        spread, unit = None, self._units.spread
        if self._spread is not None:
            spread = self._spread.value[:, _places(len(unit))] * np.outer(unit, unit)
        return Step(
            iterate=Iterate(self._scaled.value * size, spread),
            cost=float(self._cost.value) * self._units.cost,
            shortfall=max(float(np.max(each.value)) for each in shortfalls),
            seconds=program.solver_stats.solve_time,
        )

    def _deviation(self, weights: Array, constant: Array | float) -> cp.Expression:
        """An upper bound on √(weights · S + constant) at each time: the tangent at the last iterate."""
        unit = self._units.spread
        triangle = np.tril_indices(len(unit))
        typical = np.sqrt(weights[:, 0] @ np.eye(len(unit))[triangle]).max() or 1.0
        last = np.full(len(weights), typical)
        if self._about.spread is not None:
            variance = (weights[:, 0] * (self._about.spread / np.outer(unit, unit))[:, *triangle]).sum(axis=1)
            last = np.sqrt(np.maximum(variance + constant, (_LEAST_DEVIATION * typical) ** 2))
        return _apply(weights / (2 * last[:, None, None]), self._spread)[:, 0] + (constant / last + last) / 2


def _apply(matrices: Array, rows: cp.Expression) -> cp.Expression:
    """Each of the matrices times its own row."""
    blocks = sparse.block_diag(_tidy(matrices), "csr")
    blocks.eliminate_zeros()
    return cp.reshape(blocks @ cp.vec(rows, order="C"), matrices.shape[:2], order="C")


def _tidy(matrices: Array) -> Array:
    """Without the rounding that stands where zeros should, which would fill Clarabel's factors."""
    return np.where(np.abs(matrices) > 1e-10 * np.abs(matrices).max(axis=(-2, -1), keepdims=True), matrices, 0.0)


def _places(size: int) -> Array:
    """Where each entry of a symmetric matrix is in its lower triangle."""
    places = np.zeros((size, size), dtype=int)
    places[np.tril_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(places, places.T)


def _congruence(A: Array) -> Array:
    """The matrix that takes the lower triangle of S to that of A S Aᵀ."""
    (i, j), (a, b) = np.tril_indices(A.shape[-2]), np.tril_indices(A.shape[-1])
    left, right = A[..., i, :], A[..., j, :]
    return left[..., a] * right[..., b] + (a != b) * left[..., b] * right[..., a]
