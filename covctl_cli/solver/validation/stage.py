"""The validation stage: a Monte Carlo check of a candidate, on random numbers that nothing has used before."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from covctl_cli.solver.ddp.crossings import Obstacles, has_obstacles
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.incumbent import Candidate, Evidence, Incumbent
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.montecarlo.confidence import Confidence
from covctl_cli.solver.montecarlo.evaluation import Evaluation, charge, sampled_update, watcher_for
from covctl_cli.solver.montecarlo.sampler import Sampler, stream_of
from covctl_cli.solver.solution import Check, Progress, Samples
from covctl_cli.solver.validation.check import Standard, samples_of, with_table_ranges
from covctl_cli.solver.validation.interim import hurried_analysis, min_check_paths, sample_until_clear

CHECKING = "checking on fresh random numbers"
HURRIED_PIECES = 16  # of a substep under multiplicative noise. With so few, a bounded path may seem to diverge.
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


def validate(
    candidate: Candidate, ledger: Ledger, incumbent: Incumbent, *, min_paths: int = 0, hurried: bool = False
) -> Validation:
    """Simulates `candidate` on the real plant until the verdict is clear, and offers it to `incumbent` with the result.

    A pass rests on at least `min_paths` paths. If `hurried`, as after an interrupt, there is one brief analysis
    instead. Returns the verdict, the statistics over time, and the evaluation that a further correction can start from.
    """
    plant, grid, policy, seed = candidate.plant, candidate.grid, candidate.policy, candidate.plant.problem.settings.seed
    ledger.counts["checks"] += 1
    ledger.progress(Progress(stage="check", detail=CHECKING))
    stream = stream_of(seed, f"check {ledger.counts['checks']}")
    standard = Standard(seed=seed, confidence=Confidence().at_turn(ledger.counts["checks"]))
    with ledger.timing("sample"):
        if hurried:
            sampler = Sampler(plant, grid, policy, ledger.threads, max_pieces=HURRIED_PIECES)
            analysis = hurried_analysis(sampler, stream, standard)
        else:
            sampler = Sampler(plant, grid, policy, ledger.threads, watcher=watcher_for(ledger, "check", CHECKING))
            stress = stream_of(seed, "stress")
            analysis = sample_until_clear(
                sampler, stream, standard, lambda: max(min_check_paths(sampler, stress), min_paths)
            )
        check = analysis.check if hurried else with_table_ranges(analysis)
        evaluation, samples = analysis.evaluation, samples_of(analysis)
    charge(sampler, check.samples, evaluation.tails, ledger)
    crossing = _crossing(candidate, samples) if check.holds else ""
    stop = ValidationStop.HOLDS if check.holds else ValidationStop.DIVERGES if check.diverged else ValidationStop.MISSES
    if crossing:
        stop, check = ValidationStop.CROSSES, replace(check, holds=False, certified=False)

    ledger.history.append(sampled_update("check", candidate.multipliers, evaluation))
    if check.holds:
        incumbent.offer(candidate, Evidence.VALIDATED, evaluation.moments.objective)
    else:
        incumbent.offer(candidate, Evidence.MISSED_ON_SAMPLES, evaluation.miss)
    errors = f"errors {check.mean_error.value:.2g} and {check.covariance_error.value:.2g}"
    importance_sampled = f" and {evaluation.tails.paths:,} importance-sampled ones" if evaluation.tails else ""
    figures = "the paths run away" if check.has_run_away else f"cost {check.cost.value:.6g}, {errors}"
    caveat = ", not certified" if check.holds and not check.certified else ""
    ledger.stopped("validation", stop, f"{figures}, on {check.samples:,} paths{importance_sampled}{caveat}")
    return Validation(
        stop=stop, candidate=candidate, check=check, samples=samples, evaluation=evaluation, crossing=crossing
    )


def _crossing(candidate: Candidate, samples: Samples) -> str:
    plant, policy = candidate.plant, candidate.policy
    if not has_obstacles(plant):
        return ""
    obstacles = Obstacles(plant, candidate.grid)
    path = obstacles.workspace.connect(Reference(x=policy.x_ref, u=policy.saturate(policy.u_ref)))
    obstacles.workspace.rollouts.gap[:] = 0.0
    deviations = np.sqrt(np.abs(samples.covariance.diagonal(axis1=1, axis2=2)))
    steps, which = obstacles.crossed(path.z, GRAZE * deviations).nonzero()
    if not len(steps):
        return ""
    return f"{obstacles.labels[which[0]]} between t = {policy.t[steps[0]]:.4g} and {policy.t[steps[0] + 1]:.4g}"
