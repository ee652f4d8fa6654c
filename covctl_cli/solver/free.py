"""The values of the free parameters, by a search that solves the linearised problem at each.

A free parameter may stand for any number, a time of the grid included, so the problem is simply read again. Nothing is
compiled, and each solve starts from the nearest one before it. Values are searched for in a unit box.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from covctl_cli.problem import ProblemError, with_free_values
from covctl_cli.problem.definition import Array, FreeParameter, Problem
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.incumbent import Evidence, Incumbent
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.nominal.stage import find_nominal
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Progress
from covctl_cli.solver.steering.result import SubproblemSolution
from covctl_cli.solver.steering.stage import steer_from
from covctl_cli.solver.steering.steerer import Steerer

BUDGET_SHARE, SHARE_FOR_ONE = 0.6, 0.02  # for the search, on top of the solve's own; and for one of its solves
WIDE = 10.0  # positive bounds that are this many times apart are searched in the logarithm
SCAN = 5  # first values of one parameter; several get this many and two more for each
MOST_SCANS = 4  # each twice as fine, while no value meets the problem
PRECISION = 5e-4  # in the box
SOLVES_EACH = 40  # for each parameter, after the scan
RETREATS = 0.03, 0.2, 1.0  # of the way to the middle of the values that met the problem


@dataclass(frozen=True, eq=False)
class Trial:
    point: Array
    problem: Problem | None = None  # None if these values make it invalid
    solution: SubproblemSolution | None = None

    @property
    def meets(self) -> bool:
        return self.solution is not None and self.solution.on_target

    @property
    def rank(self) -> tuple[float, float]:
        if self.solution is None:
            return math.inf, math.inf
        return (0.0, self.solution.cost) if self.meets else (self.solution.infeasibility, 0.0)


def _value(bounds: FreeParameter, place: float) -> float:
    if bounds.most > WIDE * bounds.least > 0:
        value = bounds.least ** (1 - place) * bounds.most**place
    else:
        value = bounds.least * (1 - place) + bounds.most * place
    return min(max(value, bounds.least), bounds.most)


def _place(bounds: FreeParameter, value: float) -> float:
    if bounds.most > WIDE * bounds.least > 0:
        return math.log(value / bounds.least) / math.log(bounds.most / bounds.least)
    return (value - bounds.least) / ((bounds.most - bounds.least) or 1.0)


class FreeSearch:
    def __init__(
        self, problem: Problem, plant_for: Callable[[Problem], Plant], ledger: Ledger, incumbent: Incumbent
    ) -> None:
        self.problem, self.plant_for, self.ledger, self.incumbent = problem, plant_for, ledger, incumbent
        self.trials: list[Trial] = []

    def choices(self, warm_start: Reference | None) -> list[tuple[Problem, Reference | None]]:
        """The best values with a law to start from; and then safer ones, since the best may be at the edge."""
        budget, free = self.ledger.budget, self.problem.free
        with budget.on_top(BUDGET_SHARE * budget.total):
            self._tried(np.array([_place(free[name], self.problem.parameters[name]) for name in free]), warm_start)
            self._scan()
            if self.best.meets:
                self._descend()
        best, met = self.best, [trial.point for trial in self.trials if trial.meets]
        for trial in self.trials:
            if trial.solution is not None:
                self.incumbent.withdraw(trial.solution.candidate)
        self.ledger.note("steering", "free parameters", f"{self._text(best.point)}, after {len(self.trials)} solves")
        law = best.solution.law if best.solution is not None and best.meets else None
        middle = (np.min(met, axis=0) + np.max(met, axis=0)) / 2 if len(met) > 1 else None
        safer = [] if middle is None else [self._problem_at(best.point + r * (middle - best.point)) for r in RETREATS]
        return [(problem, law) for problem in (best.problem or self.problem, *safer) if problem is not None]

    @property
    def best(self) -> Trial:
        return min(self.trials, key=lambda trial: trial.rank)

    def _values(self, point: Array) -> dict[str, float]:
        return {
            name: _value(bounds, p) for (name, bounds), p in zip(self.problem.free.items(), point.tolist(), strict=True)
        }

    def _text(self, point: Array) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in self._values(point).items())

    def _problem_at(self, point: Array) -> Problem | None:
        try:
            return with_free_values(self.problem, self._values(point))
        except ProblemError:
            return None

    def _tried(self, point: Array, law: Reference | None) -> Trial:
        if known := [trial for trial in self.trials if np.abs(trial.point - point).max() < PRECISION**2]:
            return known[0]
        trial, budget = Trial(point=point, problem=self._problem_at(point)), self.ledger.budget
        if trial.problem is not None and not budget.spent:
            self.ledger.progress(Progress(stage="optimize", detail=f"trying {self._text(point)}"))
            quiet, plant = self.ledger.aside(), self.plant_for(trial.problem)
            with budget.at_most(SHARE_FOR_ONE * budget.total * (1 if law else 3)):
                nominal = find_nominal(plant, quiet, law)
                solution = steer_from(Steerer(nominal.plant, quiet), nominal.optima[0], persevere=False)
            trial = Trial(point=point, problem=trial.problem, solution=solution)
            self.incumbent.offer(solution.candidate, Evidence.PREDICTED, trial.rank[0])
            figures = f"cost {solution.cost:.6g}" if trial.meets else f"infeasibility {solution.infeasibility:.2g}"
            self.ledger.note("steering", "free parameters", f"at {self._text(point)}: {figures}")
        self.trials.append(trial)
        return trial

    def _scan(self) -> None:
        """Each from the problem's own starts, since the best way may differ from one value to another."""
        from scipy.stats import qmc

        count = len(self.problem.free)
        spread = qmc.Halton(count, seed=0) if count > 1 else None
        for scan in range(MOST_SCANS):
            even = np.linspace(0, 1, (SCAN - 1) * 2**scan + 1)[::-1, None]
            for point in even if spread is None else spread.random((SCAN + 2 * count) * 2**scan):
                self._tried(point, None)
            if self.best.meets:
                return

    def _cost(self, point: Array | float) -> float:
        """A value that does not meet the problem counts as dearer than any that does."""
        point, met = np.atleast_1d(point).clip(0.0, 1.0), [trial for trial in self.trials if trial.meets]
        nearest = min(met, key=lambda trial: float(np.linalg.norm(trial.point - point)))
        assert nearest.solution is not None
        trial, dearest = self._tried(point, nearest.solution.law), max(trial.rank[1] for trial in met)
        beyond = float(np.linalg.norm(point - self.best.point))
        return trial.rank[1] if trial.meets else dearest + (1 + beyond) * nearest.solution.iterate.cost_scale

    def _descend(self) -> None:
        from scipy import optimize

        start, count = self.best.point, len(self.problem.free)
        if count == 1:
            places = [trial.point[0] for trial in self.trials]
            below, above = [p for p in places if p < start[0]], [p for p in places if p > start[0]]
            between = max(below, default=0.0), min(above, default=1.0)
            options = {"xatol": PRECISION, "maxiter": SOLVES_EACH}
            optimize.minimize_scalar(self._cost, bounds=between, method="bounded", options=options)
            return
        box, before = [(0.0, 1.0)] * count, len(self.trials)
        options = {"initial_tr_radius": 0.15, "final_tr_radius": PRECISION, "maxfev": SOLVES_EACH * count}
        optimize.minimize(self._cost, start, method="COBYQA", bounds=box, options=options)
        if not all(trial.meets for trial in self.trials[before:]):  # quadratic models cannot follow an edge
            start = self.best.point
            simplex = start + np.vstack((np.zeros(count), np.diag(np.where(start < 0.5, 0.05, -0.05))))
            sizes = {"xatol": 4 * PRECISION, "fatol": np.inf, "maxfev": SOLVES_EACH * count, "initial_simplex": simplex}
            optimize.minimize(self._cost, start, method="Nelder-Mead", bounds=box, options=sizes)
