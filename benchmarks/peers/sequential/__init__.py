"""Covariance steering by sequential convex programming, with CVXPY and Clarabel.

Each round linearises the plant about the last means, designs the Kalman filter along them if there are sensors, and
solves a semidefinite program within a trust region. Its variables are the means, and the covariance S of the estimate
and the control at each step:

    S_k ⪰ 0,    Σ⁺ = [A B] S_k [A B]ᵀ + what the next readings add,    Σ_N + P_N ⪯ the target

A square root of a variance, in a chance constraint or in a fuel cost, is replaced by its tangent. As is usual, A, B and
the filter are frozen within a round, so the path is not chosen for what it does to the spread. The first rounds leave
the noise out, which makes them cheap. They start from a straight line, or if `coasting`, as suits an orbit, from the
plant's own motion.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from time import perf_counter

import cvxpy as cp
import numpy as np

from benchmarks.peers.features import SEQUENTIAL, require_stated
from benchmarks.peers.sequential.linearisation import Iterate, SpreadModel, Units, mean_model, spread_model
from benchmarks.peers.sequential.model import Model, slopes
from benchmarks.peers.sequential.subproblem import Step, Subproblem
from covctl_cli.problem.definition import Array, Problem
from covctl_cli.solver.solution import Filter, Policy

_RADIUS = 1.0  # of the first trust region, in the units of the means
_MOST_ROUNDS = 100
_COST_CHANGE = 1e-3  # relative, in the last round
_DEFECT = 2e-3  # of the dynamics, in the units of the spread
_ROUGH_DEFECT = 1e-3  # in the units of the means, at which the noise is brought in
_GROSS_DEFECT = 0.1  # in those too, at which the trust region is too wide
_SHORTFALL = 1e-5


@dataclass(frozen=True, eq=False)
class Answer:
    policy: Policy
    cost: float  # as predicted; of a fuel cost, an upper bound
    rounds: tuple[int, int]  # without the noise, and with it
    solver_seconds: float  # in Clarabel alone
    seconds: float  # with CVXPY and the linearisation


def solve_sequentially(problem: Problem, substeps: int = 1, *, coasting: bool = False) -> Answer:
    """Raises cvxpy's SolverError if there is no answer."""
    require_stated(problem, SEQUENTIAL)
    started, model = perf_counter(), Model(problem, substeps)
    line = _straight_line(model)
    units = _units(model, line)
    rough, _ = _converge(model, Iterate(_coast(model, line) if coasting else line), units, noisy=False)
    units = replace(units, cost=max(abs(rough[-1].cost), units.cost / 1e3))
    steps, spread = _converge(model, rough[-1].iterate, units, noisy=True)
    assert spread is not None
    return Answer(
        policy=_policy(model, steps[-1].iterate, spread, units),
        cost=steps[-1].cost,
        rounds=(len(rough), len(steps)),
        solver_seconds=sum(step.seconds for step in rough + steps),
        seconds=perf_counter() - started,
    )


def _converge(model: Model, iterate: Iterate, units: Units, *, noisy: bool) -> tuple[list[Step], SpreadModel | None]:
    """Every step is taken. The trust region shrinks after one that zigzags or strays, and grows when it binds."""
    n, radius, last_move, spread = model.n, _RADIUS, np.zeros(iterate.z.shape), None
    allowed = _DEFECT * units.spread[:n] if noisy else _ROUGH_DEFECT * units.mean[:n]
    steps: list[Step] = []
    for _ in range(_MOST_ROUNDS):
        mean = mean_model(model, iterate.z, units)
        subproblem = Subproblem(model, iterate, mean, units, radius)
        if noisy:
            subproblem.add_spread(spread := spread_model(model, iterate, mean, units))
        last_cost = steps[-1].cost if steps else mean.cost
        steps.append(step := subproblem.solve())
        move, iterate = (step.iterate.z - iterate.z) / units.mean, step.iterate
        defects = np.abs(model.step(iterate.z[:-1])[:, :n] - iterate.z[1:, :n])
        settled = abs(step.cost - last_cost) <= _COST_CHANGE * abs(step.cost) and len(steps) > noisy
        if settled and step.shortfall <= _SHORTFALL and (defects <= allowed).all():
            return steps, spread
        length = np.abs(move).max()
        turns_back = np.vdot(move, last_move) < -0.5 * np.vdot(last_move, last_move) and step.shortfall <= _SHORTFALL
        if turns_back or (defects / units.mean[:n]).max() > _GROSS_DEFECT + step.shortfall:
            radius = length / 2
        elif length > 0.99 * radius:
            radius *= 1.5
        last_move = move
    raise cp.SolverError(f"no convergence in {_MOST_ROUNDS} rounds")


def _straight_line(model: Model) -> Array:
    problem, n = model.problem, model.n
    end = problem.initial_mean.copy()
    end[list(problem.target.states)] = problem.target.mean
    z = np.zeros((problem.steps + 1, n + model.m + 1))
    z[:, :n] = np.linspace(problem.initial_mean, end, problem.steps + 1)
    if problem.state_guess is not None:
        z[:, :n] = np.where(np.isnan(problem.state_guess), z[:, :n], problem.state_guess)
    if problem.guess is not None:
        z[:-1, n:-1] = problem.guess
    z[:, -1] = np.linalg.norm(z[:, n:-1], axis=1)
    return z


def _coast(model: Model, line: Array) -> Array:
    z = line.copy()
    for k in range(model.problem.steps):
        z[k + 1, : model.n] = model.step(z[k : k + 1], steps=slice(k, k + 1))[0, :-1]
    return z


def _units(model: Model, line: Array) -> Units:
    """A control's unit is what would move the states by theirs over the horizon."""
    problem, n, targeted = model.problem, model.n, list(model.problem.target.states)
    variance = np.diag(problem.initial_covariance).copy()
    variance[targeted] = np.maximum(variance[targeted], np.diag(problem.target.covariance))
    spread = np.sqrt(np.where(variance > 0, variance, variance.max()))
    size = np.maximum(np.abs(line[:, :n]).max(axis=0), 30 * spread)
    B = slopes(model.step, line[:-1], np.concatenate([size, np.ones(model.m + 1)]))[:, :n, n:-1]

    def with_controls(states: Array) -> Array:
        authority = np.linalg.norm(B / states[:, None], axis=1).sum(axis=0)
        return np.concatenate([states, 1 / np.where(authority > 0, authority, 1.0)])

    mean = with_controls(size)
    mean[n:] *= 10
    mean = np.append(mean, mean[n:].max())
    pushed = line + np.concatenate([np.zeros(n), mean[n:]])
    spread = with_controls(spread)
    spread[n:] *= 4
    return Units(mean, spread, float(np.abs(model.costs(pushed)).sum()) or 1.0)


def _policy(model: Model, iterate: Iterate, spread: SpreadModel, units: Units) -> Policy:
    problem, n, unit = model.problem, model.n, units.spread
    S = iterate.spread[:-1] / np.outer(unit, unit)
    K = unit[n:, None] * np.linalg.solve(S[:, :n, :n], S[:, :n, n:]).mT / unit[:n]
    onboard = Filter(spread.L[:-1], spread.P, np.full(problem.steps, model.substeps)) if problem.sensors else None
    x_ref, u_ref = iterate.z[:, :n], iterate.z[:-1, n:-1]
    return Policy(problem.times, x_ref, u_ref, K, problem.lower, problem.upper, problem.norm_limits, onboard)
