"""A plan tried on the real plant: what it reached, and whether sampling error explains what it missed."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.aim import quantile
from covctl_cli.solver.check import most_paths, planned_paths
from covctl_cli.solver.context import Context
from covctl_cli.solver.estimates import Reached, reached_by
from covctl_cli.solver.plan import Plan
from covctl_cli.solver.risks import aimed_rate, paths_for_risks, room
from covctl_cli.solver.sampling import CHUNK, Sampler, Tally, stream_of
from covctl_cli.solver.solution import Progress

ROUGH_PATHS = 4 * CHUNK
CLOSE = 0.25  # of the tolerance
WASTE = 1e-3  # of the cost, paid for slack that the real plant does not need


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
    rise: Array  # (N + 1, chance constraints) what each margin lacks, in deviations
    miss: float  # the worst error, in the tolerance's units
    meets: bool  # no miss is left that sampling error would not explain
    settled: bool  # and no cost is wasted on slack

    @property
    def cost(self) -> float:
        return self.reached.cost.value

    @property
    def rough_error(self) -> float:
        """The sampling error that ROUGH_PATHS would give. Heavy tails make it large."""
        return self.reached.sampling_error * (self.tally.paths / ROUGH_PATHS) ** 0.5


def _needed_rise(context: Context, plan: Plan, sampler: Sampler, tally: Tally) -> tuple[Array, float, bool]:
    """How far each margin should rise, in deviations; the worst lack of room; and whether that is more than noise."""
    rise, worst, significant = np.zeros_like(sampler.centre), 0.0, False
    for i, constraint in enumerate(context.problem.constraints):
        rate, steps = aimed_rate(constraint.risk, planned_paths(context.plant)), constraint.steps
        spare, std = (values[steps] for values in room(sampler, tally, i, rate))
        deviation, q = plan.deviation[steps, i], max(quantile(constraint.risk), 0.0)
        lack = float((-spare / np.maximum(std, 0.1 * deviation)).max())
        noise = 2.5 / (max(q, 1) * (rate * tally.paths) ** 0.5) if rate * tally.paths > 25 else q * q / tally.paths**0.5
        worst, significant = max(worst, lack), significant or lack > max(noise, 0.01 / max(q, 1))

        # A margin may fall only as far as those that bind do on the whole. The path would slide to any that fell
        # further, where what was measured no longer holds.
        needed, weights = -(plan.c[steps, i] + spare) / deviation, plan.iterate.nu[steps, i] * deviation
        least = min(q, needed @ weights / weights.sum()) if weights.any() else min(q, plan.aim.quantiles[i])
        rise[steps, i] = np.maximum(needed, least) - plan.aim.quantiles[i] - plan.aim.margins[steps, i] / deviation
    return rise, worst, significant


def assess(context: Context, plan: Plan, sampler: Sampler, tally: Tally) -> Trial:
    reached, tolerance = reached_by(sampler, tally), context.problem.settings.tolerance
    if tally.diverged or not np.isfinite(reached.error):
        return Trial(plan, reached, sampler, tally, sampler.centre, np.inf, False, False)
    rise, lack, broken = _needed_rise(context, plan, sampler, tally)
    errors = reached.mean_error, reached.covariance_error
    off = any(error.value > max(CLOSE * tolerance, 0.7 * error.sampling_error) for error in errors)
    waste = -np.vdot((plan.iterate.nu * plan.deviation)[:, : rise.shape[1]], rise)
    if context.problem.target.match == "at_most":
        gamma = plan.iterate.gamma
        waste += gamma.trace() * (1 - 0.7 * errors[1].sampling_error) - np.vdot(gamma, reached.covariance)
    meets = not (off or broken)
    settled = meets and bool(waste <= WASTE * plan.iterate.cost_scale)
    return Trial(plan, reached, sampler, tally, rise, max(reached.error, 0.2 * lack), meets, settled)


def try_plan(context: Context, plan: Plan, paths: int = 0) -> Trial:
    """On the stream that all corrections share."""
    most = most_paths(context.plant)
    paths = min(paths or max(CHUNK, min(ROUGH_PATHS, most // 8)), most)
    context.progress(Progress("sample", f"simulating the real plant, round {context.counts['corrections'] + 1}"))
    with context.sampling():
        sampler = context.sampler(plan.policy)
        stream = stream_of(context.problem.settings.seed, "correction")
        trial = assess(context, plan, sampler, sampler.tally(stream, paths))
    context.record("correction", plan.iterate, trial.reached, trial.tally.paths)
    return trial


def sharpened(context: Context, trial: Trial) -> Trial:
    """The trial on more paths, for as long as their noise could hide a miss that matters."""
    problem, tally, first = context.problem, trial.tally, trial
    most = most_paths(context.plant) // 3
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


def rank(trial: Trial) -> tuple[bool, float, int]:
    """Lower is better."""
    return not trial.meets, trial.cost if trial.meets else trial.miss, trial.tally.diverged
