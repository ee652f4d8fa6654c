"""The proposal distribution, a defensive mixture of normals: a few shifts that lie near every likely violation.

One component is the plant's own noise. So no weight exceeds 1 / PLAIN_SHARE, and a violation that the linearised loop
does not foresee is still counted, as in a smaller plain simulation.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from covctl_cli.native.record import Indices
from covctl_cli.problem.definition import Array
from covctl_cli.solver.inequalities import Inequalities, quantile
from covctl_cli.solver.montecarlo.directions import DirectionFinder
from covctl_cli.solver.montecarlo.linear_loop import LinearLoop

PLAIN_SHARE = 0.15  # more guards better against a wrong linearisation, and leaves fewer paths near the violations
COVER = 1.5  # the squared distance within which a shift serves a violation. Less takes more shifts, and fewer paths.
MAX_SHIFTS = 256  # each makes every path a little costlier
MAX_DIRECTIONS = 2048
MAX_ENTRIES = 8e6  # in the response to all the failure directions at once, which bounds the memory
# A shift's share falls as its violation's rate to this power. Less forgives a poor first estimate.
SHARE_EXPONENT = 0.7
MIN_SHARE = 0.05  # of the largest
FARTHEST_FACE = 1.2  # deviations behind a joint constraint's nearest face, within which the others get shifts too
DRAW_TABLE_SIZE = 2**14  # entries that a component is drawn from; shares are whole numbers of them


@dataclass(frozen=True, eq=False)
class Mixture:
    shifts: Array  # (M, D); the first is zero
    draw_table: Indices
    offsets: Array  # (M,) log α - |μ|²/2
    wanted: NDArray[np.bool_]  # (N + 1, counted constraints) the constraints and steps that it was made for
    moved: NDArray[np.bool_]  # those of them that the noise moves in the linearised loop


def _faces_for_joints(
    inequalities: Inequalities, wanted: NDArray[np.bool_], room: Array
) -> tuple[NDArray[np.bool_], Array, Array]:
    """A joint constraint is violated by way of its nearest faces, which lie farther off than their risk suggests.

    Returns `wanted` and `room` with those in its place, and that extra distance.
    """
    wanted, room, beyond = wanted.copy(), room.copy(), np.zeros(room.shape)
    for column, joint in enumerate(inequalities.joints, start=len(inequalities.sampled)):
        steps = wanted[:, column].any() if joint.over_path else wanted[:, column, None]
        own = np.where(steps & (inequalities.applies[:, joint.faces] > 0), room[:, joint.faces], np.inf)
        nearest = own.min(axis=None if joint.over_path else 1, keepdims=True)
        wanted[:, joint.faces], wanted[:, column] = own < nearest + FARTHEST_FACE, False
        beyond[:, joint.faces] = own.clip(0.0, FARTHEST_FACE)
        room[:, joint.faces] = np.where(wanted[:, joint.faces], own - nearest, 0.0)
        room[:, joint.faces] += room[joint.steps[-1], column] if joint.over_path else room[:, column, None]
    return wanted, room, beyond


def mixture_for(loop: LinearLoop, wanted: NDArray[np.bool_], room: Array) -> Mixture | None:
    """The mixture for the `wanted` constraints and steps, each thought to have `room` deviations to spare.

    None if no noise moves them in the linearised loop.
    """
    model, finder, asked = loop.plant.model, DirectionFinder(loop), wanted
    wanted, room, beyond = _faces_for_joints(loop.plant.inequalities, wanted, room)
    found = {
        int(i): finder.directions(int(i), np.flatnonzero(wanted[:, i])) for i in np.flatnonzero(wanted.any(axis=0))
    }
    if not found:
        return None
    columns = np.concatenate([np.full(len(directions.steps), i) for i, directions in found.items()])
    steps = np.concatenate([directions.steps for directions in found.values()])
    gradients = np.concatenate([directions.gradients for directions in found.values()])
    extra_distance = np.concatenate([directions.extra_distance for directions in found.values()])
    if not len(columns):
        return None
    distances = np.array([quantile(constraint.risk) for constraint in loop.plant.inequalities.counted])[columns]
    # A constraint that is far from binding still needs its nearest steps measured.
    nearest = np.where(wanted, room, np.inf).min(axis=0).clip(0.0)
    rarity = (
        distances * (room[steps, columns].clip(0.0) - nearest[columns] + extra_distance)
        + np.minimum(nearest, 1.0)[columns] * distances
    )

    distances += beyond[steps, columns]
    max_directions = int(min(MAX_DIRECTIONS, max(MAX_ENTRIES / (len(loop.grid.h) * (model.n + model.m + model.p)), 16)))
    kept = rarity.argsort(kind="stable")[:max_directions]
    points = loop.loadings(gradients[kept], steps[kept]).flat
    points *= (distances[kept] / np.linalg.norm(points, axis=1))[:, None]
    finite = np.isfinite(points).all(axis=1) & points.any(axis=1)
    if not finite.any():
        return None
    kept, points = kept[finite], points[finite]

    chosen = _covering(points)
    shares = np.maximum(np.exp(-SHARE_EXPONENT * (rarity[kept[chosen]] - rarity[kept[0]])), MIN_SHARE)
    counts = np.ceil(DRAW_TABLE_SIZE * np.append(PLAIN_SHARE, (1 - PLAIN_SHARE) * shares / shares.sum())).astype(
        np.int64
    )
    shifts = np.vstack((np.zeros(points.shape[1]), points[chosen]))
    offsets = np.log(counts / counts.sum()) - (shifts**2).sum(axis=1) / 2
    moved = np.zeros_like(wanted)
    moved[steps[kept], columns[kept]] = True
    for column, joint in enumerate(loop.plant.inequalities.joints, start=len(loop.plant.inequalities.sampled)):
        faces = moved[:, joint.faces].any(axis=1)
        moved[:, column] = faces.any() if joint.over_path else faces
    return Mixture(
        shifts=shifts,
        draw_table=np.arange(len(counts)).repeat(counts),
        offsets=offsets,
        wanted=asked,
        moved=moved & asked,
    )


def _covering(points: Array) -> list[int]:
    """A greedy cover: takes each point in turn, unless it is near one that is already chosen."""
    squares, served, chosen = (points**2).sum(axis=1), np.zeros(len(points), dtype=bool), list[int]()
    while not served.all() and len(chosen) < MAX_SHIFTS:
        chosen.append(first := int(served.argmin()))
        served |= squares + squares[first] - 2 * (points @ points[first]) < COVER
    return chosen
