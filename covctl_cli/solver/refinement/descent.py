"""The second loop: a trust-region descent on the real plant, from one feasible policy to a cheaper one.

Each step minimises the sampled problem within the radius, and is then corrected back onto the constraints. Held-out
paths decide: the step stands if it lowers the merit there, and is near enough to feasible for Newton's method. If not,
a shorter one is tried. The last feasible policy is kept throughout.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.inequalities import Kind
from covctl_cli.solver.ledger import Fallback
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.refinement.correction import corrected, newton, projected
from covctl_cli.solver.refinement.feasibility import NARROWING, regularised
from covctl_cli.solver.refinement.lagrangian import Minimiser, predicted_reduction
from covctl_cli.solver.refinement.refiner import Refiner
from covctl_cli.solver.refinement.sampled_problem import Sample, SampledProblem
from covctl_cli.solver.refinement.trial import Trial
from covctl_cli.solver.solution import Policy
from covctl_cli.solver.steering.result import policy_of
from covctl_cli.solver.steering.steerer import Steerer

# Gains are shares of the cost.
MIN_PREDICTED_GAIN = 4e-3  # for a descent to begin. Less gains a little, and takes far longer.
MIN_GAIN = 1e-3  # of one step, for another to follow
HIDDEN_GAIN = 0.3  # of what rare paths and the back-off from the limits cost, which the first gradient cannot see
COST_ERROR = 0.01  # by which the real cost may exceed the linearised one, before firmer feedback is tried
MAX_OVERFIT = 4e-3  # gained on the ensemble alone; past it, the ensemble is too small

MAX_STEPS, MAX_REJECTIONS = 12, 3
SHRINK = 0.4  # of a rejected step's length
BUDGET_SHARE, CURVATURE_BUDGET_SHARE = 0.5, 0.02

ENLARGEMENT = 4  # of the ensemble, once, if a step was overfitted
ROLLOUTS_PER_STEP = 120.0  # the work that the budget must still have for a larger ensemble

RETREATS = (0.0, 0.25, 0.5)  # of the way back to a feasible policy
MAX_CORRECTED_VIOLATION = 1.0  # deviations


def reduce_cost(refiner: Refiner, start: Trial) -> Trial:
    """Takes a feasible policy. Returns a feasible one that costs no more, which may be `start` itself."""
    ledger = refiner.ledger
    start = _with_more_regularisation(refiner, start)
    predicted, worthwhile = _predicted_gain(refiner, start)
    if not worthwhile:
        return start
    trial = start
    curved = _with_curvature(refiner, start)
    if curved is not None:
        left, worthwhile = _predicted_gain(refiner, curved)
        if left < predicted / 2:
            ledger.fallback(
                "refinement", Fallback.CURVED_GAINS, f"cost {start.objective:.6g} to {curved.objective:.6g}"
            )
            trial = curved
            if not worthwhile:
                return trial
    with ledger.budget.at_most(BUDGET_SHARE * ledger.budget.total):
        trial, stop = _descend(refiner, trial)
    ledger.stopped("refinement", stop, f"cost {start.objective:.6g} to {trial.objective:.6g}")
    return trial


def _with_more_regularisation(refiner: Refiner, trial: Trial) -> Trial:
    """Paths that stray take costly feedback later. While the real cost shows that, regularisation may lower it."""
    steerer = Steerer(refiner.plant, refiner.ledger)
    while trial.evaluation.moments.cost.value - trial.solution.cost > COST_ERROR * trial.solution.cost_size:
        firmer = regularised(steerer, trial.solution, NARROWING, "a real cost above the predicted one")
        if firmer is None or firmer.cost > trial.evaluation.moments.cost.value:
            break
        after = refiner.first_trial(firmer)
        if after.objective < trial.objective:
            after = corrected(refiner, after, exact_gradients=False)
        if not after.rank < trial.rank:
            break
        trial = after
    return trial


def _predicted_gain(refiner: Refiner, trial: Trial) -> tuple[float, bool]:
    """The gain that the first gradient predicts, and whether a descent is worth its time."""
    problem = refiner.problem_at(trial)
    if not problem.usable:
        return math.inf, False
    if refiner.plant.problem.cost_quantile is not None:  # steering minimised the mean
        return math.inf, True
    hidden = HIDDEN_GAIN * _hidden_cost(trial, problem) / problem.cost_scale
    predicted = hidden + predicted_reduction(problem) / problem.cost_scale
    refiner.ledger.note("refinement", "first gradient", f"predicts a gain of {predicted:.2%}")
    if hidden > MIN_PREDICTED_GAIN:
        return predicted, True
    if predicted <= MIN_PREDICTED_GAIN and not trial.solution.subproblem.regularisation:
        return predicted, False
    # The gradient overstates the gain along flat directions, and a regularisation understates it. A few steps decide.
    gain = Minimiser(problem, newton(problem, problem.origin)).inner_iteration() / problem.cost_scale
    refiner.ledger.note("refinement", "first steps", f"gain {gain:.2%}")
    return predicted, gain > MIN_GAIN


def _hidden_cost(trial: Trial, problem: SampledProblem) -> float:
    """Of steering's back-off from the limits, and of the paths that are too rare to be in the ensemble."""
    cost, limits = trial.evaluation.moments.cost, problem.plant.inequalities.of(Kind.LIMIT)
    back_off = trial.solution.back_off_prices[:, limits].sum()
    return float(back_off) + max(cost.value - cost.sampling_error - problem.origin.rollout.cost, 0.0)


def _with_curvature(refiner: Refiner, trial: Trial) -> Trial | None:
    """The policy of κ = 1, if it is feasible and cheaper. It finds in a moment what drag or a turning thrust costs."""
    plant, solution, budget = refiner.plant, trial.solution, refiner.ledger.budget
    if plant.model.linear or plant.problem.settings.kappa is not None:
        return None
    with budget.at_most(CURVATURE_BUDGET_SHARE * budget.total):
        steered = Steerer(plant, refiner.ledger.aside()).solve(replace(solution.subproblem, kappa=1), solution.iterate)
    if steered is None or not steered.on_target:
        return None
    curved = refiner.first_trial(steered)
    if curved.violation < MAX_CORRECTED_VIOLATION and curved.objective < trial.objective:
        curved = corrected(refiner, curved, exact_gradients=False)
    return curved if curved.rank < trial.rank else None


def _descend(refiner: Refiner, start: Trial) -> tuple[Trial, str]:
    """The best feasible policy, and why the descent stopped."""
    ledger, is_enlarged, radius, stop = refiner.ledger, False, math.inf, "budget spent"
    ensemble = refiner.use_large_ensemble(start)
    feasible, trial = start, replace(start, origin=start)
    for _ in range(MAX_STEPS):
        problem = refiner.problem_at(trial)
        if not problem.usable:
            stop = "no descent"
            break
        minimiser = Minimiser(problem, problem.origin, radius=radius)
        sample = minimiser.run()
        # The correction of a step that has been paid for may run past the budget.
        with ledger.budget.at_most(ROLLOUTS_PER_STEP * ensemble.work, extra=True):
            step = _backtrack(refiner, trial, problem, sample)
        figures = f"gain {step.gain:.2%} of a predicted {step.predicted:.2%}, {minimiser.steps} inner iterations"
        ledger.note(
            "refinement", "descent", f"cost {step.trial.objective:.6g}, violation {step.trial.violation:.2g}, {figures}"
        )

        affordable = ROLLOUTS_PER_STEP * ENLARGEMENT * ensemble.work < ledger.budget.left
        if step.predicted - step.gain > MAX_OVERFIT + step.gain / 10 and not is_enlarged and affordable:
            # What was fitted to chance lies along flat directions, where no later step would undo it.
            ensemble, is_enlarged = refiner.use_large_ensemble(trial, ENLARGEMENT), True
            ledger.note("refinement", "larger ensemble", f"{ensemble.paths.cost.size:,} paths")
            trial = refiner.tried(trial, trial.candidate, paths=2 * ensemble.paths.cost.size)
            continue
        trial = step.trial
        feasible = trial if trial.is_feasible and trial.candidate is not start.candidate else feasible
        if step.gain < MIN_GAIN or (minimiser.converged and step.share == 1):
            stop = "minimised" if step.gain else "no descent"
            break
        if ledger.budget.spent:
            break
        length = step.share * float(np.linalg.norm(sample.point))
        radius = length if step.share < 1 else max(radius, 2 * length)
    ledger.cut_off |= stop == "budget spent"
    if trial.candidate is feasible.candidate:
        return feasible, stop
    with ledger.budget.at_most(ROLLOUTS_PER_STEP * ensemble.work, extra=True):
        trial = restored(refiner, trial, feasible)
    return (trial if trial.is_feasible and _gain(feasible, trial) > 0 else feasible), stop


@dataclass(frozen=True, eq=False)
class _Step:
    trial: Trial  # where it ends, which is its start if no part of it was accepted
    share: float  # of the whole step
    gain: float  # as a share of the cost, on the held-out paths
    predicted: float  # and on the ensemble


def _backtrack(refiner: Refiner, trial: Trial, problem: SampledProblem, sample: Sample) -> _Step:
    """The longest part of the step to `sample` that is accepted."""
    point, duals, predicted = sample.point, problem.duals, 0.0
    for rejections in range(MAX_REJECTIONS if point.any() else 0):
        share = SHRINK**rejections
        if rejections:
            problem = refiner.problem_at(replace(trial, duals=duals))
            sample = problem.at(share * point)
        if not sample.finite:
            continue
        sample = projected(problem, sample, exact_gradients=False)
        predicted = problem.gain(sample) / problem.cost_scale
        after = refiner.tried(trial, refiner.candidate_at(trial, problem, sample), problem.duals)
        if after.is_correctable:
            after = corrected(refiner, after, exact_gradients=False)
            gain = _gain(trial, after) / problem.cost_scale
            if gain > 0:
                return _Step(after, share, gain, predicted)
    return _Step(trial, 0.0, 0.0, predicted)


def _gain(before: Trial, after: Trial) -> float:
    """The fall of the exact-penalty merit. It prices the violations that sampling error excuses."""
    duals, inequalities = after.duals, after.candidate.plant.inequalities
    nu = np.hstack((duals.nu[:, : len(inequalities.sampled)], duals.nu[:, len(inequalities) :]))

    def merit(trial: Trial) -> float:
        moments, targets = trial.evaluation.moments, trial.candidate.plant.targets
        mean = moments.mean * targets.held
        excess = moments.covariance + np.outer(mean, mean) - np.eye(len(mean))
        inequalities = np.vdot(duals.gamma, excess) + np.vdot(nu, np.nan_to_num(trial.evaluation.quantiles))
        return trial.objective + float(duals.lam @ mean) + max(float(inequalities), 0.0)

    return merit(before) - merit(after)


def restored(refiner: Refiner, failed: Trial, origin: Trial | None) -> Trial:
    """A feasible policy near `failed`, or on the way from it back to `origin`; or else `failed` itself."""
    for share in RETREATS if origin else RETREATS[:1]:
        trial = failed
        if origin and share:
            policy = _blend(refiner.plant, failed.candidate.policy, origin.candidate.policy, share)
            trial = refiner.tried(failed, replace(failed.candidate, policy=policy))
            refiner.ledger.note(
                "refinement", "retreat", f"{share:.0%} of the way back: violation {trial.violation:.2g}"
            )
        if trial.violation < MAX_CORRECTED_VIOLATION and trial.tail_heaviness <= 1:
            trial = corrected(refiner, trial, exact_gradients=True)
        if trial.is_feasible:
            return trial
    return failed


def _blend(plant: Plant, near: Policy, far: Policy, share: float) -> Policy:
    """Both laws are first written about the same reference."""
    x = near.x_ref + share * (far.x_ref - near.x_ref)
    u_near, u_far = (each.u_ref + np.einsum("kia,ka->ki", each.K, (x - each.x_ref)[:-1]) for each in (near, far))
    law = Reference(x=x, u=u_near + share * (u_far - u_near), K=near.K + share * (far.K - near.K))
    return policy_of(plant, law, near.filter)
