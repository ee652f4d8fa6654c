"""Small risks, measured by importance sampling: the rates at which constraints are violated, and their quantiles."""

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

# A tail is counted above several thresholds: the bound, the normal quantile, and these deviations from the best guess
# of its quantile. More interpolate better, and make each path a little costlier.
THRESHOLDS = np.array([-1.5, -0.7, -0.25, 0.25, 0.7, 1.5])
MIN_HITS = 8.0  # for a threshold to be used. More is steadier, and takes more paths.


class Tails:
    """Sums over the importance-sampled paths of one stream so far.

    `measured` (N + 1, counted constraints) marks the sites, each one constraint at one step. Arrays have one entry for
    each site, in order.
    """

    def __init__(self, sampler: Sampler, mixture: Mixture, thresholds: Array, units: Array, stream: int) -> None:
        """`thresholds` is (N + 1, counted constraints, L), rising, with a zero among each site's."""
        self._sampler, self._stream, self.paths = sampler, stream, 0
        self.aimed_at, self.measured = mixture.wanted, mixture.moved
        self._columns, self._units, self._thresholds = (
            self.measured.nonzero()[1],
            units[self.measured],
            thresholds[self.measured],
        )
        self._proposal = Proposal(
            shifts=np.ascontiguousarray(mixture.shifts.T),
            offsets=mixture.offsets,
            draw_table=mixture.draw_table,
            index_of=np.where(self.measured, self.measured.cumsum().reshape(self.measured.shape) - 1, -1),
            thresholds=self._thresholds,
            last_step=int(self.measured.nonzero()[0].max()),
        )
        self._sums = np.zeros((*self._thresholds.shape, 2))
        self.path_work = importance_work(sampler.plant, sampler.grid, self._proposal)
        self.max_paths = max_importance_paths(sampler.plant, self.path_work)

    def extend(self, paths: int) -> None:
        for added, sums in self._sampler.importance_sampled(self._proposal, self._stream, self.paths, paths):
            self._sums += sums
            self.paths += added

    def _hits(self) -> Array:
        """The effective number of violations at each threshold: those of equal weight that would be as precise."""
        total, squares = self._sums[:, :, 0], self._sums[:, :, 1]
        return total**2 / np.where(squares > 0, squares, 1.0)

    def counts(self) -> Counts:
        """The counts at the bound. A violation yet unseen is given the weight of the paths that came nearest to one.

        So a proposal that fails to move the constraint claims no more than the plain paths among its own can show.
        """
        sites, reached = np.arange(len(self._columns)), (self._hits() >= MIN_HITS) & (self._thresholds <= 0)
        nearest = self._sums[sites, np.where(reached, self._thresholds, -np.inf).argmax(axis=1)]
        unseen = np.divide(
            nearest[:, 1], nearest[:, 0], out=np.full(len(sites), 2 / PLAIN_SHARE), where=reached.any(axis=1)
        )
        sums = self._sums[sites, (self._thresholds == 0).argmax(axis=1)]
        return Counts(paths=self.paths, total=sums[:, 0], squares=sums[:, 1], unseen=unseen)

    def quantiles(self, rates: Array) -> tuple[Array, Array]:
        """Each site's quantile at its constraint's rate, or NaN if no threshold was reached; and the hits behind it.

        √(-2 log rate) is nearly linear in the threshold, so it is interpolated between thresholds.
        """
        hits, depths, wanted = self._hits(), _depth(self._sums[:, :, 0] / self.paths), _depth(rates[self._columns])
        values, support = np.full(len(hits), np.nan), np.zeros(len(hits))
        for site in np.flatnonzero((hits >= MIN_HITS).any(axis=1)):
            usable = hits[site] >= MIN_HITS
            known, depth = depths[site, usable], wanted[site]
            # Past the last threshold, the tail is taken as normal.
            beyond = depth - min(max(depth, known[0]), known[-1])
            values[site] = np.interp(depth, known, self._thresholds[site, usable]) + beyond * self._units[site]
            # Only the hits that would reach so far support it, for the constraint may be bounded short of there.
            reaching = np.exp(min(known[-1] ** 2 - depth**2, 0.0) / 2)
            support[site] = np.interp(depth, known, hits[site, usable]) * reaching
        return values, support


def _depth(rate: Array) -> Array:
    return np.sqrt(-2 * np.log(rate.clip(np.finfo(float).tiny, 1.0)))


def _recentred(sampler: Sampler, stream: int) -> Policy:
    """The same law, written about the mean of a few paths. On a changed plant, they may be far from its own."""
    policy, mean = sampler.policy, sampler.trace(stream)[:, :, : sampler.model.n].mean(axis=0)
    if not np.isfinite(mean).all():
        return policy
    return replace(policy, x_ref=mean, u_ref=policy.u_ref + (policy.K @ (mean - policy.x_ref)[:-1, :, None])[:, :, 0])


def tails_of(
    sampler: Sampler, moments: ConstraintMoments, wanted: NDArray[np.bool_], quantiles: Array, stream: int
) -> Tails | None:
    """The importance sampler for the `wanted` sites, with no paths yet.

    `quantiles` is the best guess so far, and only decides where the paths are spent.
    """
    if not wanted.any():
        return None
    loop = LinearLoop(sampler.plant, sampler.grid, _recentred(sampler, stream_of(stream, "mean")))
    mixture = mixture_for(loop, wanted, np.nan_to_num(-quantiles / moments.unit))
    normal = (
        moments.mean
        + np.array([quantile(constraint.risk) for constraint in sampler.plant.inequalities.counted]) * moments.std
    )
    thresholds = np.dstack(
        (np.zeros(wanted.shape), normal, quantiles[:, :, None] + moments.unit[:, :, None] * THRESHOLDS)
    )
    return (
        None if mixture is None else Tails(sampler, mixture, np.sort(np.nan_to_num(thresholds)), moments.unit, stream)
    )
