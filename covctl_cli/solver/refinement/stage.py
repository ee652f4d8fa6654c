"""From a policy that meets the target in the linearised model to one that is cheapest on the real plant."""

from covctl_cli.solver.incumbent import Incumbent
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.refinement.options import REFINEMENT
from covctl_cli.solver.refinement.refiner import Refiner
from covctl_cli.solver.refinement.result import RefinementResult, RefinementStop
from covctl_cli.solver.refinement.rounds import settle
from covctl_cli.solver.refinement.sampled_problem import Caution
from covctl_cli.solver.refinement.taming import NEAR_ENOUGH, cost_size, from_a_tame_start, regularised
from covctl_cli.solver.steering.result import SubproblemSolution


def needs_refinement(plant: Plant) -> bool:
    settings = plant.problem.settings
    exact = plant.linear_and_free and plant.model.quadratic and plant.problem.scheme != "sde"
    exact &= plant.problem.cost_quantile is None
    return settings.moments == "sampled" and settings.method == "newton" and not exact


def refine(solution: SubproblemSolution, ledger: Ledger, incumbent: Incumbent) -> RefinementResult:
    plant = solution.subproblem.plant
    settings = plant.problem.settings
    if needs_refinement(plant) and solution.infeasibility < NEAR_ENOUGH * settings.tolerance:
        return _logged(from_a_tame_start(solution, ledger, incumbent), ledger)
    refiner = Refiner.starting_from(solution, ledger, incumbent)
    if solution.on_target or settings.method == "gradient":
        refiner.on_finer_grid()
    return _logged(refiner.result(RefinementStop.SKIPPED, None), ledger)


def refine_again(
    result: RefinementResult, failed: Evaluation, failures: int, ledger: Ledger, incumbent: Incumbent
) -> RefinementResult | None:
    """A check that fails is spent, so its paths may as well calibrate the next correction. None if none can help."""
    solution, settings = result.solution, result.candidate.plant.problem.settings
    if settings.moments == "analytic" or settings.method == "gradient" or not (result.promising and solution.on_target):
        return None
    noise = failed.moments.sampling_error
    if failed.miss - noise < REFINEMENT.small_correction and noise < REFINEMENT.wild_noise * 2:
        ledger.fallback("refinement", Fallback.CORRECTION_AFTER_CHECK, f"the check found a miss of {failed.miss:.2g}")
        refiner = Refiner(solution, result.candidate, result.duals, ledger, incumbent)
        # A spread that is aimed at its very limit fails half of all checks whose noise exceeds the tolerance.
        too_wide, margin = failed.moments.covariance_error.value > settings.tolerance, 3.0 ** (failures - 1)
        spread = min(noise, margin * settings.tolerance) if too_wide else 0.0
        return _logged(settle(refiner, failed, Caution(rows=margin * REFINEMENT.caution, spread=spread)), ledger)
    # More samples met rare paths that the linearisation does not describe.
    firmer = regularised(solution, failed, ledger)
    # A descent is what fattens the tails, so it is risked again only for a large gain.
    content = failed.moments.objective + REFINEMENT.worth_heavy_tails * cost_size(solution)
    return _logged(from_a_tame_start(firmer, ledger, incumbent, content), ledger) if firmer else None


def _logged(result: RefinementResult, ledger: Ledger) -> RefinementResult:
    last = f", a miss of {result.evaluation.miss:.2g}" if result.evaluation else ""
    ledger.stopped("refinement", result.stop, f"predicted cost {result.candidate.predicted_cost:.6g}{last}")
    return result
