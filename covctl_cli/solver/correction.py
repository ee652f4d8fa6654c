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
    paths: int
    spare: Array  # (N + 1, chance constraints) the room that each really has
    miss: float  # the worst error, in the tolerance's units
    settled: bool  # nothing is left that sampling error would not explain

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
        noise = 2 / (q * (rate * tally.paths) ** 0.5) if rate * tally.paths > 25 else q * q / tally.paths**0.5
        worst, significant = max(worst, lack), significant or lack > max(noise, 0.01 / q)
    return spare, worst, significant


def _assess(context: Context, plan: Plan, sampler: Sampler, tally: Tally) -> Trial:
    reached, tolerance = reached_by(sampler, tally), context.problem.settings.tolerance
    if tally.diverged or not np.isfinite(reached.error):
        return Trial(plan, reached, tally.paths, sampler.centre, np.inf, False)
    spare, lack, broken = _constraint_room(context, plan, sampler, tally)
    errors = reached.mean_error, reached.covariance_error
    off = any(error.value > max(CLOSE * tolerance, 0.7 * error.sampling_error) for error in errors)
    waste = np.vdot(plan.iterate.nu[:, : spare.shape[1]], spare)
    if context.problem.target.match == "at_most":
        gamma = plan.iterate.gamma
        waste += gamma.trace() * (1 - 0.7 * errors[1].sampling_error) - np.vdot(gamma, reached.covariance)
    settled = not (off or broken or waste > WASTE * abs(plan.cost) + 1e-6 * plan.iterate.cost_scale)
    return Trial(plan, reached, tally.paths, spare, max(reached.error, 0.5 * lack), settled)


def try_plan(context: Context, plan: Plan, paths: int, precise: bool) -> Trial:
    """If `precise`, samples are added for as long as their noise could hide a miss that matters."""
    problem, most = context.problem, most_paths(context.plant)
    context.progress(Progress("sample", f"simulating the real plant, round {context.counts['corrections'] + 1}"))
    with context.sampling():
        sampler = context.sampler(plan.policy)
        tally = sampler.tally(stream_of(problem.settings.seed, "correction"), min(paths, most))
        trial = _assess(context, plan, sampler, tally)
        while precise and trial.settled and tally.paths < most:
            vague = trial.reached.sampling_error / (0.5 * problem.settings.tolerance)
            wanted = max(tally.paths * min(1.2 * vague**2, 16.0) * (vague > 1), paths_for_risks(problem))
            if wanted <= tally.paths:
                break
            sampler.extend(tally, int(min(max(wanted, 2 * tally.paths), most)))
            trial = _assess(context, plan, sampler, tally)
    context.record("correction", plan.iterate, trial.reached, tally.paths)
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


def correct(context: Context, trial: Trial, precise: bool) -> Trial:
    """The first settled trial, or else the nearest."""
    nearest, share, failures = trial, 1.0, 0
    for _ in range(MOST_ROUNDS):
        if trial.settled or not trial.miss < WILD:
            break
        plan = steer(context, _moved_aim(context, trial, share), trial.plan.iterate)
        context.counts["corrections"] += 1
        after = try_plan(context, plan, trial.paths, precise) if plan else None
        if after and (after.settled or after.paths > trial.paths or after.miss < max(0.85 * nearest.miss, 0.01)):
            nearest = trial = after
            continue
        failures += 1
        if failures > 2:
            break
        if after and after.miss < 1.2 * nearest.miss:
            trial = after
            nearest = min(nearest, after, key=lambda each: each.miss)
        else:
            trial, share = nearest, share / 2
    return nearest
