"""Which searches are run from which guesses, on one grid. An easy problem gets few, and a hard one many."""

from dataclasses import replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.trajectory import Trajectory
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.nominal.guesses import along_line, nearest_of_many, open_loop, pushed_aside
from covctl_cli.solver.nominal.integration import ALLOWED_ERROR, finer_grid
from covctl_cli.solver.nominal.result import OPTIONS, InitialGuess, NominalStop, NominalTrajectory
from covctl_cli.solver.nominal.searches import quick_search, resumed, thorough_search
from covctl_cli.solver.poles import pole_guards

EXACT_PENALTY = 1e6  # unit costs: with linear dynamics and no rows, one step under it reaches the target
MOST_REFINEMENTS = 4  # of the open loop's substeps
ERROR_WHEN_FAR = 0.003  # of the distance to the target, which the open loop's integration may be wrong by
DEAREST_OPEN_LOOP = 16  # substeps a step, on average; one that needs more is running away
SPURIOUS_ERROR = 30.0  # scales; a rough optimum that is integrated worse is no optimum
HARDER = 3.0  # each pair of pushes than the last, when no optimum says how hard to push


def distinct(found: list[NominalTrajectory], most: int = OPTIONS.kept) -> list[NominalTrajectory]:
    """The optima that arrive, best first; or else the nearest. The first that was found stands for its equals."""
    kept: list[NominalTrajectory] = []
    for each in (each for each in found if each.arrives):
        twins = [
            other
            for other in kept
            if abs(each.lagrangian - other.lagrangian) <= OPTIONS.distinct * abs(other.lagrangian)
        ]
        if all(each.lagrangian < twin.lagrangian - OPTIONS.same * abs(twin.lagrangian) for twin in twins):
            kept = [*(other for other in kept if other not in twins), each]
    if not kept:
        return sorted(found, key=lambda each: each.infeasibility)[:1]
    return sorted(kept, key=lambda each: each.lagrangian)[:most]


def _any_arrives(found: list[NominalTrajectory]) -> bool:
    return any(each.arrives for each in found)


def is_final(workspace: Workspace, found: NominalTrajectory) -> bool:
    """Whether a quick search on this workspace needs no thorough one after it."""
    if found.converged and workspace.problem.scheme == "sde":
        workspace.take(found.trajectory)
        return finer_grid(workspace, found.scales) is None
    return found.converged


class Starts:
    def __init__(self, workspace: Workspace, controls: Array, ledger: Ledger) -> None:
        self.plant, self.ledger, self.controls = workspace.plant, ledger, controls
        self.lean = workspace  # on the first substeps, which multiple shooting adds to by itself
        self.workspace = workspace  # it gets the substeps that the open loop needs
        self.loop_guess = self._accurate_open_loop(open_loop(workspace, controls))
        self.found: list[NominalTrajectory] = []
        self._untried = [self._from_line, self._from_open_loop]

    def optima(self, persevere: bool = False) -> list[NominalTrajectory]:
        """As `distinct` gives them."""
        start, used = self.loop, self.ledger.budget.used
        has_guessed_states = self.plant.problem.state_guess is not None
        if has_guessed_states:
            self._next_thorough_start()
        quick = [quick_search(self.workspace, self._first_guess(start), self.ledger)] if start.finite else []
        if quick and self._has_no_rivals(quick[0], start):
            settled = not quick[0].arrives or is_final(self.workspace, quick[0])
            return distinct([*self.found, quick[0] if settled else self._polished(quick[0])])

        if not (has_guessed_states or (quick and quick[0].arrives)):
            self._next_thorough_start()
        best = distinct(self.found + quick)[0]
        if best in self.found and best.arrives:  # rivals of an open loop that runs away would run away too
            self.found += quick
            self.workspace, quick = Workspace(self.plant, best.trajectory.grid), []
            start = self.workspace.follow(self.workspace.reference(best.trajectory, best.K))
        work = OPTIONS.ample_work - (self.ledger.budget.used - used) if best.arrives else np.inf
        self._finish(self._with_rivals(quick, start, best, work))
        if persevere and start.finite and not self._jumps_a_pole():
            self._persevere(start)
        if self._is_rugged() and self.loop.finite:
            self._search_widely(self.workspace.follow(self.loop_guess.reference))
        return distinct(self.found, OPTIONS.kept_in_reserve)

    @property
    def loop(self) -> Trajectory:
        """The open loop, accurately integrated."""
        assert self.loop_guess.trajectory is not None
        return self.loop_guess.trajectory

    def _with_rivals(
        self, quick: list[NominalTrajectory], start: Trajectory, best: NominalTrajectory, work: float
    ) -> list[NominalTrajectory]:
        """And the quick searches from trajectories pushed aside from `start`, in batches until some search arrives."""
        budget, quick = self.ledger.budget, list(quick)
        with budget.at_most(work):
            for batch in range(OPTIONS.most_batches if start.finite else 0):
                rivals = self._rivals(start, best, batch)
                quick += [quick_search(self.workspace, guess, self.ledger) for guess in rivals if not budget.spent]
                if _any_arrives(self.found + quick):
                    break
        return quick

    def _finish(self, quick: list[NominalTrajectory]) -> None:
        """Polishes the quick searches' optima. If that shows them unreliable, the thorough starts follow."""
        budget = self.ledger.budget
        with budget.at_most(OPTIONS.ample_work * 2 if _any_arrives(self.found + quick) else np.inf):
            reliable = self._polish(distinct(quick))
            while self._untried and not reliable and not budget.spent:
                self._next_thorough_start()

    def _accurate_open_loop(self, guess: InitialGuess) -> InitialGuess:
        """The first trajectory of a sensitive plant says nothing until it has enough substeps."""
        for refinements_left in range(MOST_REFINEMENTS, -1, -1):
            trajectory = self.workspace.follow(guess.reference)
            scales = self.workspace.scales_along(trajectory) if trajectory.finite else None
            allowed = max(ALLOWED_ERROR, ERROR_WHEN_FAR * self.plant.start_distance)
            grid = finer_grid(self.workspace, scales, allowed) if scales and refinements_left else None
            if grid is None or grid.first[-1] > DEAREST_OPEN_LOOP * self.lean.grid.first[-1]:
                break
            self.workspace = Workspace(self.plant, grid)
        return replace(guess, trajectory=trajectory, scales=scales)

    def _first_guess(self, start: Trajectory) -> InitialGuess:
        assert self.loop_guess.scales is not None
        if self.plant.linear_and_free:
            return replace(self.loop_guess, penalty=EXACT_PENALTY * self.loop_guess.scales.unit_cost)
        arrives = self.plant.problem.guess is not None and self.plant.targets.distance(start.y) < OPTIONS.near
        return replace(self.loop_guess, penalty=abs(start.cost), near_optimum=True) if arrives else self.loop_guess

    def _from_line(self) -> None:
        self.found.append(thorough_search(self.lean, along_line(self.plant, self.controls), self.ledger))

    def _from_open_loop(self) -> None:
        if self.loop.finite:
            guess = InitialGuess(name=self.loop_guess.name, reference=self.lean.reference(self.loop))
            self.found.append(thorough_search(Workspace(self.plant, self.loop.grid), guess, self.ledger))

    def _next_thorough_start(self) -> None:
        self._untried.pop(0)()

    def _controls_moved(self, found: NominalTrajectory, start: Trajectory) -> Array:
        """The scatter of each control's change from the start; zero where that is only rounding."""
        moved = (self.lean.reference(found.trajectory).u - self.lean.reference(start).u).std(axis=0)
        return np.where(moved > OPTIONS.unmoved * found.scales.z[self.lean.n :], moved, 0.0)

    def _has_no_rivals(self, first: NominalTrajectory, start: Trajectory) -> bool:
        model = self.plant.model
        if len(model.constraints.second) and first.nu[:, model.constraints.second[:, 0]].any():
            return False
        # A search that never left its start has seen nothing of the curvature, and may rest on a saddle.
        if model.linear and model.quadratic:
            on_saddle = first.arrives and not first.converged and np.array_equal(first.trajectory.z, start.z)
            return first.stop in (NominalStop.ARRIVED, NominalStop.STALLED) and not on_saddle
        return first.converged and first.steps <= OPTIONS.easy_steps and bool(self._controls_moved(first, start).any())

    def _far(self, start: Trajectory) -> float:
        return max(1.0, self.plant.targets.distance(start.y), self.plant.start_distance)

    def _rivals(self, start: Trajectory, best: NominalTrajectory, batch: int) -> list[InitialGuess]:
        """Pushed as hard as the best optimum works, or else as hard as the distance suggests."""
        used, far = OPTIONS.push * self._controls_moved(best, self.loop) * best.arrives, self._far(start)
        needed = best.scales.z[self.lean.n :] * far
        attempts = range(batch * OPTIONS.rivals, (batch + 1) * OPTIONS.rivals)
        amplitudes = {i: np.where(used > 0, used, needed * HARDER ** (i // 2)) for i in attempts}
        return list(pushed_aside(self.workspace, start, best.scales, amplitudes, OPTIONS.tame ** (batch + 1) * far))

    def _polished(self, rough: NominalTrajectory) -> NominalTrajectory:
        """A rough optimum that does not survive the thorough search stands only if it is accurately integrated."""
        found = thorough_search(self.workspace, resumed(self.workspace, rough), self.ledger)
        self.workspace.take(rough.trajectory)
        if found.converged or (rough.arrives and finer_grid(self.workspace, rough.scales, SPURIOUS_ERROR)):
            return found
        return distinct([rough, found])[0]

    def _polish(self, optima: list[NominalTrajectory]) -> bool:
        """Keeps them, each made final. Returns whether they were one optimum, and near enough to it to be trusted."""
        final = [each if is_final(self.workspace, each) else self._polished(each) for each in optima]
        self.found += final
        moved = (
            abs(a.lagrangian - b.lagrangian) > OPTIONS.reliable * abs(b.lagrangian)
            for a, b in zip(optima, final, strict=True)
        )
        return len(distinct(final)) == 1 and final[0].converged and not any(moved)

    def _jumps_a_pole(self) -> bool:
        """Whether the nearest search does, so that the solve will start again. Further starts would be in vain."""
        return bool(self.plant.new_guards(pole_guards(self.plant.problem, distinct(self.found)[0].trajectory.nodes)))

    def _persevere(self, start: Trajectory) -> None:
        for batch in range(1, OPTIONS.most_batches + 1):
            if _any_arrives(self.found) or self.ledger.budget.spent:
                return
            self.ledger.fallback("nominal", Fallback.FURTHER_STARTS, "no search has arrived yet")
            self._from_random_starts(start, batch)

    def _is_rugged(self) -> bool:
        """Whether searches keep ending in new optima, and only one has met the best. Then a better one is likely."""
        costs = np.sort([each.lagrangian for each in self.found if each.converged])
        apart = np.diff(costs) > OPTIONS.distinct * np.abs(costs[:-1])
        return apart.sum() + 1 >= OPTIONS.rugged and bool(apart[0])

    def _search_widely(self, start: Trajectory) -> None:
        with self.ledger.budget.at_most(OPTIONS.rugged_work):
            for batch in range(OPTIONS.most_batches + 1, OPTIONS.most_rugged_batches):
                if not self._is_rugged() or self.ledger.budget.spent:
                    return
                self.ledger.fallback("nominal", Fallback.FURTHER_STARTS, "each search ends in an optimum of its own")
                self._from_random_starts(start, batch)

    def _from_random_starts(self, start: Trajectory, batch: int) -> None:
        amplitude = distinct(self.found)[0].scales.z[self.lean.n :] * self._far(start)
        for guess in nearest_of_many(self.workspace, start, amplitude, batch, OPTIONS.rivals):
            self.found.append(thorough_search(self.workspace, guess, self.ledger))
