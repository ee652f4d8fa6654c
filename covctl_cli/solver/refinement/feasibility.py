"""The first loop: steer, simulate, move the targets, and steer again, until the real plant meets the problem.

The cheapest linearised gains are weak until late, so the spread can outgrow the linearisation on the way. Moving the
targets then does not converge, and a covariance regularisation is raised until it does.
"""

from dataclasses import replace

from covctl_cli.solver.ledger import Fallback
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.refinement.correction import CONTRACTION, corrected
from covctl_cli.solver.refinement.modifiers import modified
from covctl_cli.solver.refinement.refiner import Refiner
from covctl_cli.solver.refinement.trial import Trial, best_of
from covctl_cli.solver.steering.regularisation import spread_on_the_way
from covctl_cli.solver.steering.result import SubproblemSolution
from covctl_cli.solver.steering.steerer import Steerer

MAX_ROUNDS, MAX_ROUNDS_WITHOUT_PROGRESS = 24, 4
OVERSHOOT = 0.03  # deviations, for each round of modifiers that has fallen short
NEARLY_SOLVED = 10.0  # tolerances: a linearised solution that is farther off is no basis for another

# The paths are far from linear if the covariance is off by more than this, or the cost by more than this many costs.
MAX_COVARIANCE_ERROR, MAX_COST_ERROR = 1.0, 2.0
FAR_OFF = 30.0  # a violation after which the spread is narrowed twice over

# The regularisation's first charge and its largest, as shares of the cost. A larger first one takes fewer rounds, and
# leaves more for the descent to undo.
FIRST_CHARGE, MAX_CHARGE, WEIGHT_GROWTH = 2e-3, 10.0, 3.0
NARROWING, MIN_NARROWING = 0.7, 0.97  # of the variance on the way, in one round: what is aimed at, and what will do
MAX_COST_STEP = 0.02  # of the cost: a round ends sooner once it has added this, since some spread may not yield


def make_feasible(refiner: Refiner, solution: SubproblemSolution) -> Trial:
    """Takes a solution of the linearised problem. Returns a feasible policy, or else the one that violates least."""
    ledger, steerer = refiner.ledger, Steerer(refiner.plant, refiner.ledger)
    unmodified, steered = solution, refiner.first_trial(solution)
    best, modifiers_help, modifier_rounds, idle_rounds = steered, True, 0, 0
    for _ in range(MAX_ROUNDS):
        if steered.is_correctable:
            best = best_of(best, corrected(refiner, steered, exact_gradients=False))
        if best.is_feasible or needs_guard(steered.evaluation) or ledger.budget.spent:
            break
        if idle_rounds >= MAX_ROUNDS_WITHOUT_PROGRESS or not _is_nearly_solved(solution):
            break

        moved = None
        if modifiers_help and _is_nearly_linear(steered):
            moved = steerer.solve(*modified(steered.solution, steered.evaluation, OVERSHOOT * modifier_rounds))
            modifier_rounds += 1
        if moved is not None and _is_nearly_solved(moved):
            after = refiner.first_trial(moved)
            ledger.note("refinement", "modifiers", f"violation {steered.violation:.2g} to {after.violation:.2g}")
            modifiers_help = after.violation < (1 + CONTRACTION) / 2 * steered.violation
        else:
            if best.is_correctable:
                best = corrected(refiner, best, exact_gradients=True)
                if best.is_feasible:
                    break
            narrowing = NARROWING if steered.violation < FAR_OFF else NARROWING**2
            cause = (
                "paths diverged"
                if steered.evaluation.accumulator.diverged
                else f"a violation of {steered.violation:.2g}"
            )
            firmer = regularised(steerer, unmodified, narrowing, cause)
            if firmer is None:
                break
            unmodified, after, modifiers_help = firmer, refiner.first_trial(firmer), True

        # While the paths are far off, a narrower linearised spread is progress enough.
        if after.violation < CONTRACTION * best.violation:
            idle_rounds = 0
        elif after.evaluation.moments.covariance_error.value < MAX_COVARIANCE_ERROR:
            idle_rounds += 1
        steered, best = after, best_of(best, after)

    if not best.is_feasible and best.violation < FAR_OFF and not needs_guard(steered.evaluation):
        refiner.use_large_ensemble(best)
        best = corrected(refiner, best, exact_gradients=True)
    if needs_guard(steered.evaluation):
        best = steered
    stop = "feasible" if best.is_feasible else "budget spent" if ledger.budget.spent else "no progress"
    ledger.stopped("refinement", stop, f"cost {best.objective:.6g}, violation {best.evaluation.miss:.2g}")
    return best


def needs_guard(evaluation: Evaluation) -> bool:
    """Whether a path left the model's domain where a constraint of the solver's own could keep it inside."""
    fault = evaluation.sampler.fault(evaluation.accumulator)
    return bool(fault and fault.guard and evaluation.sampler.plant.new_guards([fault.guard]))


def _is_nearly_solved(solution: SubproblemSolution) -> bool:
    return solution.infeasibility < NEARLY_SOLVED * solution.subproblem.plant.problem.settings.tolerance


def _is_nearly_linear(trial: Trial) -> bool:
    """If feedback hauls straying paths back, only the cost shows them."""
    moments, solution = trial.evaluation.moments, trial.solution
    if trial.evaluation.accumulator.diverged or trial.tail_heaviness > 1:
        return False
    cost_error = (moments.cost.value - solution.cost) / solution.cost_size
    return moments.covariance_error.value < MAX_COVARIANCE_ERROR and cost_error < MAX_COST_ERROR


def regularised(
    steerer: Steerer, solution: SubproblemSolution, narrowing: float, cause: str
) -> SubproblemSolution | None:
    """The same subproblem with its variance on the way multiplied by `narrowing`; None if no weight narrows it."""
    ledger, cost = steerer.ledger, solution.cost_size
    before = spread = spread_on_the_way(solution)
    wanted, firmer = before * narrowing, solution
    max_cost = solution.cost + MAX_COST_STEP * cost
    while spread > wanted and firmer.cost < max_cost and not ledger.budget.spent:
        weight = firmer.subproblem.regularisation
        if weight * spread > MAX_CHARGE * max(cost, abs(firmer.cost)):
            break
        weight = max(FIRST_CHARGE * cost / spread, WEIGHT_GROWTH * weight)
        tried = steerer.solve(replace(firmer.subproblem, regularisation=weight), firmer.iterate)
        if tried is None or not _is_nearly_solved(tried):
            break
        firmer, spread = tried, spread_on_the_way(tried)
    if spread > MIN_NARROWING * before and firmer.cost < max_cost:
        return None
    ledger.fallback(
        "refinement", Fallback.REGULARISATION, f"a weight of {firmer.subproblem.regularisation:.3g}, after {cause}"
    )
    return steerer.made_accurate(firmer)
