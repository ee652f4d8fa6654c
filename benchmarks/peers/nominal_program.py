"""IPOPT's least cost for problems without their noise: python -m benchmarks.peers.nominal_program FILES...

It prints a JSON object of name -> cost, with null where no start led to an answer. A cost is the best of several local
optima, so it is no proof that nothing cheaper exists.
"""

from __future__ import annotations

import argparse
import json
import sys
from functools import cache

import casadi as ca
import numpy as np

from benchmarks.peers.features import NOMINAL_PROGRAM, features_beyond
from benchmarks.peers.shooting import Formulas, Path, Shooting, Units
from covctl_cli.problem import load_problem
from covctl_cli.problem.definition import Array, Problem

_STARTS = 12
_FINALISTS = 2
_ROUGH_WIDTHS = (1e-1, 3e-2, 1e-2)
_FINE_WIDTHS = (3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)
_SUBSTEPS = (2, 4, 8, 16, 32)
_STEP_ERROR = 1e-6  # by which doubling the substeps may move a step's end, in units
_VIOLATION = 1e-4  # of the exact dynamics and constraints, in units
_DETOURS = 500  # drawn for each start, in search of one that misses the walls
_PROBES = 32  # points in a step at which walls are looked for
_NO_WIDTHS = np.zeros(0)


class Search:
    """Every start is solved roughly, and the cheapest few are finished."""

    def __init__(self, problem: Problem, starts: int = _STARTS) -> None:
        self.problem, self._random = problem, np.random.default_rng(0)
        self.exact, self.rounded = Formulas(problem, rounded=False), Formulas(problem, rounded=True)
        self._times = problem.times[None, :-1]
        self._steps = cache(lambda substeps: self.exact.step(substeps).map(problem.steps))
        self._program = cache(lambda substeps: Shooting(self.rounded, self.units, substeps))

        limited = np.isfinite(problem.lower) & np.isfinite(problem.upper)
        self._low = np.where(limited, problem.lower, np.clip(-1, problem.lower, problem.upper - 2))[:, None]
        self._high = np.where(limited[:, None], problem.upper[:, None], self._low + 2)
        self._line = self._straight_line()
        spread = np.sqrt(np.diag(problem.initial_covariance))
        size = np.maximum(np.abs(self._line).max(axis=1), 30 * spread)
        self._size = np.where(size > 0, size, 1.0)[:, None]
        self._starts = [self._start(number) for number in range(starts)]
        self.units = self._units()

    def best(self) -> Path | None:
        rough = [path for start in self._starts if (path := self._rough(start))]
        # Starts that reach the same optimum count once.
        distinct = {f"{self.cost(path):.5g}": path for path in rough}
        finished: list[Path] = []
        for path in sorted(distinct.values(), key=self.cost):
            # The problem itself lets a path cut a corner between grid times, but unfenced it may jump a whole wall.
            if answer := self._finish(path, fenced=False) or (self.exact.walls and self._finish(path, fenced=True)):
                finished.append(answer)
            if len(finished) == _FINALISTS:
                break
        return min(finished, key=self.cost, default=None)

    def cost(self, path: Path) -> float:
        """On the exact formulas."""
        end = self.exact.terminal(path.x[:, -1], 0, self.problem.horizon, _NO_WIDTHS)
        return float(self._advance(path, 2 * _SUBSTEPS[-1])[1].sum()) + float(end)

    def substeps(self, path: Path) -> int:
        """The fewest that doubling does not change."""
        for count in _SUBSTEPS:
            change = self._advance(path, count)[0] - self._advance(path, 2 * count)[0]
            if np.abs(change / self.units.x).max() <= _STEP_ERROR:
                break
        return count

    def tunnels(self, path: Path) -> bool:
        """Whether it enters a wall by one face and leaves by the opposite one."""
        for i in self.exact.walls:
            points = self._probes(path.x, i)
            inside = self.exact.excesses[i](*points).full().ravel() > _VIOLATION * self.units.excesses[i]
            normals = np.array(self.exact.normals[i](*points))
            crossings = np.flatnonzero(np.diff(inside))
            for entry, last in zip(crossings[::2], crossings[1::2], strict=False):
                a, b = normals[:, entry], normals[:, last + 1]
                if a @ b < -0.5 * np.linalg.norm(a) * np.linalg.norm(b):
                    return True
        return False

    def _rough(self, start: Path) -> Path | None:
        path: Path | None = start
        for width in _ROUGH_WIDTHS if self.rounded.kinks else (0.0,):
            path = path and self._program(_SUBSTEPS[0]).solve(path, width, fenced=True)
        return path if path and not self.tunnels(path) else None

    def _finish(self, path: Path, *, fenced: bool) -> Path | None:
        # The last width comes twice, because the substeps are chosen for the path of the solve before.
        for width in (*_FINE_WIDTHS, _FINE_WIDTHS[-1]) if self.rounded.kinks else (0.0, 0.0):
            if not (sharper := self._program(self.substeps(path)).solve(path, width, fenced=fenced)):
                break
            path = sharper
        return path if self._holds(path) and not self.tunnels(path) else None

    def _holds(self, path: Path) -> bool:
        defects = (self._advance(path, 2 * _SUBSTEPS[-1])[0] - path.x[:, 1:]) / self.units.x
        excesses = [excess.max() / unit for excess, unit in zip(self._excesses(path), self.units.excesses, strict=True)]
        return bool(np.max([np.abs(defects).max(), *excesses]) <= _VIOLATION)

    def _advance(self, path: Path, substeps: int) -> list[Array]:
        """Each step from its own node, since an unstable plant would leave the path if run from the start."""
        return [np.array(value) for value in self._steps(substeps)(path.x[:, :-1], path.u, self._times, _NO_WIDTHS)]

    def _excesses(self, path: Path) -> list[Array]:
        points = path.x, np.hstack([path.u, path.u[:, -1:]]), self.problem.times[None], _NO_WIDTHS
        pairs = zip(self.exact.excesses, self.problem.constraints, strict=True)
        return [excess(*points).full().ravel()[constraint.steps] for excess, constraint in pairs]

    def _probes(self, x: Array, number: int, density: int = _PROBES) -> tuple[Array, float, Array, Array]:
        steps, grid = self.problem.constraints[number].steps, self.problem.times
        times = np.linspace(grid[steps[0] - 1], grid[steps[-1]], density * len(steps) + 1)
        return np.array([np.interp(times, grid, row) for row in x]), 0.0, times[None], _NO_WIDTHS

    def _straight_line(self) -> Array:
        end = self.problem.initial_mean.copy()
        end[list(self.problem.target.states)] = self.problem.target.mean
        return np.linspace(self.problem.initial_mean, end, self.problem.steps + 1).T

    def _wave(self, rows: int, columns: int) -> Array:
        """Smooth, of size about 1, and zero at both ends."""
        orders = np.arange(1, 6)[:, None]
        return self._random.normal(size=(rows, 5)) @ (np.sin(np.pi * orders * np.linspace(0, 1, columns)) / orders)

    def _start(self, number: int) -> Path:
        """The straight line first; then by turns a detour from it, and the plant's answer to random controls."""
        wave = self._wave(len(self._low), self.problem.steps) * (0.6 if number else 0.02)
        u = self._low + (self._high - self._low) * (1 + np.tanh(wave)) / 2
        if self.exact.walls:
            return Path(min((self._detour() for _ in range(_DETOURS)), key=self._trespasses), u)
        if number == 0:
            return Path(self._line, u)
        if number % 2 == 0:
            run = self.exact.step(8).mapaccum(self.problem.steps)
            x = np.column_stack([self._line[:, 0], run(self._line[:, 0], u, self._times, _NO_WIDTHS)[0].full()])
            if np.all(np.abs(x) < 30 * self._size):
                return Path(x, u)
        return Path(self._line + 0.5 * np.ptp(self._line, axis=1)[:, None] * self._wave(*self._line.shape), u)

    def _detour(self) -> Array:
        """In one state that ends where it began, so that the path goes round a wall, and does not hurry through it."""
        x, state = self._line.copy(), self._random.integers(len(self._line))
        if x[state, 0] == x[state, -1]:
            x[state] += self._random.uniform() * self._size[state] * self._wave(1, x.shape[1])[0]
        return x

    def _trespasses(self, x: Array) -> int:
        on_states = (i for i, constraint in enumerate(self.problem.constraints) if constraint.steps[0] > 0)
        excesses = (self.exact.excesses[i](*self._probes(x, i, 3)).full() for i in on_states)
        return sum(int(np.sum(excess > 0)) for excess in excesses)

    def _units(self) -> Units:
        def typical(values: list[Array]) -> float:
            return float(np.nanmedian([np.nanmax(np.abs(value)) for value in values])) or 1.0

        size, reach = self._size, (self._high - self._low) / 2
        _, _, t, widths = inputs = x, u, *_ = self.exact.rates.sx_in()
        whole = self.exact.step(1)(*inputs)[1] + self.exact.terminal(x, u, t, widths)
        slope = ca.Function("slope", inputs, [ca.vertcat(ca.gradient(whole, x) * size, ca.gradient(whole, u) * reach)])
        points = [(start.x[:, :-1], start.u, self._times) for start in self._starts]
        cost = typical([np.array(slope(*point, _NO_WIDTHS)) for point in points])
        excesses = [typical(list(values)) for values in zip(*map(self._excesses, self._starts), strict=True)]
        sharp = np.zeros(self.rounded.kinks)
        distances = [np.array(self.rounded.distances(*point, sharp)) for point in points]
        kinks = [typical([values[i] for values in distances]) for i in range(self.rounded.kinks)]
        return Units(size, reach, cost, excesses, np.array(kinks))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers.nominal_program", description=__doc__)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--starts", type=int, default=_STARTS)
    options = parser.parse_args()
    costs: dict[str, float | None] = {}
    for file in options.files:
        problem = load_problem(file)
        if beyond := features_beyond(problem, NOMINAL_PROGRAM):
            print(f"{problem.name}: left out, for {', '.join(beyond)}", file=sys.stderr)
            continue
        search = Search(problem, options.starts)
        path, name = search.best(), search.problem.name
        costs[name] = float(f"{search.cost(path):.6g}") if path else None
        print(f"{name}: {costs[name]}", file=sys.stderr)
    print(json.dumps(costs, indent=1))
    return int(None in costs.values())


if __name__ == "__main__":
    sys.exit(main())
