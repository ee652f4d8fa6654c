"""The descent on the real plant: whether it is worth its time, and its legs."""

import math

from covctl_cli.solver.ledger import Fallback
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.montecarlo.paths import FEWEST_PATHS
from covctl_cli.solver.refinement.ensemble import Ensemble
from covctl_cli.solver.refinement.options import REFINEMENT
from covctl_cli.solver.refinement.refiner import Refiner
from covctl_cli.solver.refinement.sampled_problem import SampledProblem
from covctl_cli.solver.refinement.steps import Descent, correct, promised_gain
from covctl_cli.solver.rows import Kind


def rough_error(evaluation: Evaluation) -> float:
    """The sampling error that the fewest paths would give. Heavy tails make it large."""
    return evaluation.moments.sampling_error * (evaluation.accumulator.paths / FEWEST_PATHS) ** 0.5


def is_as_tame(after: Evaluation, before: Evaluation) -> bool:
    noise = max(REFINEMENT.wild_noise / 2, REFINEMENT.noise_growth * rough_error(before))
    return after.miss < max(REFINEMENT.wild_miss, before.miss) and rough_error(after) < noise


def _promise(refiner: Refiner, problem: SampledProblem, evaluation: Evaluation) -> tuple[float, float]:
    """What a descent may gain, and the part of it that the first gradient cannot see, as shares of the cost."""
    if refiner.plant.problem.cost_quantile is not None:  # steering minimised the mean
        return math.inf, math.inf
    iterate, limits, cost = refiner.solution.iterate, refiner.plant.rows.of(Kind.LIMIT), evaluation.moments.cost
    assert iterate.deviation is not None
    back_off = (iterate.nu * iterate.deviation * refiner.solution.subproblem.quantiles)[:, limits].sum()
    tails = max(cost.value - cost.sampling_error - problem.origin.flight.cost, 0.0)  # what only rare paths cost
    unseen = REFINEMENT.unseen_gain * (back_off + tails) / problem.cost_scale
    promise, blocks = promised_gain(problem) / problem.cost_scale + unseen, len(problem.ensemble.paths.cost)
    costly = refiner.blocks_for(REFINEMENT.correction_work) < REFINEMENT.correction_blocks
    if unseen < REFINEMENT.worth_descent < promise and costly:  # it has so few paths that this may be chance alone
        other = refiner.new_ensemble(blocks, purpose="second opinion")
        twin = SampledProblem(other, refiner.solution, evaluation, refiner.duals)
        promise = promised_gain(problem, twin) / problem.cost_scale + unseen
    refiner.ledger.note("refinement", "first gradient", f"promises {promise:.2%}, at a miss of {evaluation.miss:.2g}")
    return promise, unseen


def has_nothing_to_gain(refiner: Refiner, evaluation: Evaluation) -> bool:
    return _promise(refiner, refiner.problem(evaluation), evaluation)[0] < REFINEMENT.nothing_left


def is_worth_descent(refiner: Refiner, problem: SampledProblem, evaluation: Evaluation) -> bool:
    """The first gradient can say no. It overstates along flat directions, so a few steps must confirm its yes."""
    promise, unseen = _promise(refiner, problem, evaluation)
    if promise <= REFINEMENT.worth_descent or unseen > REFINEMENT.worth_descent:
        return bool(promise > REFINEMENT.worth_descent)
    corrected = correct(problem, problem.origin)
    if problem.violation(corrected) > REFINEMENT.astray * refiner.tolerance:
        return True
    gain = Descent(problem, corrected).stride() / problem.cost_scale
    refiner.ledger.note("refinement", "first steps", f"gain {gain:.2%}")
    return gain > REFINEMENT.worth_leg


def _fix_paths(refiner: Refiner, size: int, tail_weight: float) -> Ensemble:
    return refiner.fix_paths(size * REFINEMENT.descent_blocks, size * REFINEMENT.descent_work, tail_weight)


def descend(refiner: Refiner, evaluation: Evaluation) -> Evaluation:
    """In legs, each judged on fresh paths, which show if it has neglected the tails or fitted itself to chance."""
    ledger, tail_weights, size = refiner.ledger, REFINEMENT.tail_weights, 1
    ensemble = _fix_paths(refiner, size, tail_weights[0])
    last_tame = refiner.candidate, refiner.duals, evaluation
    mending = None  # a candidate with heavy tails, which is kept for the next leg to mend
    for _ in range(REFINEMENT.most_legs):
        before, problem = (refiner.candidate, refiner.duals), refiner.problem(evaluation)
        if not problem.usable or ledger.budget.spent:
            break
        if (sample := refiner.minimised(problem, problem.origin)).point is problem.origin.point:
            break
        refiner.move_to(problem, sample)
        after = refiner.evaluated(max(evaluation.accumulator.paths, REFINEMENT.held_out * ensemble.paths.cost.size))
        if not is_as_tame(after, evaluation):
            if after.miss < REFINEMENT.small_correction and len(tail_weights) > 1:
                evaluation, mending = after, refiner.candidate
            else:
                refiner.candidate, refiner.duals = before
            if not (tail_weights := tail_weights[1:]):
                break
            ledger.fallback("refinement", Fallback.HEAVIER_TAILS, f"the loud paths get a weight of {tail_weights[0]:g}")
            ensemble = _fix_paths(refiner, size, tail_weights[0])
            continue
        last_tame = refiner.candidate, refiner.duals, after
        if problem.violation(sample) > max(REFINEMENT.wild_miss, REFINEMENT.stuck * problem.violation(problem.origin)):
            return after  # not even the fixed paths come nearer
        gain, overfit = problem.real_gain(sample, evaluation, after)
        affords_more = ensemble.work * REFINEMENT.enlargement * REFINEMENT.passes_in_leg < ledger.budget.left
        if overfit > REFINEMENT.overfit and size < REFINEMENT.most_enlargement and affords_more:
            size *= REFINEMENT.enlargement
            ensemble = _fix_paths(refiner, size, tail_weights[0])
            detail = f"{overfit:.2%} of the cost was saved only on the fixed paths"
            ledger.fallback("refinement", Fallback.MORE_PATHS, detail)
            # What was fitted to chance lies along flat directions, where no later leg would undo it.
            refiner.candidate, refiner.duals = before
            evaluation = refiner.evaluated(REFINEMENT.held_out * ensemble.paths.cost.size)
            continue
        evaluation = after
        if (refiner.settled or gain < REFINEMENT.worth_leg) and _was_calibrated(problem, after, refiner.tolerance):
            break
    gained = last_tame[2].moments.objective - evaluation.moments.objective
    if refiner.candidate is mending and gained < REFINEMENT.worth_heavy_tails * problem.cost_scale:
        refiner.candidate, refiner.duals, evaluation = last_tame
    return evaluation


def _was_calibrated(problem: SampledProblem, after: Evaluation, tolerance: float) -> bool:
    """Whether fresh paths after a leg find the constraints about where the fixed ones had them."""
    unsurprising = after.miss - after.moments.sampling_error < REFINEMENT.recalibration * tolerance
    return unsurprising and problem.price_of_excess(after) < REFINEMENT.dear_correction
