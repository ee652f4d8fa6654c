"""The last check: a simulation on random numbers that the solver never saw, which alone decides "solved"."""

import numpy as np

from covctl_cli.model.grid import Grid
from covctl_cli.solver.montecarlo.estimates import moments_of
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.montecarlo.paths import affordable_paths, most_paths
from covctl_cli.solver.montecarlo.risks import paths_for_risks, report_risks, violation_rates
from covctl_cli.solver.montecarlo.sampler import CHUNK, CHUNKS_OVER_TIME, Accumulator, Sampler
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Check, Estimate, Policy, Samples

USUAL_PATHS = 2**17  # enough to meet a failure that one path in thirty thousand has
FEW_PATHS = 2**15  # for a policy that has no rare failures to meet
USUAL_WORK = 6e8
VAGUE, VAGUEST = 2.5, 4.0  # sampling error, in tolerances; past the second, no run is called solved
KEPT_PATHS = 32
STRESS, STRESS_PATHS, STRAY = 1.5, 4 * CHUNK, 10.0  # times the noise; paths; target deviations


def planned_paths(plant: Plant, grid: Grid) -> int:
    """For the last check, unless it needs more to be sure."""
    usual = min(USUAL_PATHS, affordable_paths(plant, grid, USUAL_WORK))
    return int(min(max(usual, paths_for_risks(plant.problem)), most_paths(plant, grid)))


def fewest_paths(plant: Plant, grid: Grid, policy: Policy, threads: int, stream: int) -> int:
    """Fewer than planned, if no path strays even under louder noise.

    An event of small probability p has about p^(1/s²) under s times the noise. So what the stress misses at one path in
    a few thousand is rarer than one in ten million, which is more than the planned paths could show.
    """
    planned = planned_paths(plant, grid)
    few = int(max(FEW_PATHS, paths_for_risks(plant.problem)))
    if few + STRESS_PATHS >= planned:
        return planned
    stressed = Sampler(plant, grid, policy, threads, noise_scale=STRESS).accumulate(stream, STRESS_PATHS)
    return few if not stressed.diverged and stressed.farthest < STRAY else planned


def judge(evaluation: Evaluation, seed: int, lenient: bool = False) -> Check:
    """The errors must be within the tolerance as measured; or, if `lenient`, not shown to be outside it."""
    sampler, accumulator, moments = evaluation.sampler, evaluation.accumulator, evaluation.moments
    problem, tolerance = sampler.problem, sampler.problem.settings.tolerance
    errors, risks = (moments.mean_error, moments.covariance_error), report_risks(sampler, accumulator, lenient)
    if lenient:
        # A wide interval must not excuse a plain miss: wild outliers make both the error and its interval large.
        excuse = max(VAGUE * tolerance, 20 * (len(moments.mean) / accumulator.paths) ** 0.5)
        on_target = all(error.value <= tolerance + min(error.sampling_error, excuse) for error in errors)
    else:
        on_target = all(error.value <= tolerance and error.sampling_error <= VAGUEST * tolerance for error in errors)
    root = np.linalg.inv(sampler.target.W[:, problem.target.states])
    return Check(
        holds=on_target and not accumulator.diverged and all(risk.holds for risk in risks),
        tolerance=tolerance,
        samples=accumulator.paths,
        seed=seed,
        diverged=accumulator.diverged,
        mean=problem.target.mean + root @ moments.mean,
        covariance=root @ moments.covariance @ root.T,
        mean_error=moments.mean_error,
        covariance_error=moments.covariance_error,
        cost=moments.cost,
        risks=risks,
        saturation=accumulator.clipped.mean(axis=0) / accumulator.paths,
    )


def _is_clear(error: Estimate, tolerance: float) -> bool:
    """A miss needs the wider margin, since its size will steer the next correction."""
    margin, noise = error.value - tolerance, error.sampling_error
    return margin > noise or -margin > 0.5 * noise or noise < 0.25 * tolerance


def sample_until_clear(sampler: Sampler, stream: int, fewest: int, most: int) -> Accumulator:
    """At least `fewest` paths unless the policy plainly fails, and more while sampling error hides the answer."""
    tolerance = sampler.problem.settings.tolerance
    accumulator = sampler.accumulate(stream, min(CHUNKS_OVER_TIME * CHUNK, fewest), over_time=True)
    while True:
        moments = moments_of(sampler, accumulator)
        errors = moments.mean_error, moments.covariance_error
        fails = accumulator.diverged or any(e.value - e.sampling_error > 2 * tolerance or e.value > 1 for e in errors)
        clear = all(_is_clear(error, tolerance) for error in errors)
        if fails or accumulator.paths >= most or (clear and accumulator.paths >= fewest):
            return accumulator
        sampler.extend(accumulator, fewest if accumulator.paths < fewest else min(2 * accumulator.paths, most))


def samples_of(sampler: Sampler, accumulator: Accumulator) -> Samples:
    """`accumulator` must have been taken over time."""
    n, paths = sampler.model.n, min(accumulator.paths, CHUNKS_OVER_TIME * CHUNK)
    offset = accumulator.sums / paths
    squares = accumulator.squares + np.tril(accumulator.squares, -1).transpose(0, 2, 1)
    trace = sampler.trace(accumulator.stream)[:KEPT_PATHS]  # the block's first half: no two mirror each other
    assert accumulator.ends is not None
    return Samples(
        mean=sampler.policy.x_ref + offset,
        covariance=squares / paths - offset[:, :, None] * offset[:, None, :],
        paths=trace[:, :, :n].copy(),
        controls=trace[:, :-1, n:].copy(),
        terminal=accumulator.ends,
        violation=violation_rates(sampler.problem, accumulator),
        saturation=accumulator.clipped / accumulator.paths,
    )
