"""Natural sizes for every variable and for the cost, so that nothing in the solver depends on the user's units."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.sddp import Path, Sddp


@dataclass(frozen=True, eq=False)
class Scales:
    z: Array  # (n + m,) a change that, held throughout, moves some targeted state by its target deviation
    effort: float  # about what such a change costs
    c: Array  # (C,) what it does to each constraint


def _variable_scales(sddp: Sddp, path: Path) -> Array:
    problem, n, nz = sddp.problem, sddp.n, sddp.n + sddp.m
    change = sddp.E.T[:, :n, :nz] - np.eye(n, nz)
    influence = np.abs(np.where(np.isfinite(change), change, 0.0)).sum(axis=0)
    influence /= np.maximum(1.0, influence.diagonal())[:, None]  # a fast mode forgets
    np.fill_diagonal(influence, 0.0)

    scale = np.full(nz, np.inf)
    scale[list(problem.target.states)] = np.sqrt(np.diag(problem.target.covariance))
    while (found := np.isinf(scale) & (pull := (influence / scale[:n, None]).max(axis=0)).astype(bool)).any():
        scale[found] = 1 / pull[found]
    if np.isinf(scale).any():
        # What does not act on the target, at least from this path, is sized by whatever else is known of it.
        spread = np.append(np.sqrt(np.diag(problem.initial_covariance)), (problem.upper - problem.lower) / 100)
        driven = np.append(influence @ np.where(np.isinf(scale), 0.0, scale), np.zeros(sddp.m))
        for guess in (spread, driven, np.abs(path.z[:-1, :nz]).max(axis=0) / 100):
            scale = np.where(np.isinf(scale) & (guess > 0), guess, scale)
    return scale


def scales_along(sddp: Sddp, path: Path) -> Scales:
    """The scales on `path`, which must be the one last expanded."""
    E, n, nz = sddp.E, sddp.n, sddp.n + sddp.m
    scale = _variable_scales(sddp, path)
    bend = 0.5 * np.abs(E.l_zz.diagonal(axis1=1, axis2=2)[:, :nz]).sum(axis=0)
    curved, sloped = bend * scale**2, np.abs(E.l_z[:, :nz]).sum(axis=0) * scale
    effort = 1.0
    for costs in (curved[n:], sloped[n:], curved[:n], sloped[:n]):
        if usable := [cost for cost in costs.tolist() if 0 < cost < np.inf]:
            effort = min(usable)
            break
    # A control that barely acts here, as a wheel's angle at rest, is sized by its cost instead.
    scale[n:] = np.fmin(scale[n:], np.sqrt(np.where(np.isinf(scale[n:]), 1.0, 1e4) * effort / bend[n:]))
    scale[np.isinf(scale)] = 1.0
    E.scale[:nz] = scale

    size = np.sqrt((E.c_z[:, :, :nz] ** 2 @ scale**2).sum(axis=0) / E.applies.sum(axis=0))
    return Scales(scale, effort, np.where(size > 0, size, 1.0))
