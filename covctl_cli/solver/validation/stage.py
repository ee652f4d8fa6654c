"""A candidate judged on a stream of random numbers that nothing has used before."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from covctl_cli.solver.ddp.crossings import Obstacles, has_obstacles
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.incumbent import Candidate, Evidence, Incumbent
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.montecarlo.evaluation import Evaluation, assess, charge, sampled_update
from covctl_cli.solver.montecarlo.paths import most_paths
from covctl_cli.solver.montecarlo.sampler import Sampler, stream_of
from covctl_cli.solver.solution import Check, Progress, Samples
from covctl_cli.solver.validation.check import fewest_paths, judge, sample_until_clear, samples_of

GRAZE = 1.5  # deviations by which the reference path may cut into an obstacle between grid times


class ValidationStop(StrEnum):
    HOLDS = "holds"
    MISSES = "misses"
    DIVERGES = "paths diverge"
    CROSSES = "crosses an obstacle"


@dataclass(frozen=True, eq=False)
class Validation:
    stop: ValidationStop
    candidate: Candidate
    check: Check
    samples: Samples
    evaluation: Evaluation
    crossing: str  # the obstacle that the reference path passes through, and when; or empty


def validate(candidate: Candidate, ledger: Ledger, incumbent: Incumbent, paths: int = 0) -> Validation:
    """By default on enough paths."""
    plant, grid, policy, seed = candidate.plant, candidate.grid, candidate.policy, candidate.plant.problem.settings.seed
    ledger.counts["checks"] += 1
    ledger.progress(Progress(stage="check", detail="checking on fresh random numbers"))
    with ledger.timing("sample"):
        sampler = Sampler(plant, grid, policy, ledger.threads)
        fewest = paths or fewest_paths(plant, grid, policy, ledger.threads, stream_of(seed, "stress"))
        stream = stream_of(seed, f"check {ledger.counts['checks']}")
        evaluation = assess(sampler, sample_until_clear(sampler, stream, fewest, paths or most_paths(plant, grid)))
        check, samples = judge(evaluation, seed), samples_of(sampler, evaluation.accumulator)
    charge(sampler, check.samples, ledger)
    crossing = _crossing(candidate, samples) if check.holds else ""
    stop = ValidationStop.HOLDS if check.holds else ValidationStop.DIVERGES if check.diverged else ValidationStop.MISSES
    if crossing:
        stop, check = ValidationStop.CROSSES, replace(check, holds=False)

    ledger.history.append(sampled_update("check", candidate.multipliers, evaluation))
    if check.holds:
        incumbent.offer(candidate, Evidence.VALIDATED, check.cost.value)
    else:
        incumbent.offer(candidate, Evidence.MISSED_ON_SAMPLES, evaluation.miss)
    errors = f"errors {check.mean_error.value:.2g} and {check.covariance_error.value:.2g}"
    ledger.stopped("validation", stop, f"cost {check.cost.value:.6g}, {errors}, on {check.samples:,} paths")
    return Validation(
        stop=stop, candidate=candidate, check=check, samples=samples, evaluation=evaluation, crossing=crossing
    )


def _crossing(candidate: Candidate, samples: Samples) -> str:
    plant, policy = candidate.plant, candidate.policy
    if not has_obstacles(plant):
        return ""
    obstacles = Obstacles(plant, candidate.grid)
    path = obstacles.workspace.connect(Reference(x=policy.x_ref, u=policy.u_ref.clip(policy.lower, policy.upper)))
    obstacles.workspace.rollouts.gap[:] = 0.0
    deviations = np.sqrt(np.abs(samples.covariance.diagonal(axis1=1, axis2=2)))
    steps, which = obstacles.crossed(path.z, GRAZE * deviations).nonzero()
    if not len(steps):
        return ""
    return f"{obstacles.labels[which[0]]} between t = {policy.t[steps[0]]:.4g} and {policy.t[steps[0] + 1]:.4g}"
