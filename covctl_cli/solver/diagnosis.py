"""The status of a run, and for a failed one: which states are at fault, how near they came, and what to change."""

from collections.abc import Iterable

import numpy as np

from covctl_cli.model.equations import limits_of
from covctl_cli.problem import evaluate, names_in
from covctl_cli.problem.definition import Array, Problem
from covctl_cli.solver.context import Context, Verdict
from covctl_cli.solver.domain import UNBOUNDED, first_fault, own_constraints
from covctl_cli.solver.routes import Outset
from covctl_cli.solver.sddp import is_finite
from covctl_cli.solver.solution import Check, Status

Finding = tuple[Status, str]
MOST_NAMED = 4


def _listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _main_states(problem: Problem, weights: Array) -> list[int]:
    """The places among the targeted states that carry most of `weights`."""
    order = np.argsort(-np.abs(weights))[:MOST_NAMED]
    return sorted(int(i) for i in order if abs(weights[i]) >= 0.35 * abs(weights[order[0]]))


def _name(problem: Problem, place: int) -> str:
    return problem.states[problem.target.states[place]]


def _spread_miss(context: Context, covariance: Array, narrow: bool = False) -> str:
    """The widest direction of a whitened covariance, or the narrowest, in the user's terms."""
    problem, target = context.problem, context.problem.target
    levels, axes = np.linalg.eigh(covariance)
    side, whitening = -1 + narrow, context.sddp.target.W[:, target.states]
    wanted, root = np.sqrt(target.covariance.diagonal()), np.linalg.inv(whitening)
    got, ratio = np.sqrt(np.abs((root @ covariance @ root.T).diagonal())), np.sqrt(max(levels[side], 0.0))
    states = _main_states(problem, axes[:, side] @ whitening * wanted)
    each = "; ".join(f"{_name(problem, i)} {got[i]:.3g} against {wanted[i]:.3g}" for i in states)
    if len(states) == 1 and abs(got[states[0]] / wanted[states[0]] / ratio - 1) < 0.02:
        return f"the standard deviation of {_name(problem, states[0])} is {got[states[0]]:.3g}, against a target of {wanted[states[0]]:.3g}"
    names = _listed(_name(problem, i) for i in states)
    return f"along a combination of {names} the spread is {ratio:.3g} times the target's (standard deviations: {each})"


def _misses(context: Context, verdict: Verdict) -> list[str]:
    problem, check, target, misses = context.problem, verdict.check, context.problem.target, []
    if not np.isfinite(verdict.reached.error):
        return []
    if check.mean_error.value > check.tolerance:
        off = (check.mean - target.mean) / np.sqrt(target.covariance.diagonal())
        misses += [
            f"the mean of {_name(problem, i)} is {check.mean[i]:.6g}, against a target of {target.mean[i]:.6g} "
            f"({abs(off[i]):.3g} target deviations away)"
            for i in _main_states(problem, off)
        ]
    levels = np.linalg.eigvalsh(verdict.reached.covariance)
    if levels[-1] > 1 + check.tolerance:
        misses.append(_spread_miss(context, verdict.reached.covariance))
    if levels[0] < 1 - check.tolerance and target.match == "equal":
        misses.append(_spread_miss(context, verdict.reached.covariance, narrow=True))
    return misses + [
        f"{risk.constraint} is broken at a rate of {risk.worst.value:.3g} at t = {risk.time:.4g}, against a risk of {risk.risk:g}"
        for risk in check.risks
        if not risk.holds
    ]


def _diverged(context: Context, outset: Outset, verdict: Verdict) -> Finding | None:
    problem, check = context.problem, verdict.check
    if not is_finite(outset.path):
        fault = first_fault(problem, outset.path.z[:: (len(outset.path.z) - 1) // problem.steps]).text
        advice = "Give a guess that keeps the path inside the model's domain, or guard the expression, as in sqrt(max(x, 0))."
        return "diverged", f"No first path stays finite: {fault}. {advice}"
    if (found := verdict.sampler.fault(verdict.tally)) is None:
        return None
    fault = found.text
    advice = "Reduce the noise or the initial spread, or guard the expression, as in sqrt(max(x, 0))."
    if UNBOUNDED in fault:
        steps = "" if problem.scheme == "sde" else ", use scheme sde or a shorter time step"
        advice = f"Reduce the noise or the initial spread{steps}, or widen any limits."
    return "diverged", f"{check.diverged:,} of {check.samples:,} paths diverged. On the first, {fault}. {advice}"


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
    wanted = target.covariance.diagonal()[free]
    excess = check.covariance.diagonal()[free] / wanted - 1
    off = np.abs(check.mean - target.mean)[free] / np.sqrt(wanted) - check.mean_error.sampling_error
    wide = (np.abs(excess) if target.match == "equal" else excess) - check.covariance_error.sampling_error
    names = [
        _name(problem, place) for place, miss in zip(free, np.maximum(off, wide), strict=True) if miss > check.tolerance
    ]
    if not names:
        return None
    return "infeasible", (
        f"No control acts on {_listed(names)}, directly or through other states. Give a control a way in, "
        "leave the state out of target.states, or set its target to what it reaches by itself."
    )


def _below_last_noise(context: Context, verdict: Verdict) -> Finding | None:
    """Feedback cannot answer the noise that enters after the last control is chosen."""
    sddp, problem, n = context.sddp, context.problem, context.sddp.n
    if verdict.plan.mean_out_of_reach:
        return None
    sddp.expand(sddp.follow(verdict.plan.policy.x_ref, verdict.plan.policy.u_ref, verdict.plan.policy.K))

    def floor(motions: slice) -> Array:
        noise = np.zeros((n, n))
        for T, G in zip(sddp.E.T[-sddp.substeps :, :n, :n], sddp.E.G[-sddp.substeps :, motions, :n], strict=True):
            noise = T @ noise @ T.T + G.T @ G
        return np.nan_to_num(sddp.target.W @ noise @ sddp.target.W.T, posinf=0.0, neginf=0.0)

    additive, whole = floor(slice(sddp.model.multiplicative, None)), floor(slice(None))
    if np.linalg.eigvalsh(whole)[-1] <= 1:
        return None
    shown = np.linalg.eigvalsh(additive)[-1] > 1 and (sddp.linear or problem.scheme != "sde")
    status: Status = (
        "infeasible"
        if shown or (sddp.linear and not sddp.constrained and verdict.plan.out_of_reach)
        else "not_converged"
    )
    shorter = "" if problem.scheme == "discrete" else ", shorten the time step"
    return status, (
        "The target is tighter than the noise of the last step, which no feedback can answer: from that noise alone, "
        f"{_spread_miss(context, additive if shown else whole)}. Widen the target{shorter}, or reduce the noise."
    )


def _broken_at(problem: Problem, states: Iterable[int], x: Array, step: int) -> list[str]:
    """The constraints in force at `step` that the point x breaks, among those that name only these states."""
    known = {problem.states[state]: value for state, value in zip(states, x.tolist(), strict=True)}
    values = {**problem.parameters, **known, "t": float(problem.times[step])}
    return [
        constraint.text
        for constraint in problem.constraints
        if step in constraint.steps
        and names_in(constraint.excess, problem.definitions) & {*problem.states, *problem.controls} <= set(known)
        and evaluate(constraint.excess, values, problem.definitions) >= 0
    ]


def _conflict(context: Context, verdict: Verdict) -> Finding | None:
    """The constraints and limits whose multipliers carry the strain of a plan that fell short."""
    problem, plan, count = context.problem, verdict.plan, len(context.problem.constraints)
    if not context.sddp.constrained:
        return None
    if broken := _broken_at(problem, problem.target.states, problem.target.mean, problem.steps):
        return (
            "not_converged",
            f"The target mean itself breaks {_listed(broken)}. Move the target or the constraint, or end its `during` earlier.",
        )
    if broken := _broken_at(problem, range(len(problem.states)), problem.initial_mean, 1):
        return (
            "not_converged",
            f"The start itself breaks {_listed(broken)}. Move the start or the constraint, or begin its `during` later.",
        )

    limits = [
        f"the {'upper' if limit.side > 0 else 'lower'} limit of {problem.controls[limit.control]}"
        for limit in limits_of(problem)
    ]
    names = [constraint.text for constraint in problem.constraints] + limits
    strain = plan.iterate.nu * plan.iterate.scales.c
    pull = max(np.linalg.norm(plan.iterate.lam), 2 * np.linalg.norm(plan.iterate.gamma))
    loads = strain.sum(axis=0)
    if not loads.max() > 1e-2 * pull:
        return None
    binding = np.flatnonzero(loads > 1e-2 * loads.max())
    parties = [
        f"{names[i]} (most at t = {problem.times[strain[:, i].argmax()]:.4g})" if i < count else names[i]
        for i in binding
    ]
    if pull > 1e-2 * loads.max():
        parties.append("the target")
    elif len(parties) == 1:
        parties.append("the start" if strain[:, binding[0]].argmax() < 0.2 * problem.steps else "the noise")
    changes = ["relax a constraint", "raise its risk", "narrow its `during`"] * bool(binding[0] < count)
    changes += ["widen the limits", "lengthen the horizon"] * bool(binding[-1] >= count)
    # With linear dynamics the mean obeys the noiseless model, and a clipped control's mean is within its limits.
    shown = context.sddp.linear and not count and plan.mean_out_of_reach
    return "infeasible" if shown else "not_converged", (
        f"No policy was found that satisfies {_listed(parties)} together. To make room: {', '.join(changes)}."
    )


def _out_of_reach(context: Context, verdict: Verdict) -> Finding | None:
    plan, sddp = verdict.plan, context.sddp
    if context.problem.settings.method == "gradient":
        return None
    shown = sddp.linear and not sddp.constrained
    if plan.mean_out_of_reach or not np.linalg.norm(plan.aim.goal.miss(plan.iterate.path.z[-1])) < 1:
        shown &= plan.mean_out_of_reach
        guess = "" if shown else ", or give a guess that starts on the way"
        return "infeasible" if shown else "not_converged", (
            f"{'The controls cannot bring' if shown else 'No controls were found that bring'} the mean to the target. Move the "
            f"target, leave a state out of target.states, add a control, lengthen the horizon{guess}."
        )
    if np.linalg.eigvalsh(np.nan_to_num(verdict.reached.covariance))[-1] <= 1 + verdict.check.tolerance:
        return "not_converged", (
            "Feedback cannot widen the spread to the target: there is too little noise to amplify in that direction. "
            "Set target.match to at_most, or narrow the target."
        )
    return "infeasible" if shown and plan.out_of_reach else "not_converged", (
        "Stronger feedback brings the spread no nearer: the controls have too little hold on that direction, or the "
        "noise enters too late for them. Widen the target, shorten the time step, lengthen the horizon, or reduce the noise."
    )


def _advice(context: Context, verdict: Verdict) -> str:
    problem, check, settings = context.problem, verdict.check, context.problem.settings
    levels = np.linalg.eigvalsh(np.nan_to_num(verdict.reached.covariance))
    if settings.method == "gradient" and problem.target.match == "equal" and levels[0] < 1 - check.tolerance:
        return (
            "A positive definite gamma can only narrow the spread, and this target is wider than the spread that is left. "
            "Use method newton, which allows an indefinite gamma, or set target.match to at_most."
        )
    if settings.moments == "analytic":
        return "The linearised moments miss those of the real plant. Use sampled moments, which correct for that."
    if settings.method == "gradient":
        return "The gradient steps did not settle. Use method newton."
    if not all(risk.holds for risk in check.risks):
        return (
            "The linearised model keeps the constraint, but the real plant is too far from Gaussian there for "
            "corrections to close the gap. Relax the constraint, raise its risk, or reduce the noise."
        )
    if verdict.reached.sampling_error > 0.5 * verdict.reached.error or not _misses(context, verdict):
        return (
            f"The sampling error, {verdict.reached.sampling_error:.2g} with {check.samples:,} paths, is too large to "
            f"confirm a tolerance of {check.tolerance:g}; rare paths may end far away. Raise solver.samples or the tolerance."
        )
    return (
        "The linearised model meets the target, but the real plant is too nonlinear over this spread for corrections "
        "to close the gap. Widen the target, reduce the noise or the initial spread, or widen any limits."
    )


def _solved(check: Check) -> str:
    message = f"The real plant meets the target within {check.tolerance:g}, on {check.samples:,} fresh paths."
    return " ".join([message, *(f"For {risk.constraint}, {risk.note}." for risk in check.risks if not risk.confirmed)])


def explain(context: Context, outset: Outset, verdict: Verdict) -> Finding:
    if verdict.check.holds:
        return "solved", _solved(verdict.check)
    diverged = _diverged(context, outset, verdict)
    if diverged and (
        verdict.plan.on_aim
        or np.isinf(verdict.plan.shortfall)
        or len(own_constraints(context.problem)) < len(context.problem.constraints)
    ):
        return diverged
    cause = _beyond_control(context, verdict)
    if not (cause or verdict.plan.on_aim):
        cause = _below_last_noise(context, verdict) or _conflict(context, verdict) or _out_of_reach(context, verdict)
    status, advice = cause or ("not_converged", _advice(context, verdict))
    misses = _misses(context, verdict)
    lost = f" Besides, {diverged[1]}" if diverged else ""
    return status, f"{'With the best policy found, ' + '; '.join(misses) + '. ' if misses else ''}{advice}{lost}"
