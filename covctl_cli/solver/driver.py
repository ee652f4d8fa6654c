"""One solve: nominal, steering, refinement, validation."""

from dataclasses import dataclass

from covctl_cli.problem.definition import Constraint
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.incumbent import Incumbent
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.nominal.result import NominalResult
from covctl_cli.solver.nominal.stage import find_nominal
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.poles import pole_guards
from covctl_cli.solver.refinement.result import RefinementResult
from covctl_cli.solver.refinement.stage import refine, refine_again
from covctl_cli.solver.saturations import saturation_guards
from covctl_cli.solver.steering.result import SubproblemSolution
from covctl_cli.solver.steering.stage import steer
from covctl_cli.solver.validation.stage import Validation, validate

MOST_CHECKS = 4  # for one nominal trajectory; each gives a policy that truly misses one more chance to pass


@dataclass(frozen=True, eq=False)
class Attempt:
    """What the stages made of one plant."""

    nominal: NominalResult
    solution: SubproblemSolution | None = None  # the best of the linearised problem
    validations: tuple[Validation, ...] = ()
    guards: tuple[Constraint, ...] = ()  # that the plant lacks; the solve should start again with them


def run_stages(plant: Plant, warm_start: Reference | None, ledger: Ledger, incumbent: Incumbent) -> Attempt:
    nominal = find_nominal(plant, ledger, warm_start)
    z = nominal.optima[0].trajectory.nodes
    if guards := plant.new_guards(pole_guards(plant.problem, z) or saturation_guards(plant, z)):
        return Attempt(nominal=nominal, guards=guards)

    solutions: list[SubproblemSolution] = []
    validations: list[Validation] = []
    for solution in steer(nominal, ledger, incumbent):
        if solutions:
            ledger.fallback("steering", Fallback.NEXT_TRAJECTORY, "no policy about the last one holds")
        solutions.append(solution)
        refined: RefinementResult | None = refine(solution, ledger, incumbent)
        for failures in range(1, MOST_CHECKS + 1):
            if refined is None:
                break
            validations.append(last := validate(refined.candidate, ledger, incumbent))
            fault = last.evaluation.sampler.fault(last.evaluation.accumulator)
            guards = plant.new_guards([fault.guard] if fault and fault.guard and solution.on_target else [])
            if last.check.holds or guards or ledger.budget.spent:
                return Attempt(nominal=nominal, solution=solutions[0], validations=tuple(validations), guards=guards)
            if failures < MOST_CHECKS:
                refined = refine_again(refined, last.evaluation, failures, ledger, incumbent)
        if plant.problem.settings.moments == "analytic":  # with no refinement, a miss says nothing of the trajectory
            break
    return Attempt(nominal=nominal, solution=solutions[0], validations=tuple(validations))
