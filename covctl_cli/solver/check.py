"""The last check: a simulation on random numbers that the solver never saw, which alone decides "solved"."""

import numpy as np

from covctl_cli.solver.estimates import Reached, reached_by
from covctl_cli.solver.risks import paths_for_risks, report_risks, violation_rates
from covctl_cli.solver.sampling import CHUNK, CHUNKS_OVER_TIME, Sampler, Tally
from covctl_cli.solver.sddp import Sddp
from covctl_cli.solver.solution import Check, Estimate, Policy, Samples

USUAL_PATHS = 2**17  # enough to meet a failure that one path in thirty thousand has
FEW_PATHS = 2**15  # for a policy that has no rare failures to meet
MOST_PATHS = 2**22
# Work is paths times substeps times variables; 1e9 of it takes a core a second or two.
USUAL_WORK, MOST_WORK = 6e8, 2.5e9
VAGUE, VAGUEST = 2.5, 4.0  # sampling error, in tolerances; past the second, no run is called solved
KEPT_PATHS = 32
STRESS, STRESS_PATHS, STRAY = 1.5, 4 * CHUNK, 10.0  # times the noise; paths; target deviations


def _affordable(sddp: Sddp, work: float) -> int:
    """It depends on the problem alone, never on the clock, so that a seed fixes the result."""
    model = sddp.model
    refined = model.noise_feeds_itself and len(model.diffusion.second) and sddp.problem.scheme == "sde"
    each = len(sddp.E.T) * (model.n + model.m + model.p + 4) * (2 if refined else 1)
    return int(min(max(work / each, 4 * CHUNK), MOST_PATHS)) // CHUNK * CHUNK


def most_paths(sddp: Sddp) -> int:
    """For any one simulation."""
    return sddp.problem.settings.samples or _affordable(sddp, MOST_WORK)


def planned_paths(sddp: Sddp) -> int:
    """For the last check, unless it needs more to be sure."""
    usual = min(USUAL_PATHS, _affordable(sddp, USUAL_WORK))
    return int(min(max(usual, paths_for_risks(sddp.problem)), most_paths(sddp)))


def fewest_paths(sddp: Sddp, policy: Policy, threads: int, stream: int) -> int:
    """Fewer than planned, if no path strays even under louder noise.

    An event of small probability p has about p^(1/s²) under s times the noise. So what the stress misses at one path in
    a few thousand is rarer than one in ten million, which is more than the planned paths could show.
    """
    planned = planned_paths(sddp)
    few = int(max(FEW_PATHS, paths_for_risks(sddp.problem)))
    if few + STRESS_PATHS >= planned:
        return planned
    stressed = Sampler(sddp, policy, threads, loudness=STRESS).tally(stream, STRESS_PATHS)
    return few if not stressed.diverged and stressed.farthest < STRAY else planned


def judge(sampler: Sampler, tally: Tally, reached: Reached, seed: int, lenient: bool = False) -> Check:
    """The errors must be within the tolerance as measured; or, if `lenient`, not shown to be outside it."""
    problem, tolerance = sampler.problem, sampler.problem.settings.tolerance
    errors, risks = (reached.mean_error, reached.covariance_error), report_risks(sampler, tally, lenient)
    if lenient:
        # A wide interval must not excuse a plain miss: wild outliers make both the error and its interval large.
        excuse = max(VAGUE * tolerance, 20 * (len(reached.mean) / tally.paths) ** 0.5)
        on_target = all(error.value <= tolerance + min(error.sampling_error, excuse) for error in errors)
    else:
        on_target = all(error.value <= tolerance and error.sampling_error <= VAGUEST * tolerance for error in errors)
    root = np.linalg.inv(sampler.target.W[:, problem.target.states])
    return Check(
        holds=on_target and not tally.diverged and all(risk.holds for risk in risks),
        tolerance=tolerance,
        samples=tally.paths,
        seed=seed,
        diverged=tally.diverged,
        mean=problem.target.mean + root @ reached.mean,
        covariance=root @ reached.covariance @ root.T,
        mean_error=reached.mean_error,
        covariance_error=reached.covariance_error,
        cost=reached.cost,
        risks=risks,
        saturation=tally.clipped.mean(axis=0) / tally.paths,
    )


def _is_clear(error: Estimate, tolerance: float) -> bool:
    """A miss needs the wider margin, since its size will steer the next correction."""
    margin, noise = error.value - tolerance, error.sampling_error
    return margin > noise or -margin > 0.5 * noise or noise < 0.25 * tolerance


def sample_until_clear(sampler: Sampler, stream: int, fewest: int, most: int) -> tuple[Tally, Reached]:
    """At least `fewest` paths unless the policy plainly fails, and more while sampling error hides the answer."""
    tolerance = sampler.problem.settings.tolerance
    tally = sampler.tally(stream, min(CHUNKS_OVER_TIME * CHUNK, fewest), over_time=True)
    while True:
        reached = reached_by(sampler, tally)
        errors = reached.mean_error, reached.covariance_error
        fails = tally.diverged or any(e.value - e.sampling_error > 2 * tolerance or e.value > 1 for e in errors)
        clear = all(_is_clear(error, tolerance) for error in errors)
        if fails or tally.paths >= most or (clear and tally.paths >= fewest):
            return tally, reached
        sampler.extend(tally, fewest if tally.paths < fewest else min(2 * tally.paths, most))


def samples_of(sampler: Sampler, tally: Tally) -> Samples:
    """`tally` must have been taken over time."""
    n, paths = sampler.model.n, min(tally.paths, CHUNKS_OVER_TIME * CHUNK)
    offset = tally.sums / paths
    squares = tally.squares + np.tril(tally.squares, -1).transpose(0, 2, 1)
    trace = sampler.trace(tally.stream)[:KEPT_PATHS]  # the block's first half: no two mirror each other
    assert tally.ends is not None
    return Samples(
        mean=sampler.policy.x_ref + offset,
        covariance=squares / paths - offset[:, :, None] * offset[:, None, :],
        paths=trace[:, :, :n].copy(),
        controls=trace[:, :-1, n:].copy(),
        terminal=tally.ends,
        violation=violation_rates(sampler.problem, tally),
        saturation=tally.clipped / tally.paths,
    )
