"""Small risks, measured by importance sampling: the rates at which rows are broken, and their quantiles."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.definition import Array
from covctl_cli.solver.inequalities import quantile
from covctl_cli.solver.montecarlo.importance import Proposal
from covctl_cli.solver.montecarlo.linear_loop import LinearLoop
from covctl_cli.solver.montecarlo.margins import ConstraintMoments
from covctl_cli.solver.montecarlo.mixture import PLAIN_SHARE, Mixture, mixture_for
from covctl_cli.solver.montecarlo.paths import importance_work, max_importance_paths
from covctl_cli.solver.montecarlo.rates import Counts
from covctl_cli.solver.montecarlo.sampler import Sampler, stream_of
from covctl_cli.solver.solution import Policy

# A tail is counted above several levels, its rungs: at the bound, at the normal quantile, and at these deviations from
# the best guess of its quantile. More interpolate better, and make each path a little dearer.
THRESHOLDS = np.array([-1.5, -0.7, -0.25, 0.25, 0.7, 1.5])
MIN_HITS = 8.0  # on a rung that anything is read from. More is steadier, and takes more paths.


class Tails:
    """Sums over the tilted paths of one stream so far. Arrays have one entry for each of `cells`, in order."""

    def __init__(self, sampler: Sampler, mixture: Mixture, levels: Array, units: Array, stream: int) -> None:
        """`levels` is (N + 1, counted rows, rungs), rising, with a zero among each cell's."""
        self._sampler, self._stream, self.paths = sampler, stream, 0
        self.aimed_at, self.cells = mixture.wanted, mixture.moved
        self._rows, self._units, self._levels = self.cells.nonzero()[1], units[self.cells], levels[self.cells]
        self._tilt = Proposal(
            shifts=np.ascontiguousarray(mixture.shifts.T),
            offsets=mixture.offsets,
            lots=mixture.lots,
            index_of=np.where(self.cells, self.cells.cumsum().reshape(self.cells.shape) - 1, -1),
            levels=self._levels,
            last_step=int(self.cells.nonzero()[0].max()),
        )
        self._sums = np.zeros((*self._levels.shape, 2))
        self.path_work = importance_work(sampler.plant, sampler.grid, self._tilt)
        self.max_paths = max_importance_paths(sampler.plant, self.path_work)

    def extend(self, paths: int) -> None:
        for added, sums in self._sampler.tilted(self._tilt, self._stream, self.paths, paths):
            self._sums += sums
            self.paths += added

    def _hits(self) -> Array:
        """On each rung, the violations of equal weight that would measure its rate as well."""
        total, squares = self._sums[:, :, 0], self._sums[:, :, 1]
        return total**2 / np.where(squares > 0, squares, 1.0)

    def counts(self) -> Counts:
        """At the bound. A violation yet unseen is given the weight of the paths that came nearest to one.

        So a tilt that fails to move the row claims no more than the plain paths among its own can show.
        """
        cells, reached = np.arange(len(self._rows)), (self._hits() >= MIN_HITS) & (self._levels <= 0)
        nearest = self._sums[cells, np.where(reached, self._levels, -np.inf).argmax(axis=1)]
        unseen = np.divide(
            nearest[:, 1], nearest[:, 0], out=np.full(len(cells), 2 / PLAIN_SHARE), where=reached.any(axis=1)
        )
        sums = self._sums[cells, (self._levels == 0).argmax(axis=1)]
        return Counts(paths=self.paths, total=sums[:, 0], squares=sums[:, 1], unseen=unseen)

    def quantiles(self, rates: Array) -> tuple[Array, Array]:
        """Each cell's value at its row's rate, or NaN if no rung was reached; and the hits that this rests on.

        √(-2 log rate) is nearly linear in the level, so it is interpolated between rungs.
        """
        hits, depths, wanted = self._hits(), _depth(self._sums[:, :, 0] / self.paths), _depth(rates[self._rows])
        values, support = np.full(len(hits), np.nan), np.zeros(len(hits))
        for cell in np.flatnonzero((hits >= MIN_HITS).any(axis=1)):
            usable = hits[cell] >= MIN_HITS
            known, depth = depths[cell, usable], wanted[cell]
            beyond = depth - min(max(depth, known[0]), known[-1])  # past the last rung, the tail is taken as normal
            values[cell] = np.interp(depth, known, self._levels[cell, usable]) + beyond * self._units[cell]
            # Only the hits that would reach so far support it, for the row may be bounded short of there.
            reaching = np.exp(min(known[-1] ** 2 - depth**2, 0.0) / 2)
            support[cell] = np.interp(depth, known, hits[cell, usable]) * reaching
        return values, support


def _depth(rate: Array) -> Array:
    return np.sqrt(-2 * np.log(rate.clip(np.finfo(float).tiny, 1.0)))


def _about_its_paths(sampler: Sampler, stream: int) -> Policy:
    """The same law, written about the mean of a few paths. On a changed plant, they may be far from its own."""
    policy, mean = sampler.policy, sampler.trace(stream)[:, :, : sampler.model.n].mean(axis=0)
    if not np.isfinite(mean).all():
        return policy
    return replace(policy, x_ref=mean, u_ref=policy.u_ref + (policy.K @ (mean - policy.x_ref)[:-1, :, None])[:, :, 0])


def tails_of(
    sampler: Sampler, moments: ConstraintMoments, wanted: NDArray[np.bool_], quantiles: Array, stream: int
) -> Tails | None:
    """With no paths yet. `quantiles` is the best guess so far, and only decides where the paths are spent."""
    if not wanted.any():
        return None
    loop = LinearLoop(sampler.plant, sampler.grid, _about_its_paths(sampler, stream_of(stream, "mean")))
    mixture = mixture_for(loop, wanted, np.nan_to_num(-quantiles / moments.unit))
    normal = moments.mean + np.array([quantile(row.risk) for row in sampler.plant.inequalities.counted]) * moments.std
    levels = np.dstack((np.zeros(wanted.shape), normal, quantiles[:, :, None] + moments.unit[:, :, None] * THRESHOLDS))
    return None if mixture is None else Tails(sampler, mixture, np.sort(np.nan_to_num(levels)), moments.unit, stream)
