"""Second-order costs of the controls' covariance, which the gain pass leaves out under κ = 0 (Gauss–Newton).

A fuel flow makes the dynamics nonlinear in the thrust, and so is a bound on the thrust's norm. Feedback across the
thrust is free to first order in both, and would be unbounded. Only convex curvature counts here, so variance is never
rewarded. Feedback along the thrust is free on average too, but not in a quantile of the cost.
"""

import numpy as np

from covctl_cli.model.compiled import outputs_at
from covctl_cli.model.parts import CONSTRAINTS, SECOND
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.moments import allocate_response, respond
from covctl_cli.solver.ddp.scales import Scales
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.inequalities import quantile
from covctl_cli.solver.steering.dual import Dual
from covctl_cli.solver.steering.result import Iterate

FIRST_COST_DEVIATION, MIN_COST_DEVIATION = 0.03, 1e-3  # of the cost: its deviation before there are gains, and a floor


def _convex_part(hessians: Array, scale: Array) -> Array:
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(hessians * scale * scale[:, None], posinf=0.0, neginf=0.0))
    return (eigenvectors * eigenvalues.clip(0.0)[..., None, :]) @ eigenvectors.mT / scale / scale[:, None]


def _has_curved_constraint(workspace: Workspace) -> bool:
    return bool((workspace.plant.model.constraints.second[:, 1] >= workspace.n).any())


def _drift_curvature(workspace: Workspace, scales: Scales) -> Array:
    """(N, m, m): the convex part of the dynamics' curvature in the controls, on the trajectory last expanded."""
    controls = slice(workspace.n, len(scales.z))
    curvature = np.add.reduceat(workspace.E.curvature[:-1, controls, controls], workspace.grid.first[:-1])
    return _convex_part(curvature, scales.z[controls])


def _constraint_curvatures(workspace: Workspace, scales: Scales, quantiles: Array) -> Array:
    """(N, C, m, m) H, such that a constraint's quantile rises by ½ tr(H Σ_u).

    The quantile of a squared Gaussian is about q² + 1 times its mean.
    """
    model, E, n, starts = workspace.plant.model, workspace.E, workspace.n, workspace.grid.first[:-1]
    seconds = outputs_at(model, CONSTRAINTS + SECOND, E.z[starts], workspace.grid.time[starts], E.smoothing[:-1])
    (entries,) = (model.constraints.second[:, 1] >= n).nonzero()
    constraint, a, b = model.constraints.second[entries].T
    hessians = np.zeros((workspace.steps, len(quantiles), workspace.m, workspace.m))
    hessians[:, constraint, a - n, b - n] = hessians[:, constraint, b - n, a - n] = seconds[:, entries]
    return _convex_part(hessians, scales.z[n:]) * ((quantiles**2 + 1) * E.applies[:-1])[:, :, None, None]


def _cost_deviation(workspace: Workspace) -> float:
    """The standard deviation of a path's total cost, to first order, under the current gains with the state known."""
    E, n, first = workspace.E, workspace.n, workspace.grid.first
    response = allocate_response(E, np.zeros((1, n)), first[:1])
    response.Psi[:, :, 0] = E.l_z
    respond(E, workspace.gains, response)
    after, start = response.Psi[1:, :n, :1].copy(), response.closed[:n, 0]
    after[first[1:-1] - 1] += (
        workspace.feedback(workspace.gains)[1:].mT @ response.Psi[first[1:-1], n : n + workspace.m, :1]
    )
    return float(start @ workspace.problem.initial_covariance @ start + ((E.G[:, :, :n] @ after) ** 2).sum()) ** 0.5


def _quantile_curvature(workspace: Workspace, cost_scale: float, has_gains: bool) -> Array:
    """(N, m, m) for a quantile of the cost: the majoriser of q σ, as if each step's cost varied by itself."""
    level, n = workspace.problem.cost_quantile, workspace.n
    assert level is not None
    gradients = np.add.reduceat(workspace.E.l_z[:-1, n : n + workspace.m], workspace.grid.first[:-1])
    deviation = _cost_deviation(workspace) if has_gains else FIRST_COST_DEVIATION * cost_scale
    weight = quantile(1 - level) / max(MIN_COST_DEVIATION * cost_scale, deviation)
    return weight * gradients[:, :, None] * gradients[:, None]


class CurvatureWeights:
    """Updates the gain pass's weights on the controls, and the constraints' margins, at each round."""

    def __init__(self, workspace: Workspace, dual: Dual, start: Iterate, has_flat_controls: bool) -> None:
        self._workspace, self._dual, self._start = workspace, dual, start
        free_choice = workspace.problem.settings.kappa is None
        self._on_drift, self._on_constraints = (
            free_choice and has_flat_controls,
            free_choice and _has_curved_constraint(workspace),
        )
        self._on_quantile = workspace.problem.cost_quantile is not None
        self.any = self._on_drift or self._on_constraints or self._on_quantile
        # The number of rounds until the weights have caught up with the covariance.
        self.rounds_behind = 3 if self._on_quantile else int(self._on_constraints)
        self._fixed_margins = dual.margins.copy()
        workspace.gains.penalties.control[:] = 0.0

    def control_covariance(self) -> Array | None:
        """(N, m, m) under the current moments; None if no weight depends on it."""
        if not (self._on_constraints or self._on_quantile):
            return None
        workspace = self._workspace
        controls = slice(workspace.n, workspace.n + workspace.m)
        return workspace.moments.Sigma[workspace.grid.first[:-1], controls, controls]

    def update(self, control_covariance: Array | None, has_gains: bool) -> None:
        """Sets the margins from the last round's control covariance, and its weights from the current multipliers."""
        if not self.any:
            return
        workspace, dual, scales = self._workspace, self._dual, self._start.scales
        weights = workspace.gains.penalties.control
        weights[:] = _drift_curvature(workspace, scales) if self._on_drift else 0.0
        if self._on_quantile:
            weights += _quantile_curvature(workspace, self._start.cost_scale, has_gains)
        if self._on_constraints:
            H = _constraint_curvatures(workspace, scales, dual.quantiles)
            weights += np.einsum("ki,kiab->kab", dual.descent.nu[:-1], H)
            if control_covariance is not None:
                dual.margins[:-1] = self._fixed_margins[:-1] + 0.5 * np.einsum("kiab,kab->ki", H, control_covariance)
