"""Before a descent, the gains that see the curvature of the dynamics are tried as its start.

Where drag or a turning thrust is what the linearised gains overlook, steering with κ = 1 finds in a moment what a
descent takes many passes for. It may as well let the spread grow, so real paths decide.
"""

from dataclasses import replace

from covctl_cli.solver.ledger import Fallback
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.refinement.legs import is_as_tame
from covctl_cli.solver.refinement.options import REFINEMENT
from covctl_cli.solver.refinement.refiner import Refiner
from covctl_cli.solver.refinement.steps import promised_gain
from covctl_cli.solver.steering.result import SubproblemSolution
from covctl_cli.solver.steering.steerer import Steerer


def _steered_with_curvature(refiner: Refiner) -> SubproblemSolution | None:
    plant, solution, budget = refiner.plant, refiner.solution, refiner.ledger.budget
    if plant.model.linear or plant.problem.settings.kappa is not None or solution.subproblem.kappa:
        return None
    with budget.at_most(REFINEMENT.curved_share * budget.total):
        curved = Steerer(plant, refiner.ledger.aside()).solve(replace(solution.subproblem, kappa=1), solution.iterate)
    return curved if curved and curved.on_target else None


def _is_better(curved: Refiner, tried: Evaluation, plain: Refiner, evaluation: Evaluation) -> bool:
    """As tame, cheaper, and with far less left for a descent to gain."""
    if not (is_as_tame(tried, evaluation) and tried.moments.objective < evaluation.moments.objective):
        return False
    most = REFINEMENT.curved_promise * promised_gain(plain.problem(evaluation))
    return (problem := curved.problem(tried)).usable and promised_gain(problem) < most


def with_curved_gains(plain: Refiner, evaluation: Evaluation) -> tuple[Refiner, Evaluation] | None:
    """None unless κ = 1 gives a better start than the candidate of `plain`, whose evaluation this is."""
    if (solution := _steered_with_curvature(plain)) is None:
        return None
    curved = Refiner.starting_from(solution, plain.ledger, plain.incumbent)
    tried = curved.evaluated(evaluation.accumulator.paths)
    if not _is_better(curved, tried, plain, evaluation):
        plain.incumbent.withdraw(curved.candidate)
        return None
    costs = f"a cost of {tried.moments.objective:.6g}, against {evaluation.moments.objective:.6g}"
    plain.ledger.fallback("refinement", Fallback.CURVED_GAINS, costs)
    return curved, tried
