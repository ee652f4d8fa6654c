"""Multistart on one grid: local searches from batches of initial guesses, with a Bayesian stopping rule.

Single shooting is quick and rough, so only its best results are finished by multiple shooting. While every search ends
in the same optimum, a few will do. Once they differ or fail, they go on until a further one is unlikely to find a new
optimum. After n searches have found w optima, that chance is w (w + 1) / n (n - 1) (Boender and Rinnooy Kan).
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.trajectory import Trajectory
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.inequalities import Kind
from covctl_cli.solver.ledger import MIN_BUDGET, Ledger
from covctl_cli.solver.nominal.guesses import about_line, along_line, nearest_of_many, open_loop, pushed_aside
from covctl_cli.solver.nominal.integration import ALLOWED_ERROR, finer_grid
from covctl_cli.solver.nominal.result import OPTIONS, InitialGuess, NominalStop, NominalTrajectory
from covctl_cli.solver.nominal.searches import quick_search, resumed, thorough_search
from covctl_cli.solver.poles import pole_guards

CHANCE_OF_NEW_OPTIMUM = 0.05  # at which the searches stop
MIN_SEARCHES, MAX_SEARCHES = 4, 40
# No further search begins after this much work with no arrival, or after this much for each optimum that is known.
WORK_TO_ARRIVE, WORK_PER_OPTIMUM, MAX_OPTIMA_PAID_FOR = 1e10, 1.2e9, 3
SHORT_SEARCH = 3e8  # the work that a search from a random guess may take; or twice that of the quickest to arrive
BATCH = 3  # guesses of one kind
NEARLY_LINEAR_STEPS = 8  # a first search that converges in so few has met no curvature to speak of
PUSH = 1.5  # the size of a perturbation, in standard deviations of the best optimum's controls
PUSH_GROWTH = 3.0  # from one pair of perturbations to the next, when no optimum suggests their size
EXACT_PENALTY = 1e6  # unit costs: with linear dynamics and no constraints, one step under it reaches the target

MAX_REFINEMENTS = 4  # of the open loop's substeps
ERROR_WHEN_FAR = 0.003  # of the distance to the target, which the open loop's integration may be wrong by
MAX_OPEN_LOOP_SUBSTEPS = 16  # a step, on average; one that needs more is running away
SPURIOUS_ERROR = 30.0  # scales; a rough optimum that is integrated worse is no optimum


@dataclass(frozen=True)
class _Batch:
    workspace: Workspace
    guesses: list[InitialGuess]
    by_single_shooting: bool = False
    is_random: bool = False


def distinct(found: list[NominalTrajectory], max_count: int = OPTIONS.kept) -> list[NominalTrajectory]:
    """The optima that arrive, best first; or else the nearest. The first that was found stands for its equals."""
    kept: list[NominalTrajectory] = []
    for each in (each for each in found if each.arrives):
        duplicates = [
            other
            for other in kept
            if abs(each.lagrangian - other.lagrangian) <= OPTIONS.distinct * abs(other.lagrangian)
        ]
        if all(
            each.lagrangian < duplicate.lagrangian - OPTIONS.same * abs(duplicate.lagrangian)
            for duplicate in duplicates
        ):
            kept = [*(other for other in kept if other not in duplicates), each]
    if not kept:
        return sorted(found, key=lambda each: each.infeasibility)[:1]
    return sorted(kept, key=lambda each: each.lagrangian)[:max_count]


def is_final(workspace: Workspace, found: NominalTrajectory) -> bool:
    """Whether a single-shooting search on this workspace needs no multiple shooting after it."""
    if found.converged and workspace.problem.scheme == "sde":
        workspace.take(found.trajectory)
        return finer_grid(workspace, found.scales) is None
    return found.converged


class Multistart:
    def __init__(self, workspace: Workspace, controls: Array, ledger: Ledger) -> None:
        self.plant, self.ledger, self.controls = workspace.plant, ledger, controls
        self.coarse = workspace  # on the first substeps, which multiple shooting adds to by itself
        self.workspace, self.open_loop, self.rollout = _accurate_open_loop(workspace, controls)
        self.found: list[NominalTrajectory] = []
        self._rough: list[NominalTrajectory] = []  # results of single shooting that are not finished yet
        self._searches, self._arrivals, self._some_went_wrong = 0, 0, False
        self._has_arrived, self._counted_from = False, ledger.budget.used
        self._quickest = math.inf  # the smallest work in which multiple shooting has arrived

    def optima(self) -> list[NominalTrajectory]:
        """Runs the searches, and returns their optima as `distinct` gives them."""
        if self.plant.problem.state_guess is not None:
            self._search(_Batch(self.coarse, [along_line(self.plant, self.controls)]))
        if self.rollout.finite:
            first = quick_search(self.workspace, self._first_guess(), self.ledger)
            if self._is_only_optimum(first):
                return distinct([*self.found, self._finished(self.workspace, first) if first.arrives else first])
            self._count(first)
            self._rough.append(first)
        for batch in self._batches():
            self._search(batch)
            if self._has_spent_enough() or self._has_searched_enough():
                break
        self._finish_best(self.workspace)
        return distinct(self.found, OPTIONS.kept_in_reserve)

    @property
    def _best(self) -> NominalTrajectory | None:
        """The best result that has arrived."""
        return next((each for each in distinct(self.found + self._rough) if each.arrives), None)

    def _batches(self) -> Iterator[_Batch]:
        """Without end, and the most promising first. Each is made when it is asked for, from what is known by then."""
        line = [along_line(self.plant, self.controls)] if self.plant.problem.state_guess is None else []
        if self._best is None:
            self._finish_best(self.workspace)
            yield _Batch(self.coarse, line)
            line = []
        yield self._perturbations()
        yield _Batch(self.coarse, line)
        if self.rollout.finite:
            yield _Batch(self.workspace, [InitialGuess(self.open_loop.name, self.coarse.reference(self.rollout))])
        yield self._continuation()
        for number in itertools.count(1):
            if self.rollout.finite:
                amplitude = self._control_scales() * self._distance(self.rollout)
                guesses = nearest_of_many(self.workspace, self.rollout, amplitude, number, BATCH)
                yield _Batch(self.workspace, guesses, is_random=True)
            best = self.coarse.reference(self._best.trajectory) if self._best else None
            yield _Batch(self.coarse, about_line(self.plant, self.controls, best, number, BATCH), is_random=True)

    def _search(self, batch: _Batch) -> None:
        budget = self.ledger.budget
        for guess in batch.guesses:
            if self.found and self._has_spent_enough():
                break
            if batch.by_single_shooting:
                self._rough.append(quick_search(batch.workspace, guess, self.ledger))
                self._count(self._rough[-1])
                continue
            began = budget.used
            with budget.at_most(self._allowance(batch)):
                found = thorough_search(batch.workspace, guess, self.ledger)
            if found.arrives:
                self._quickest = min(self._quickest, budget.used - began)
            self.found.append(found)
            self._count(found)
        if batch.by_single_shooting:
            self._finish_best(batch.workspace)

    def _allowance(self, batch: _Batch) -> float:
        """A search that runs away takes ever more substeps, and would use up the work of all the others."""
        if not batch.is_random and self._best is None:
            return WORK_TO_ARRIVE / 2 * self.ledger.budget.total / MIN_BUDGET
        return SHORT_SEARCH if math.isinf(self._quickest) else max(SHORT_SEARCH, 2 * self._quickest)

    def _count(self, found: NominalTrajectory) -> None:
        self._searches += 1
        self._arrivals += found.arrives
        self._some_went_wrong |= not found.arrives
        self._note_arrival(found)

    def _note_arrival(self, found: NominalTrajectory) -> None:
        """What it took to arrive at all is not held against the search for better optima."""
        if found.arrives and not self._has_arrived:
            self._has_arrived, self._counted_from = True, self.ledger.budget.used

    def _has_spent_enough(self) -> bool:
        budget, optima = self.ledger.budget, sum(each.arrives for each in distinct(self.found + self._rough))
        allowed = WORK_PER_OPTIMUM * min(optima, MAX_OPTIMA_PAID_FOR) if optima else WORK_TO_ARRIVE
        return budget.spent or budget.used - self._counted_from > allowed * budget.total / MIN_BUDGET

    def _finish_best(self, workspace: Workspace) -> None:
        for rough in distinct(self._rough):
            finished = self._finished(workspace, rough)
            self.found.append(finished)
            self._note_arrival(finished)
            gain = abs(rough.lagrangian - finished.lagrangian)
            self._some_went_wrong |= not (finished.converged and gain <= OPTIONS.reliable * abs(finished.lagrangian))
        self._rough.clear()

    def _finished(self, workspace: Workspace, rough: NominalTrajectory) -> NominalTrajectory:
        """A rough optimum that does not survive multiple shooting stands only if it is accurately integrated."""
        if rough.trajectory.grid is not workspace.grid:
            workspace = Workspace(self.plant, rough.trajectory.grid)
        if is_final(workspace, rough):
            return rough
        found = thorough_search(workspace, resumed(workspace, rough), self.ledger)
        workspace.take(rough.trajectory)
        if found.converged or (rough.arrives and finer_grid(workspace, rough.scales, SPURIOUS_ERROR)):
            return found
        return distinct([rough, found])[0]

    def _has_searched_enough(self) -> bool:
        if not MIN_SEARCHES <= self._searches < MAX_SEARCHES:
            return self._searches >= MAX_SEARCHES
        if self._best is None:
            nearest = distinct(self.found)[0].trajectory.nodes  # if it jumps a pole, the solve starts again anyway
            return bool(self.plant.new_guards(pole_guards(self.plant.problem, nearest)))
        w, n = len(distinct(self.found, MAX_SEARCHES)), self._arrivals
        return (w == 1 and not self._some_went_wrong) or w * (w + 1) < CHANCE_OF_NEW_OPTIMUM * n * (n - 1)

    def _first_guess(self) -> InitialGuess:
        assert self.open_loop.scales is not None
        if self.plant.linear_and_free:
            return replace(self.open_loop, penalty=EXACT_PENALTY * self.open_loop.scales.unit_cost)
        if self.plant.problem.guess is not None and self.plant.targets.distance(self.rollout.y) < OPTIONS.near:
            return replace(self.open_loop, penalty=abs(self.rollout.cost), near_optimum=True)
        return self.open_loop

    def _is_only_optimum(self, first: NominalTrajectory) -> bool:
        """Whether the problem is convex, or nearly linear, as far as the first search has seen."""
        model = self.plant.model
        if len(model.constraints.second) and first.nu[:, model.constraints.second[:, 0]].any():
            return False
        # A search that never left its start has seen nothing of the curvature, and may rest on a saddle.
        if model.linear and model.quadratic:
            on_saddle = first.arrives and not first.converged and np.array_equal(first.trajectory.z, self.rollout.z)
            return first.stop in (NominalStop.ARRIVED, NominalStop.STALLED) and not on_saddle
        return first.converged and first.steps <= NEARLY_LINEAR_STEPS and bool(self._controls_moved(first).any())

    def _controls_moved(self, found: NominalTrajectory) -> Array:
        """The standard deviation of each control's change from the open loop; zero where that is only rounding."""
        moved = (self.coarse.reference(found.trajectory).u - self.controls).std(axis=0)
        return np.where(moved > OPTIONS.unmoved * found.scales.z[self.coarse.n :], moved, 0.0)

    def _control_scales(self) -> Array:
        return distinct(self.found + self._rough)[0].scales.z[self.coarse.n :]

    def _distance(self, start: Trajectory) -> float:
        return max(1.0, self.plant.targets.distance(start.y), self.plant.start_distance)

    def _perturbations(self) -> _Batch:
        """Perturbations of the open loop; or of the best optimum, if single shooting could not find that from there."""
        workspace, start, best = self.workspace, self.rollout, self._best
        if best is not None and best in self.found:
            workspace = Workspace(self.plant, best.trajectory.grid)
            start = workspace.follow(workspace.reference(best.trajectory, best.K))
        if not start.finite:
            return _Batch(workspace, [], by_single_shooting=True)
        # As large as the best optimum's controls, or else as large as the distance suggests.
        distance = self._distance(start)
        used = np.zeros(workspace.m) if best is None else PUSH * self._controls_moved(best)
        suggested = self._control_scales() * distance
        amplitudes = [np.where(used > 0, used, suggested * PUSH_GROWTH ** (i // 2)) for i in range(BATCH)]
        scales = distinct(self.found + self._rough)[0].scales
        guesses = pushed_aside(workspace, start, scales, amplitudes, OPTIONS.runaway_factor * distance)
        return _Batch(workspace, list(guesses), by_single_shooting=True)

    def _continuation(self) -> _Batch:
        """A guess from the optimum without the user's constraints, which often keep a search from getting under way."""
        inequalities = self.plant.inequalities
        labels = {inequalities.each[i].label for i in inequalities.of(Kind.CHANCE, Kind.FACE)}
        if not labels:
            return _Batch(self.coarse, [])
        relaxed = Workspace(replace(self.plant, inequalities=inequalities.without(labels)), self.workspace.grid)
        name = "the optimum with no constraints"
        starts = [(quick_search, replace(self.open_loop, trajectory=None, scales=None))] if self.rollout.finite else []
        for search, guess in (*starts, (thorough_search, along_line(self.plant, self.controls))):
            with self.ledger.budget.at_most(self._allowance(_Batch(relaxed, [guess]))):
                found = search(relaxed, replace(guess, name=f"{guess.name} with no constraints"), self.ledger)
            if found.arrives:
                workspace = Workspace(self.plant, found.trajectory.grid)
                return _Batch(workspace, [InitialGuess(name, workspace.reference(found.trajectory), near_optimum=True)])
        return _Batch(self.coarse, [])


def _accurate_open_loop(workspace: Workspace, controls: Array) -> tuple[Workspace, InitialGuess, Trajectory]:
    """The open loop on as many substeps as it needs. With fewer, that of a sensitive plant is meaningless."""
    plant, guess, max_substeps = workspace.plant, open_loop(workspace, controls), workspace.grid.first[-1]
    max_substeps *= MAX_OPEN_LOOP_SUBSTEPS
    allowed = max(ALLOWED_ERROR, ERROR_WHEN_FAR * plant.start_distance)
    for refinements_left in range(MAX_REFINEMENTS, -1, -1):
        trajectory = workspace.follow(guess.reference)
        scales = workspace.scales_along(trajectory) if trajectory.finite else None
        grid = finer_grid(workspace, scales, allowed) if scales and refinements_left else None
        if grid is None or grid.first[-1] > max_substeps:
            break
        workspace = Workspace(plant, grid)
    return workspace, replace(guess, trajectory=trajectory, scales=scales), trajectory
