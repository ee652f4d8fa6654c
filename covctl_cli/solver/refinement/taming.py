"""A start for the refinement whose real paths stay near the linearised ones.

The cheapest linearised gains are weak until late, so the spread can outgrow the linearisation on the way. A covariance
regularisation is then raised, and the subproblem solved again, until the paths are tame.
"""

from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.solver.incumbent import Incumbent
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.refinement.legs import rough_error
from covctl_cli.solver.refinement.options import REFINEMENT
from covctl_cli.solver.refinement.refiner import Refiner
from covctl_cli.solver.refinement.result import RefinementResult, RefinementStop
from covctl_cli.solver.refinement.rounds import run_rounds
from covctl_cli.solver.steering.regularisation import spread_on_the_way
from covctl_cli.solver.steering.result import SubproblemSolution
from covctl_cli.solver.steering.steerer import Steerer

NEAR_ENOUGH = 10.0  # tolerances; a linearised solution that is farther off is not refined


@dataclass(frozen=True, eq=False)
class _Start:
    refiner: Refiner
    evaluation: Evaluation
    wildness: float
    dearest_taming: float  # the predicted cost past which taming its tails is not worth it; infinite if it is far off

    def refined(self, content: float) -> RefinementResult:
        return run_rounds(self.refiner, self.evaluation, content)


@dataclass
class _Tries:
    """What the starts so far have shown."""

    tamest: _Start | None = None
    noisy: _Start | None = None  # the first whose only fault is heavy tails
    idle: int = 0  # starts that were near the target, since the last that was clearly tamer

    def add(self, start: _Start) -> bool:
        """Returns whether it is clearly tamer than those before."""
        if self.noisy is None and start.wildness > 1 and start.dearest_taming < np.inf:
            self.noisy = start
        tamer = self.tamest is None or start.wildness < REFINEMENT.progress * self.tamest.wildness
        # While the paths are still far off, a narrower linearised spread is progress enough.
        self.idle = 0 if tamer else self.idle + (start.evaluation.miss < REFINEMENT.wild_miss)
        if self.tamest is None or start.wildness < self.tamest.wildness:
            self.tamest = start
        return tamer

    def take_noisy(self, cost: float) -> _Start | None:
        """The noisy start, once, when taming has come to cost too much. Later starts are compared among themselves."""
        if (noisy := self.noisy) is None or not cost > noisy.dearest_taming:
            return None
        self.tamest, self.noisy = None, replace(noisy, dearest_taming=np.inf)
        return noisy


def from_a_tame_start(
    solution: SubproblemSolution, ledger: Ledger, incumbent: Incumbent, content: float = -np.inf
) -> RefinementResult:
    """A start that costs less than `content` is only corrected."""
    tries, failed = _Tries(), None
    for _ in range(REFINEMENT.most_weights):
        if (noisy := tries.take_noisy(solution.cost)) and (result := noisy.refined(content)).promising:
            return result
        tamer = tries.add(start := _tried(solution, ledger, incumbent))
        if start.wildness <= 1 and (failed is None or tamer):
            if (result := start.refined(content)).promising:
                return result
            failed = result
        elif failed or tries.idle >= REFINEMENT.patience or _needs_a_guard(start.evaluation):
            break
        if (firmer := regularised(solution, start.evaluation, ledger)) is None:
            break
        solution = firmer
    if failed:
        return failed
    assert tries.tamest is not None
    if _needs_a_guard(tries.tamest.evaluation):
        return tries.tamest.refiner.result(RefinementStop.DIVERGED, tries.tamest.evaluation)
    return tries.tamest.refined(content)


def cost_size(solution: SubproblemSolution) -> float:
    """What this stage's shares of the cost are shares of."""
    return max(abs(solution.cost), solution.iterate.cost_scale)


def _wildness(solution: SubproblemSolution, evaluation: Evaluation) -> float:
    """Above 1, the paths stray too far for a gradient to help. If feedback hauls them back, only the cost shows it."""
    if not np.isfinite(evaluation.miss):
        return 1e100 * (1 + evaluation.accumulator.diverged)
    dearer = (evaluation.moments.cost.value - solution.cost) / cost_size(solution)
    return max(
        evaluation.moments.error / REFINEMENT.wild_miss,
        rough_error(evaluation) / REFINEMENT.wild_noise,
        dearer / REFINEMENT.wild_cost,
    )


def _tried(solution: SubproblemSolution, ledger: Ledger, incumbent: Incumbent) -> _Start:
    refiner = Refiner.starting_from(solution, ledger, incumbent)
    evaluation = refiner.evaluated()
    if evaluation.accumulator.diverged and refiner.on_finer_grid():
        evaluation = refiner.evaluated()
    scale, cost = cost_size(solution), evaluation.moments.cost.value
    near = evaluation.miss < REFINEMENT.noisy_miss and cost < solution.cost + REFINEMENT.wild_cost * scale
    return _Start(
        refiner=refiner,
        evaluation=evaluation,
        wildness=_wildness(solution, evaluation),
        dearest_taming=max(cost, solution.cost) + REFINEMENT.worth_taming * scale if near else np.inf,
    )


def _needs_a_guard(evaluation: Evaluation) -> bool:
    fault = evaluation.sampler.fault(evaluation.accumulator)
    return bool(fault and fault.guard and fault.guard not in evaluation.sampler.plant.guards)


def regularised(solution: SubproblemSolution, evaluation: Evaluation, ledger: Ledger) -> SubproblemSolution | None:
    """The same subproblem with its spread on the way well narrower; None if no weight on it does that."""
    steerer, cost = Steerer(solution.subproblem.plant, ledger), cost_size(solution)
    narrowing = REFINEMENT.narrowing ** (1 if evaluation.miss < REFINEMENT.hopeless_miss else 2)
    before, firmer = spread_on_the_way(solution), solution
    while not ledger.budget.spent and (spread := spread_on_the_way(firmer)) > narrowing * before:
        if firmer.subproblem.regularisation * spread > REFINEMENT.last_charge * max(cost, abs(firmer.cost)):
            break
        weight = max(
            REFINEMENT.first_charge * cost / spread, REFINEMENT.weight_factor * firmer.subproblem.regularisation
        )
        tried = steerer.solve(replace(firmer.subproblem, regularisation=weight), firmer.iterate)
        if tried is None or not tried.infeasibility < NEAR_ENOUGH * steerer.plant.problem.settings.tolerance:
            break
        firmer = tried
    if spread_on_the_way(firmer) > REFINEMENT.least_narrowing * before:
        return None
    weight = firmer.subproblem.regularisation
    ledger.fallback(
        "refinement", Fallback.REGULARISATION, f"a weight of {weight:.3g}, after a miss of {evaluation.miss:.2g}"
    )
    return steerer.made_accurate(firmer)
