"""CVXPY and Clarabel on the exact semidefinite program of a linear problem.

With w = (1, x, u), the dynamics, the costs and the target are all linear in the second moments M_k = E[w wᵀ]:

    minimise    Σ_k tr(running_k M_k) + the terminal cost
    subject to  M_k ⪰ 0,    E[x⁺] = step_k E[w],    E[x⁺ x⁺ᵀ] = step_k M_k step_kᵀ + Σ_j noise_kj M_k noise_kjᵀ

Its optimum bounds the cost of every policy, and an affine policy reaches it unless `dither` is above about 1e-3.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag, orth

from benchmarks.peers.linear_form import LinearForm, linear_form
from covctl_cli.problem.definition import Array, Problem
from covctl_cli.solver.solution import Policy

_RANK_TOLERANCE = 1e-9
_CLEAR_MISS = 1e-3  # a least covariance error above this is no rounding


@dataclass(frozen=True, eq=False)
class Optimum:
    feasible: bool
    accurate: bool  # False if Clarabel stopped at its looser tolerances, as it may on the edge of feasibility
    cost: float  # inf if it is not feasible
    seconds: float  # in Clarabel alone
    policy: Policy | None = None
    dither: float = 0.0  # the largest share of a control's variance that is drawn at random; `policy` leaves it out


def solve_semidefinite(problem: Problem) -> Optimum:
    """Raises NotLinearError for a problem that has no such program, and cvxpy's SolverError if Clarabel gives up."""
    form = linear_form(problem)
    frames = _frames(problem, form)
    moments = [cp.Variable((frame.shape[1],) * 2, PSD=True) for frame in frames[:-1]]
    dynamics, room, cost, cost_unit = _program(problem, form, frames, moments)
    equal = problem.target.match == "equal"
    program = cp.Problem(cp.Minimize(cost), [*dynamics, _triangle(room) == 0 if equal else room >> 0])
    status = _solve(program)
    if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        policy, dither = _policy(problem, form, frames, [np.asarray(moment.value) for moment in moments])
        return Optimum(True, status == cp.OPTIMAL, cost_unit * program.value, _seconds(program), policy, dither)
    if status not in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        # Clarabel often stalls before it has a certificate. The least covariance error is an easier question.
        error = cp.Variable(nonneg=True)
        allowed = error * np.eye(room.shape[0])
        program = cp.Problem(cp.Minimize(error), [*dynamics, room >> -allowed, *([room << allowed] if equal else [])])
        if _solve(program) not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) or program.value < _CLEAR_MISS:
            raise cp.SolverError(f"Clarabel ended with {status}, and could not show the target to be out of reach")
    return Optimum(False, program.status in (cp.OPTIMAL, cp.INFEASIBLE), math.inf, _seconds(program))


def _seconds(program: cp.Problem) -> float:
    return program.solver_stats.solve_time or 0.0


def _solve(program: cp.Problem) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the status says the same
        try:
            program.solve(solver=cp.CLARABEL, max_threads=1)
        except cp.SolverError:
            return cp.SOLVER_ERROR
    return program.status


def _program(
    problem: Problem, form: LinearForm, frames: list[Array], moments: list[cp.Variable]
) -> tuple[list[cp.Constraint], cp.Expression, cp.Expression, float]:
    """The constraints on the dynamics and the mean, the whitened Σ_T - Σ_N, the cost, and the cost's unit."""
    n, m = len(problem.states), len(problem.controls)
    state_frames = [frame[: 1 + n, :-m] for frame in frames]
    inverses = [_left_inverse(frame) for frame in state_frames]

    start = inverses[0][:, 1:]
    reached: cp.Expression = cp.Constant(block_diag(1.0, start[1:] @ problem.initial_covariance @ start[1:].T))
    constraints = []
    for k, moment in enumerate(moments):
        constraints.append(_triangle(moment[:-m, :-m] - reached) == 0)
        step = inverses[k + 1] @ np.vstack([np.eye(1, 1 + n + m), form.step[k]]) @ frames[k]
        kicks = inverses[k + 1][:, 1:] @ form.noise[k] @ frames[k]
        push = sum(np.kron(factor, factor) for factor in (step, *kicks))
        reached = cp.reshape(push @ cp.vec(moment, order="C"), (len(step), len(step)), order="C")

    target = problem.target
    miss = np.column_stack([-target.mean, np.eye(n)[list(target.states)]])
    whitened = np.linalg.solve(np.linalg.cholesky(target.covariance), miss @ state_frames[-1])
    room = np.eye(len(whitened)) - whitened @ reached @ whitened.T
    constraints.append(whitened @ reached[:, 0] == 0)

    prices = [frame.T @ running @ frame for frame, running in zip(frames[:-1], form.running, strict=True)]
    prices.append(state_frames[-1].T @ form.terminal @ state_frames[-1])
    unit = float(np.mean([np.abs(price).max() for price in prices])) or 1.0
    terms = [cp.vdot(price / unit, moment) for price, moment in zip(prices, [*moments, reached], strict=True)]
    return constraints, room, cp.sum(cp.hstack(terms)), unit


def _triangle(symmetric: cp.Expression) -> cp.Expression:
    return symmetric[np.triu_indices(symmetric.shape[0])]


def _left_inverse(state_frame: Array) -> Array:
    centre, axes = state_frame[1:, :1], state_frame[1:, 1:]
    inverse = np.linalg.solve(axes.T @ axes, axes.T)
    return np.vstack([np.eye(1, len(state_frame)), inverse @ np.hstack([-centre, np.eye(len(axes))])])


def _frames(problem: Problem, form: LinearForm) -> list[Array]:
    """For each grid time, a matrix T with w = T v, where v = (1, ...) is of order one and can fill its space.

    Raw second moments lose a small covariance beside a large mean, and a singular one leaves the cone no interior.
    """
    n, m = len(problem.states), len(problem.controls)
    variance = np.diag(problem.initial_covariance).copy()
    targeted = list(problem.target.states)
    variance[targeted] = np.maximum(variance[targeted], np.diag(problem.target.covariance))
    state_unit = np.sqrt(np.where(variance > 0, variance, variance.max()))
    authority = np.linalg.norm(form.step[:, :, 1 + n :] / state_unit[:, None], axis=1).sum(axis=0)
    control_unit = 1 / np.where(authority > 0, authority, 1.0)

    x, u = problem.initial_mean, _noiseless_controls(problem, form)
    directions = problem.initial_covariance / np.outer(state_unit, state_unit)
    frames = []
    for k in range(problem.steps + 1):
        basis = orth(directions, rcond=_RANK_TOLERANCE)
        axes = state_unit[:, None] * (np.eye(n) if basis.shape[1] == n else basis)
        frame = block_diag(1.0, axes, np.diag(control_unit))
        frame[1:, 0] = np.concatenate([x, u[k] if k < problem.steps else np.zeros(m)])
        frames.append(frame)
        if k < problem.steps:
            x = form.step[k] @ frame[:, 0]
            directions = np.hstack([form.step[k] @ frame[:, 1:], *(form.noise[k] @ frame)]) / state_unit[:, None]
            if basis.shape[1] == n:
                directions = np.eye(n)
    return frames


def _noiseless_controls(problem: Problem, form: LinearForm) -> Array:
    """The cheapest controls that take the mean to its target, or zeros if there are none. Any would be correct."""
    n, m = len(problem.states), len(problem.controls)
    path = cp.Variable((problem.steps, 1 + n + m))
    ends = cp.reshape(block_diag(*form.step) @ cp.vec(path, order="C"), (problem.steps, n), order="C")
    values, vectors = np.linalg.eigh(form.running / (np.abs(form.running).max() or 1.0))
    roots = np.sqrt(np.abs(values))[:, :, None] * vectors.mT
    constraints = [
        path[:, 0] == 1,
        path[0, 1 : 1 + n] == problem.initial_mean,
        ends[-1, list(problem.target.states)] == problem.target.mean,
    ]
    if problem.steps > 1:
        constraints.append(path[1:, 1 : 1 + n] == ends[:-1])
    _solve(cp.Problem(cp.Minimize(cp.sum_squares(block_diag(*roots) @ cp.vec(path, order="C"))), constraints))
    return np.zeros((problem.steps, m)) if path.value is None else path.value[:, 1 + n :]


def _policy(problem: Problem, form: LinearForm, frames: list[Array], moments: list[Array]) -> tuple[Policy, float]:
    """The regression of u on x at each step, and the largest share of variance that it leaves unexplained."""
    n, m = len(problem.states), len(problem.controls)
    means = np.array([frame @ moment[:, 0] for frame, moment in zip(frames[:-1], moments, strict=True)])
    gains, variances, unexplained = [], [], []
    for frame, moment in zip(frames[:-1], moments, strict=True):
        covariance = moment[1:, 1:] - np.outer(moment[0, 1:], moment[0, 1:])
        gain = covariance[-m:, :-m] @ np.linalg.pinv(covariance[:-m, :-m], rtol=1e-8, hermitian=True)
        gains.append(frame[-m:, -m:] @ gain @ _left_inverse(frame[: 1 + n, :-m])[1:, 1:])
        variances.append(np.diag(covariance[-m:, -m:]))
        unexplained.append(np.diag(covariance[-m:, -m:] - gain @ covariance[:-m, -m:]))
    dither = np.max(unexplained, axis=0) / np.maximum(np.max(variances, axis=0), 1e-3)
    x_ref = np.vstack([means[:, 1 : 1 + n], form.step[-1] @ means[-1]])
    policy = Policy(problem.times, x_ref, means[:, 1 + n :], np.array(gains), problem.lower, problem.upper)
    return policy, max(float(dither.max()), 0.0)
