"""How finely the `sde` scheme cuts each control step: until halving the substep no longer matters."""

import math

import numpy as np

from covctl_cli.model.compiled import Model
from covctl_cli.native.simd import padded
from covctl_cli.problem.definition import Array, Problem
from covctl_cli.solver.estimates import reached_by, sampling_error
from covctl_cli.solver.kernels.moments import propagate
from covctl_cli.solver.sampling import CHUNK, Sampler, stream_of
from covctl_cli.solver.sddp import Sddp
from covctl_cli.solver.solution import Policy

BIAS = 0.15  # of the tolerance, left to the integrator
MOST_BYTES = 4e8  # in one set of work arrays
MOST_IN_ALL = 50_000
HOPELESS = 16  # substeps; a path that is still not finite is not so for want of more


def most_substeps(problem: Problem, model: Model) -> int:
    if problem.scheme != "sde":
        return 1
    each = 8 * padded(model.n + model.m) ** 2 * (7 + model.multiplicative)
    return max(1, int(min(MOST_BYTES / each, MOST_IN_ALL)) // problem.steps)


def _linearised(sddp: Sddp, policy: Policy) -> tuple[Array, Array, Array, Array, float]:
    """The whitened terminal mean and covariance, the constraints and their deviations, and the cost."""
    path, W = sddp.follow(policy.x_ref, policy.u_ref, policy.K), sddp.target.W
    sddp.expand(path)
    sddp.gains.K[:, : sddp.m, : sddp.n], sddp.moments.shift[:] = policy.K, 0.0
    cost = path.cost + propagate(sddp.E, sddp.gains, sddp.moments)
    covariance = W @ sddp.moments.Sigma[-1, : sddp.n, : sddp.n] @ W.T
    chance = slice(len(sddp.problem.constraints))
    return sddp.target.miss(path.z[-1]), covariance, path.c[:, chance], sddp.moments.variance[:, chance] ** 0.5, cost


def accurate_substeps(sddp: Sddp, policy: Policy) -> int:
    """Enough for the linearised moments under `policy`, judged by a comparison with twice as many."""
    problem, most = sddp.problem, most_substeps(sddp.problem, sddp.model)
    if sddp.substeps >= most:
        return sddp.substeps
    mean, covariance, c, std, cost = _linearised(sddp, policy)
    mean2, covariance2, c2, std2, cost2 = _linearised(Sddp(problem, sddp.model, 2 * sddp.substeps, sddp), policy)
    if not np.isfinite(cost2) and sddp.substeps >= HOPELESS:
        return sddp.substeps
    size = max(1.0, covariance2.diagonal().max())
    drift = np.linalg.norm(mean - mean2) / size**0.5
    noise = 4 / 3 * np.abs(covariance - covariance2).sum(axis=0).max() / size
    if c.size:
        unit = np.maximum(std2, 0.1 * std2.max(axis=0) + 1e-6 * np.abs(c2).max(axis=0) + 1e-300)
        drift, noise = max(drift, 0.3 * (np.abs(c - c2) / unit).max()), max(noise, (np.abs(std - std2) / unit).max())
    noise = max(noise, abs(cost - cost2) / (abs(cost2) + 1e-300))
    # The drift's error falls as h⁴, and the noise's as h².
    allowed = BIAS * problem.settings.tolerance
    growth = np.max([(drift / allowed) ** 0.25, (noise / allowed) ** 0.5])
    if growth <= 1:
        return sddp.substeps
    return min(math.ceil(sddp.substeps * (min(1.1 * growth, 8.0) if np.isfinite(growth) else 4)), most)


def refined_for_samples(sddp: Sddp, policy: Policy, threads: int) -> Sddp:
    """`sddp`, or a finer one if paths far from the nominal need it. Both sides of a comparison share their noise."""
    problem = sddp.problem
    stream, allowed = stream_of(problem.settings.seed, "substeps"), BIAS * problem.settings.tolerance
    coarse = sddp
    for _ in range(0 if sddp.linear else 5):
        if 2 * coarse.substeps > most_substeps(problem, sddp.model):
            break
        fine = Sddp(problem, sddp.model, 2 * coarse.substeps, sddp)
        samplers = Sampler(coarse, policy, threads, draws=2), Sampler(fine, policy, threads)
        tallies = [sampler.tally(stream, 2 * CHUNK) for sampler in samplers]
        if tallies[0].diverged or tallies[1].diverged:
            if tallies[1].diverged >= tallies[0].diverged and coarse.substeps >= 4 * sddp.substeps:
                return sddp  # the plant itself diverges
        else:
            a, b = map(reached_by, samplers, tallies)
            if not np.isfinite(a.error + b.error):
                break
            size = max(1.0, b.covariance.diagonal().max())
            gaps = a.batch_means - b.batch_means, a.batch_covariances - b.batch_covariances
            if all(np.linalg.norm(gap.mean(axis=0), 2) - sampling_error(gap) <= 0.7 * allowed * size for gap in gaps):
                break
        coarse = fine
    return coarse
