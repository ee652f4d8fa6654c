"""From a policy that meets the target in the linearised model to one that is cheapest on the real plant."""

from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.solver.incumbent import Incumbent
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.refinement.options import REFINEMENT
from covctl_cli.solver.refinement.result import RefinementResult, RefinementStop
from covctl_cli.solver.refinement.rounds import Rounds, first_duals, rough_error
from covctl_cli.solver.steering.regularisation import spread_on_the_way
from covctl_cli.solver.steering.result import SubproblemSolution
from covctl_cli.solver.steering.steerer import Steerer

NEAR_ENOUGH = 10.0  # tolerances; a linearised solution that is farther off is not refined


def needs_refinement(plant: Plant) -> bool:
    settings = plant.problem.settings
    exact = plant.linear_and_free and plant.model.quadratic and plant.problem.scheme != "sde"
    exact &= plant.problem.cost_quantile is None
    return settings.moments == "sampled" and settings.method == "newton" and not exact


def refine(solution: SubproblemSolution, ledger: Ledger, incumbent: Incumbent) -> RefinementResult:
    plant = solution.subproblem.plant
    settings = plant.problem.settings
    if needs_refinement(plant) and solution.infeasibility < NEAR_ENOUGH * settings.tolerance:
        return _logged(_from_a_tame_start(solution, ledger, incumbent), ledger)
    rounds = _rounds(solution, ledger, incumbent)
    if solution.on_target or settings.method == "gradient":
        rounds.on_finer_grid()
    skipped = RefinementResult(
        stop=RefinementStop.SKIPPED, candidate=rounds.candidate, solution=solution, duals=rounds.duals
    )
    return _logged(skipped, ledger)


def refine_again(
    result: RefinementResult, failed: Evaluation, failures: int, ledger: Ledger, incumbent: Incumbent
) -> RefinementResult | None:
    """A check that fails is spent, so its paths may as well calibrate the next correction. None if none can help."""
    solution, settings = result.solution, result.candidate.plant.problem.settings
    if (
        settings.moments == "analytic"
        or settings.method == "gradient"
        or not result.promising
        or not solution.on_target
    ):
        return None
    if (
        failed.miss - failed.moments.sampling_error < REFINEMENT.small_correction
        and failed.moments.sampling_error < REFINEMENT.wild_noise * 2
    ):
        ledger.fallback("refinement", Fallback.CORRECTION_AFTER_CHECK, f"the check found a miss of {failed.miss:.2g}")
        rounds = Rounds(solution, result.candidate, result.duals, ledger, incumbent)
        return _logged(rounds.settle(failed, REFINEMENT.caution * 3.0 ** (failures - 1)), ledger)
    # More samples met rare paths that the linearisation does not describe.
    firmer = _regularised(solution, failed, ledger)
    # A descent is what fattens the tails, so it is risked again only for a large gain.
    content = failed.moments.objective + REFINEMENT.worth_heavy_tails * _cost_size(solution)
    return _logged(_from_a_tame_start(firmer, ledger, incumbent, content), ledger) if firmer else None


def _logged(result: RefinementResult, ledger: Ledger) -> RefinementResult:
    last = f", a miss of {result.evaluation.miss:.2g}" if result.evaluation else ""
    ledger.stopped("refinement", result.stop, f"predicted cost {result.candidate.predicted_cost:.6g}{last}")
    return result


def _rounds(solution: SubproblemSolution, ledger: Ledger, incumbent: Incumbent) -> Rounds:
    return Rounds(solution, solution.candidate, first_duals(solution), ledger, incumbent)


def _cost_size(solution: SubproblemSolution) -> float:
    """What this stage's shares of the cost are shares of."""
    return max(abs(solution.cost), solution.iterate.cost_scale)


def _wildness(solution: SubproblemSolution, evaluation: Evaluation) -> float:
    """Above 1, the paths stray too far for a gradient to help. If feedback hauls them back, only the cost shows it."""
    if not np.isfinite(evaluation.miss):
        return 1e100 * (1 + evaluation.accumulator.diverged)
    dearer = (evaluation.moments.cost.value - solution.cost) / _cost_size(solution)
    return max(
        evaluation.moments.error / REFINEMENT.wild_miss,
        rough_error(evaluation) / REFINEMENT.wild_noise,
        dearer / REFINEMENT.wild_cost,
    )


def _from_a_tame_start(
    solution: SubproblemSolution, ledger: Ledger, incumbent: Incumbent, content: float = -np.inf
) -> RefinementResult:
    """The cheapest linearised gains are weak until late, so the spread can outgrow the linearisation on the way.

    A start that costs less than `content` is only corrected.
    """
    tamest: _Start | None = None
    failed: RefinementResult | None = None
    noisy: _Start | None = None  # the first whose only fault is heavy tails
    idle = 0
    for _ in range(REFINEMENT.most_weights):
        if noisy and solution.cost > noisy.dearest_cure:
            if (result := noisy.rounds.run(noisy.evaluation, content)).promising:
                return result
            tamest, noisy = None, replace(noisy, dearest_cure=np.inf)
        start = _tried(solution, ledger, incumbent)
        noisy = noisy or (start if start.wildness > 1 and start.dearest_cure < np.inf else None)
        # While the paths are still far off, a narrower linearised spread is progress enough.
        tamer = tamest is None or start.wildness < REFINEMENT.progress * tamest.wildness
        idle = 0 if tamer else idle + (start.evaluation.miss < REFINEMENT.wild_miss)
        tamest = start if tamest is None or start.wildness < tamest.wildness else tamest
        if start.wildness <= 1 and (failed is None or tamer):
            if (failed := start.rounds.run(start.evaluation, content)).promising:
                return failed
        elif failed or idle >= REFINEMENT.patience or _needs_a_guard(start.evaluation):
            break
        if (firmer := _regularised(solution, start.evaluation, ledger)) is None:
            break
        solution = firmer
    assert tamest is not None
    if failed or _needs_a_guard(tamest.evaluation):
        return failed or tamest.rounds.result(RefinementStop.DIVERGED, tamest.evaluation)
    return tamest.rounds.run(tamest.evaluation, content)


@dataclass(frozen=True, eq=False)
class _Start:
    rounds: Rounds
    evaluation: Evaluation
    wildness: float
    dearest_cure: float  # the predicted cost past which taming its tails is not worth it; infinite if it is far off


def _tried(solution: SubproblemSolution, ledger: Ledger, incumbent: Incumbent) -> _Start:
    rounds = _rounds(solution, ledger, incumbent)
    evaluation = rounds.evaluated()
    if evaluation.accumulator.diverged and rounds.on_finer_grid():
        evaluation = rounds.evaluated()
    scale, cost = _cost_size(solution), evaluation.moments.cost.value
    near = evaluation.miss < REFINEMENT.noisy_miss and cost < solution.cost + REFINEMENT.wild_cost * scale
    return _Start(
        rounds=rounds,
        evaluation=evaluation,
        wildness=_wildness(solution, evaluation),
        dearest_cure=max(cost, solution.cost) + REFINEMENT.worth_taming * scale if near else np.inf,
    )


def _needs_a_guard(evaluation: Evaluation) -> bool:
    fault = evaluation.sampler.fault(evaluation.accumulator)
    return bool(fault and fault.guard and fault.guard not in evaluation.sampler.plant.guards)


def _regularised(solution: SubproblemSolution, evaluation: Evaluation, ledger: Ledger) -> SubproblemSolution | None:
    """The same subproblem with its spread on the way well narrower; None if no weight on it does that."""
    steerer, cost = Steerer(solution.subproblem.plant, ledger), _cost_size(solution)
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
