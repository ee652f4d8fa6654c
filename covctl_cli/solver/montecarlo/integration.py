"""Chooses the substeps of sampled paths by step doubling. They may need more than the nominal trajectory does."""

import numpy as np

from covctl_cli.model.grid import Grid, grid_of
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.substeps import BIAS, max_substeps
from covctl_cli.solver.montecarlo.controller import Onboard
from covctl_cli.solver.montecarlo.estimates import SampledMoments, moments_of, sampling_error
from covctl_cli.solver.montecarlo.paths import CHUNK, path_work
from covctl_cli.solver.montecarlo.sampler import Sampler, stream_of
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import RUNAWAY, Policy

MAX_DOUBLINGS = 5
MAX_FUTILE_DOUBLINGS = 2  # that save no diverging path, after which the plant itself is taken to diverge
PATHS = 2 * CHUNK  # few will do, since both grids use common random numbers
FIRST_PATHS = CHUNK // 4  # for a costly plant; the others follow only if these are inconclusive
CHEAP = 5e6  # work on the coarse grid within which all the paths are taken at once, since they see rarer failures
SEEN_SHARE = 0.7  # the share of the bias that one doubling reveals


def grid_for_samples(plant: Plant, grid: Grid, policy: Policy, threads: int, onboard: Onboard | None = None) -> Grid:
    """`grid`, or a finer one if doubling its substeps moves the sampled moments."""
    coarse = grid
    for doublings in range(0 if plant.model.linear and not plant.problem.sensors else MAX_DOUBLINGS):
        if 2 * coarse.first[-1] > max_substeps(plant):
            break
        fine = grid_of(plant.problem, 2 * coarse.substeps)
        comparison = _Comparison(
            Sampler(plant, coarse, policy, threads, draws=2, onboard=onboard),
            Sampler(plant, fine, policy, threads, onboard=onboard),
        )
        if comparison.agrees():
            break
        if comparison.saves_no_path() and doublings >= MAX_FUTILE_DOUBLINGS:
            return grid
        coarse = fine
    return coarse


def _differences(rough: SampledMoments, exact: SampledMoments) -> list[Array]:
    """Each batch's differences in the targets' moments; or, where no spread is asked for, in the cost as well."""
    differences = []
    for a, b in zip(rough.each, exact.each, strict=True):
        size = max(1.0, b.covariance.diagonal().max())
        differences += [(a.batch_means - b.batch_means) / size, (a.batch_covariances - b.batch_covariances) / size]
    if not any(each.covariance_error.sampling_error for each in exact.each):
        differences.append((rough.batch_costs - exact.batch_costs)[:, None] / (np.abs(exact.costs).mean() or 1.0))
    return differences


class _Comparison:
    """One policy on two grids, under the same noise."""

    def __init__(self, coarse: Sampler, fine: Sampler) -> None:
        self._coarse, self._fine = coarse, fine
        stream = stream_of(coarse.problem.settings.seed, "substeps")
        self._rough = coarse.accumulate(stream, 0)
        self._exact = fine.accumulate(stream, 0)

    def saves_no_path(self) -> bool:
        return self._exact.diverged >= max(self._rough.diverged, 1)

    def agrees(self) -> bool:
        """True unless a path diverges, or the moments are shown to differ."""
        allowed = SEEN_SHARE * BIAS * self._coarse.problem.settings.tolerance
        cheap = PATHS * path_work(self._coarse.plant, self._coarse.grid) <= CHEAP
        for paths in (PATHS,) if cheap else (FIRST_PATHS, PATHS):
            a = moments_of(self._coarse, self._coarse.extend(self._rough, paths))
            b = moments_of(self._fine, self._fine.extend(self._exact, paths))
            if self._rough.diverged or self._exact.diverged:
                return False
            if not np.isfinite(a.error + b.error) or min(a.error, b.error) > RUNAWAY:
                return True
            differences = _differences(a, b)
            seen = np.array([np.linalg.norm(difference.mean(axis=0), 2) for difference in differences])
            noise = np.array([sampling_error(difference) for difference in differences])
            if (seen - noise > allowed).any():
                return False
            if (seen + noise <= allowed).all():
                break
        return True
