"""The search for a policy, and the only loop in the solver that retries.

It is a best-first search. The agenda holds what could be worked on next, each with the least cost that it may lead to:

    a plant  →  nominal trajectories  →  linearised solutions  →  feasible policies  →  a check

Each turn takes the cheapest one stage further. What fails goes back on the agenda in another form, or leaves the next
cheapest its turn. The search ends once a check holds and nothing on the agenda can be much cheaper.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from covctl_cli.problem.definition import Constraint, Problem
from covctl_cli.solver.ddp.crossings import with_intersample
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.incumbent import Candidate, Evidence, Incumbent
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.nominal.result import NominalResult, NominalTrajectory
from covctl_cli.solver.nominal.stage import find_nominal
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.poles import pole_guards
from covctl_cli.solver.preparation import plant_for
from covctl_cli.solver.refinement.correction import NOTABLE_COST, corrected, last_correction
from covctl_cli.solver.refinement.descent import reduce_cost, restored
from covctl_cli.solver.refinement.feasibility import make_feasible
from covctl_cli.solver.refinement.refiner import Refiner, needs_refinement, with_accurate_grid
from covctl_cli.solver.refinement.trial import Trial, best_of
from covctl_cli.solver.saturations import saturation_guards
from covctl_cli.solver.steering.gradient import steer_by_gradient
from covctl_cli.solver.steering.informative_waypoints import informative_waypoints
from covctl_cli.solver.steering.relaxations import Relaxation, relaxations
from covctl_cli.solver.steering.result import SubproblemSolution, policy_of
from covctl_cli.solver.steering.stage import UNSTEERABLE, steer, steer_by_continuation
from covctl_cli.solver.validation.stage import Validation, ValidationStop, validate

REPAIR_SHARE = 0.2  # of the budget, for a policy that more paths have refuted; even if the budget is spent
MAX_FAILURES = 4  # of policies that stem from one linearised solution
# Of the cost. Another trajectory is refined before a feasible policy is checked only if it may save this much.
WORTH_ANOTHER = 0.05


@dataclass(frozen=True, eq=False)
class Choice:
    """The problem with values for any free parameters."""

    problem: Problem
    start: Reference | None  # for the nominal stage
    cost: float = -math.inf  # that it is expected to have at least


@dataclass(eq=False)
class Attempt:
    """What the stages made of one plant."""

    nominal: NominalResult
    refiner: Refiner
    start: Reference | None
    solutions: list[SubproblemSolution] = field(default_factory=list)

    @property
    def solution(self) -> SubproblemSolution:
        """The best of the linearised problem."""
        return min(self.solutions, key=lambda each: each.rank)


@dataclass(frozen=True, eq=False)
class _Task:
    attempt: Attempt | None
    run: Callable[[], None]
    bound: float  # the least cost that it may lead to
    is_optional: bool  # then it is dropped once the budget is spent


class Search:
    def __init__(self, ledger: Ledger, incumbent: Incumbent, warm_start: Reference | None) -> None:
        self.ledger, self.incumbent, self.warm_start = ledger, incumbent, warm_start
        self.attempts: list[Attempt] = []
        self.validations: list[Validation] = []
        self._agenda: list[_Task] = []
        self._best_bound = math.inf  # once a check has held, no task with a higher bound is worth its time
        self._min_paths = 0  # no policy passes on fewer paths than have refuted an earlier one

    def run(self, choices: Sequence[Choice]) -> Validation:
        """The verdict on the best policy. Any choices after the first are safer and costlier ones."""
        for number, choice in enumerate(choices):
            self._add(None, partial(self._choose, choice, is_safer=number > 0), choice.cost, is_optional=number > 0)
        while self._agenda:
            task = min(self._agenda, key=lambda each: each.bound)
            if self._best_bound < task.bound:
                break
            self._agenda.remove(task)
            if not (task.is_optional and self.ledger.budget.spent):
                task.run()
        best = self.incumbent.best
        assert best is not None
        return next((each for each in self.validations if each.candidate is best), None) or self._check(best)

    def attempt_of(self, candidate: Candidate) -> Attempt:
        return next(each for each in self.attempts if each.nominal.plant is candidate.plant)

    def _add(self, attempt: Attempt | None, run: Callable[[], None], bound: float, *, is_optional: bool = True) -> None:
        self._agenda.append(_Task(attempt, run, math.inf if math.isnan(bound) else bound, is_optional))

    def _choose(self, choice: Choice, *, is_safer: bool) -> None:
        if is_safer:
            self.ledger.fallback("steering", Fallback.SAFER_VALUES, "no cheaper policy holds at the last ones")
        self._plan(plant_for(choice.problem, (), self.ledger), choice.start)

    def _plan(self, plant: Plant, start: Reference | None) -> None:
        problem, nominal = plant.problem, find_nominal(plant, self.ledger, start)
        attempt = Attempt(nominal, Refiner(nominal.plant, self.ledger, self.incumbent), start)
        self.attempts.append(attempt)
        z = nominal.optima[0].trajectory.nodes
        if self._add_guards(attempt, pole_guards(problem, z) or saturation_guards(nominal.plant, z)):
            return
        # Without a refinement, a policy that misses says nothing against its trajectory.
        for number, optimum in enumerate(nominal.optima if problem.settings.method == "newton" else nominal.optima[:1]):
            bound = optimum.lagrangian if number else -math.inf
            self._add(attempt, partial(self._steer, attempt, optimum), bound, is_optional=number > 0)

    def _add_guards(self, attempt: Attempt, wanted: list[Constraint]) -> bool:
        """Starts again with those that the plant lacks. False if it lacks none."""
        plant = attempt.nominal.plant
        guards = plant.new_guards(wanted)
        if guards:
            avoided = ", ".join(guard.text for guard in guards)
            self.ledger.fallback("nominal", Fallback.DOMAIN_GUARD, f"starting again, clear of {avoided}")
            self._start_again(attempt, plant_for(plant.problem, (*plant.guards, *guards), self.ledger))
        return bool(guards)

    def _start_again(self, attempt: Attempt, stricter: Plant) -> None:
        self._agenda = [task for task in self._agenda if task.attempt is not attempt]
        self._add(None, partial(self._plan, stricter, attempt.start), -math.inf, is_optional=False)

    def _steer(self, attempt: Attempt, optimum: NominalTrajectory) -> None:
        plant = attempt.nominal.plant
        if plant.problem.settings.method == "gradient" and optimum.stop not in UNSTEERABLE:
            attempt.solutions.append(steer_by_gradient(plant, optimum, self.ledger, self.incumbent))
            self._check_as_steered(attempt, attempt.solution)
            return
        solution = steer(plant, optimum, self.ledger)
        self._add_solution(attempt, solution)
        if not solution.on_target and optimum.arrives:
            relax = partial(self._relax, attempt, optimum, solution, relaxations(solution))
            self._add(attempt, relax, optimum.lagrangian, is_optional=len(attempt.solutions) > 1)
        if not solution.on_target and len(attempt.solutions) == 1:
            self._add(attempt, partial(self._seek_information, attempt), math.inf)

    def _relax(
        self, attempt: Attempt, optimum: NominalTrajectory, failed: SubproblemSolution, untried: Iterator[Relaxation]
    ) -> None:
        relaxation = next(untried)
        self.ledger.fallback("steering", relaxation.name, relaxation.detail)
        solution = steer_by_continuation(relaxation.path, optimum, self.ledger)
        if solution is not None and (solution.on_target or relaxation.is_last):
            # The failed one has strained for what it could not have. It keeps only its reason for stopping.
            attempt.solutions.remove(failed)
            self.incumbent.withdraw(failed.candidate)
            self._add_solution(attempt, solution if solution.on_target else replace(solution, stop=failed.stop))
        elif not relaxation.is_last:
            self._add(attempt, partial(self._relax, attempt, optimum, failed, untried), -math.inf, is_optional=False)

    def _add_solution(self, attempt: Attempt, solution: SubproblemSolution) -> None:
        """Where only the linearisation may be infeasible, the simulation decides."""
        attempt.solutions.append(solution)
        self.incumbent.offer(solution.candidate, Evidence.PREDICTED, solution.rank[0])
        if needs_refinement(attempt.nominal.plant):
            if solution.on_target or (solution.subproblem.elasticity and solution.may_be_met):
                self._add(attempt, partial(self._refine, attempt, solution), solution.cost, is_optional=False)
        elif solution.on_target:
            self._add(attempt, partial(self._check_as_steered, attempt, solution), solution.cost, is_optional=False)

    def _seek_information(self, attempt: Attempt) -> None:
        if attempt.solution.on_target:
            return
        for way in informative_waypoints(
            attempt.nominal.plant, attempt.nominal.optima[0], attempt.solution.policy, self.ledger
        ):
            self._add(attempt, partial(self._steer, attempt, way), way.lagrangian)

    def _refine(self, attempt: Attempt, solution: SubproblemSolution, failures: int = 0) -> None:
        trial = make_feasible(attempt.refiner, solution)
        if self._leaves_domain(attempt, trial.evaluation):
            return
        if self.warm_start is not None and not failures:
            trial = best_of(trial, self._resumed(attempt.refiner, trial, self.warm_start))
        if trial.is_feasible:
            self._descend(attempt, trial, failures)

    def _descend(self, attempt: Attempt, start: Trial, failures: int) -> None:
        """The start keeps its place on the agenda, in case more paths refute the descent's result."""
        result = reduce_cost(attempt.refiner, start)
        bound = result.evaluation.moments.cost.value - WORTH_ANOTHER * result.solution.cost_size
        for trial in dict.fromkeys((result, start)):
            excess = max(trial.objective - result.objective, 0.0)
            self._add(attempt, partial(self._confirm, attempt, trial, failures), bound + excess, is_optional=False)

    @staticmethod
    def _resumed(refiner: Refiner, trial: Trial, warm_start: Reference) -> Trial:
        """The warm start's own policy, so that a descent goes on from where an earlier one stopped."""
        policy = policy_of(
            refiner.plant, warm_start.on_steps(refiner.plant.problem.steps), trial.candidate.policy.filter
        )
        resumed = refiner.tried(trial, replace(trial.candidate, policy=policy))
        if not resumed.is_correctable:
            return resumed
        resumed = replace(
            resumed, candidate=replace(resumed.candidate, predicted_cost=resumed.evaluation.moments.cost.value)
        )
        return corrected(refiner, resumed, exact_gradients=False)

    def _check_as_steered(self, attempt: Attempt, solution: SubproblemSolution) -> None:
        if any(each.candidate.plant is solution.candidate.plant for each in self.validations):
            return  # with no refinement, a miss says nothing against the trajectory
        validation = self._check(with_accurate_grid(solution.candidate, self.ledger))
        self._leaves_domain(attempt, validation.evaluation)

    def _confirm(self, attempt: Attempt, trial: Trial, failures: int) -> None:
        """A policy that is feasible on few paths is tried on more, before a check is spent on it."""
        self._check_corrected(
            attempt, attempt.refiner.with_more_paths(attempt.refiner.on_accurate_grid(trial)), failures, 0
        )

    def _check_corrected(self, attempt: Attempt, trial: Trial, failures: int, failed_checks: int) -> None:
        """Paths that refute the policy guide what is tried next."""
        candidate = last_correction(attempt.refiner, trial, failed_checks)
        if candidate is not None:
            self.incumbent.withdraw(trial.candidate)
            self.incumbent.offer(candidate, Evidence.MET_ON_SAMPLES, trial.objective)
            validation = self._check(candidate)
            if validation.stop in (ValidationStop.HOLDS, ValidationStop.CROSSES):
                return
            trial = replace(trial, candidate=candidate, evaluation=validation.evaluation)
        if self._leaves_domain(attempt, trial.evaluation) or failures + 1 >= MAX_FAILURES:
            return
        if candidate is not None and trial.is_correctable:
            self.ledger.fallback("refinement", Fallback.CORRECTION_AFTER_CHECK, f"a violation of {trial.violation:.2g}")
            again = partial(self._check_corrected, attempt, trial, failures + 1, failed_checks + 1)
            self._add(attempt, again, -math.inf, is_optional=False)
        else:
            attempt.refiner.hold_out(trial.evaluation)
            self._min_paths = max(self._min_paths, trial.evaluation.accumulator.paths)
            self._add(attempt, partial(self._repair, attempt, trial, failures + 1), -math.inf, is_optional=False)

    def _repair(self, attempt: Attempt, refuted: Trial, failures: int) -> None:
        """On the paths that refuted it."""
        with self.ledger.budget.at_most(REPAIR_SHARE * self.ledger.budget.total, extra=True):
            trial = restored(attempt.refiner, refuted, refuted.origin)
        if trial.is_feasible and trial.objective - refuted.objective > NOTABLE_COST * trial.solution.cost_size:
            self._descend(attempt, replace(trial, origin=None), failures)
        elif trial.is_feasible:
            self._confirm(attempt, trial, failures)
        elif refuted.origin is None and not self.ledger.budget.spent:
            self._refine(attempt, refuted.solution, failures)

    def _leaves_domain(self, attempt: Attempt, evaluation: Evaluation) -> bool:
        """Whether a path did, so that the search starts again with a guard against it."""
        fault = evaluation.sampler.fault(evaluation.accumulator)
        return fault is not None and fault.guard is not None and self._add_guards(attempt, [fault.guard])

    def _check(self, candidate: Candidate) -> Validation:
        validation = validate(candidate, self.ledger, self.incumbent, min_paths=self._min_paths)
        self.validations.append(validation)
        if validation.check.holds:
            size = self.attempt_of(candidate).solution.cost_size
            bound = validation.check.cost.value - (WORTH_ANOTHER + NOTABLE_COST) * size
            self._best_bound = min(self._best_bound, -math.inf if math.isnan(bound) else bound)
        if validation.stop is not ValidationStop.CROSSES:
            self._min_paths = max(self._min_paths, validation.check.samples)
        elif not len(candidate.plant.inequalities.intersample_sources):
            self._start_again(self.attempt_of(candidate), with_intersample(candidate.plant))
        return validation
