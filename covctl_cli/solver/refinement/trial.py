"""A policy with its simulation on held-out paths, and the one ranking by which all policies are compared."""

import math
from dataclasses import dataclass

from covctl_cli.solver.incumbent import Candidate
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.montecarlo.paths import max_paths
from covctl_cli.solver.refinement.multipliers import Duals
from covctl_cli.solver.steering.result import SubproblemSolution

# The largest violation, in deviations, that Newton's method is trusted to correct.
NEWTON_RANGE = 0.3
# Tails are too heavy if the sampling error is above the first of these, and would still be above the second times the
# tolerance on the most paths that a check can have.
HEAVY_TAILS_ERROR, CONFIRMABLE_ERROR = 0.12, 2.0


@dataclass(frozen=True, eq=False)
class Trial:
    candidate: Candidate
    evaluation: Evaluation
    solution: SubproblemSolution  # that it stems from; its linearisation preconditions every step
    duals: Duals
    origin: "Trial | None" = None  # the feasible policy from which a descent led here

    @property
    def objective(self) -> float:
        return self.evaluation.moments.objective

    @property
    def tail_heaviness(self) -> float:
        """Above 1, rare paths carry so much of the variance that a check could not confirm the policy."""
        evaluation, plant = self.evaluation, self.candidate.plant
        growth = max_paths(plant, self.candidate.grid) / evaluation.accumulator.paths
        confirmable = CONFIRMABLE_ERROR * plant.problem.settings.tolerance * math.sqrt(growth)
        return evaluation.moments.sampling_error / max(confirmable, HEAVY_TAILS_ERROR)

    @property
    def is_feasible(self) -> bool:
        return self.evaluation.meets and self.tail_heaviness <= 1

    @property
    def is_correctable(self) -> bool:
        """Whether it is feasible, or near enough for Newton's method."""
        evaluation = self.evaluation
        return evaluation.miss - evaluation.moments.sampling_error < NEWTON_RANGE and self.tail_heaviness <= 1

    @property
    def violation(self) -> float:
        """In deviations. Tails that are too heavy count as one too, and diverged paths as more than any other."""
        evaluation = self.evaluation
        if not math.isfinite(evaluation.miss):
            return 1e100 * (1 + evaluation.accumulator.diverged) / evaluation.accumulator.paths
        if self.tail_heaviness > 1:
            return max(evaluation.miss, NEWTON_RANGE * self.tail_heaviness)
        return evaluation.miss

    @property
    def rank(self) -> tuple[bool, float]:
        """Less is better: feasible policies by their objective, and then the others by their violation."""
        return (False, self.objective) if self.is_feasible else (True, self.violation)


def best_of(*trials: Trial) -> Trial:
    return min(trials, key=lambda trial: trial.rank)
