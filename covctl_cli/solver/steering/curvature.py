"""What the spread of the controls costs through curvature that the gain pass leaves out under κ = 0.

A fuel flow bends the dynamics, and a bound on a thrust's size bends its row. Feedback across the thrust is free to
first order in both, and would be unbounded. Only convex curvature counts here, so spread is never rewarded.
Feedback along the thrust is free on average too, but not in a quantile of the cost.
"""

import numpy as np

from covctl_cli.model.compiled import outputs_at
from covctl_cli.model.parts import CONSTRAINTS, SECOND
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.moments import allocate_response, respond
from covctl_cli.solver.ddp.scales import Scales
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.rows import quantile

FIRST_COST_DEVIATION, LEAST_COST_DEVIATION = 0.03, 1e-3  # of the cost: before the spread is known, and ever


def _convex_part(hessians: Array, scale: Array) -> Array:
    levels, axes = np.linalg.eigh(np.nan_to_num(hessians * scale * scale[:, None], posinf=0.0, neginf=0.0))
    return (axes * levels.clip(0.0)[..., None, :]) @ axes.mT / scale / scale[:, None]


def bends_a_row(workspace: Workspace) -> bool:
    return bool((workspace.plant.model.constraints.second[:, 1] >= workspace.n).any())


def drift_curvature(workspace: Workspace, scales: Scales) -> Array:
    """(N, m, m) on the trajectory last expanded."""
    controls = slice(workspace.n, len(scales.z))
    curvature = np.add.reduceat(workspace.E.curvature[:-1, controls, controls], workspace.grid.first[:-1])
    return _convex_part(curvature, scales.z[controls])


def row_curvatures(workspace: Workspace, scales: Scales, quantiles: Array) -> Array:
    """(N, C, m, m) H, by which a row's quantile rises ½ tr(H Σ_u). A square's quantile is about q² + 1 means."""
    model, E, n, starts = workspace.plant.model, workspace.E, workspace.n, workspace.grid.first[:-1]
    seconds = outputs_at(model, CONSTRAINTS + SECOND, E.z[starts], workspace.grid.time[starts], E.smoothing[:-1])
    (entries,) = (model.constraints.second[:, 1] >= n).nonzero()
    row, a, b = model.constraints.second[entries].T
    hessians = np.zeros((workspace.steps, len(quantiles), workspace.m, workspace.m))
    hessians[:, row, a - n, b - n] = hessians[:, row, b - n, a - n] = seconds[:, entries]
    return _convex_part(hessians, scales.z[n:]) * ((quantiles**2 + 1) * E.applies[:-1])[:, :, None, None]


def _cost_deviation(workspace: Workspace) -> float:
    """Of a path's whole cost, to first order, under the gains in hand and with the state known."""
    E, n, first = workspace.E, workspace.n, workspace.grid.first
    response = allocate_response(E, np.zeros((1, n)), first[:1])
    response.Psi[:, :, 0] = E.l_z
    respond(E, workspace.gains, response)
    after, start = response.Psi[1:, :n, :1].copy(), response.closed[:n, 0]
    after[first[1:-1] - 1] += (
        workspace.feedback(workspace.gains)[1:].mT @ response.Psi[first[1:-1], n : n + workspace.m, :1]
    )
    return float(start @ workspace.problem.initial_covariance @ start + ((E.G[:, :, :n] @ after) ** 2).sum()) ** 0.5


def quantile_curvature(workspace: Workspace, cost_scale: float, has_gains: bool) -> Array:
    """(N, m, m) for a quantile of the cost: the majoriser of q σ, as if each step's cost varied by itself."""
    level, n = workspace.problem.cost_quantile, workspace.n
    assert level is not None
    slopes = np.add.reduceat(workspace.E.l_z[:-1, n : n + workspace.m], workspace.grid.first[:-1])
    deviation = _cost_deviation(workspace) if has_gains else FIRST_COST_DEVIATION * cost_scale
    return (
        quantile(1 - level) / max(LEAST_COST_DEVIATION * cost_scale, deviation) * slopes[:, :, None] * slopes[:, None]
    )
