"""A scan of the free parameters, and then quasi-Newton steps from the best of it, on the linearised problem's cost.

A free parameter may stand for any number, so the problem is simply read again at each value. Nothing is compiled. The
values are searched for in a unit box.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.problem import ProblemError, with_free_values
from covctl_cli.problem.definition import Array, FreeParameter, Problem
from covctl_cli.solver.ddp.crossings import with_intersample
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.driver import Choice
from covctl_cli.solver.free.envelope import nominal_lagrangian, steered_lagrangian
from covctl_cli.solver.free.trust_region import Tangent, TrustRegion
from covctl_cli.solver.incumbent import Evidence, Incumbent
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.nominal.result import NominalResult
from covctl_cli.solver.nominal.stage import find_nearby, find_nominal
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Progress
from covctl_cli.solver.steering.result import SubproblemSolution
from covctl_cli.solver.steering.stage import steer

BUDGET_SHARE, SHARE_FOR_ONE = 0.6, 0.02  # for the search, on top of the solve's own; and for one of its solves
WIDE = 10.0  # positive bounds that are this many times apart are searched in the logarithm
SCAN = 5  # first values of one parameter; several get this many and two more for each
MAX_SCANS = 4  # each twice as fine, while no value meets the problem
PRECISION = 5e-4  # in the box
SOLVES_EACH = 25  # for each parameter, in one descent
MAX_DESCENTS, MAX_PROJECTIONS = 3, 3
NEIGHBOURHOOD = 1.6  # times the scan's spacing. No descent starts this near to a cheaper point of the scan.
OPTIMALITY_TOL = 1e-5  # of the cost
DIFFERENCE = 1e-5  # in the box
SAFER_COSTS = 0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.8  # the shares of the cost that safer values add, in turn


@dataclass(frozen=True, eq=False)
class Trial:
    point: Array
    problem: Problem | None = None  # None if these values make it invalid
    nominal: NominalResult | None = None
    solution: SubproblemSolution | None = None  # None if no nominal trajectory arrives

    @property
    def meets(self) -> bool:
        return self.solution is not None and self.solution.on_target

    @property
    def rank(self) -> tuple[float, float]:
        if self.solution is None:
            return math.inf, self.nominal.optima[0].infeasibility if self.nominal else math.inf
        return self.solution.rank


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

    def choices(self, warm_start: Reference | None) -> list[Choice]:
        """The best values, and then safer ones: the best may lie at the edge of what the real plant can do."""
        budget, free = self.ledger.budget, self.problem.free
        with budget.on_top(BUDGET_SHARE * budget.total):
            self._tried(np.array([_place(free[name], self.problem.parameters[name]) for name in free]), warm_start)
            self._scan()
            for start in self._starts()[:MAX_DESCENTS]:
                self._descend(start)
            self.ledger.cut_off |= budget.spent
        best = self.best
        for trial in self.trials:
            if trial.solution is not None:
                self.incumbent.withdraw(trial.solution.candidate)
        self.ledger.note("steering", "free parameters", f"{self._text(best.point)}, after {len(self.trials)} solves")
        if best.solution is None or not best.meets:
            return [Choice(best.problem or self.problem, None)]
        return [Choice(best.problem or self.problem, best.solution.law), *self._safer(best, best.solution)]

    def _safer(self, best: Trial, solution: SubproblemSolution) -> Iterator[Choice]:
        """Each on the way to the nearest trial that costs at least as much as it is meant to."""
        for share in SAFER_COSTS:
            cost = solution.cost + share * solution.cost_size
            costlier = [trial for trial in self.trials if trial.meets and trial.rank[1] >= cost]
            if not costlier:
                return
            goal = min(costlier, key=lambda trial: float(np.linalg.norm(trial.point - best.point)))
            fraction = (cost - solution.cost) / (goal.rank[1] - solution.cost)
            problem = self._problem_at(best.point + fraction * (goal.point - best.point))
            nearer = goal.solution if fraction > 0.5 and goal.solution else solution
            if problem is not None:
                yield Choice(problem, nearer.law, cost)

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

    def _tried(self, point: Array, law: Reference | None, *, nearby: bool = False) -> Trial:
        """If `law` solves the problem at `nearby` values, no other start is tried."""
        if known := [trial for trial in self.trials if np.abs(trial.point - point).max() < PRECISION**2]:
            return known[0]
        trial, budget = Trial(point=point, problem=self._problem_at(point)), self.ledger.budget
        if trial.problem is not None and not budget.spent:
            self.ledger.progress(Progress(stage="optimize", detail=f"trying {self._text(point)}"))
            quiet, plant = self.ledger.aside(), self.plant_for(trial.problem)
            with budget.at_most(SHARE_FOR_ONE * budget.total * (1 if law else 3)):
                nominal = find_nearby(plant, quiet, law) if law and nearby else find_nominal(plant, quiet, law)
                optimum, solution = nominal.optima[0], None
                if optimum.arrives:
                    solution = steer(nominal.plant, optimum, quiet)
                    self.incumbent.offer(solution.candidate, Evidence.PREDICTED, solution.infeasibility)
            trial = replace(trial, nominal=nominal, solution=solution)
            figures = (
                f"cost {trial.rank[1]:.6g}"
                if trial.meets
                else f"infeasibility {(solution or optimum).infeasibility:.2g}"
            )
            self.ledger.note("steering", "free parameters", f"at {self._text(point)}: {figures}")
        self.trials.append(trial)
        return trial

    def _scan(self) -> None:
        """Each from the problem's own starts, since the best way may differ from one value to another."""
        from scipy.stats import qmc

        count = len(self.problem.free)
        spread = qmc.Halton(count, seed=0) if count > 1 else None
        for scan in range(MAX_SCANS):
            even = np.linspace(0, 1, (SCAN - 1) * 2**scan + 1)[::-1, None]
            for point in even if spread is None else spread.random((SCAN + 2 * count) * 2**scan):
                self._tried(point, None)
            if self.best.meets:
                return

    def _starts(self) -> list[Trial]:
        """The feasible points of the scan that have no cheaper one nearby, cheapest first."""
        feasible = sorted((trial for trial in self.trials if trial.meets), key=lambda trial: trial.rank)
        reach = NEIGHBOURHOOD * len(self.trials) ** (-1 / len(self.problem.free))
        return [
            trial
            for i, trial in enumerate(feasible)
            if all(np.linalg.norm(trial.point - cheaper.point) > reach for cheaper in feasible[:i])
        ]

    def _descend(self, centre: Trial) -> None:
        assert centre.solution is not None
        region, tolerance = TrustRegion(self._tangent(centre)), OPTIMALITY_TOL * centre.solution.cost_size
        last = len(self.trials) + SOLVES_EACH * len(centre.point)
        while region.radius > PRECISION and len(self.trials) < last and not self.ledger.budget.spent:
            point = region.proposal()
            if not region.predicted_reduction(point) > tolerance:
                region.radius /= 2  # a shorter step may go nearer to a cut
                continue
            trial = self._restored(region, point, centre)
            if trial is None:
                region.reject(point)
                continue
            region.learn(self._tangent(trial))
            if region.centre.point is trial.point:
                centre = trial

    def _restored(self, region: TrustRegion, point: Array, centre: Trial) -> Trial | None:
        """The trial at `point`, or at its projection onto the feasible values. None if neither meets the problem."""
        assert centre.solution is not None
        for _ in range(MAX_PROJECTIONS + 1):
            trial = self._tried(point, centre.solution.law, nearby=True)
            if trial.meets:
                return trial
            projected = region.projected(self._tangent(trial), margin=PRECISION / 2)
            if projected is None:
                break
            point = projected
        return None

    def _tangent(self, trial: Trial) -> Tangent:
        """Its gradient is NaN where no Lagrangian is known."""
        quiet = self.ledger.aside()

        def lagrangian(point: Array) -> float:
            problem = trial.problem if point is trial.point else self._problem_at(point)
            if problem is None or trial.nominal is None:
                return math.nan
            plant = self.plant_for(problem)
            if len(trial.nominal.plant.inequalities.intersample_sources):
                plant = with_intersample(plant)
            if trial.solution is None:
                return nominal_lagrangian(plant, trial.nominal.optima[0])
            return steered_lagrangian(plant, trial.solution, quiet)

        value, steps = lagrangian(trial.point), np.where(trial.point < 0.5, DIFFERENCE, -DIFFERENCE)
        gradient = (np.array([lagrangian(trial.point + step) for step in np.diag(steps)]) - value) / steps
        return Tangent(point=trial.point, value=trial.rank[1] if trial.meets else value, gradient=gradient)
