"""The substeps that sampled paths need, which may be more than the nominal trajectory does."""

import numpy as np

from covctl_cli.model.grid import Grid, grid_of
from covctl_cli.solver.ddp.substeps import BIAS, most_substeps
from covctl_cli.solver.montecarlo.estimates import moments_of, sampling_error
from covctl_cli.solver.montecarlo.sampler import CHUNK, Sampler, stream_of
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Policy

MOST_DOUBLINGS = 5
VAIN_DOUBLINGS = 2  # that save no diverging path, after which the plant itself is taken to diverge
PATHS = 2 * CHUNK  # few will do, since both sides of a comparison share their noise
SEEN_SHARE = 0.7  # of the bias that one doubling shows


def grid_for_samples(plant: Plant, grid: Grid, policy: Policy, threads: int) -> Grid:
    """`grid`, or a finer one if doubling its substeps moves the sampled moments."""
    settings = plant.problem.settings
    stream, allowed, coarse = stream_of(settings.seed, "substeps"), BIAS * settings.tolerance, grid
    for doublings in range(0 if plant.model.linear else MOST_DOUBLINGS):
        if 2 * coarse.first[-1] > most_substeps(plant):
            break
        fine = grid_of(plant.problem, 2 * coarse.substeps)
        samplers = Sampler(plant, coarse, policy, threads, draws=2), Sampler(plant, fine, policy, threads)
        rough, exact = (sampler.accumulate(stream, PATHS) for sampler in samplers)
        if rough.diverged or exact.diverged:
            if exact.diverged >= rough.diverged and doublings >= VAIN_DOUBLINGS:
                return grid
        else:
            a, b = map(moments_of, samplers, (rough, exact))
            if not np.isfinite(a.error + b.error):
                break
            size = max(1.0, b.covariance.diagonal().max())
            gaps = a.batch_means - b.batch_means, a.batch_covariances - b.batch_covariances
            if all(
                np.linalg.norm(gap.mean(axis=0), 2) - sampling_error(gap) <= SEEN_SHARE * allowed * size for gap in gaps
            ):
                break
        coarse = fine
    return coarse
