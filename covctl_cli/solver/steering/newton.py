"""Newton steps on the multipliers γ and ν: the compiled dual, bound to a subproblem, with its Hessian."""

from dataclasses import replace

import numpy as np

from covctl_cli.native.record import IndexTable, blank
from covctl_cli.native.simd import padded
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.scales import Scales
from covctl_cli.solver.ddp.trajectory import Trajectory
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.inequalities import Kind
from covctl_cli.solver.matrices import symmetric_kronecker
from covctl_cli.solver.matrix_free.gram import Gram, StepConstraints, is_better_matrix_free, product_work
from covctl_cli.solver.matrix_free.interior_point import MatrixFreeProgram
from covctl_cli.solver.matrix_free.loop import Loop, step_maps
from covctl_cli.solver.steering.cone_program import ConeProgram, allocate_cone_program
from covctl_cli.solver.steering.dual import Dual, DualState
from covctl_cli.solver.steering.newton_step import (
    NewtonStep,
    allocate_newton_step,
    allowed_error,
    gather,
    newton_step,
    search_along,
    widest_spread,
)
from covctl_cli.solver.steering.result import Subproblem
from covctl_cli.solver.steering.sensitivity import WIDTH, Directions, allocate_tangents, sensitivities

AFFORDABLE = 1e9  # multiplications in one exact Hessian; past it, multiplicative noise is left out of the Hessian
ROUGHER = 5.0  # times the usual error of a cone program, for a Hessian that is itself only approximate
# The least deviation of a row, in its scale; it keeps σ differentiable. And a limit's unit and least deviation, in the
# range that its control covers. Larger floors converge faster, and hold back further.
FLOOR, LIMIT_UNIT, LIMIT_FLOOR = 1e-3, 0.05, 2e-3


def dual_for(workspace: Workspace, subproblem: Subproblem, scales: Scales, trajectory: Trajectory) -> Dual:
    """With every multiplier at zero."""
    targets = subproblem.targets
    rows, width = blank(*trajectory.c.shape), padded(len(targets))
    descent = workspace.descent(targets, trajectory.cost, scales)
    floor, margins = FLOOR * scales.c, np.zeros(rows) + subproblem.margins
    for limit in workspace.plant.inequalities.of(Kind.LIMIT):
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
        state=DualState(barrier=subproblem.barrier, elasticity=subproblem.elasticity),
    )
    dual.s[:] = descent.units
    return dual


def additive_hessian(workspace: Workspace, W: Array, pairs: IndexTable) -> Array:
    """The dual's negated Hessian in γ, from δΣ_N = -2 Σ_k (W_k δγ P_k + P_k δγ W_k). Exact for additive noise."""
    return 2 * symmetric_kronecker(*workspace.gramians(W), pairs)


class Newton:
    """A step forms the `hessian`; or, if that would be the dearer way, multiplies by it as a `gram`."""

    def __init__(self, workspace: Workspace, dual: Dual) -> None:
        self.workspace, self.dual = workspace, dual
        self.pairs, self._tangents = dual.pairs, allocate_tangents(workspace.E)
        multiplicative = workspace.plant.model.multiplicative
        self._work_each = len(workspace.E.T) * 2 * (workspace.n + workspace.m) ** 3 * (1 + multiplicative)
        dear = len(self.pairs) * self._work_each > AFFORDABLE if multiplicative else len(self.pairs) > WIDTH
        self._closed_form = dear and not dual.state.barrier and not workspace.E.errors.y.size
        self._directions: Directions | None = None
        self._step: NewtonStep | None = None
        self._program: ConeProgram | None = None
        self.steps, self.solving_work, self.work = 0, 0.0, 0.0  # so far; the second is the cone programs' part

    def hessian(self) -> Array:
        """Negated, in the entries of γ and the working rows, where the dual was last measured."""
        workspace, rows = self.workspace, int(self.dual.state.working_set_size)
        if self._closed_form and not rows:
            return additive_hessian(workspace, self.dual.descent.W[:, : workspace.n], self.pairs)
        size = len(self.pairs) + rows
        if not size:
            return np.zeros((0, 0))
        if rows or self._directions is None or self._directions.inequalities:  # a row leaves its later steps unwritten
            columns = workspace.n + 1 + workspace.m * bool(self.dual.state.barrier)
            F = blank(workspace.steps, workspace.m, columns, -(-size // WIDTH) * WIDTH)
            self._directions = Directions(pairs=self.pairs, inequalities=rows, F=F)
        sensitivities(self.dual, self._directions, self._tangents)
        F = self._directions.F.reshape(-1, self._directions.F.shape[-1])[:, :size]
        self.work += size * (self._work_each + F.size) / 16  # sixteen multiplications take a unit of work
        return F.T @ F

    def gram(self) -> Gram:
        """The negated Hessian as an operator, with the noise taken as additive."""
        workspace, dual, m = self.workspace, self.dual, self.workspace.m
        steps, rows = (each[: int(dual.state.working_set_size)] for each in (dual.step, dual.row))
        slopes, maps = workspace.E.c_z[steps, rows, : workspace.n + m], step_maps(workspace.E)
        gains, path = (
            Loop(maps, workspace.feedback(law), law.R[:, :m, :m]) for law in (workspace.gains, workspace.path)
        )
        cells = StepConstraints(steps=steps.copy(), slopes=slopes, weights=dual.quantiles[rows] / dual.s[steps, rows])
        W = dual.descent.W[:, : workspace.n]
        targets = replace(workspace.plant.targets, pairs=dual.pairs, block_of=dual.block_of, at_most=dual.at_most)
        return Gram(targets, W, steps[:0], cells, gains, path, workspace.estimate_covariances())

    def step(self, tolerance: float) -> bool:
        """Whether it gained. `tolerance` is on the value of the quadratic model."""
        size = len(self.pairs) + int(self.dual.state.working_set_size)
        if self._step is None or len(self._step.y) != size:
            self._step, self._program = allocate_newton_step(size), None
        self.steps += 1
        self.work += self.workspace.pass_work
        take = self._matrix_free_step if self._is_large(size) else self._dense_step
        return take(self._step, tolerance)

    def _is_large(self, size: int) -> bool:
        workspace, rows = self.workspace, size - len(self.pairs)
        each = size * workspace.steps * (1 if self._closed_form and not rows else workspace.m * workspace.n)
        product = product_work(workspace.steps, workspace.n, workspace.m, len(self.dual.units), rows)
        return not self.dual.state.barrier and is_better_matrix_free(size * each / 16, size, product)

    def _count_program(self, work: float) -> None:
        self.solving_work += work
        self.work += work

    def _dense_step(self, step: NewtonStep, tolerance: float) -> bool:
        size = len(step.y)
        self._program = self._program or allocate_cone_program(size, self.pairs, self.dual.at_most)
        self._program.H[:size, :size] = self.hessian()
        self._count_program(size**3 / 2)
        return bool(newton_step(self.dual, step, self._program, tolerance))

    def _matrix_free_step(self, step: NewtonStep, tolerance: float) -> bool:
        """The kernel `newton_step` in Python, about a program that only multiplies by the Hessian."""
        dual, gained = self.dual, False
        far, value, widest = gather(dual, step), dual.state.value, widest_spread(dual)
        program = MatrixFreeProgram(self.gram(), (dual.state.proximal_weight + dual.state.elasticity) * step.units**2)
        tolerance = allowed_error(dual, tolerance, (program.diagonal / step.units**2).max() / ROUGHER**2)
        is_row = np.arange(len(step.y)) >= len(self.pairs)
        for bent in range(far, -1, -1):
            b = (step.slope if bent else step.gradient) + program.times(step.y)
            best = program.solve(b, tolerance)
            step.step[:] = np.where(is_row & (best * program.diagonal < program.times(best) - b), 0.0, best) - step.y
            if gained := bool(search_along(dual, step, bent, value, widest)):
                break
        self._count_program(program.products * program.gram.product_work)
        return gained
