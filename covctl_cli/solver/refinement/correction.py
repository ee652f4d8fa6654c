"""Back onto the constraints by Newton's method: the smallest change of the policy that meets the sampled problem.

The Jacobian is that of the linearised loop, and the residuals are those of the ensemble, calibrated on held-out paths.
"""

from covctl_cli.solver.incumbent import Candidate
from covctl_cli.solver.refinement.lagrangian import Minimiser
from covctl_cli.solver.refinement.refiner import Refiner
from covctl_cli.solver.refinement.sampled_problem import NO_CAUTION, Caution, Sample, SampledProblem
from covctl_cli.solver.refinement.trial import Trial, best_of

MAX_NEWTON_STEPS, MIN_STEP_LENGTH = 8, 0.2
MAX_CALIBRATIONS = 4
# Of the tolerance: the violation at which Newton's method stops, and the largest that counts as converged.
FEASIBILITY_TOL, LOOSE_FEASIBILITY_TOL = 0.1, 0.4
COMPLEMENTARITY_TOL = 1e-5  # of the cost: a step that gives up slack is taken if it is longer than this, in the metric
# Of the cost. A correction that adds more than its multipliers explain had a poor Jacobian, and is minimised again.
MAX_CORRECTION_COST = 2e-3
NOTABLE_COST = 0.01  # of the cost: a correction that adds more is worth a simulation and a descent of its own
CONTRACTION = 0.6  # an iteration makes progress if it shrinks the violation to this share
# After a failed check, constraints are aimed this many deviations further inside; tripled by each further failure.
BACK_OFF, BACK_OFF_GROWTH = 0.02, 3.0


def newton(problem: SampledProblem, sample: Sample) -> Sample:
    """From `sample`, which must be the last that was simulated. So is the result, which may be `sample` itself."""
    length, latest, updated = 1.0, sample, None
    for _ in range(MAX_NEWTON_STEPS):
        # A joint constraint's Jacobian changes with the shares of its risk, so at every step.
        if problem.has_new_constraints(sample) or problem.jacobian.mix is not None:
            problem.linearise(sample)
            updated = None
        before, y = problem.duals, problem.y
        if updated is None:
            updated = problem.multipliers(sample, penalty=1.0)[0]
        residual = problem.metric.length(updated - y)
        feasible = problem.violation(sample) <= FEASIBILITY_TOL * problem.tolerance
        if feasible and residual < COMPLEMENTARITY_TOL * problem.cost_scale:
            break
        latest = problem.at(sample.point - length * problem.jacobian.transposed_times(updated - y))
        moved = y + length * (updated - y)
        problem.adopt(moved)
        if latest.finite:
            next_update = problem.multipliers(latest, penalty=1.0)[0]
            if problem.metric.length(next_update - moved) < residual:
                sample, updated = latest, next_update
                continue
        problem.duals, length = before, length / 2
        if length < MIN_STEP_LENGTH:
            break
    return sample if latest is sample else problem.at(sample.point)


def has_converged(problem: SampledProblem, sample: Sample) -> bool:
    return problem.violation(sample) <= LOOSE_FEASIBILITY_TOL * problem.tolerance


def projected(problem: SampledProblem, sample: Sample, *, exact_gradients: bool, keeps_slack: bool = False) -> Sample:
    """By Newton's method. Where its Jacobian is too poor, `exact_gradients` minimise the violation instead.

    A constraint that has both a multiplier and room to spare is moved up to its bound, unless it `keeps_slack`.
    """
    duals = problem.duals
    if keeps_slack:
        problem.adopt(0 * problem.y)
    nearest = newton(problem, sample)
    if has_converged(problem, nearest) and not keeps_slack:
        return nearest
    if exact_gradients and not has_converged(problem, nearest):
        problem.adopt(0 * problem.y)
        restored = Minimiser(problem, problem.at(sample.point), feasibility_only=True).run()
        nearest = restored if problem.violation(restored) < problem.violation(nearest) else problem.at(nearest.point)
    problem.duals = duals  # those of a projection say nothing about the cost
    return nearest


def corrected(refiner: Refiner, trial: Trial, *, exact_gradients: bool) -> Trial:
    """Calibrates and projects in turn, until the held-out paths find it feasible. Never worse than `trial`."""
    for _ in range(MAX_CALIBRATIONS):
        if trial.is_feasible or refiner.ledger.budget.spent:
            break
        problem = refiner.problem_at(trial)
        if not problem.usable:
            break
        sample = projected(problem, problem.origin, exact_gradients=exact_gradients, keeps_slack=True)
        if problem.violation(sample) > CONTRACTION * problem.violation(problem.origin):
            break
        after = refiner.tried(trial, refiner.candidate_at(trial, problem, sample), problem.duals)
        refiner.ledger.note("refinement", "correction", f"violation {trial.violation:.2g} to {after.violation:.2g}")
        if best_of(trial, after) is trial:
            break
        trial = after
    return trial


def last_correction(refiner: Refiner, trial: Trial, failed_checks: int) -> Candidate | None:
    """The policy to check: `trial` after one last correction, which is small enough to need no simulation of its own.

    `trial` should have been simulated on many paths. None if that shows a violation which no small correction removes.
    """
    if not trial.is_correctable:
        return None
    problem = refiner.problem_at(trial, _caution(trial, failed_checks, refiner.tolerance))
    if not problem.usable:
        return None
    passes = trial.is_feasible and not failed_checks
    sample = projected(problem, problem.origin, exact_gradients=not passes, keeps_slack=failed_checks > 0)
    if not failed_checks and -problem.gain(sample) > MAX_CORRECTION_COST * problem.cost_scale:
        sample = projected(problem, Minimiser(problem, sample).run(), exact_gradients=True)
    is_nearer = has_converged(problem, sample) or problem.violation(sample) <= CONTRACTION * problem.violation(
        problem.origin
    )
    is_small = sample.objective - problem.origin.objective < NOTABLE_COST * problem.cost_scale
    if sample is not problem.origin and is_nearer and is_small:
        return refiner.candidate_at(trial, problem, sample)
    return trial.candidate if passes else None


def _caution(trial: Trial, failed_checks: int, tolerance: float) -> Caution:
    if not failed_checks:
        return NO_CAUTION
    moments, growth = trial.evaluation.moments, BACK_OFF_GROWTH ** (failed_checks - 1)
    # A spread that is aimed at its very limit fails half of all checks whose noise exceeds the tolerance.
    too_wide = moments.covariance_error.value > tolerance
    return Caution(
        inequalities=growth * BACK_OFF, spread=min(moments.sampling_error, growth * tolerance) if too_wide else 0.0
    )
