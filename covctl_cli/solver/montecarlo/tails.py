"""Small risks, measured by importance sampling: the rates at which rows are broken, and their quantiles."""

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.definition import Array
from covctl_cli.solver.montecarlo.linear_loop import LinearLoop
from covctl_cli.solver.montecarlo.margins import RowMoments
from covctl_cli.solver.montecarlo.mixture import Mixture, mixture_for
from covctl_cli.solver.montecarlo.paths import tilted_work
from covctl_cli.solver.montecarlo.rates import Counts
from covctl_cli.solver.montecarlo.sampler import Sampler
from covctl_cli.solver.montecarlo.tilt import Tilt

RUNGS = np.array([-1.5, -0.8, -0.3, 0.0, 0.3, 0.8, 1.5])  # deviations of a row at which its tail is measured
BOUND = int(np.flatnonzero(RUNGS == 0)[0])
FEWEST_HITS = 8.0  # on a rung that a quantile is read from. More is steadier, and leaves more to the moments.


class Tails:
    """Sums over the tilted paths of one stream so far. Arrays have one entry for each of `cells`, in order."""

    def __init__(self, sampler: Sampler, mixture: Mixture, units: Array, stream: int) -> None:
        self._sampler, self._stream, self.paths = sampler, stream, 0
        self.aimed_at = mixture.wanted  # (N + 1, sampled rows)
        self.cells = np.isfinite(mixture.weights)  # those of them that some noise is known to move
        self.rows = self.cells.nonzero()[1]
        self._units, self._unseen = units[self.cells], 2 * mixture.weights[self.cells]
        self._tilt = Tilt(
            shifts=np.ascontiguousarray(mixture.shifts.T),
            offsets=mixture.offsets,
            lots=mixture.lots,
            cell_of=np.where(self.cells, self.cells.cumsum().reshape(self.cells.shape) - 1, -1),
            levels=self._units[:, None] * RUNGS,
        )
        self._sums = np.zeros((len(self.rows), len(RUNGS), 2))
        self.path_work = tilted_work(sampler.plant, sampler.grid, self._tilt)

    def extend(self, paths: int) -> None:
        for added, sums in self._sampler.tilted(self._tilt, self._stream, self.paths, paths):
            self._sums += sums
            self.paths += added

    def counts(self, rung: int = BOUND) -> Counts:
        sums = self._sums[:, rung]
        return Counts(paths=self.paths, total=sums[:, 0], squares=sums[:, 1], unseen=self._unseen)

    def quantiles(self, rates: Array) -> tuple[Array, Array]:
        """Each cell's value at its row's rate, or NaN if no rung was reached; and the hits that this rests on.

        √(-2 log rate) is nearly linear in the level, so it is interpolated between rungs.
        """
        every = [self.counts(rung) for rung in range(len(RUNGS))]
        hits = np.array([counts.hits for counts in every]).T
        depths, wanted = _depth(np.array([counts.rate for counts in every]).T), _depth(rates[self.rows])
        values, support = np.full(len(hits), np.nan), np.zeros(len(hits))
        for cell in np.flatnonzero((hits >= FEWEST_HITS).any(axis=1)):
            usable = hits[cell] >= FEWEST_HITS
            known, depth = depths[cell, usable], wanted[cell]
            beyond = depth - min(max(depth, known[0]), known[-1])  # past the last rung, the tail is taken as normal
            values[cell] = np.interp(depth, known, RUNGS[usable]) + beyond
            support[cell] = np.interp(depth, known, hits[cell, usable])
        return values * self._units, support


def _depth(rate: Array) -> Array:
    return np.sqrt(-2 * np.log(rate.clip(np.finfo(float).tiny, 1.0)))


def tails_of(
    sampler: Sampler, moments: RowMoments, wanted: NDArray[np.bool_], quantiles: Array, stream: int
) -> Tails | None:
    """With no paths yet. `quantiles` is the best guess so far, and only decides where the paths are spent."""
    if not wanted.any():
        return None
    loop = LinearLoop(sampler.plant, sampler.grid, sampler.policy)
    mixture = mixture_for(loop, wanted, np.nan_to_num(-quantiles / moments.unit))
    return mixture and Tails(sampler, mixture, moments.unit, stream)
