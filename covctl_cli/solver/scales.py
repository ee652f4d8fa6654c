"""Natural sizes for every variable and for the cost, so that nothing in the solver depends on the user's units."""

from dataclasses import dataclass

import numpy as np

from covctl_cli.native.record import blank
from covctl_cli.problem.definition import Array
from covctl_cli.solver.kernels.scales import Sizes, find_scales
from covctl_cli.solver.sddp import Path, Sddp


@dataclass(frozen=True, eq=False)
class Scales:
    z: Array  # (n + m,) a change that, held throughout, moves some targeted state by its target deviation
    effort: float  # about what such a change costs
    c: Array  # (C,) what it does to each constraint

    def metric(self, steps: int) -> Array:
        """A price on each variable's change at each step, at which one scale throughout costs about one effort."""
        return (self.effort / steps) / (self.z * self.z)


def scales_along(sddp: Sddp, path: Path) -> Scales:
    """Leaves `path` in hand, and expanded."""
    sddp.expand(path)
    problem, n, nz = sddp.problem, sddp.n, sddp.n + sddp.m
    z = np.full(nz, np.inf)
    z[problem.target.states,] = problem.target.covariance.diagonal() ** 0.5
    ranges = [0.01 * width if width < np.inf else 0.0 for width in (problem.upper - problem.lower).tolist()]
    fallback = np.concatenate((problem.initial_covariance.diagonal() ** 0.5, ranges))
    sizes = Sizes(z, fallback, blank(sddp.E.c.shape[1]), blank(n, nz), blank(3, nz))
    return Scales(z, find_scales(sddp.E, sizes), sizes.c)
