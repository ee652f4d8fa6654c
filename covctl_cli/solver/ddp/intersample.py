"""Inter-sample constraints: each one's worst value between two grid times, so that no trajectory jumps a wall.

Within a substep the trajectory is a cubic Hermite interpolant under `sde`, and else a straight line. A golden-section
search along it finds the deepest point of any convex obstacle, however thin. Kinks are not smoothed here, since that
would erase a thin wall.
"""

import math

from covctl_cli.model.compiled import evaluate
from covctl_cli.model.parts import CONSTRAINTS, DYNAMICS, FIRST
from covctl_cli.native.algebra import apply, copy_vector
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Indices, Matrix, Record, Stack, Vector, blank
from covctl_cli.native.simd import PACK, Pack, one_pack, packed, padded, select, splat
from covctl_cli.solver.ddp.expansion import Expansion
from covctl_cli.solver.ddp.rollout import Rollouts

GOLDEN = (math.sqrt(5) - 1) / 2
SEARCH_ITERATIONS = 24  # each shortens the bracket by GOLDEN; more resolve a thinner wall
CORNER_OFFSET = 1e-4  # of the substep: how far to each side of a corner the one-sided gradients are taken
START, END, START_RATE, END_RATE = 0, 1, 2, 3
EXPANDED = -1  # in place of a rollout's number: the trajectory of the expansion


class Intersample(Record):
    sources: Indices  # the model's constraint behind each inter-sample constraint; those are the last columns of c
    curve: Stack  # (4, the model's inputs, a pack of substeps), by START, END, START_RATE and END_RATE
    point: Matrix
    out: Matrix
    worst: Vector  # the constraint's largest value in each substep of the pack
    place: Vector  # where in the substep it is, from 0 to 1
    sides: Matrix  # (3, w) the gradients just before and after that place, and a work vector


def allocate_intersample(E: Expansion, sources: Indices) -> Intersample:
    return Intersample(
        sources=sources,
        curve=blank(4, E.model.inputs, PACK),
        point=blank(E.model.inputs, PACK),
        out=blank(E.model.most_outputs, PACK),
        worst=blank(PACK),
        place=blank(PACK),
        sides=blank(3, E.z.shape[1]),
    )


def _load(E: Expansion, work: Intersample, z: Matrix, gap: Matrix, first: int) -> None:
    grid, n, nz, curve = E.grid, E.model.n, E.model.n + E.model.m, work.curve
    for lane in range(PACK):
        j = min(first + lane, len(E.T) - 1)
        k = grid.step_of[j]
        for a in range(nz):
            curve[START, a, lane] = curve[END, a, lane] = z[j, a]
        for a in range(n):
            curve[END, a, lane] = z[j + 1, a] - (gap[k, a] if j + 1 == grid.first[k + 1] else 0.0)
        curve[START, nz, lane], curve[END, nz, lane], work.place[lane] = grid.time[j], grid.time[j + 1], grid.h[j]
        curve[START, E.model.inputs - 1, lane] = curve[END, E.model.inputs - 1, lane] = grid.jumping[j]
    for side in range(2):  # each end's rate is stored as its difference from the chord
        evaluate(E.model, DYNAMICS, curve[side], work.out, 1)
        flowing = 1.0 - one_pack(curve[START])[E.model.inputs - 1]
        for a in range(n if len(grid.nodes) > 1 else 0):
            chord = one_pack(curve[END])[a] - one_pack(curve[START])[a]
            one_pack(curve[START_RATE + side])[a] = flowing * (packed(work.place)[0] * one_pack(work.out)[a] - chord)


def _value_at(E: Expansion, work: Intersample, part: int, source: int, place: Pack) -> Pack:
    curve, point, rest = one_pack(work.curve), one_pack(work.point), 1.0 - place
    for a in range(len(point)):
        cubic_term = place * rest * (rest * curve[START_RATE, a] - place * curve[END_RATE, a])
        point[a] = rest * curve[START, a] + place * curve[END, a] + cubic_term
    evaluate(E.model, part, work.point, work.out, 1)
    return one_pack(work.out)[source]


def _search(E: Expansion, work: Intersample, source: int) -> None:
    """Fills `worst` and `place`. The bracket is [near, far] or its reverse, and `best` is its golden point."""
    near, far, best = splat(0.0), splat(1.0), splat(1.0 - GOLDEN)
    worst = _value_at(E, work, CONSTRAINTS, source, best)
    for _ in range(SEARCH_ITERATIONS):
        probe = near + GOLDEN * (far - near)
        value = _value_at(E, work, CONSTRAINTS, source, probe)
        higher = value > worst
        near, far = select(higher, best, probe), select(higher, far, near)
        best, worst = select(higher, probe, best), select(higher, value, worst)
    packed(work.worst)[0], packed(work.place)[0] = worst, best


def _differentiate(E: Expansion, work: Intersample, source: int, lane: int, j: int, c_z: Vector) -> None:
    """Fills `c_z` with the gradient of the worst value, with respect to z at the start of the control step.

    At a corner the worst point slides along the curve. The gradient there is the convex combination of the one-sided
    gradients whose derivative along the curve is zero.
    """
    n, nz, family, sides = E.model.n, E.model.n + E.model.m, E.model.constraints, work.sides
    before = after = 0.0
    for side in range(2):
        _value_at(E, work, CONSTRAINTS + FIRST, source, packed(work.place)[0] + (2 * side - 1) * CORNER_OFFSET)
        before, after = after, 0.0
        for a in range(nz):
            sides[side, a] = 0.0
        for entry in range(len(family.first)):
            a, derivative = family.first[entry, 1], work.out[family.outputs + entry, lane]
            if family.first[entry, 0] == source and abs(derivative) < math.inf:
                sides[side, a] = derivative
                after += derivative * (work.curve[END, a, lane] - work.curve[START, a, lane])
    share, place = before / (before - after) if before > 0.0 > after else 0.5, work.place[lane]
    for a in range(nz):
        sides[2, a] = (1.0 - share) * sides[0, a] + share * sides[1, a]
    apply(c_z, E.T[j], sides[2], nz, n, False)
    for a in range(nz):
        c_z[a] = place * c_z[a] + (1.0 - place) * sides[2, a]
    for at in range(j - 1, E.grid.first[E.grid.step_of[j]] - 1, -1):
        copy_vector(sides[2], c_z)
        apply(c_z, E.T[at], sides[2], nz, nz, False)


@kernel
def measure_intersample(E: Expansion, work: Intersample, rollouts: Rollouts, which: int) -> None:
    """Fills the inter-sample columns of `c` for rollout `which`; or of E.c and E.c_z, if `which` is EXPANDED."""
    with_gradients = which == EXPANDED
    z, gap, c = (E.z, E.gap, E.c) if with_gradients else (rollouts.z[which], rollouts.gap[which], rollouts.c[which])
    J, first_column = len(E.T), c.shape[1] - len(work.sources)
    for group in range(padded(J) // PACK):
        _load(E, work, z, gap, PACK * group)
        for i in range(len(work.sources)):
            _search(E, work, work.sources[i])
            for lane in range(min(PACK, J - PACK * group)):
                j, column = PACK * group + lane, first_column + i
                k = E.grid.step_of[j]
                if not E.applies[k, column]:
                    c[k, column] = 0.0
                elif j == E.grid.first[k] or work.worst[lane] > c[k, column]:
                    c[k, column] = work.worst[lane]
                    if with_gradients:
                        _differentiate(E, work, work.sources[i], lane, j, E.c_z[k, column])
