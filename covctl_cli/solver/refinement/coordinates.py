"""Coordinates for a change of the policy, in which the linearised problem's Lagrangian has the identity as its Hessian:

    δu = Rᵀ (B W (x - mean) + a)        Rᵀ R = Q_uu⁻¹,  W Σ Wᵀ = I

A point holds [B a] for each step. The linearised loop also says how the constrained moments answer such a change.
"""

import numpy as np
from numpy.typing import NDArray

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.moments import allocate_response, respond
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.matrices import as_matrix, as_vector, symmetric_kronecker, upper_triangle
from covctl_cli.solver.refinement.ensemble import Ensemble
from covctl_cli.solver.steering.result import SubproblemSolution

THIN = 1e-4  # added to the states' correlations. Less lets a gain act on a direction that has hardly any spread.
CERTAIN = 1e-7  # of a state's scale: a smaller deviation is rounding
LEAST_UNCLIPPED = 0.05  # the share of the paths that a saturated control is taken to act on


class Coordinates:
    """About the policy of the ensemble's last flight, which it centres on the paths' mean."""

    def __init__(self, ensemble: Ensemble, solution: SubproblemSolution) -> None:
        plant, controller, n = ensemble.plant, ensemble.controller, ensemble.plant.model.n
        self.ensemble, self.mean_z = ensemble, ensemble.mean_z()
        self.origin = centred(ensemble, self.mean_z)
        controller.x_ref[:] = self.origin.x
        self.R = solution.R.copy()
        self.R[: solution.subproblem.first_gain] = self.R[min(solution.subproblem.first_gain, len(self.R) - 1)]

        Sigma = ensemble.state_covariances(self.mean_z)[:-1]
        std = np.sqrt(Sigma.diagonal(axis1=1, axis2=2))
        inverse_std = np.where(std > CERTAIN * solution.iterate.scales.z[:n], 1 / std, 0.0)
        correlations = Sigma * inverse_std[:, None] * inverse_std[:, :, None] + THIN * np.eye(n)
        self.W = np.linalg.inv(np.linalg.cholesky(correlations)) * inverse_std[:, None]
        self.whitened_Sigma = self.W @ Sigma
        self.unclipped = np.maximum(ensemble.unclipped_shares(), LEAST_UNCLIPPED)

        self.workspace = workspace = Workspace(plant, ensemble.grid)
        along_mean = Reference(x=self.origin.x, u=self.mean_z[:-1, n:])
        workspace.expand(workspace.connect(along_mean, solution.iterate.trajectory.smoothing), noisy=False)
        workspace.gains.K[:, : workspace.m, :n] = self.origin.K * self.unclipped[:, :, None]
        self.shape = (*self.origin.u.shape, n + 1)

    def apply(self, point: Array) -> None:
        change, controller = self.R.mT @ point, self.ensemble.controller
        controller.u_ref[:], controller.K[:] = (
            self.origin.u + change[:, :, -1],
            self.origin.K + change[:, :, :-1] @ self.W,
        )

    def gradient(self, in_policy: Array) -> Array:
        gradient = self.R @ in_policy
        gradient[:, :, :-1] = gradient[:, :, :-1] @ self.W.mT
        return gradient


def centred(ensemble: Ensemble, mean_z: Array) -> Reference:
    """The controller's law, with the paths' mean as its reference."""
    controller, x = ensemble.controller, mean_z[:, : ensemble.plant.model.n]
    u = controller.u_ref + (controller.K @ (x - controller.x_ref)[:-1, :, None])[:, :, 0]
    return Reference(x=x.copy(), u=u, K=controller.K.copy())


class Jacobian:
    """J, of the terminal mean, the terminal covariance and some rows, in that order. Noise is taken as additive.

    Each output o has a reach b_o at each step, and a whitened covariance s_o with the state there. Then
    δE[o] = Σ b_oᵀ a and δCov(o, o') = Σ (b_oᵀ B s_o' + b_o'ᵀ B s_o). A row is its mean plus q times its deviation.
    """

    def __init__(self, coordinates: Coordinates, W: Array, working: NDArray[np.bool_], spread_weights: Array) -> None:
        """`W` gives the terminal outputs, and `spread_weights` is q / σ for each of the `working` (N + 1, C) rows."""
        workspace, self.r, self.spread_weights = coordinates.workspace, len(W), spread_weights
        (steps, rows), n, m, starts = working.nonzero(), workspace.n, workspace.m, workspace.grid.first
        response, outputs = allocate_response(workspace.E, W, len(rows)), len(W) + len(rows)
        response.Psi[starts[steps], :, np.arange(len(W), outputs)] = workspace.E.c_z[steps, rows]
        respond(workspace.E, workspace.gains, response)
        Psi = np.nan_to_num(response.Psi[starts[:-1], : n + m, :outputs], posinf=0.0, neginf=0.0)
        self.reach = coordinates.R @ (Psi[:, n:] * coordinates.unclipped[:, :, None])
        self.spread = coordinates.whitened_Sigma @ (Psi[:, :n] + workspace.gains.K[:, :m, :n].mT @ Psi[:, n:])
        self.pairs = len(upper_triangle(self.r))

    def times(self, point: Array) -> Array:
        r = self.r
        means = np.einsum("kio,ki->o", self.reach, point[:, :, -1])
        moved = point[:, :, :-1] @ self.spread
        crossed = (self.reach[:, :, :r].mT @ moved[:, :, :r]).sum(axis=0)
        rows = means[r:] + self.spread_weights * np.einsum("kio,kio->o", self.reach[:, :, r:], moved[:, :, r:])
        return np.concatenate((means[:r], as_vector(crossed + crossed.T), rows))

    def transposed_times(self, y: Array) -> Array:
        r, reach = self.r, self.reach
        gamma, nu = as_matrix(y[r : r + self.pairs], r), y[r + self.pairs :]
        weighted = np.concatenate((2 * reach[:, :, :r] @ gamma, reach[:, :, r:] * (nu * self.spread_weights)), axis=2)
        return np.concatenate((weighted @ self.spread.mT, (reach @ np.append(y[:r], nu))[:, :, None]), axis=2)

    def gram(self) -> Array:
        """J Jᵀ"""
        r, pairs, reach, spread = self.r, self.pairs, self.reach, self.spread
        size = reach.shape[2] + pairs
        means, moments, rows = np.r_[:r, r + pairs : size], slice(r, r + pairs), slice(r + pairs, size)
        gram, flat = np.zeros((size, size)), reach.reshape(-1, reach.shape[2])
        gram[np.ix_(means, means)] = flat.T @ flat
        reaches, spreads = reach[:, :, :r].mT @ reach, spread[:, :, :r].mT @ spread
        gram[moments, moments] = 2 * symmetric_kronecker(reaches[:, :, :r], spreads[:, :, :r])
        if size > r + pairs:
            crossed = reaches[:, :, r:].transpose(2, 1, 0) @ spreads[:, :, r:].transpose(2, 0, 1)
            gram[rows, moments] = as_vector(crossed + crossed.mT) * self.spread_weights[:, None]
            gram[moments, rows] = gram[rows, moments].T
            in_gains = (reach[:, :, None, r:] * spread[:, None, :, r:]).reshape(
                -1, size - r - pairs
            ) * self.spread_weights
            gram[rows, rows] += in_gains.T @ in_gains
        return gram
