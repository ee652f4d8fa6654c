"""The running price on the spread, which keeps it where the linearisation holds. It enters the gain pass alone."""

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.scales import Scales
from covctl_cli.solver.sddp import Sddp


def spread_metric(sddp: Sddp, scales: Scales) -> Array:
    """A weight on each variable's variance: only those in which the dynamics bend need to be held."""
    model, n, nz = sddp.model, sddp.n, sddp.n + sddp.m
    bent = np.zeros(nz, dtype=bool)
    bent[model.dynamics.second[model.dynamics.second[:, 0] < n, 1:]] = bent[model.diffusion.second[:, 1:]] = True
    bent[:n] |= not bent[:n].any()
    sizes = np.append(scales.z[:n], np.maximum(scales.z[n:], np.ptp(sddp.E.z[:-1, n:nz], axis=0)))
    return bent / sizes**2


def price_for_share(sddp: Sddp, scales: Scales, Sigma: Array, charge: float) -> float:
    """The price at which a spread `Sigma` over time would cost `charge`."""
    metric = spread_metric(sddp, scales)
    spread = float(Sigma[:-1].diagonal(axis1=1, axis2=2)[:, : len(metric)].mean(axis=0) @ metric)
    return charge / min(max(spread, 1e-6), 1e12)


def spread_weights(sddp: Sddp, scales: Scales, price: float, cost_scale: float) -> Array:
    """The diagonal that the gain pass adds to Q_zz, on the path last expanded."""
    n, nz = sddp.n, sddp.n + sddp.m
    weights = 2 * price * spread_metric(sddp, scales) if price else np.zeros(nz)
    # A control whose cost has no curvature would get an unbounded gain.
    curvature = sddp.E.l_zz.diagonal(axis1=1, axis2=2)[:-1, n:nz].min(axis=0) * len(sddp.E.T)
    flat = curvature * scales.z[n:] ** 2 < 1e-6 * scales.effort
    if flat.any():
        reach = np.maximum(scales.z[n:], np.abs(sddp.E.z[:-1, n:nz]).max(axis=0))
        weights[n:] += flat * (1e-3 * cost_scale + price) / reach**2
    return weights / sddp.steps
