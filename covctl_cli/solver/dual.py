"""The dual of the linearised problem, and Newton steps on it.

For multipliers γ and ν, the gain pass and the path pass minimise the Lagrangian exactly, so the dual is concave. Its
gradient is Σ_N - I in γ, and c + margin in ν. A margin q σ is replaced by q (σ² / 2s + s / 2), which is never smaller,
is linear in Σ, and is equal to it once s has settled at σ. The multipliers are tied to an anchor by a weak spring, so
that the dual has a maximum even where the linearised problem is infeasible.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from covctl_cli.model.native.record import zeros
from covctl_cli.model.native.simd import padded
from covctl_cli.problem.definition import Array
from covctl_cli.solver.aim import Aim
from covctl_cli.solver.descent import Descent
from covctl_cli.solver.hessian import DualHessian
from covctl_cli.solver.kernels.cone_program import MATRICES, VECTORS, ConeProgram, Y, solve_cone_program
from covctl_cli.solver.kernels.moments import propagate
from covctl_cli.solver.sddp import Sddp

NO_ROWS = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Point:
    """Multipliers, and what the policy that they give would achieve."""

    gamma: Array
    nu: Array
    value: float
    covariance: Array  # whitened, at the end
    excess: Array  # (N + 1, C) c + margin
    spread_cost: float


@dataclass(frozen=True, eq=False)
class Ascent:
    """The dual's gradient with the spring's pull, and how far it is from stationary."""

    gamma: Array
    nu: Array
    levels: Array  # eigenvalues of `gamma`
    axes: Array
    violation: float  # in variances of the target and scales of the constraints
    waste: float  # the cost paid for slack


class Dual:
    def __init__(self, sddp: Sddp, aim: Aim, descent: Descent, units: Array, floor: Array) -> None:
        self.sddp, self.aim, self.descent = sddp, aim, descent
        self.units, self.floor = units, floor  # of each constraint; σ² is taken as its variance plus floor²
        self.hessian = DualHessian(sddp, aim.goal.W)
        self.triangle = self.hessian.triangle
        self.at_most = sddp.problem.target.match == "at_most"
        self.kappa = float(sddp.problem.settings.kappa)
        self.anchor: tuple[Array, Array] = (self.triangle.identity, np.zeros_like(sddp.E.c))
        self.give = 0.0  # the violation at which the spring lets a multiplier move by one
        self.set_spread(np.broadcast_to(units, sddp.E.c.shape))

    def set_spread(self, s: Array) -> None:
        self.s, q = s, self.aim.quantiles
        self._stiffness = q / s
        self._margin = self.aim.margins + 0.5 * q * (s + self.floor**2 / s)

    def deviation(self) -> Array:
        """Each constraint's σ at the point last measured."""
        return np.sqrt(self.sddp.moments.variance + self.floor**2)

    def gain_pass(self, gamma: Array, nu: Array) -> bool:
        sddp, W = self.sddp, self.aim.goal.W
        sddp.gains.prices.terminal_hessian[: sddp.n, : sddp.n] = W.T @ (2 * gamma) @ W
        if sddp.constrained:
            np.multiply(nu, self._stiffness, out=sddp.gains.prices.stiffness)
            sddp.path.prices.slope[:] = nu
        return sddp.backward(sddp.gains, self.kappa, self.aim.first_gain)

    def value(self, gamma: Array, nu: Array) -> float:
        """The dual, but for a constant, after both passes."""
        sddp, (fall, noise) = self.sddp, self.sddp.path.totals.tolist()
        moved = gamma - self.anchor[0]
        value = noise - fall + 0.5 * np.vdot(sddp.gains.V[0], sddp.moments.initial) - gamma.trace()
        value -= 0.5 * self.give * np.vdot(moved, moved)
        if sddp.constrained:
            moved = (nu - self.anchor[1]) * self.units
            value += np.vdot(nu, sddp.E.c + self._margin) - 0.5 * self.give * np.vdot(moved, moved)
        return float(value)

    def measure(self, gamma: Array, nu: Array, value: float | None = None) -> Point:
        """The point at which both passes were last run."""
        sddp, W, moments = self.sddp, self.aim.goal.W, self.sddp.moments
        self.descent.predict()
        spread_cost = propagate(sddp.E, sddp.gains, moments)
        covariance = W @ moments.Sigma[-1, : sddp.n, : sddp.n] @ W.T
        excess = moments.c
        if sddp.constrained:
            excess = (excess + self._margin + 0.5 * self._stiffness * moments.variance) * sddp.E.applies
        return Point(gamma, nu, self.value(gamma, nu) if value is None else value, covariance, excess, spread_cost)

    def ascent(self, point: Point) -> Ascent:
        gamma = point.covariance - self.triangle.identity - self.give * (point.gamma - self.anchor[0])
        levels, axes = np.linalg.eigh(gamma)
        violation = max(levels[-1], 0.0 if self.at_most else -levels[0])
        waste, nu = abs(np.vdot(point.gamma, gamma)), point.excess
        if self.sddp.constrained:
            nu = nu - self.give * self.units**2 * (point.nu - self.anchor[1])
            violation = max(violation, (nu / self.units).max())
            waste += np.vdot(point.nu, np.abs(nu))
        return Ascent(gamma, nu, levels, axes, float(violation), float(waste))

    def _working_set(self, point: Point) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The constraints that bind or nearly do, latest first."""
        if not self.sddp.constrained:
            return NO_ROWS, NO_ROWS
        near = point.excess > -0.3 * np.maximum(self.units, self.s)
        steps, constraints = np.nonzero((point.nu > 0) | (near & (self.sddp.E.applies > 0)))
        return steps[::-1].copy(), constraints[::-1].copy()

    def _maximise_model(self, H: Array, gradient: Array, y: Array, tolerance: float) -> Array:
        size, order = len(y), len(self.triangle.identity) * self.at_most
        width = padded(size)
        work = zeros(width, width), np.zeros((VECTORS, width)), np.zeros((MATRICES, padded(order), padded(order)))
        program = ConeProgram(size, order, self.triangle.pairs, zeros(width, width), np.zeros(width), *work)
        program.H[:size, :size], program.b[:size] = H, gradient + H @ y
        solve_cone_program(program, tolerance)
        best, entries = program.vectors[Y, :size], len(self.triangle.pairs)
        if size > entries:  # an interior point leaves a trace of each multiplier that should be zero
            best[entries:] *= (best * H.diagonal() > H @ best - program.b[:size])[entries:]
        return best

    def newton_step(self, point: Point, ascent: Ascent, tolerance: float) -> Point | None:
        """A better point, or None, with the passes left at `point`, if no step gains."""
        self.sddp.counts["dual_steps"] += 1
        triangle, rows = self.triangle, self._working_set(point)
        entries = len(triangle.pairs)
        H = self.hessian(*rows, self._stiffness[rows])
        units = np.concatenate((np.ones(entries), self.units[rows[1]] ** 2))
        H.flat[:: len(H) + 1] += self.give * units
        # An error in the model's optimum shows in a constraint as the root of its product with that row's curvature.
        tolerance = min(tolerance, max(1e-5, 3e-3 * min(ascent.violation, 1.0)) ** 2 / (H.diagonal() / units).max())
        y = np.concatenate((triangle.pack(point.gamma), point.nu[rows]))
        gradient = np.concatenate((triangle.pack(ascent.gamma), ascent.nu[rows]))

        for pull in self._pulls(ascent, gradient):
            step = self._maximise_model(H, pull, y, tolerance) - y
            slope, length = float(gradient @ step), 1.0
            while slope > 0 and length > (1e-6 if pull is gradient else 0.05):
                trial = y + length * step
                gamma, nu = triangle.unpack(trial[:entries]), point.nu.copy()
                nu[rows] = trial[entries:]
                if self.gain_pass(gamma, nu) and self.descent.backward():
                    value = self.value(gamma, nu)
                    gain, expected = value - point.value, length * slope
                    if gain > 0.05 * expected - 1e-13 * abs(value):
                        return self.measure(gamma, nu, value)
                length *= 0.4
        self.gain_pass(point.gamma, point.nu)
        self.descent.backward()
        return None

    def _pulls(self, ascent: Ascent, gradient: Array) -> list[Array]:
        """Far from the target, Newton's method on Σ^(-1/2) = I comes first, for that is nearly linear in γ."""
        if ascent.levels[-1] < 0.1 and (self.at_most or ascent.levels[0] > -0.1):
            return [gradient]
        variance = np.maximum(1 + ascent.levels, 1e-9)
        bent = (ascent.axes * (2 * variance * (np.sqrt(variance) - 1))) @ ascent.axes.T
        return [np.concatenate((self.triangle.pack(bent), gradient[len(self.triangle.pairs) :])), gradient]
