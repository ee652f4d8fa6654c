"""The status of a run, and for a failed one, its cause and what to change."""

import numpy as np

from covctl_cli.solver.compromise import last_noise
from covctl_cli.solver.conflicts import describe_conflict
from covctl_cli.solver.context import Context, Verdict
from covctl_cli.solver.domain import UNBOUNDED, first_fault, own_constraints
from covctl_cli.solver.misses import describe_misses, describe_spread, listed, targeted_name
from covctl_cli.solver.routes import Outset
from covctl_cli.solver.sddp import is_finite
from covctl_cli.solver.solution import Check, Status

Finding = tuple[Status, str]
GUARD_IT = "guard the expression, as in sqrt(max(x, 0))"


def _unmet(shown: bool, advice: str) -> Finding:
    """`infeasible` is kept for what is shown to be so."""
    return "infeasible" if shown else "not_converged", advice


def _divergence(context: Context, outset: Outset, verdict: Verdict) -> str | None:
    problem, check = context.problem, verdict.check
    if not is_finite(outset.path):
        fault = first_fault(problem, outset.path.z[:: (len(outset.path.z) - 1) // problem.steps])
        return (
            f"No first path stays finite: {fault.text}. Check the start, give a guess that avoids this, or {GUARD_IT}."
        )
    if (found := verdict.sampler.fault(verdict.tally)) is None:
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


def _beyond_control(context: Context, verdict: Verdict) -> Finding | None:
    """States that no control reaches, directly or through others, behave the same under every policy."""
    problem, model, check, target = context.problem, context.model, verdict.check, context.problem.target
    links = [(row, a) for row, a in model.dynamics.first.tolist() if row < model.n]
    links += [(model.noise[entry, 0], a) for entry, a in model.diffusion.first.tolist()]
    reached = set(range(model.n, model.n + model.m))
    while more := {row for row, a in links if a in reached} - reached:
        reached |= more
    free = [place for place, state in enumerate(target.states) if state not in reached]
    if not free or not np.isfinite(verdict.reached.error):
        return None
    wanted = target.covariance.diagonal()
    excess = check.covariance.diagonal() / wanted - 1
    off = np.abs(check.mean - target.mean) / np.sqrt(wanted) - check.mean_error.sampling_error
    wide = (np.abs(excess) if target.match == "equal" else excess) - check.covariance_error.sampling_error
    names = [targeted_name(problem, place) for place in free if max(off[place], wide[place]) > check.tolerance]
    if not names:
        return None
    return _unmet(
        True,
        f"No control acts on {listed(names)}, directly or through other states. Give a control a way in, "
        "leave the state out of target.states, or set its target to what it reaches by itself.",
    )


def _below_last_noise(context: Context, verdict: Verdict) -> Finding | None:
    """Feedback cannot answer the noise that enters after the last control is chosen."""
    sddp, problem, plan = context.sddp, context.problem, verdict.plan
    whole = last_noise(sddp, plan.iterate.path)
    if plan.mean_out_of_reach or np.linalg.eigvalsh(whole)[-1] <= 1:
        return None
    additive = last_noise(sddp, plan.iterate.path, slice(sddp.model.multiplicative, None))
    fixed = bool(np.linalg.eigvalsh(additive)[-1] > 1) and (sddp.linear or problem.scheme != "sde")
    shorter = "" if problem.scheme == "discrete" else ", shorten the time step"
    where = "The" if fixed else "On the path found, the"  # noise that depends on the path may be less on another
    return _unmet(
        fixed or (sddp.linear_and_free and plan.out_of_reach),
        f"{where} target is tighter than the noise of the last step, which no feedback can answer: from that noise "
        f"alone, {describe_spread(problem, additive if fixed else whole)}. Widen the target{shorter}, or reduce the "
        "noise.",
    )


def _conflict(context: Context, verdict: Verdict) -> Finding | None:
    conflict = describe_conflict(context.problem, verdict.plan.iterate)
    # With linear dynamics the mean obeys the noiseless model, and a clipped control's mean is within its limits.
    shown = context.sddp.linear and not context.problem.constraints and verdict.plan.mean_out_of_reach
    return _unmet(shown, conflict) if conflict else None


def _out_of_reach(context: Context, verdict: Verdict) -> Finding:
    plan, exact = verdict.plan, context.sddp.linear_and_free
    if plan.mean_out_of_reach or not plan.mean_miss < 1:
        shown = exact and (plan.mean_out_of_reach or plan.out_of_reach)
        return _unmet(
            shown,
            f"{'The controls cannot bring' if shown else 'No controls were found that bring'} the mean to the target. "
            "Move the target, leave a state out of target.states, add a control, lengthen the horizon"
            f"{'' if shown else ', or give a guess that starts on the way'}.",
        )
    W = context.sddp.target.W
    if np.linalg.eigvalsh(np.nan_to_num(W @ plan.covariance @ W.T))[-1] <= 1 + verdict.check.tolerance:
        return _unmet(
            False,
            "Feedback cannot widen the spread to the target: there is too little noise to amplify in that direction. "
            "Set target.match to at_most, or narrow the target.",
        )
    return _unmet(
        exact and plan.out_of_reach,
        "Stronger feedback brings the spread no nearer: the controls have too little hold on that direction, or the "
        "noise enters too late for them. Widen the target, shorten the time step, lengthen the horizon, or reduce "
        "the noise.",
    )


def _advice(context: Context, verdict: Verdict, misses: list[str]) -> str:
    """For a plan that met its aim, or that has none."""
    problem, check, settings, reached = context.problem, verdict.check, context.problem.settings, verdict.reached
    gradient = settings.method == "gradient"
    if gradient and problem.target.match == "equal" and _too_narrow(verdict):
        return (
            "A positive definite gamma can only narrow the spread, and this target is wider than the spread that is "
            "left. Use method newton, which allows an indefinite gamma, or set target.match to at_most."
        )
    if not misses or check.tolerance < reached.error < min(2 * reached.sampling_error, 10 * check.tolerance):
        return (
            f"The sampling error, {reached.sampling_error:.2g} with {check.samples:,} paths, is too large to confirm a "
            f"tolerance of {check.tolerance:g}; rare paths may end far away. Raise solver.samples or the tolerance."
        )
    if settings.moments == "analytic":
        return "The linearised moments miss those of the real plant. Use sampled moments, which correct for that."
    if gradient:
        return "The gradient steps did not settle. Use method newton."
    if not all(risk.holds for risk in check.risks):
        return (
            "The linearised model keeps the constraint, but the real plant is too far from Gaussian there for "
            "corrections to close the gap. Relax the constraint, raise its risk, or reduce the noise."
        )
    return (
        "The linearised model meets the target, but the real plant is too nonlinear over this spread for corrections "
        "to close the gap. Widen the target, reduce the noise or the initial spread, or widen any limits."
    )


def _too_narrow(verdict: Verdict) -> bool:
    return bool(np.linalg.eigvalsh(np.nan_to_num(verdict.reached.covariance))[0] < 1 - verdict.check.tolerance)


def _solved(check: Check) -> str:
    message = f"The real plant meets the target within {check.tolerance:g}, on {check.samples:,} fresh paths."
    return " ".join([message, *(f"For {risk.constraint}, {risk.note}." for risk in check.risks if not risk.confirmed)])


def explain(context: Context, outset: Outset, verdict: Verdict) -> Finding:
    problem, plan = context.problem, verdict.plan
    if verdict.check.holds:
        return "solved", _solved(verdict.check)
    divergence = _divergence(context, outset, verdict)
    guarded = len(own_constraints(problem)) < len(problem.constraints)
    if divergence and (plan.on_aim or np.isinf(plan.shortfall) or guarded):
        return "diverged", divergence

    misses, cause = describe_misses(problem, verdict.check, verdict.reached), _beyond_control(context, verdict)
    if not (cause or plan.on_aim):
        cause = _below_last_noise(context, verdict) or _conflict(context, verdict)
        if not cause and problem.settings.method == "newton":
            cause = _out_of_reach(context, verdict)
    status, advice = cause or _unmet(False, _advice(context, verdict, misses))
    missed = f"With the best policy found, {'; '.join(misses)}. " if misses else ""
    return status, f"{missed}{advice}{f' Besides, {divergence}' if divergence else ''}"
