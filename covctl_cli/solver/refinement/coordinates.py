"""Coordinates for a change of the policy, in which the linearised problem's Lagrangian has the identity as its Hessian:

    δu = Rᵀ (B W (x - mean) + a)        Rᵀ R = Q_uu⁻¹,  W Σ Wᵀ = I

With sensors, x is the estimate. A point holds [B a] for each step. The linearised loop also says how the constrained
moments answer such a change.
"""

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.matrices import as_matrix, as_vector, symmetric_kronecker
from covctl_cli.solver.matrix_free.gram import Gram, StepConstraints
from covctl_cli.solver.matrix_free.loop import Loop, step_maps
from covctl_cli.solver.refinement.ensemble import Ensemble
from covctl_cli.solver.steering.result import SubproblemSolution

CORRELATION_RIDGE = (
    1e-4  # added to the states' correlations. Less lets a gain act on a direction that has hardly any spread.
)
# Of the estimation error's variances, added to the estimate's. In the first steps an estimate hardly varies in what has
# not been read yet, and a descent would put vast gains there, which the linearised loop then takes for a firm hold.
OF_THE_ERROR = 1e-2
CERTAIN = 1e-7  # of a state's scale: a smaller deviation is rounding
MIN_UNCLIPPED = 0.05  # the share of the paths that a saturated control is taken to act on


class Coordinates:
    """About the policy of the ensemble's last rollout, which it centres on the paths' mean."""

    def __init__(self, ensemble: Ensemble, solution: SubproblemSolution) -> None:
        plant, controller, n = ensemble.plant, ensemble.controller, ensemble.plant.model.n
        self.ensemble, self.mean_z = ensemble, ensemble.mean_z()
        centre, Sigma = ensemble.feedback_moments()
        passed = ensemble.saturation_jacobians()
        self.origin = centred(ensemble, np.vstack((centre, self.mean_z[-1, :n])))
        controller.x_ref[:] = self.origin.x
        self.R = solution.R.copy()
        self.R[: solution.subproblem.first_gain] = self.R[solution.subproblem.first_gain]

        std = np.sqrt(Sigma.diagonal(axis1=1, axis2=2))
        inverse_std = np.where(std > CERTAIN * solution.iterate.scales.z[:n], 1 / std, 0.0)
        correlations = Sigma * inverse_std[:, None] * inverse_std[:, :, None] + CORRELATION_RIDGE * np.eye(n)
        if solution.policy.filter:
            errors = solution.policy.filter.P[:-1].diagonal(axis1=1, axis2=2) * inverse_std**2
            correlations += OF_THE_ERROR * errors[:, None] * np.eye(n)
        self.W = np.linalg.inv(np.linalg.cholesky(correlations)) * inverse_std[:, None]
        self.whitened_Sigma = self.W @ Sigma
        lacking = (MIN_UNCLIPPED - passed.diagonal(axis1=1, axis2=2)).clip(0.0)
        self.passed = passed + lacking[:, None] * np.eye(plant.model.m)

        self.workspace = workspace = ensemble.workspace
        along_mean = Reference(x=self.mean_z[:, :n], u=self.mean_z[:-1, n:])
        workspace.expand(
            workspace.connect(along_mean, solution.iterate.trajectory.smoothing), noisy=False, curved=False
        )
        workspace.gains.K[:, : workspace.m, :n] = self.passed @ self.origin.K
        self.shape = (*self.origin.u.shape, n + 1)

    def apply(self, point: Array) -> None:
        change, controller = self.R.mT @ point, self.ensemble.controller
        controller.u_ref[:] = self.origin.u + change[:, :, -1]
        controller.K[:] = self.origin.K + change[:, :, :-1] @ self.W

    def gradient(self, in_policy: Array) -> Array:
        gradient = self.R @ in_policy
        gradient[:, :, :-1] = gradient[:, :, :-1] @ self.W.mT
        return gradient


def centred(ensemble: Ensemble, mean_z: Array) -> Reference:
    """The controller's law, with the states of `mean_z` as its reference."""
    controller, x = ensemble.controller, mean_z[:, : ensemble.plant.model.n]
    u = controller.u_ref + (controller.K @ (x - controller.x_ref)[:-1, :, None])[:, :, 0]
    return Reference(x=x.copy(), u=u, K=controller.K.copy())


class Jacobian:
    """J, of the means that are held, the entries of the covariances and some constraints, in that order.

    Noise is taken as additive. Each output o has a reach b_o at each step, and a whitened covariance s_o with the state
    there. Then δE[o] = Σ b_oᵀ a and δCov(o, o') = Σ (b_oᵀ B s_o' + b_o'ᵀ B s_o). A constraint at one step is its
    mean plus q times its deviation.
    """

    def __init__(
        self, coordinates: Coordinates, W: Array, active: NDArray[np.bool_], spread_weights: Array, mix: Array | None
    ) -> None:
        """W is the outputs' Jacobian. `active` (N + 1, C) picks constraints at steps, with `spread_weights` q / σ.

        J has a row for each of those, or else for each combination of them in `mix`.
        """
        workspace, self.r, self.spread_weights, self.mix = coordinates.workspace, len(W), spread_weights, mix
        (steps, constraints), n, m, targets = active.nonzero(), workspace.n, workspace.m, workspace.plant.targets
        jacobian = np.vstack((np.hstack((W, np.zeros((len(W), m)))), workspace.E.c_z[steps, constraints, : n + m]))
        Psi = workspace.response(jacobian, np.append(targets.outputs.step, steps)).Psi[workspace.grid.first[:-1]]
        Psi = np.nan_to_num(Psi[:, : n + m, : len(jacobian)], posinf=0.0, neginf=0.0)
        self.reach = coordinates.R @ coordinates.passed.mT @ Psi[:, n:]
        self.spread = coordinates.whitened_Sigma @ (Psi[:, :n] + workspace.gains.K[:, :m, :n].mT @ Psi[:, n:])
        self.held, self.pairs = np.flatnonzero(targets.held), targets.pairs
        self.first_constraint = len(self.held) + len(self.pairs)

    def times(self, point: Array) -> Array:
        r = self.r
        means = np.einsum("kio,ki->o", self.reach, point[:, :, -1])
        moved = point[:, :, :-1] @ self.spread
        crossed = (self.reach[:, :, :r].mT @ moved[:, :, :r]).sum(axis=0)
        constraints = means[r:] + self.spread_weights * np.einsum("kio,kio->o", self.reach[:, :, r:], moved[:, :, r:])
        constraints = constraints if self.mix is None else self.mix @ constraints
        return np.concatenate((means[self.held], as_vector(crossed + crossed.T, self.pairs), constraints))

    def transposed_times(self, y: Array) -> Array:
        r, reach, lam = self.r, self.reach, np.zeros(self.r)
        lam[self.held], gamma = y[: len(self.held)], as_matrix(y[len(self.held) : self.first_constraint], self.pairs, r)
        nu = y[self.first_constraint :] if self.mix is None else y[self.first_constraint :] @ self.mix
        weighted = np.concatenate((2 * reach[:, :, :r] @ gamma, reach[:, :, r:] * (nu * self.spread_weights)), axis=2)
        return np.concatenate((weighted @ self.spread.mT, (reach @ np.append(lam, nu))[:, :, None]), axis=2)

    def gram(self) -> Array:
        """J Jᵀ"""
        r, first_constraint, reach, spread = self.r, self.first_constraint, self.reach, self.spread
        held, active = len(self.held), len(self.spread_weights)
        size = first_constraint + active
        means, moments, constraints = (
            np.r_[:held, first_constraint:size],
            slice(held, first_constraint),
            slice(first_constraint, size),
        )
        gram, flat = np.zeros((size, size)), np.vstack(reach[:, :, np.append(self.held, np.arange(r, r + active))])
        gram[np.ix_(means, means)] = flat.T @ flat
        reaches, spreads = reach[:, :, :r].mT @ reach, spread[:, :, :r].mT @ spread
        gram[moments, moments] = 2 * symmetric_kronecker(reaches[:, :, :r], spreads[:, :, :r], self.pairs)
        if active:
            crossed = reaches[:, :, r:].transpose(2, 1, 0) @ spreads[:, :, r:].transpose(2, 0, 1)
            gram[constraints, moments] = as_vector(crossed + crossed.mT, self.pairs) * self.spread_weights[:, None]
            gram[moments, constraints] = gram[constraints, moments].T
            in_gains = (reach[:, :, None, r:] * spread[:, None, :, r:]).reshape(-1, active) * self.spread_weights
            gram[constraints, constraints] += in_gains.T @ in_gains
        if self.mix is not None:
            gram = np.vstack((gram[:first_constraint], self.mix @ gram[constraints]))
            gram = np.hstack((gram[:, :first_constraint], gram[:, constraints] @ self.mix.T))
        return gram


class MatrixFreeJacobian:
    """The same J, by sweeps over the steps."""

    def __init__(
        self, coordinates: Coordinates, W: Array, active: NDArray[np.bool_], spread_weights: Array, mix: Array | None
    ) -> None:
        workspace, (steps, constraints), self.mix = coordinates.workspace, active.nonzero(), mix
        targets, self._root = workspace.plant.targets, coordinates.whitened_Sigma
        loop = Loop(step_maps(workspace.E), workspace.feedback(workspace.gains), coordinates.R @ coordinates.passed.mT)
        jacobian = workspace.E.c_z[steps, constraints, : workspace.n + workspace.m]
        outputs = StepConstraints(steps=steps, slopes=jacobian, weights=spread_weights, mix=mix)
        self.gram = Gram(targets, W, np.flatnonzero(targets.held), outputs, loop, loop, self._root.mT @ self._root)

    def times(self, point: Array) -> Array:
        return self.gram.pushed_forward(point[:, :, :-1] @ self._root, point[:, :, -1])

    def transposed_times(self, y: Array) -> Array:
        crossed, feedforward = self.gram.pulled_back(y)
        return np.concatenate((crossed @ self._root.mT, feedforward[:, :, None]), axis=2)
