"""The status of a run, and for a failed one, its cause and what to change. Only what was shown is blamed."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.substeps import max_substeps
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.domain import UNBOUNDED, first_fault
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.montecarlo.simulation import ESCAPED
from covctl_cli.solver.nominal.result import NominalResult, NominalStop
from covctl_cli.solver.solution import Check, Status
from covctl_cli.solver.steering.result import SteeringStop, SubproblemSolution
from covctl_cli.solver.targets import Targets
from covctl_cli.solver.validation.claims import describe_pass
from covctl_cli.solver.validation.conflicts import describe_broken_ends, describe_conflict, find_conflict
from covctl_cli.solver.validation.control import beyond_control, conserved_combination
from covctl_cli.solver.validation.knowledge import describe_lost_track, describe_unknowable
from covctl_cli.solver.validation.misses import describe_misses, describe_spread, widest
from covctl_cli.solver.validation.noise_floor import last_noise
from covctl_cli.solver.validation.stage import Validation

GUARD_IT = "guard the expression, as in sqrt(max(x, 0))"
FAR_OFF = 0.5  # a larger error is a failure, however uncertain its size


@dataclass(frozen=True)
class Finding:
    status: Status
    message: str


def _unmet(advice: str, *, shown: bool = False) -> Finding:
    """`infeasible` is kept for what is shown to be so."""
    return Finding(status="infeasible" if shown else "not_converged", message=advice)


def explain(nominal: NominalResult, solution: SubproblemSolution, validation: Validation, ledger: Ledger) -> Finding:
    """Returns the run's status and its message: what was shown if it passed, or else the likely cause and a remedy.

    `nominal` is the result of stage 1, `solution` is the best of the linearised problem, and `validation` is of the
    policy that is saved. Finding a conflict takes relaxed solves, which are charged to the ledger's budget.
    """
    if _is_unbounded_below(nominal, solution):
        return _unmet(
            "The cost has no least value: it falls without bound as the controls grow. Check its signs, price the "
            "controls, or give them limits."
        )
    if validation.check.holds:
        return Finding(status="solved", message=describe_pass(nominal.plant.problem, validation.check))
    if nominal.stop is NominalStop.STIFF:
        return _unmet(_stiffness(nominal))
    plant, divergence = nominal.plant, _divergence(nominal, validation)
    if divergence and (solution.on_target or nominal.stop is NominalStop.NOT_FINITE or plant.guards):
        lost = describe_lost_track(plant.problem, validation.check)
        return Finding(status="diverged", message=f"{divergence} {lost}" if lost else divergence)

    misses = describe_misses(plant, validation.check, validation.evaluation.moments)
    cause = _cause(nominal, solution, validation, ledger) or _unmet(_advice(validation, misses))
    problem = plant.problem
    values = ", ".join(f"{name} = {problem.parameters[name]:.6g}" for name in problem.free)
    missed = f"With the best policy found{f' (at {values})' * bool(values)}, {'; '.join(misses)}. " if misses else ""
    return Finding(
        status=cause.status, message=f"{missed}{cause.message}{f' Besides, {divergence}' if divergence else ''}"
    )


def _is_unbounded_below(nominal: NominalResult, solution: SubproblemSolution) -> bool:
    """Whether a search has followed the cost toward -∞; or it is a concave quadratic, with nothing else to meet."""
    plant = nominal.plant
    is_free_quadratic = plant.linear_and_free and plant.model.quadratic and not plant.problem.targets
    return -np.inf < nominal.optima[0].trajectory.cost < -ESCAPED or (
        is_free_quadratic and solution.subproblem.convexification > 0
    )


def _law(nominal: NominalResult) -> Reference:
    best, n = nominal.optima[0], nominal.plant.model.n
    z = best.trajectory.nodes
    return Reference(x=z[:, :n], u=z[:-1, n : n + nominal.plant.model.m], K=best.K)


def _stiffness(nominal: NominalResult) -> str:
    problem, modes = nominal.plant.problem, nominal.fast_modes
    assert modes is not None
    step = int(modes.rates.argmax())
    state, rate = problem.states[modes.states[step]], modes.rates[step]
    return (
        f"The plant is stiff: {state} has a mode with a rate of {rate:.3g} per unit of time near t = "
        f"{problem.times[step]:.4g}, against a horizon of {problem.horizon:g}. Explicit steps cannot follow that "
        f"in the {max_substeps(nominal.plant):,} substeps that are allowed. Replace {state} by its quasi-steady "
        "value, as a definition, or slow the mode down."
    )


def _divergence(nominal: NominalResult, validation: Validation) -> str | None:
    problem, check, evaluation = nominal.plant.problem, validation.check, validation.evaluation
    if nominal.stop is NominalStop.NOT_FINITE:
        trajectory = nominal.optima[0].trajectory
        fault = first_fault(problem, trajectory.nodes)
        return (
            f"No first path stays finite: {fault.text}. Check the start, give a guess that avoids this, or {GUARD_IT}."
        )
    if (found := evaluation.sampler.fault(evaluation.accumulator)) is None:
        return None
    changes = ["Reduce the noise or the initial spread"]
    if UNBOUNDED in found.text:
        changes += ["use scheme sde", "shorten the time step"] * (problem.scheme == "euler")
        changes += ["widen the limits"] * bool(check.saturation.any())
    else:
        changes.append(GUARD_IT)
    return (
        f"{check.diverged:,} of {check.samples:,} paths diverged. On the first, {found.text}. {', or '.join(changes)}."
    )


def _cause(
    nominal: NominalResult, solution: SubproblemSolution, validation: Validation, ledger: Ledger
) -> Finding | None:
    plant, arrives = nominal.plant, nominal.optima[0].arrives
    if advice := beyond_control(plant, validation):
        return _unmet(advice, shown=True)
    if arrives and (advice := conserved_combination(nominal, validation)):
        return _unmet(advice)
    if solution.on_target:
        return _unmet(advice) if (advice := describe_lost_track(plant.problem, validation.check)) else None
    if arrives and (finding := _below_last_noise(solution)):
        return finding
    if arrives and (advice := describe_unknowable(solution)):
        return _unmet(advice, shown=plant.model.linear and not plant.model.multiplicative)
    if plant.problem.settings.method == "gradient":
        return None
    if advice := describe_broken_ends(plant.problem):
        return _unmet(advice)
    conflict = find_conflict(solution, _law(nominal) if arrives else None, ledger)
    if conflict is None:
        return _unmet(
            "The search did not converge, and it is not known why. A guess of the states or the controls may help."
        )
    # With linear dynamics the mean obeys the noiseless model, and a clipped control's mean is within its limits.
    shown = plant.model.linear and nominal.stop is NominalStop.STALLED
    if conflict.labels:
        return _unmet(describe_conflict(plant, conflict), shown=shown and not plant.problem.constraints)
    lifted = ", and no constraint or limit is to blame" * bool(plant.inequalities)
    return (
        _spread_out_of_reach(solution, lifted)
        if arrives
        else _mean_out_of_reach(lifted, shown and not plant.inequalities)
    )


def _below_last_noise(solution: SubproblemSolution) -> Finding | None:
    """Feedback cannot reject the noise that enters after the last control is chosen."""
    plant, trajectory = solution.subproblem.plant, solution.iterate.trajectory
    problem, workspace = plant.problem, Workspace(plant, trajectory.grid)
    workspace.expand(trajectory)
    whole, additive = last_noise(workspace), last_noise(workspace, slice(plant.model.multiplicative, None))
    if widest(plant.targets, whole)[1] <= 1:
        return None
    fixed = widest(plant.targets, additive)[1] > 1 and (plant.model.linear or problem.scheme != "sde")
    shorter = "" if problem.scheme == "discrete" else ", shorten the time step"
    floor = additive if fixed else whole
    where = "The" if fixed else "On the path found, the"  # noise that depends on the path may be less on another
    return _unmet(
        f"{where} target is tighter than the noise of the last step, which no feedback can answer: from that noise "
        f"alone, {describe_spread(plant, widest(plant.targets, floor)[0], floor)}. Widen the target{shorter}, "
        "or reduce the noise.",
        shown=fixed or (plant.linear_and_free and solution.stop is SteeringStop.OUT_OF_REACH),
    )


def _mean_out_of_reach(lifted: str, shown: bool) -> Finding:
    cause = "The controls cannot bring" if shown else "The search did not converge: it found no controls that bring"
    return _unmet(
        f"{cause} the mean to the target{lifted}. Move the target, leave a state out of target.states, add a control, "
        f"lengthen the horizon{'' if shown else ', or give a guess that starts on the way'}.",
        shown=shown,
    )


def _is_too_narrow(targets: Targets, covariance: Array, tolerance: float) -> bool:
    """Whether a covariance that must be met exactly is too small."""
    exact = np.flatnonzero((targets.block_of >= 0) & (targets.at_most == 0))
    return bool(
        (np.linalg.eigvalsh(np.nan_to_num(covariance * targets.pattern)[np.ix_(exact, exact)]) < 1 - tolerance).any()
    )


def _spread_out_of_reach(solution: SubproblemSolution, lifted: str) -> Finding:
    plant, out_of_reach = solution.subproblem.plant, solution.stop is SteeringStop.OUT_OF_REACH
    covariance, tolerance = solution.covariance, plant.problem.settings.tolerance
    if _is_too_narrow(plant.targets, covariance, tolerance) and widest(plant.targets, covariance)[1] <= 1 + tolerance:
        return _unmet(
            "Feedback cannot widen the spread to the target: there is too little noise to amplify in that direction. "
            "Set target.match to at_most, or narrow the target."
        )
    if not out_of_reach:
        return _unmet(
            f"The search did not converge{lifted}: the mean can reach the target, but no feedback was found that "
            "brings the spread there. Widen the target, shorten the time step, or reduce the noise."
        )
    return _unmet(
        f"Stronger feedback brings the spread no nearer{lifted}: the controls have too little hold on that direction, "
        "or the noise enters too late for them. Widen the target, shorten the time step, lengthen the horizon, or "
        "reduce the noise.",
        shown=plant.linear_and_free,
    )


def _sampling_error(check: Check) -> float:
    return max(check.mean_error.sampling_error, check.covariance_error.sampling_error)


def _advice(validation: Validation, misses: list[str]) -> str:
    """For a policy that met the target in the linearised model, or that the gradient method found."""
    check, moments, problem = validation.check, validation.evaluation.moments, validation.candidate.plant.problem
    gradient = problem.settings.method == "gradient"
    if validation.crossing:
        return (
            f"The reference path passes through {validation.crossing}, and no way round was found. Shorten the time "
            "step, or give a guess of the states that goes round."
        )
    if gradient and _is_too_narrow(validation.candidate.plant.targets, moments.covariance, check.tolerance):
        return (
            "A positive definite gamma can only narrow the spread, and this target is wider than the spread that is "
            "left. Use method newton, which allows an indefinite gamma, or set target.match to at_most."
        )
    if not misses or check.tolerance < moments.error < min(2 * _sampling_error(check), FAR_OFF):
        return (
            f"The sampling error, {moments.sampling_error:.2g} with {check.samples:,} paths, is too large to confirm a "
            f"tolerance of {check.tolerance:g}; rare paths may end far away. Raise solver.samples or the tolerance."
        )
    if problem.settings.moments == "analytic":
        return "The linearised moments miss those of the real plant. Use sampled moments, which correct for that."
    if gradient:
        return "The gradient steps did not settle. Use method newton."
    if not all(risk.holds for risk in check.risks):
        return (
            "The linearised model keeps the constraint, but the search on the real plant did not converge. Relax the "
            "constraint, raise its risk, or reduce the noise."
        )
    return (
        "The linearised model meets the target, but the search on the real plant did not converge. Widen the target, "
        "reduce the noise or the initial spread, or widen any limits."
    )
