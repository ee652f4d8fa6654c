"""Newton steps on the multipliers γ and ν: the compiled dual, bound to an aim, with its Hessian."""

import functools

import numpy as np

from covctl_cli.native.record import IndexTable, blank
from covctl_cli.native.simd import padded
from covctl_cli.problem.definition import Array
from covctl_cli.solver.aim import Aim
from covctl_cli.solver.kernels.cone_program import MATRICES, VECTORS, ConeProgram
from covctl_cli.solver.kernels.dual import FIGURES, ROWS, Dual
from covctl_cli.solver.kernels.newton_step import NewtonStep, newton_step
from covctl_cli.solver.kernels.sensitivity import WIDTH, Directions, allocate_tangents, sensitivities
from covctl_cli.solver.scales import Scales
from covctl_cli.solver.sddp import Path, Sddp

AFFORDABLE = 1e9  # multiplications in one exact Hessian


@functools.cache
def upper_triangle(order: int) -> IndexTable:
    return np.array([(a, b) for a in range(order) for b in range(a, order)], dtype=np.int64)


def dual_for(sddp: Sddp, aim: Aim, scales: Scales, path: Path) -> Dual:
    """With every multiplier at zero."""
    problem, rows, width = sddp.problem, sddp.E.c.shape, padded(len(aim.goal.W))
    units, floor, margins = scales.c.copy(), 1e-3 * scales.c, aim.margins.copy()
    for limit in range(len(problem.constraints), rows[1]):
        room = max(np.ptp(path.c[:-1, limit]), scales.c[limit])
        units[limit], floor[limit] = 0.05 * room, 0.002 * room
        margins[:, limit] -= aim.quantiles[limit] * floor[limit]  # a control with no gain may sit right on its limit
    square, row = blank(width, width), blank(*rows)
    dual = Dual(
        sddp.descent(aim.goal, path.cost, scales.metric(sddp.steps), units),
        *(problem.target.match == "at_most", float(aim.kappa), aim.first_gain, aim.quantiles, margins, floor),
        *(square, square, square, square, square, row, row, row, row, row),
        *(blank(rows[0] * rows[1]), blank(rows[0] * rows[1]), blank(FIGURES)),
    )
    dual.s[:] = units
    return dual


def additive_hessian(sddp: Sddp, W: Array) -> Array:
    """The dual's negated Hessian in γ, from δΣ_N = -2 Σ_k (W_k δγ P_k + P_k δγ W_k). Exact for additive noise."""
    reach, spread = sddp.gramians(W)
    a, b = upper_triangle(len(W)).T
    place = np.empty((len(W), len(W)), dtype=np.int64)
    place[a, b] = place[b, a] = np.arange(len(a))
    products = reach[:, a, b].T @ spread[:, a, b]
    products += products.T
    crossed = products[place[a][:, a], place[b][:, b]] + products[place[a][:, b], place[b][:, a]]
    weights = np.where(a == b, 1.0, np.sqrt(2))
    return crossed * weights * weights[:, None]


class Newton:
    def __init__(self, sddp: Sddp, dual: Dual) -> None:
        self.sddp, self.dual, self.order = sddp, dual, len(dual.descent.offset)
        self.pairs, self._tangents = upper_triangle(self.order), allocate_tangents(sddp.E)
        multiplicative = sddp.model.multiplicative
        work = len(self.pairs) * len(sddp.E.T) * 2 * (sddp.n + sddp.m) ** 3 * (1 + multiplicative)
        self._closed_form = work > AFFORDABLE if multiplicative else len(self.pairs) > WIDTH
        self._directions: Directions | None = None
        self._step: NewtonStep | None = None
        self.steps, self.work = 0, 0.0  # so far; work is the cube of each step's size

    def hessian(self) -> Array:
        """Negated, in the entries of γ and the working set, where the dual was last measured."""
        sddp, rows = self.sddp, int(self.dual.figures[ROWS])
        if self._closed_form and not rows:
            return additive_hessian(sddp, self.dual.descent.W[: self.order, : sddp.n])
        size = len(self.pairs) + rows
        if rows or self._directions is None or self._directions.rows:  # a constraint leaves its later steps unwritten
            F = blank(sddp.steps, sddp.m, sddp.n + 1, -(-size // WIDTH) * WIDTH)
            self._directions = Directions(self.pairs, rows, F)
        sensitivities(self.dual, self._directions, self._tangents)
        columns = self._directions.F.reshape(-1, self._directions.F.shape[-1])[:, :size]
        return columns.T @ columns

    def step(self, give: float, tolerance: float) -> bool:
        """Whether it gained. `tolerance` is on the value of the quadratic model."""
        self.sddp.counts["dual_steps"] += 1
        H = self.hessian()
        size, width, order = len(H), padded(len(H)), self.order * self.dual.at_most
        self.steps, self.work = self.steps + 1, self.work + size**3
        if self._step is None or self._step.program.size != size:
            work = blank(width, width), blank(VECTORS, width), blank(MATRICES, padded(order), padded(order))
            program = ConeProgram(size, order, self.pairs, blank(width, width), blank(width), *work)
            self._step = NewtonStep(program, blank(size), blank(size), blank(size))
        self._step.program.H[:size, :size] = H
        return bool(newton_step(self.dual, self._step, give, tolerance))
