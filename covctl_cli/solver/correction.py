"""Sampling corrects the aim: simulate the real plant, move the aim by the miss, steer again, on the same noise."""

from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.aim import Aim
from covctl_cli.solver.check import most_paths, planned_paths
from covctl_cli.solver.context import Context
from covctl_cli.solver.estimates import Reached, reached_by
from covctl_cli.solver.planning import steer
from covctl_cli.solver.risks import aimed_rate, paths_for_risks, room
from covctl_cli.solver.sampling import CHUNK, Sampler, Tally, stream_of
from covctl_cli.solver.sddp import Goal
from covctl_cli.solver.solution import Progress
from covctl_cli.solver.steering import Plan

ROUGH_PATHS = 4 * CHUNK
MOST_ROUNDS = 14
CLOSE = 0.25  # of the tolerance
WASTE = 1e-3  # of the cost, paid for slack that the real plant does not need
WILD = 30.0  # a miss that no correction will mend


def matrix_power(matrix: Array, power: float) -> Array:
    levels, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(levels, 1e-12 * abs(levels[-1]) + 1e-300) ** power) @ axes.T


@dataclass(frozen=True, eq=False)
class Trial:
    """A plan, and what it did on the real plant."""

    plan: Plan
    reached: Reached
    sampler: Sampler
    tally: Tally
    spare: Array  # (N + 1, chance constraints) the room that each really has
    miss: float  # the worst error, in the tolerance's units
    meets: bool  # no miss is left that sampling error would not explain
    settled: bool  # and no cost is wasted on slack

    @property
    def cost(self) -> float:
        return self.reached.cost.value


def _constraint_room(context: Context, plan: Plan, sampler: Sampler, tally: Tally) -> tuple[Array, float, bool]:
    """The room at each step, the worst lack of it in deviations, and whether that is more than noise."""
    spare, worst, significant = np.zeros_like(sampler.centre), 0.0, False
    assert plan.iterate.deviation is not None
    for i, constraint in enumerate(context.problem.constraints):
        rate, steps = aimed_rate(constraint.risk, planned_paths(context.plant)), constraint.steps
        values, std = room(sampler, tally, i, rate)
        spare[steps, i] = values[steps]
        lack = float((-values / np.maximum(std, 0.1 * plan.iterate.deviation[:, i]))[steps].max())
        q = max(plan.aim.quantiles[i], 1.0)
        noise = 2.5 / (q * (rate * tally.paths) ** 0.5) if rate * tally.paths > 25 else q * q / tally.paths**0.5
        worst, significant = max(worst, lack), significant or lack > max(noise, 0.01 / q)
    return spare, worst, significant


def assess(context: Context, plan: Plan, sampler: Sampler, tally: Tally) -> Trial:
    reached, tolerance = reached_by(sampler, tally), context.problem.settings.tolerance
    if tally.diverged or not np.isfinite(reached.error):
        return Trial(plan, reached, sampler, tally, sampler.centre, np.inf, False, False)
    spare, lack, broken = _constraint_room(context, plan, sampler, tally)
    errors = reached.mean_error, reached.covariance_error
    off = any(error.value > max(CLOSE * tolerance, 0.7 * error.sampling_error) for error in errors)
    waste = np.vdot(plan.iterate.nu[:, : spare.shape[1]], spare)
    if context.problem.target.match == "at_most":
        gamma = plan.iterate.gamma
        waste += gamma.trace() * (1 - 0.7 * errors[1].sampling_error) - np.vdot(gamma, reached.covariance)
    meets = not (off or broken)
    settled = meets and waste <= WASTE * plan.iterate.cost_scale
    return Trial(plan, reached, sampler, tally, spare, max(reached.error, 0.5 * lack), meets, settled)


def try_plan(context: Context, plan: Plan, paths: int) -> Trial:
    context.progress(Progress("sample", f"simulating the real plant, round {context.counts['corrections'] + 1}"))
    with context.sampling():
        sampler = context.sampler(plan.policy)
        stream = stream_of(context.problem.settings.seed, "correction")
        trial = assess(context, plan, sampler, sampler.tally(stream, min(paths, most_paths(context.plant))))
    context.record("correction", plan.iterate, trial.reached, trial.tally.paths)
    return trial


def sharpened(context: Context, trial: Trial) -> Trial:
    """The trial on more paths, for as long as their noise could hide a miss that matters."""
    problem, tally, first = context.problem, trial.tally, trial
    most = most_paths(context.plant) // 2
    with context.sampling():
        while tally.paths < most and np.isfinite(trial.miss):
            vague = trial.reached.sampling_error / (0.6 * problem.settings.tolerance)
            wanted = max(tally.paths * min(1.2 * vague**2, 8.0) * (vague > 1), paths_for_risks(problem) / 2)
            if wanted <= tally.paths:
                break
            trial.sampler.extend(tally, int(min(max(wanted, 2 * tally.paths), most)))
            trial = assess(context, trial.plan, trial.sampler, tally)
    if trial is not first:
        context.record("correction", trial.plan.iterate, trial.reached, tally.paths)
    return trial


def distortion(context: Context, trial: Trial) -> Array:
    """The symmetric M for which the real covariance is M Σ M, with Σ the predicted one, both whitened."""
    W = context.sddp.target.W
    slight = 1e-3 * np.eye(len(W))  # what is this far inside the target need not be matched
    predicted, real = W @ trial.plan.covariance @ W.T + slight, trial.reached.covariance + slight
    root, inverse_root = matrix_power(predicted, 0.5), matrix_power(predicted, -0.5)
    return inverse_root @ matrix_power(root @ real @ root, 0.5) @ inverse_root


def _moved_aim(context: Context, trial: Trial, share: float) -> Aim:
    plan, target, states = trial.plan, context.sddp.target, context.problem.target.states
    aim, unwhiten = plan.aim, np.linalg.inv(target.W[:, states])
    stretch = (1 - share) * aim.goal.W[:, states] @ unwhiten + share * distortion(context, trial)
    centre = target.miss(plan.policy.x_ref[-1]) - share * trial.reached.mean
    margins, chance = aim.margins.copy(), slice(trial.spare.shape[1])
    assert plan.iterate.deviation is not None
    modelled = (plan.c + aim.quantiles * plan.iterate.deviation + aim.margins)[:, chance]
    margins[:, chance] -= share * (modelled + trial.spare) * context.sddp.E.applies[:, chance]
    return replace(aim, goal=Goal(stretch @ target.W, stretch @ (target.offset + centre)), margins=margins)


def rank(trial: Trial) -> tuple[bool, float]:
    """Lower is better."""
    return (False, trial.cost) if trial.meets else (True, trial.miss)


def corrected_plan(context: Context, trial: Trial, share: float = 1.0) -> Plan | None:
    context.counts["corrections"] += 1
    return steer(context, _moved_aim(context, trial, share), trial.plan.iterate)


def correct(context: Context, trial: Trial) -> Trial:
    """The first settled trial, or else the nearest."""
    nearest, share, failures = trial, 1.0, 0
    for _ in range(MOST_ROUNDS):
        if trial.settled or not trial.miss < WILD:
            break
        plan = corrected_plan(context, trial, share)
        after = try_plan(context, plan, trial.tally.paths) if plan else None
        if after and (after.settled or after.miss < 0.85 * nearest.miss):
            nearest = trial = after
            continue
        failures += 1
        if failures > 2:
            break
        if after and after.miss < max(1.2 * nearest.miss, CLOSE * context.problem.settings.tolerance):
            trial = after
            nearest = min(nearest, after, key=rank)
        else:
            trial, share = nearest, share / 2
    return nearest
