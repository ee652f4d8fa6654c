"""Newton's method on the dual, in the multipliers γ and ν: sets up the compiled dual and its Hessian."""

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
    largest_variance,
    newton_step,
    search_along,
)
from covctl_cli.solver.steering.result import Subproblem
from covctl_cli.solver.steering.sensitivity import WIDTH, Directions, allocate_tangents, sensitivities

MAX_HESSIAN_WORK = 1e9  # multiplications in one exact Hessian; past it, multiplicative noise is left out of the Hessian
INEXACT_ERROR_FACTOR = 5.0  # times the usual error of a cone program, for a Hessian that is itself only approximate
# FLOOR is the smallest deviation of a constraint, in its scale; it keeps σ differentiable. The other two are a control
# limit's unit and smallest deviation, as shares of the range that its control covers. Larger floors converge faster,
# and are more conservative.
FLOOR, LIMIT_UNIT, LIMIT_FLOOR = 1e-3, 0.05, 2e-3


def dual_for(workspace: Workspace, subproblem: Subproblem, scales: Scales, trajectory: Trajectory) -> Dual:
    """Returns the dual of `subproblem` about `trajectory`, with every multiplier at zero."""
    targets = subproblem.targets
    per_constraint, width = blank(*trajectory.c.shape), padded(len(targets))
    descent = workspace.descent(targets, trajectory.cost, scales)
    floor, margins = FLOOR * scales.c, np.zeros(per_constraint) + subproblem.margins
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
        full_step_lam=blank(len(targets)),
        kappa=float(subproblem.kappa),
        first_gain=subproblem.first_gain,
        quantiles=subproblem.quantiles,
        margins=margins,
        floor=floor,
        gamma=square,
        centre=square,
        gradient=square,
        eigenvalues=square,
        eigenvectors=square,
        centre_nu=per_constraint,
        s=per_constraint,
        sigma=per_constraint,
        excess=per_constraint,
        gradient_nu=per_constraint,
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
    """Takes Newton steps on a dual, with a dense `hessian` or, where that is costlier, the matrix-free `gram`."""

    def __init__(self, workspace: Workspace, dual: Dual) -> None:
        self.workspace, self.dual = workspace, dual
        self.pairs, self._tangents = dual.pairs, allocate_tangents(workspace.E)
        multiplicative = workspace.plant.model.multiplicative
        self._work_each = len(workspace.E.T) * 2 * (workspace.n + workspace.m) ** 3 * (1 + multiplicative)
        costly = len(self.pairs) * self._work_each > MAX_HESSIAN_WORK if multiplicative else len(self.pairs) > WIDTH
        self._closed_form = costly and not dual.state.barrier and not workspace.E.errors.y.size
        self._directions: Directions | None = None
        self._step: NewtonStep | None = None
        self._program: ConeProgram | None = None
        self.steps, self.solving_work, self.work = 0, 0.0, 0.0  # so far; the second is the cone programs' part

    def hessian(self) -> Array:
        """The negated Hessian in the entries of γ and the working set, where the dual was last measured."""
        workspace, constraints = self.workspace, int(self.dual.state.working_set_size)
        if self._closed_form and not constraints:
            return additive_hessian(workspace, self.dual.descent.W[:, : workspace.n], self.pairs)
        size = len(self.pairs) + constraints
        if not size:
            return np.zeros((0, 0))
        # A constraint leaves F unwritten after its own step, so F cannot be reused with one.
        if constraints or self._directions is None or self._directions.inequalities:
            columns = workspace.n + 1 + workspace.m * bool(self.dual.state.barrier)
            F = blank(workspace.steps, workspace.m, columns, -(-size // WIDTH) * WIDTH)
            self._directions = Directions(pairs=self.pairs, inequalities=constraints, F=F)
        sensitivities(self.dual, self._directions, self._tangents)
        F = self._directions.F.reshape(-1, self._directions.F.shape[-1])[:, :size]
        self.work += size * (self._work_each + F.size) / 16  # sixteen multiplications take a unit of work
        return F.T @ F

    def gram(self) -> Gram:
        """The negated Hessian as an operator, with the noise taken as additive."""
        workspace, dual, m = self.workspace, self.dual, self.workspace.m
        steps, indices = (each[: int(dual.state.working_set_size)] for each in (dual.step, dual.row))
        gradients, maps = workspace.E.c_z[steps, indices, : workspace.n + m], step_maps(workspace.E)
        gains, path = (
            Loop(maps, workspace.feedback(law), law.R[:, :m, :m]) for law in (workspace.gains, workspace.path)
        )
        constraints = StepConstraints(
            steps=steps.copy(), slopes=gradients, weights=dual.quantiles[indices] / dual.s[steps, indices]
        )
        W = dual.descent.W[:, : workspace.n]
        targets = replace(workspace.plant.targets, pairs=dual.pairs, block_of=dual.block_of, at_most=dual.at_most)
        return Gram(targets, W, steps[:0], constraints, gains, path, workspace.estimate_covariances())

    def step(self, tolerance: float) -> bool:
        """Takes one step, and returns whether the dual increased. `tolerance` is on the quadratic model's value."""
        size = len(self.pairs) + int(self.dual.state.working_set_size)
        if self._step is None or len(self._step.y) != size:
            self._step, self._program = allocate_newton_step(size), None
        self.steps += 1
        self.work += self.workspace.pass_work
        take = self._matrix_free_step if self._is_large(size) else self._dense_step
        return take(self._step, tolerance)

    def _is_large(self, size: int) -> bool:
        workspace, constraints = self.workspace, size - len(self.pairs)
        each = size * workspace.steps * (1 if self._closed_form and not constraints else workspace.m * workspace.n)
        product = product_work(workspace.steps, workspace.n, workspace.m, len(self.dual.units), constraints)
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
        """The kernel `newton_step` in Python, for a program that only multiplies by the Hessian."""
        dual, gained = self.dual, False
        far, value, max_variance = gather(dual, step), dual.state.value, largest_variance(dual)
        program = MatrixFreeProgram(self.gram(), (dual.state.proximal_weight + dual.state.elasticity) * step.units**2)
        tolerance = allowed_error(dual, tolerance, (program.diagonal / step.units**2).max() / INEXACT_ERROR_FACTOR**2)
        is_constraint = np.arange(len(step.y)) >= len(self.pairs)
        for transformed in range(far, -1, -1):
            b = (step.model_gradient if transformed else step.gradient) + program.times(step.y)
            best = program.solve(b, tolerance)
            step.step[:] = (
                np.where(is_constraint & (best * program.diagonal < program.times(best) - b), 0.0, best) - step.y
            )
            if gained := bool(search_along(dual, step, transformed, value, max_variance)):
                break
        self._count_program(program.products * program.gram.product_work)
        return gained
