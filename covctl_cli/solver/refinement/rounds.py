"""From one linearised solution: calibrate the sampled problem on fresh paths, solve it, and evaluate again."""

import numpy as np

from covctl_cli.solver.montecarlo.evaluation import Evaluation, sharpened
from covctl_cli.solver.refinement.curved_gains import with_curved_gains
from covctl_cli.solver.refinement.legs import descend, has_nothing_to_gain, is_worth_descent
from covctl_cli.solver.refinement.options import REFINEMENT
from covctl_cli.solver.refinement.refiner import Refiner
from covctl_cli.solver.refinement.result import RefinementResult, RefinementStop
from covctl_cli.solver.refinement.sampled_problem import NO_CAUTION, Caution, Sample, SampledProblem
from covctl_cli.solver.refinement.steps import correct


def run_rounds(refiner: Refiner, evaluation: Evaluation, content: float) -> RefinementResult:
    """`evaluation` is a rough one of the candidate, which is only corrected if it costs less than `content`."""
    problem, budget = refiner.problem(evaluation), refiner.ledger.budget
    if not problem.usable:
        return refiner.result(RefinementStop.DIVERGED, evaluation)
    if evaluation.moments.objective > content and is_worth_descent(refiner, problem, evaluation):
        if curved := with_curved_gains(refiner, evaluation):
            refiner, evaluation = curved
        if not (curved and has_nothing_to_gain(refiner, evaluation)):
            with budget.at_most(REFINEMENT.descent_share * budget.total):
                evaluation = descend(refiner, evaluation)
    if refiner.on_finer_grid():
        evaluation = refiner.evaluated()
    return settle(refiner, evaluation)


def settle(refiner: Refiner, evaluation: Evaluation, caution: Caution = NO_CAUTION) -> RefinementResult:
    """Corrects the candidate until an evaluation that is sharp enough has nothing left to say."""
    ledger, setbacks, least_miss = refiner.ledger, 0, np.inf
    for round_ in range(REFINEMENT.most_rounds):
        from_a_check = caution is not NO_CAUTION and not round_  # which is sharp already
        if evaluation.miss < REFINEMENT.small_correction and not from_a_check:
            paths, evaluation = evaluation.accumulator.paths, sharpened(evaluation, ledger)
            evaluation = refiner.offered(evaluation) if evaluation.accumulator.paths > paths else evaluation
        setbacks += evaluation.miss > REFINEMENT.progress * least_miss
        least_miss = min(least_miss, evaluation.miss)
        if not np.isfinite(evaluation.miss) or not (problem := refiner.problem(evaluation, caution)).usable:
            return refiner.result(RefinementStop.DIVERGED, evaluation)
        if setbacks >= REFINEMENT.most_setbacks or ledger.budget.spent:
            break
        sample = correct(problem, problem.origin)
        if sample is problem.origin and evaluation.meets:
            return refiner.result(_success(refiner), evaluation)
        if problem.violation(sample) > REFINEMENT.nearly_met * refiner.tolerance and not evaluation.meets:
            minimised = refiner.descended or caution is not NO_CAUTION
            penalty = REFINEMENT.restoring_penalty if minimised else REFINEMENT.first_penalty
            sample, stuck = _restored(refiner, problem, sample, penalty)
            setbacks = REFINEMENT.most_setbacks if stuck else setbacks
        moved = max(evaluation.miss, float(np.linalg.norm(sample.point)) / problem.cost_scale**0.5)
        refiner.move_to(problem, sample)
        small = REFINEMENT.small_correction_after_descent if refiner.descended else REFINEMENT.small_correction
        if (moved < small and setbacks < REFINEMENT.most_setbacks) or evaluation.meets:
            return refiner.result(_success(refiner), None)
        evaluation = refiner.evaluated(evaluation.accumulator.paths)
    if evaluation.miss < refiner.tolerance + evaluation.moments.sampling_error:
        return refiner.result(_success(refiner), evaluation)
    return refiner.result(RefinementStop.BUDGET if ledger.budget.spent else RefinementStop.NO_PROGRESS, evaluation)


def _restored(refiner: Refiner, problem: SampledProblem, corrected: Sample, penalty: float) -> tuple[Sample, bool]:
    """By a descent, where Newton steps have left a violation. Also whether even the fixed paths keep most of it."""
    violation = problem.violation(corrected)
    sample = correct(problem, refiner.minimised(problem, corrected, penalty))
    left = problem.violation(sample)
    return sample if left < violation else problem.at(corrected.point), left > REFINEMENT.progress * violation


def _success(refiner: Refiner) -> RefinementStop:
    return RefinementStop.MINIMISED if refiner.descended else RefinementStop.CORRECTED
