"""Automatic scaling: a typical size of each variable, each constraint and the cost, read from an expansion.

It makes the solver independent of the problem's units.
"""

import math
from dataclasses import dataclass

from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Matrix, Record, Vector, blank
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.expansion import Expansion
from covctl_cli.solver.plant import Plant

SMALL_SHARE = 0.01  # of a variable's range or size: its scale, if it does not act on the target
MAX_OWN_SIZES = 10.0  # a state's scale is at most this many times its own size, however weakly it acts on the target
MAX_CONTROL_COST = 1e4  # in unit costs, for a change of a control by its scale. Less damps a weak control's steps more.


@dataclass(frozen=True, eq=False)
class Scales:
    z: Array  # (n + m,) a change that, held throughout, moves some targeted output by its target deviation
    unit_cost: float  # about what such a change costs
    c: Array  # (C,) how much such a change moves each constraint

    def metric(self, steps: int) -> Array:
        """A weight on each variable's change at each step, at which one scale throughout costs about one unit."""
        return (self.unit_cost / steps) / (self.z * self.z)


class Sizes(Record):
    deviations: Vector  # (r,) the targets' standard deviations
    first_deviations: Vector  # (n,) the initial ones; with `ranges`, they size what does not act on the target
    ranges: Vector  # (m,)
    z: Vector  # (n + m,)
    c: Vector  # (C,)
    influence: Matrix  # (n, n + m) work: how far a unit of each variable, held throughout, moves each state
    work: Matrix  # (3, n + m)
    own: Vector  # (n + m,) work: how much each variable varies anyway


def _sum_over_path(E: Expansion, sizes: Sizes) -> None:
    """Fills `influence`, and the rows of `work` with the cost's curvature and gradient, and the variables' size."""
    n, nz, influence = E.model.n, E.model.n + E.model.m, sizes.influence
    for j in range(len(E.z)):
        for b in range(nz):
            sizes.work[0, b] += 0.5 * abs(E.l_zz[j, b, b])
            sizes.work[1, b] += abs(E.l_z[j, b])
            sizes.work[2, b] = max(sizes.work[2, b], abs(E.z[j, b]))
        for a in range(n if j < len(E.T) else 0):
            for b in range(nz):
                change = abs(E.T[j, a, b] - (1.0 if a == b else 0.0))
                influence[a, b] += change if change < math.inf else 0.0
    for a in range(n):
        memory = 1.0 / max(1.0, influence[a, a])  # an input to a fast mode decays instead of accumulating
        for b in range(nz):
            influence[a, b] *= 0.0 if a == b else memory


def _start_at_target(E: Expansion, sizes: Sizes) -> None:
    """Scales each variable by the targeted outputs that depend on it directly; infinite if there are none."""
    for a in range(len(sizes.z)):
        sizes.z[a] = math.inf
        for i in range(len(sizes.deviations)):
            if sizes.deviations[i] / abs(E.y_x[i, a]) < sizes.z[a]:
                sizes.z[a] = sizes.deviations[i] / abs(E.y_x[i, a])


def _propagate_from_target(sizes: Sizes) -> None:
    """Scales the other variables, breadth first: by the change that moves an already scaled state by its scale."""
    influence, scale = sizes.influence, sizes.z
    for _ in range(len(scale)):
        found = False
        for b in range(len(scale)):
            influence_on_target = 0.0
            for a in range(len(influence) if scale[b] == math.inf else 0):
                influence_on_target = max(influence_on_target, influence[a, b] / scale[a])
            if influence_on_target > 0.0:
                scale[b], found = -1.0 / influence_on_target, True  # negative, so as not to count before the next sweep
        for b in range(len(scale)):
            scale[b] = abs(scale[b])
        if not found:
            break
    n = len(influence)
    for b in range(n, len(scale)):
        if scale[b] == math.inf:
            size = sizes.ranges[b - n] if sizes.ranges[b - n] < math.inf else sizes.work[2, b]
            scale[b] = SMALL_SHARE * size if size > 0.0 else math.inf


def _own_deviation(E: Expansion, sizes: Sizes, a: int) -> float:
    """The largest of a state's initial deviation, the noise that it accumulates, and a share of its range."""
    variance, low, high = 0.0, math.inf, -math.inf
    for j in range(len(E.T)):
        low, high = min(low, E.z[j, a]), max(high, E.z[j, a])
        for noise in range(E.G.shape[1]):
            variance += E.G[j, noise, a] * E.G[j, noise, a]
    return max(max(sizes.first_deviations[a], math.sqrt(variance)), SMALL_SHARE * (high - low))


def _bound_weak_states(E: Expansion, sizes: Sizes) -> None:
    """A state that barely acts on the target would get a vast scale, or none. Its own size bounds that.

    The own size is its deviation, or the change that its driving variables cause at their own sizes. It is propagated
    from the controls one link at a time, so a weak state that is a control's only way to the target keeps its scale.
    """
    n, scale, own = E.model.n, sizes.z, sizes.own
    for a in range(n, len(scale)):
        own[a] = scale[a] if scale[a] < math.inf else 0.0
    for sweep in range(n + 1):
        for a in range(n):
            driven = 0.0
            if own[a] == 0.0:
                for b in range(len(scale)):
                    driven += sizes.influence[a, b] * max(own[b], 0.0)
                if driven > 0.0 or sweep == n:
                    # Negative, so as not to count before the next sweep.
                    own[a] = -min(scale[a], max(driven, _own_deviation(E, sizes, a)))
        for a in range(n):
            own[a] = abs(own[a])
    for a in range(n):
        is_targeted = False
        for i in range(len(sizes.deviations)):
            is_targeted |= E.outputs.source[i] == a
        if scale[a] == math.inf:
            size = own[a] or SMALL_SHARE * sizes.work[2, a]
            scale[a] = size if size > 0.0 else math.inf
        elif own[a] > 0.0 and not is_targeted:
            scale[a] = min(scale[a], MAX_OWN_SIZES * own[a])


def _min_cost(sizes: Sizes, row: int, start: int, stop: int) -> float:
    """The smallest positive cost of changing one of these variables by its scale; 0 if all are free.

    The cost is judged by its curvature if `row` is 0, and by its gradient if `row` is 1.
    """
    smallest = math.inf
    for a in range(start, stop):
        cost = sizes.work[row, a] * sizes.z[a] * (1.0 if row else sizes.z[a])
        smallest = min(smallest, cost) if cost > 0.0 else smallest
    return smallest if smallest < math.inf else 0.0


@kernel
def find_scales(E: Expansion, sizes: Sizes) -> float:
    """Fills `z`, `c` and the expansion's own `scale`, and returns the unit cost. The work arrays are zero on entry."""
    n, nz, scale = E.model.n, E.model.n + E.model.m, sizes.z
    _sum_over_path(E, sizes)
    _start_at_target(E, sizes)
    _propagate_from_target(sizes)
    _bound_weak_states(E, sizes)
    of_controls = _min_cost(sizes, 0, n, nz) or _min_cost(sizes, 1, n, nz)
    unit_cost = of_controls or _min_cost(sizes, 0, 0, n) or _min_cost(sizes, 1, 0, n) or 1.0
    for a in range(nz):
        if a >= n and 0.0 < sizes.work[0, a] < math.inf:
            # A control that barely acts here, as a wheel's angle at rest, is sized by its cost instead.
            scale[a] = min(
                scale[a], math.sqrt((MAX_CONTROL_COST if scale[a] < math.inf else 1.0) * unit_cost / sizes.work[0, a])
            )
        scale[a] = E.scale[a] = scale[a] if scale[a] < math.inf else 1.0
    for i in range(E.c.shape[1]):
        squares = steps = 0.0
        for k in range(len(E.c)):
            steps += E.applies[k, i]
            for a in range(nz):
                squares += E.c_z[k, i, a] * E.c_z[k, i, a] * scale[a] * scale[a]
        sizes.c[i] = math.sqrt(squares / steps) if 0.0 < squares < math.inf else 1.0
    return unit_cost


def scales_of(plant: Plant, E: Expansion) -> Scales:
    """Returns the scales along the trajectory that E was last expanded about, and sets `E.scale`."""
    n, nz = E.model.n, E.model.n + E.model.m
    sizes = Sizes(
        deviations=plant.targets.deviations,
        first_deviations=plant.first_deviations,
        ranges=plant.ranges,
        z=blank(nz),
        c=blank(E.applies.shape[1]),
        influence=blank(n, nz),
        work=blank(3, nz),
        own=blank(nz),
    )
    return Scales(z=sizes.z, unit_cost=find_scales(E, sizes), c=sizes.c)
