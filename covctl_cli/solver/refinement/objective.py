"""What is minimised on the ensemble: the mean cost, or a smooth stand-in for a quantile of it.

A quantile rests on a handful of its paths, which a policy would fit itself to. The stand-in is the mean plus a
multiple of an upper partial moment, with the multiple chosen so that the two agree on held-out paths.
"""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.inequalities import quantile
from covctl_cli.solver.montecarlo.estimates import SampledMoments

MAX_ORDER = 4.0  # of the moment. A higher one looks farther into the tail, and at fewer paths.


def _upper_moment(costs: Array, weights: Array | float, order: float) -> tuple[float, Array]:
    """(E[(cost - mean)₊^order])^(1/order), and its gradient in each cost for each unit of that path's weight."""
    over = (costs - np.sum(weights * costs)).clip(0.0)
    if not (largest := over.max()) > 0:
        return float(largest), np.zeros(costs.shape)
    moment = largest * float(np.sum(weights * (over / largest) ** order)) ** (1 / order)
    gradients = (over / moment) ** (order - 1)
    return moment, gradients - np.sum(weights * gradients)


@dataclass(frozen=True)
class Objective:
    multiple: float = 0.0
    order: float = 2.0

    @classmethod
    def fitted_to(cls, moments: SampledMoments) -> "Objective":
        if moments.quantile is None or not len(costs := moments.costs):
            return cls()
        order = min(max(1 + quantile(1 - moments.quantile) ** 2, 2.0), MAX_ORDER)  # its weight then peaks there
        moment = _upper_moment(costs, 1 / len(costs), order)[0]
        return cls(multiple=(moments.objective - costs.mean()) / moment if moment > 0 else 0.0, order=order)

    def on_paths(self, costs: Array, weights: Array | float) -> tuple[float, Array | float]:
        """Its value, and its gradient in each cost for each unit of that path's weight."""
        moment, gradients = _upper_moment(costs, weights, self.order) if self.multiple else (0.0, 0.0)
        return float(np.sum(weights * costs)) + self.multiple * moment, 1.0 + self.multiple * gradients
