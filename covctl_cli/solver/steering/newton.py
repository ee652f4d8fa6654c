"""Newton steps on the multipliers γ and ν: the compiled dual, bound to a subproblem, with its Hessian."""

import numpy as np

from covctl_cli.native.record import IndexTable, blank
from covctl_cli.native.simd import padded
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.scales import Scales
from covctl_cli.solver.ddp.trajectory import Trajectory
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.matrices import symmetric_kronecker
from covctl_cli.solver.rows import Kind
from covctl_cli.solver.steering.cone_program import allocate_cone_program
from covctl_cli.solver.steering.dual import Dual, DualState
from covctl_cli.solver.steering.newton_step import NewtonStep, newton_step
from covctl_cli.solver.steering.result import Subproblem
from covctl_cli.solver.steering.sensitivity import WIDTH, Directions, allocate_tangents, sensitivities

AFFORDABLE = 1e9  # multiplications in one exact Hessian; past it, multiplicative noise is left out of the Hessian
# The least deviation of a row, in its scale; it keeps σ differentiable. And a limit's unit and least deviation, in the
# range that its control covers. Larger floors converge faster, and hold back further.
FLOOR, LIMIT_UNIT, LIMIT_FLOOR = 1e-3, 0.05, 2e-3


def dual_for(workspace: Workspace, subproblem: Subproblem, scales: Scales, trajectory: Trajectory) -> Dual:
    """With every multiplier at zero."""
    targets = subproblem.targets
    rows, width = blank(*trajectory.c.shape), padded(len(targets))
    descent = workspace.descent(targets, trajectory.cost, scales)
    floor, margins = FLOOR * scales.c, np.zeros(rows)
    for limit in workspace.plant.rows.of(Kind.LIMIT):
        covered = max(np.ptp(trajectory.c[:-1, limit]), scales.c[limit])
        descent.units[limit], floor[limit] = LIMIT_UNIT * covered, LIMIT_FLOOR * covered
        margins[:, limit] = -subproblem.quantiles[limit] * floor[limit]  # a control with no gain may sit on its limit
    square = blank(width, width)
    dual = Dual(
        descent=descent,
        pairs=targets.pairs,
        block_of=targets.block_of,
        at_most=targets.at_most,
        units=blank(len(targets)),
        wanted=blank(len(targets)),
        kappa=float(subproblem.kappa),
        first_gain=subproblem.first_gain,
        quantiles=subproblem.quantiles,
        margins=margins,
        floor=floor,
        gamma=square,
        centre=square,
        gradient=square,
        levels=square,
        axes=square,
        centre_nu=rows,
        s=rows,
        sigma=rows,
        excess=rows,
        gradient_nu=rows,
        step=blank(trajectory.c.size),
        row=blank(trajectory.c.size),
        state=DualState(barrier=subproblem.barrier),
    )
    dual.s[:] = descent.units
    return dual


def additive_hessian(workspace: Workspace, W: Array, pairs: IndexTable) -> Array:
    """The dual's negated Hessian in γ, from δΣ_N = -2 Σ_k (W_k δγ P_k + P_k δγ W_k). Exact for additive noise."""
    return 2 * symmetric_kronecker(*workspace.gramians(W), pairs)


class Newton:
    def __init__(self, workspace: Workspace, dual: Dual) -> None:
        self.workspace, self.dual = workspace, dual
        self.pairs, self._tangents = dual.pairs, allocate_tangents(workspace.E)
        multiplicative = workspace.plant.model.multiplicative
        self._work_each = len(workspace.E.T) * 2 * (workspace.n + workspace.m) ** 3 * (1 + multiplicative)
        dear = len(self.pairs) * self._work_each > AFFORDABLE if multiplicative else len(self.pairs) > WIDTH
        self._closed_form = dear and not dual.state.barrier and not workspace.E.errors.y.size
        self._directions: Directions | None = None
        self._step: NewtonStep | None = None
        self.steps, self.cubes, self.work = 0, 0.0, 0.0  # so far: of each step's size, and in the budget's units

    def hessian(self) -> Array:
        """Negated, in the entries of γ and the working rows, where the dual was last measured."""
        workspace, rows = self.workspace, int(self.dual.state.working_rows)
        if self._closed_form and not rows:
            return additive_hessian(workspace, self.dual.descent.W[:, : workspace.n], self.pairs)
        size = len(self.pairs) + rows
        if not size:
            return np.zeros((0, 0))
        if rows or self._directions is None or self._directions.rows:  # a row leaves its later steps unwritten
            columns = workspace.n + 1 + workspace.m * bool(self.dual.state.barrier)
            F = blank(workspace.steps, workspace.m, columns, -(-size // WIDTH) * WIDTH)
            self._directions = Directions(pairs=self.pairs, rows=rows, F=F)
        sensitivities(self.dual, self._directions, self._tangents)
        F = self._directions.F.reshape(-1, self._directions.F.shape[-1])[:, :size]
        self.work += size * (self._work_each + F.size) / 16  # sixteen multiplications take a unit of work
        return F.T @ F

    def step(self, tolerance: float) -> bool:
        """Whether it gained. `tolerance` is on the value of the quadratic model."""
        H = self.hessian()
        size = len(H)
        self.steps, self.cubes = self.steps + 1, self.cubes + size**3
        self.work += size**3 / 2 + self.workspace.pass_work
        if self._step is None or self._step.program.size != size:
            program = allocate_cone_program(size, self.pairs, self.dual.at_most)
            self._step = NewtonStep(
                program=program, y=blank(size), gradient=blank(size), step=blank(size), rows=blank(size, 2)
            )
        self._step.program.H[:size, :size] = H
        return bool(newton_step(self.dual, self._step, tolerance))
