"""Each constraint's worst value between two grid times, so that a trajectory cannot jump a wall.

Within a substep the trajectory is a Hermite cubic under `sde`, and else a straight line. A golden-section search along
it finds the deepest point of any convex obstacle, however thin. No kink is smoothed, for that would melt a wall.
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
SECTIONS = 24  # each shortens the bracket by GOLDEN; more resolve a thinner wall
BESIDE = 1e-4  # of the substep: where the slopes on either side of a corner are taken
START, END, START_RATE, END_RATE = 0, 1, 2, 3
EXPANDED = -1


class Intersample(Record):
    sources: Indices  # the model's constraint behind each of the last rows
    curve: Stack  # (4, the model's inputs, a pack of substeps), by START, END, START_RATE and END_RATE
    point: Matrix
    out: Matrix
    worst: Vector  # of each substep in the pack
    place: Vector  # where in it, from 0 to 1
    sides: Matrix  # (3, w) the slopes before and after that place, and work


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
    for side in range(2):  # each rate is kept as its excess over the chord
        evaluate(E.model, DYNAMICS, curve[side], work.out, 1)
        flowing = 1.0 - one_pack(curve[START])[E.model.inputs - 1]
        for a in range(n if len(grid.nodes) > 1 else 0):
            chord = one_pack(curve[END])[a] - one_pack(curve[START])[a]
            one_pack(curve[START_RATE + side])[a] = flowing * (packed(work.place)[0] * one_pack(work.out)[a] - chord)


def _value_at(E: Expansion, work: Intersample, part: int, source: int, place: Pack) -> Pack:
    curve, point, rest = one_pack(work.curve), one_pack(work.point), 1.0 - place
    for a in range(len(point)):
        bow = place * rest * (rest * curve[START_RATE, a] - place * curve[END_RATE, a])
        point[a] = rest * curve[START, a] + place * curve[END, a] + bow
    evaluate(E.model, part, work.point, work.out, 1)
    return one_pack(work.out)[source]


def _search(E: Expansion, work: Intersample, source: int) -> None:
    """Fills `worst` and `place`. The bracket is [near, far] or its reverse, and `best` is its golden point."""
    near, far, best = splat(0.0), splat(1.0), splat(1.0 - GOLDEN)
    worst = _value_at(E, work, CONSTRAINTS, source, best)
    for _ in range(SECTIONS):
        probe = near + GOLDEN * (far - near)
        value = _value_at(E, work, CONSTRAINTS, source, probe)
        higher = value > worst
        near, far = select(higher, best, probe), select(higher, far, near)
        best, worst = select(higher, probe, best), select(higher, value, worst)
    packed(work.worst)[0], packed(work.place)[0] = worst, best


def _differentiate(E: Expansion, work: Intersample, source: int, lane: int, j: int, c_z: Vector) -> None:
    """At a corner the worst point slides along the curve, so its slope is the level mix of both sides'."""
    n, nz, family, sides = E.model.n, E.model.n + E.model.m, E.model.constraints, work.sides
    before = after = 0.0
    for side in range(2):
        _value_at(E, work, CONSTRAINTS + FIRST, source, packed(work.place)[0] + (2 * side - 1) * BESIDE)
        before, after = after, 0.0
        for a in range(nz):
            sides[side, a] = 0.0
        for entry in range(len(family.first)):
            a, slope = family.first[entry, 1], work.out[family.outputs + entry, lane]
            if family.first[entry, 0] == source and abs(slope) < math.inf:
                sides[side, a] = slope
                after += slope * (work.curve[END, a, lane] - work.curve[START, a, lane])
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
    """Fills the passages' columns of `c` for one of the rollouts; or of E.c and E.c_z, for the EXPANDED trajectory."""
    slopes = which == EXPANDED
    z, gap, c = (E.z, E.gap, E.c) if slopes else (rollouts.z[which], rollouts.gap[which], rollouts.c[which])
    J, first_row = len(E.T), c.shape[1] - len(work.sources)
    for group in range(padded(J) // PACK):
        _load(E, work, z, gap, PACK * group)
        for i in range(len(work.sources)):
            _search(E, work, work.sources[i])
            for lane in range(min(PACK, J - PACK * group)):
                j, row = PACK * group + lane, first_row + i
                k = E.grid.step_of[j]
                if not E.applies[k, row]:
                    c[k, row] = 0.0
                elif j == E.grid.first[k] or work.worst[lane] > c[k, row]:
                    c[k, row] = work.worst[lane]
                    if slopes:
                        _differentiate(E, work, work.sources[i], lane, j, E.c_z[k, row])
