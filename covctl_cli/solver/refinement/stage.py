"""From a policy that meets the target in the linearised model to one that is cheapest on the real plant."""

from dataclasses import replace

import numpy as np

from covctl_cli.solver.incumbent import Incumbent
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.refinement.options import REFINEMENT
from covctl_cli.solver.refinement.result import RefinementResult, RefinementStop
from covctl_cli.solver.refinement.rounds import Rounds, first_duals, rough_error
from covctl_cli.solver.steering.regularisation import weight_for
from covctl_cli.solver.steering.result import SubproblemSolution
from covctl_cli.solver.steering.steerer import Steerer

NEAR_ENOUGH = 10.0  # tolerances; a linearised solution that is farther off is not refined


def refine(solution: SubproblemSolution, ledger: Ledger, incumbent: Incumbent) -> RefinementResult:
    plant = solution.subproblem.plant
    settings = plant.problem.settings
    exact = plant.linear_and_free and plant.model.quadratic and plant.problem.scheme != "sde"
    wanted = settings.moments == "sampled" and settings.method == "newton"
    if wanted and not exact and solution.infeasibility < NEAR_ENOUGH * settings.tolerance:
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
    return firmer and _logged(_from_a_tame_start(firmer, ledger, incumbent), ledger)


def _logged(result: RefinementResult, ledger: Ledger) -> RefinementResult:
    last = f", a miss of {result.evaluation.miss:.2g}" if result.evaluation else ""
    ledger.stopped("refinement", result.stop, f"predicted cost {result.candidate.predicted_cost:.6g}{last}")
    return result


def _rounds(solution: SubproblemSolution, ledger: Ledger, incumbent: Incumbent) -> Rounds:
    return Rounds(solution, solution.candidate, first_duals(solution), ledger, incumbent)


def _wildness(solution: SubproblemSolution, evaluation: Evaluation) -> float:
    """Above 1, the paths stray too far for their gradient to be of use. If feedback hauls them back, only the cost shows it."""
    if not np.isfinite(evaluation.miss):
        return 1e100 * (1 + evaluation.accumulator.diverged)
    dearer = (evaluation.moments.cost.value - solution.cost) / max(abs(solution.cost), solution.iterate.cost_scale)
    return max(
        evaluation.moments.error / REFINEMENT.wild_miss,
        rough_error(evaluation) / REFINEMENT.wild_noise,
        dearer / REFINEMENT.wild_cost,
    )


def _from_a_tame_start(solution: SubproblemSolution, ledger: Ledger, incumbent: Incumbent) -> RefinementResult:
    """The cheapest linearised gains are weak until late, so the spread can outgrow the linearisation on the way."""
    tamest: tuple[float, Rounds, Evaluation] | None = None
    result, idle, next_solution = None, 0, solution
    for _ in range(REFINEMENT.most_weights):
        rounds = _rounds(solution := next_solution, ledger, incumbent)
        evaluation = rounds.evaluated()
        if evaluation.accumulator.diverged and rounds.on_finer_grid():
            evaluation = rounds.evaluated()
        wildness = _wildness(solution, evaluation)
        idle = 0 if tamest is None or wildness < REFINEMENT.progress * tamest[0] else idle + 1
        tamest = (wildness, rounds, evaluation) if tamest is None or wildness < tamest[0] else tamest
        if wildness <= 1 and (result := rounds.run(evaluation)).promising:
            return result
        fault = evaluation.sampler.fault(evaluation.accumulator)
        if (
            (fault and fault.guard and fault.guard not in solution.subproblem.plant.guards)
            or idle >= REFINEMENT.patience
            or ledger.budget.spent
        ):
            break
        if (firmer := _regularised(solution, evaluation, ledger)) is None:
            break
        next_solution = firmer
    assert tamest is not None
    _, rounds, evaluation = tamest
    if result is None and evaluation.miss < REFINEMENT.hopeless_miss:
        return rounds.run(evaluation)
    stop = RefinementStop.DIVERGED if evaluation.accumulator.diverged else RefinementStop.NO_PROGRESS
    return result or RefinementResult(
        stop=stop, candidate=rounds.candidate, solution=rounds.solution, duals=rounds.duals, evaluation=evaluation
    )


def _regularised(solution: SubproblemSolution, evaluation: Evaluation, ledger: Ledger) -> SubproblemSolution | None:
    """The same subproblem with a higher weight on its spread; None if that cannot be solved."""
    if ledger.budget.spent:
        return None
    least = weight_for(solution, REFINEMENT.first_charge * max(solution.iterate.cost_scale, abs(solution.cost)))
    weight = max(least, REFINEMENT.weight_factor * solution.subproblem.regularisation)
    weight *= 1.0 if evaluation.miss < REFINEMENT.hopeless_miss else REFINEMENT.weight_factor
    ledger.fallback(
        "refinement", Fallback.REGULARISATION, f"a weight of {weight:.3g}, after a miss of {evaluation.miss:.2g}"
    )
    steerer = Steerer(solution.subproblem.plant, ledger)
    firmer = steerer.solve(replace(solution.subproblem, regularisation=weight), solution.iterate)
    near = firmer and firmer.infeasibility < NEAR_ENOUGH * steerer.plant.problem.settings.tolerance
    return steerer.made_accurate(firmer) if firmer and near else None
