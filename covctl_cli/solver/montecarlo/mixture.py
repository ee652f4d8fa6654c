"""The mixture that importance sampling draws from: a few shifts that lie near every likely violation.

One component is the plant's own noise. So no weight exceeds 1 / PLAIN_SHARE, and a violation that the linearised loop
does not foresee is still counted, as in a smaller plain simulation.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from covctl_cli.native.record import Indices
from covctl_cli.problem.definition import Array
from covctl_cli.solver.inequalities import Inequalities, quantile
from covctl_cli.solver.montecarlo.directions import SideFinder
from covctl_cli.solver.montecarlo.linear_loop import LinearLoop

PLAIN_SHARE = 0.15  # more guards better against a wrong linearisation, and leaves fewer paths near the violations
COVER = 1.5  # the squared distance within which a shift serves a violation. Less takes more shifts, and fewer paths.
MAX_SHIFTS = 256  # each makes every path a little dearer
MAX_SIDES = 2048
MAX_ENTRIES = 8e6  # in the response to all the sides at once, which bounds the memory
FADING = 0.7  # a shift's share falls as its violation's rate to this power. Less forgives a poor first estimate.
MIN_SHARE = 0.05  # of the largest
FARTHEST_FACE = 1.2  # deviations behind a joint row's nearest face, within which the others get shifts too
LOTS = 2**14  # that a component is drawn from; shares are whole numbers of them


@dataclass(frozen=True, eq=False)
class Mixture:
    shifts: Array  # (M, D); the first is zero
    lots: Indices
    offsets: Array  # (M,) log α - |μ|²/2
    wanted: NDArray[np.bool_]  # (N + 1, counted rows) the cells that it was made for
    moved: NDArray[np.bool_]  # those of them that the linearised loop knows how to move


def _faces_for_joints(
    rows: Inequalities, wanted: NDArray[np.bool_], room: Array
) -> tuple[NDArray[np.bool_], Array, Array]:
    """A joint row is broken by way of its nearest faces, which lie beyond the distance that their risk suggests.

    Returns `wanted` and `room` with those in its place, and that extra distance.
    """
    wanted, room, beyond = wanted.copy(), room.copy(), np.zeros(room.shape)
    for column, joint in enumerate(rows.joints, start=len(rows.sampled)):
        steps = wanted[:, column].any() if joint.over_path else wanted[:, column, None]
        own = np.where(steps & (rows.applies[:, joint.faces] > 0), room[:, joint.faces], np.inf)
        nearest = own.min(axis=None if joint.over_path else 1, keepdims=True)
        wanted[:, joint.faces], wanted[:, column] = own < nearest + FARTHEST_FACE, False
        beyond[:, joint.faces] = own.clip(0.0, FARTHEST_FACE)
        room[:, joint.faces] = np.where(wanted[:, joint.faces], own - nearest, 0.0)
        room[:, joint.faces] += room[joint.steps[-1], column] if joint.over_path else room[:, column, None]
    return wanted, room, beyond


def mixture_for(loop: LinearLoop, wanted: NDArray[np.bool_], room: Array) -> Mixture | None:
    """For the `wanted` cells, each thought to have `room` deviations to spare. None if no known noise moves them."""
    model, finder, asked = loop.plant.model, SideFinder(loop), wanted
    wanted, room, beyond = _faces_for_joints(loop.plant.inequalities, wanted, room)
    found = {int(i): finder.sides(int(i), np.flatnonzero(wanted[:, i])) for i in np.flatnonzero(wanted.any(axis=0))}
    if not found:
        return None
    rows = np.concatenate([np.full(len(sides.steps), i) for i, sides in found.items()])
    steps = np.concatenate([sides.steps for sides in found.values()])
    slopes = np.concatenate([sides.slopes for sides in found.values()])
    behind = np.concatenate([sides.behind for sides in found.values()])
    if not len(rows):
        return None
    distances = np.array([quantile(row.risk) for row in loop.plant.inequalities.counted])[rows]
    # A row that is far from binding still needs its nearest steps measured.
    nearest = np.where(wanted, room, np.inf).min(axis=0).clip(0.0)
    rarity = (
        distances * (room[steps, rows].clip(0.0) - nearest[rows] + behind) + np.minimum(nearest, 1.0)[rows] * distances
    )

    distances += beyond[steps, rows]
    most = int(min(MAX_SIDES, max(MAX_ENTRIES / (len(loop.grid.h) * (model.n + model.m + model.p)), 16)))
    kept = rarity.argsort(kind="stable")[:most]
    points = loop.loadings(slopes[kept], steps[kept]).flat
    points *= (distances[kept] / np.linalg.norm(points, axis=1))[:, None]
    finite = np.isfinite(points).all(axis=1) & points.any(axis=1)
    if not finite.any():
        return None
    kept, points = kept[finite], points[finite]

    chosen = _covering(points)
    shares = np.maximum(np.exp(-FADING * (rarity[kept[chosen]] - rarity[kept[0]])), MIN_SHARE)
    counts = np.ceil(LOTS * np.append(PLAIN_SHARE, (1 - PLAIN_SHARE) * shares / shares.sum())).astype(np.int64)
    shifts = np.vstack((np.zeros(points.shape[1]), points[chosen]))
    offsets = np.log(counts / counts.sum()) - (shifts**2).sum(axis=1) / 2
    moved = np.zeros_like(wanted)
    moved[steps[kept], rows[kept]] = True
    for column, joint in enumerate(loop.plant.inequalities.joints, start=len(loop.plant.inequalities.sampled)):
        faces = moved[:, joint.faces].any(axis=1)
        moved[:, column] = faces.any() if joint.over_path else faces
    return Mixture(
        shifts=shifts, lots=np.arange(len(counts)).repeat(counts), offsets=offsets, wanted=asked, moved=moved & asked
    )


def _covering(points: Array) -> list[int]:
    """Each point in turn, unless one that is already chosen serves it."""
    squares, served, chosen = (points**2).sum(axis=1), np.zeros(len(points), dtype=bool), list[int]()
    while not served.all() and len(chosen) < MAX_SHIFTS:
        chosen.append(first := int(served.argmin()))
        served |= squares + squares[first] - 2 * (points @ points[first]) < COVER
    return chosen
