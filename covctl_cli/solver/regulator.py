"""A linear-quadratic regulator that ignores the problem's cost. It keeps first paths finite."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.kernels.moments import shift_path
from covctl_cli.solver.scales import scales_along
from covctl_cli.solver.sddp import Path, Sddp, is_finite

UNTARGETED = 1e-4  # the weight of a state that has no target, and so no reference worth much


def _design_gains(sddp: Sddp, about: Path, firmness: float) -> bool:
    """Fills `sddp.path` with feedback that holds the dynamics to a path."""
    E, prices, n, nz = sddp.E, sddp.path.prices, sddp.n, sddp.n + sddp.m
    weights = np.append(np.full(n, UNTARGETED * firmness), np.ones(sddp.m))
    weights[list(sddp.problem.target.states)] = firmness
    weights /= scales_along(sddp, about).z ** 2
    E.l_z[:] = E.l_zz[:] = sddp.gains.V[:] = 0.0
    prices.slope[:] = prices.stiffness[:] = prices.terminal_slope[:] = prices.terminal_hessian[:] = 0.0
    prices.diagonal[:nz] = weights
    return sddp.backward(sddp.path, 0.0)


def _design_feedforward(sddp: Sddp, about: Path, reference: Path) -> None:
    """Adds the feedforward that closes the gaps in one path and draws it to another. The gains give a gap's price."""
    E, n, nz = sddp.E, sddp.n, sddp.n + sddp.m
    weights = sddp.path.prices.diagonal[:nz]
    pull = (sddp.path.V[1:, :nz, :n] @ E.gap[:, :n, None])[:, :, 0]
    pull[sddp.substeps - 1 :: sddp.substeps, n:] = 0.0
    E.l_z[:-1, :nz] = (pull[:, None] @ E.T[:, :nz, :nz])[:, 0]
    E.l_z[: -1 : sddp.substeps, :nz] += weights * (about.z - reference.z)[: -1 : sddp.substeps, :nz]
    sddp.backward(sddp.path, 0.0)


def track(sddp: Sddp, reference: Path, firmness: float, rounds: int = 1) -> Path | None:
    """A true path near `reference`, which need not obey the dynamics. Further rounds are multiple shooting."""
    about, path = reference, None
    for round_ in range(rounds):
        if round_:
            shift_path(sddp.E, sddp.path, sddp.moments)
            about = replace(about, z=about.z + sddp.moments.shift)
        if not _design_gains(sddp, about, firmness):
            break
        _design_feedforward(sddp, about, reference)
        sddp.roll_out(sddp.path, (1.0, 0.5, 0.2, 0.0))
        path = next(filter(is_finite, map(sddp.trial, range(4))), path)
    return path


def pushed_aside(sddp: Sddp, path: Path, pushes: Iterable[Array], reach: float) -> list[Path]:
    """The paths under gentle feedback with each push added to the controls, or as much of it as keeps the targeted
    states within `reach` deviations of where they were."""
    paths = []
    for push in pushes if _design_gains(sddp, path, 1e-2) else ():
        sddp.path.k[:, : sddp.m] = push
        sddp.roll_out(sddp.path, (1.0, 0.3, 0.1, 0.02))
        moved = np.abs((sddp.trials.z - path.z)[:, :, : sddp.n] @ sddp.target.W.T).max(axis=(1, 2))
        paths.append(sddp.trial(next((lane for lane in range(3) if moved[lane] < reach), 3)))
    return list(filter(is_finite, paths))
