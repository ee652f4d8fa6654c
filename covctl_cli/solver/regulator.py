"""A linear-quadratic regulator that ignores the problem's cost. It keeps a first path finite where the open loop is not."""

from dataclasses import replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.kernels.moments import shift_path
from covctl_cli.solver.scales import scales_along
from covctl_cli.solver.sddp import Path, Sddp, is_finite

UNTARGETED = 1e-4  # the weight of a state that has no target, and so no reference worth much


def _design(sddp: Sddp, about: Path, reference: Path, firmness: float) -> bool:
    """Fills `sddp.path` with the law that draws the dynamics, linearised about one path, to another."""
    sddp.expand(about)
    E, prices, n, nz = sddp.E, sddp.path.prices, sddp.n, sddp.n + sddp.m
    weights = np.append(np.full(n, UNTARGETED * firmness), np.ones(sddp.m))
    weights[list(sddp.problem.target.states)] = firmness
    weights /= scales_along(sddp, about).z ** 2
    E.l_z[:] = E.l_zz[:] = sddp.gains.V[:] = 0.0
    prices.slope[:] = prices.stiffness[:] = prices.terminal_slope[:] = prices.terminal_hessian[:] = 0.0
    prices.diagonal[:nz] = weights
    if not sddp.backward(sddp.path, 0.0):
        return False
    # The value's Hessian is now known, and with it what each gap in the path is worth.
    pull = (sddp.path.V[1:, :nz, :n] @ E.gap[:, :n, None])[:, :, 0]
    pull[sddp.substeps - 1 :: sddp.substeps, n:] = 0.0
    E.l_z[:-1, :nz] = (pull[:, None] @ E.T[:, :nz, :nz])[:, 0]
    E.l_z[: -1 : sddp.substeps, :nz] += weights * (about.z - reference.z)[: -1 : sddp.substeps, :nz]
    return sddp.backward(sddp.path, 0.0)


def _first_finite(sddp: Sddp, lengths: tuple[float, ...]) -> Path | None:
    sddp.roll_out(sddp.path, lengths)
    return next(filter(is_finite, map(sddp.trial, range(len(lengths)))), None)


def track(sddp: Sddp, reference: Path, firmness: float, rounds: int = 1) -> Path | None:
    """A true path near `reference`, which need not obey the dynamics. Further rounds are multiple shooting."""
    about, path = reference, None
    for round_ in range(rounds):
        if round_:
            shift_path(sddp.E, sddp.path, sddp.moments)
            about = replace(about, z=about.z + sddp.moments.shift)
        if not _design(sddp, about, reference, firmness):
            break
        path = _first_finite(sddp, (1.0, 0.5, 0.2, 0.0)) or path
    return path


def push_aside(sddp: Sddp, path: Path, push: Array) -> Path | None:
    """The path under gentle feedback with `push` added to its controls, or as much of it as stays finite."""
    if not _design(sddp, path, path, 1e-2):
        return None
    sddp.path.k[:, : sddp.m] = push
    return _first_finite(sddp, (1.0, 0.3, 0.1, 0.01))
