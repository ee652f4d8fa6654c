"""CasADi and IPOPT on the linearised moment equations.

The variables are the mean, the covariance, the feedforward and the gain at every step, tied together by

    x⁺ = g(z),    Σ⁺ = g_z Σ_z g_zᵀ + G Gᵀ + Σ_j (G_j)_z Σ_z (G_j)_zᵀ,    Σ_z = [I; K] Σ [I; K]ᵀ

A chance constraint or a limit becomes c + q σ ≤ 0. The start is the noiseless optimum under an LQR gain.

    python -m benchmarks.peers.moment_equations PROBLEM
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.peers.casadi_model import CasadiModel, casadi_model
from benchmarks.peers.features import MOMENT_EQUATIONS, UnstatedError, require_stated
from benchmarks.peers.ipopt_program import IpoptError, Program
from covctl_cli.problem import load_problem
from covctl_cli.problem.definition import Array, Problem

# How often a control may ask for more than its limit. The moment equations cannot model the clipping.
LIMIT_RISK = 0.05

_Matrix = Any  # CasADi's functions take MX, SX or DM, and return the same


@dataclass(frozen=True, eq=False)
class Answer:
    x_ref: Array  # (N + 1, n)
    u_ref: Array  # (N, m)
    K: Array  # (N, m, n)
    cost: float
    seconds: float  # of the median solve of the moment equations; neither building nor the start is in it
    iterations: int


@dataclass(frozen=True)
class _Chance:
    excess: ca.Function  # (z, t) -> c, its gradient
    quantile: float
    steps: list[int]


def solve_moment_equations(problem: Problem, *, expand: bool = True, repeats: int = 1) -> Answer:
    """Raises IpoptError if there is no answer."""
    require_stated(problem, MOMENT_EQUATIONS)
    n, m, steps = len(problem.states), len(problem.controls), problem.steps
    model, target, times = casadi_model(problem), problem.target, problem.times[None, :]
    chances, unit = _chances(problem, model), _state_units(problem)
    path = _noiseless_path(problem, model)
    moments = _moment_step(model, unit, m).map(steps)
    gains, spreads, first_cost = _lqr_start(problem, model, path, unit)

    program = Program()
    z, path_cost = _add_path(program, problem, model, path)
    K = program.variable(gains, unit=_size_of(gains))
    on_diagonal = _pack(np.eye(n)).full() > 0
    spread = ca.horzcat(spreads[:, 0], program.variable(spreads[:, 1:], lower=np.where(on_diagonal, 0, -np.inf)))
    spread_after, spread_cost = moments(z[:, :-1], K, spread[:, :-1], times[:, :-1])
    program.require(spread[:, 1:] - spread_after)

    final = np.diag(unit) @ _unpack(spread[:, -1], n) @ np.diag(unit)
    whiten = np.linalg.solve(np.linalg.cholesky(target.covariance), np.eye(n)[list(target.states)])
    room = np.eye(len(whiten)) - whiten @ final @ whiten.T
    if target.match == "at_most":
        root = program.variable(_pack(0.5 * np.eye(len(whiten))).full())
        root = ca.MX(ca.Sparsity.lower(len(whiten)), root)
        room -= root @ root.T
    program.require(_pack(room))

    last_gain = np.zeros((m * n, 1))  # no constraint at the last time names a control
    for chance in chances:
        margin = _margin(chance, unit, m).map(len(chance.steps))
        k = chance.steps
        first = margin(path[:, k], np.hstack([gains, last_gain])[:, k], spreads[:, k], times[:, k])[1].full()
        excess, variance = margin(z[:, k], ca.horzcat(K, last_gain)[:, k], spread[:, k], times[:, k])
        deviation = program.variable(np.sqrt(first), lower=0)  # a variable, as sqrt fails on a trial step
        program.require(variance - deviation**2, lower=-np.inf)
        program.require(excess + chance.quantile * deviation, lower=-np.inf)

    cost = path_cost + ca.sum2(spread_cost) + ca.dot(model.terminal(z[:n, -1])[1], final)
    result = program.minimise(cost / first_cost, [z, K, cost], expand=expand, repeats=repeats)
    path, gains, least = result.values
    feedback = gains.T.reshape(steps, n, m).mT
    return Answer(path[:n].T, path[n:, :-1].T, feedback, least.item(), result.seconds, result.iterations)


def _pack(symmetric: _Matrix) -> _Matrix:
    entries: _Matrix = ca.vec(ca.DM(symmetric) if isinstance(symmetric, np.ndarray) else symmetric)
    return entries[ca.Sparsity.lower(symmetric.shape[0]).find()]


def _unpack(packed: _Matrix, n: int) -> _Matrix:
    return ca.tril2symm(type(packed)(ca.Sparsity.lower(n), packed))


def _size_of(rows: Array) -> Array:
    """A unit for each row whose values are far from order one."""
    size = np.abs(rows).max(axis=1, keepdims=True)
    return np.where((size > 100) | ((size > 1e-12) & (size < 0.01)), size, 1.0)


def _state_units(problem: Problem) -> Array:
    """The covariance variables are in these units."""
    variance = np.diag(problem.initial_covariance).copy()
    targeted = list(problem.target.states)
    variance[targeted] = np.maximum(variance[targeted], np.diag(problem.target.covariance))
    return np.sqrt(np.where(variance > 0, variance, 1.0))


def _chances(problem: Problem, model: CasadiModel) -> list[_Chance]:
    n, m, quantile = len(problem.states), len(problem.controls), NormalDist().inv_cdf
    chances = [
        _Chance(excess, -quantile(constraint.risk), list(constraint.steps))
        for excess, constraint in zip(model.excesses, problem.constraints, strict=True)
    ]
    z, t = ca.SX.sym("z", n + m), ca.SX.sym("t")
    for sign, limits in ((-1, problem.lower), (1, problem.upper)):
        for j in np.flatnonzero(np.isfinite(limits)).tolist():
            excess = sign * (z[n + j] - limits[j])
            function = ca.Function("limit", [z, t], [excess, ca.gradient(excess, z)])
            chances.append(_Chance(function, -quantile(LIMIT_RISK), list(range(problem.steps))))
    return chances


def _stage(unit: Array, m: int) -> tuple[list[ca.SX], ca.SX, ca.SX]:
    """The symbols (z, K, Σ, t) of one step, the map from the scaled deviation of x to that of z, and Σ as a matrix."""
    n = len(unit)
    z, K, spread, t = (ca.SX.sym("s", size) for size in (n + m, m * n, n * (n + 1) // 2, 1))
    return [z, K, spread, t], ca.vertcat(ca.SX.eye(n), ca.reshape(K, m, n)) @ ca.diag(unit), _unpack(spread, n)


def _moment_step(model: CasadiModel, unit: Array, m: int) -> ca.Function:
    """(z, K, Σ, t) -> Σ⁺ and what the spread adds to the step's cost."""
    symbols, lift, covariance = _stage(unit, m)
    z, t, shrink = symbols[0], symbols[-1], ca.diag(1 / unit)
    G = shrink @ model.noise(z, t)
    after = G @ G.T
    for column in (shrink @ model.step(z, t)[0], *ca.horzsplit(G)):
        closed_loop = ca.jacobian(column, z) @ lift
        after += closed_loop @ covariance @ closed_loop.T
    cost = ca.dot(lift.T @ model.curvature(z, t) @ lift, covariance)
    return ca.Function("moments", symbols, [ca.densify(_pack(after)), cost], {"cse": True})


def _margin(chance: _Chance, unit: Array, m: int) -> ca.Function:
    """(z, K, Σ, t) -> the constraint's excess and its variance."""
    symbols, lift, covariance = _stage(unit, m)
    excess, gradient = chance.excess(symbols[0], symbols[-1])
    return ca.Function("margin", symbols, [excess, ca.bilin(covariance, lift.T @ gradient)])


def _add_path(program: Program, problem: Problem, model: CasadiModel, start: Array) -> tuple[ca.MX, ca.MX]:
    """Adds z, one column for each grid time, on its way from the start to the target. Returns it and its cost."""
    n, m = len(problem.states), len(problem.controls)
    lower, upper = np.full(start.shape, -np.inf), np.full(start.shape, np.inf)
    lower[n:], upper[n:] = problem.lower[:, None], problem.upper[:, None]
    targeted = list(problem.target.states)
    for bound in (lower, upper):
        bound[:n, 0], bound[targeted, -1], bound[n:, -1] = problem.initial_mean, problem.target.mean, np.zeros(m)
    unit = _size_of(start - start.mean(axis=1, keepdims=True))
    z = program.variable(start, lower, upper, unit)
    g, costs = model.step.map(problem.steps)(z[:, :-1], problem.times[None, :-1])
    program.require(ca.diag(1 / unit[:n]) @ (z[:n, 1:] - g))
    return z, ca.sum2(costs) + model.terminal(z[:n, -1])[0]


def _noiseless_path(problem: Problem, model: CasadiModel) -> Array:
    end = problem.initial_mean.copy()
    end[list(problem.target.states)] = problem.target.mean
    controls = np.zeros((problem.steps + 1, len(problem.controls)))
    if problem.guess is not None:
        controls[:-1] = problem.guess
    program = Program()
    start = np.hstack([np.linspace(problem.initial_mean, end, problem.steps + 1), controls]).T
    z, cost = _add_path(program, problem, model, start)
    for excess, constraint in zip(model.excesses, problem.constraints, strict=True):
        k = list(constraint.steps)
        program.require(excess.map(len(k))(z[:, k], problem.times[None, k])[0], lower=-np.inf)
    return program.minimise(cost, [z], expand=False).values[0]


def _lqr_start(problem: Problem, model: CasadiModel, path: Array, unit: Array) -> tuple[Array, Array, float]:
    """The gains and the covariances of the LQR whose terminal weight comes nearest to the target, and the cost."""
    n, m, steps, target = len(problem.states), len(problem.controls), problem.steps, problem.target
    along = path[:, :-1], problem.times[None, :-1]
    z, t = ca.SX.sym("z", n + m), ca.SX.sym("t")
    g, cost = model.step(z, t)
    expansion = ca.Function("expansion", [z, t], [ca.jacobian(g, z), model.curvature(z, t), cost]).map(steps)
    slopes, curvatures, costs = (
        block.full().reshape(block.shape[0], steps, -1).swapaxes(0, 1) for block in expansion(*along)
    )
    size = abs(costs.sum()) or float(np.abs(curvatures).sum()) or 1.0

    whiten = np.linalg.solve(np.linalg.cholesky(target.covariance), np.eye(n)[list(target.states)])
    S = size * np.logspace(-5, 1, 13)[:, None, None] * (whiten.T @ whiten)
    gains = np.zeros((len(S), steps, m, n))
    for k in reversed(range(steps)):
        Q = curvatures[k] + slopes[k].T @ S @ slopes[k]
        gains[:, k] = -np.linalg.solve(Q[:, n:, n:], Q[:, n:, :n])
        S = Q[:, :n, :n] + Q[:, :n, n:] @ gains[:, k]
        S = (S + S.mT) / 2

    symbols = _stage(unit, m)[0]
    after = _moment_step(model, unit, m)(*symbols)[0]
    propagate = ca.Function("propagate", [symbols[2], *symbols[:2], symbols[3]], [after]).mapaccum(steps)
    first = _pack(problem.initial_covariance / np.outer(unit, unit)).full()
    candidates = []
    for gain in gains.mT.reshape(len(gains), steps, -1).mT:
        spreads = np.hstack([first, propagate(first, along[0], gain, along[1]).full()])
        final = _unpack(ca.DM(spreads[:, -1]), n).full() * np.outer(unit, unit)
        if np.isfinite(final).all():
            candidates.append((abs(np.log(np.linalg.eigvalsh(whiten @ final @ whiten.T)[-1])), gain, spreads))
    _, gain, spreads = min(candidates, key=lambda candidate: candidate[0])
    return gain, spreads, size


def main() -> None:
    parser = argparse.ArgumentParser(description="Solve a problem file with CasADi and IPOPT.")
    parser.add_argument("problem")
    parser.add_argument("--mapped", action="store_true", help="do not expand: builds sooner, solves more slowly")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--output", help="an .npz file for the answer")
    arguments = parser.parse_args()
    problem = load_problem(arguments.problem)
    try:
        answer = solve_moment_equations(problem, expand=not arguments.mapped, repeats=arguments.repeats)
    except (IpoptError, UnstatedError) as error:
        raise SystemExit(str(error)) from None
    print(f"cost {answer.cost:.6g} after {answer.iterations} iterations and {answer.seconds:.3g} s")
    if arguments.output:
        np.savez(arguments.output, **vars(answer))


if __name__ == "__main__":
    main()
