"""One step of the path: a backward pass made convex, and a line search."""

from collections.abc import Callable

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.kernels.moments import shift_path
from covctl_cli.solver.scales import Scales
from covctl_cli.solver.sddp import Path, Sddp

LENGTHS = np.array([1.0, 0.6, 0.3, 0.1])
SHORTER = 0.04
LEAST_DAMPING, MOST_DAMPING = 1e-4, 1e12

# The merit of one path or of several, from its cost, its last z and its constraints.
Merit = Callable[[Array, Array, Array], Array]


class Descent:
    """Newton's model of the path where that is convex, else Gauss–Newton's, with Levenberg–Marquardt damping."""

    def __init__(self, sddp: Sddp, scales: Scales, most_curvature: float = 1.0) -> None:
        self.sddp = sddp
        self.shares = [share for share in (1.0, 0.7, 0.0) if share <= most_curvature]
        self.metric = scales.effort / (sddp.steps * scales.z**2)
        self.damping = 0.0
        self.curvature = 1.0  # the share of the dynamics' curvature in the model
        self.length = 1.0  # of the last step
        self.agreement = 1.0  # the last step's fall in merit, over the promised one

    @property
    def promise(self) -> float:
        """The fall in merit that the last backward pass expects of a full step."""
        return float(self.sddp.path.totals[0])

    def damp(self, factor: float) -> None:
        damping = max(self.damping, LEAST_DAMPING if factor > 1 else 0.0) * factor
        self.damping = min(damping, MOST_DAMPING) if damping >= LEAST_DAMPING else 0.0

    def backward(self) -> bool:
        """The pass with the model as it stands."""
        self.sddp.path.prices.diagonal[: len(self.metric)] = self.damping * self.metric
        return self.sddp.backward(self.sddp.path, self.curvature)

    def convex_backward(self) -> bool:
        """The pass with the truest model that is convex; False if there is none."""
        for self.curvature in self.shares if self.length >= 0.3 else (0.0,):
            if self.backward():
                return True
        while self.damping < MOST_DAMPING:
            self.damp(10.0)
            if self.backward():
                return True
        return False

    def predict(self) -> None:
        shift_path(self.sddp.E, self.sddp.path, self.sddp.moments)

    def search(self, path: Path, merit: Merit) -> Path | None:
        """The best path along the step that `predict` last followed, or None if none is better."""
        sddp, trials = self.sddp, self.sddp.trials
        sddp.counts["path_steps"] += 1
        now = float(merit(np.array(path.cost), path.z[-1], path.c))
        for lengths in (LENGTHS, SHORTER * LENGTHS, SHORTER**2 * LENGTHS):
            sddp.roll_out(sddp.path, lengths)
            falls = np.fmax(now - merit(trials.lanes.cost + trials.noise, trials.z[:, -1], trials.c), -np.inf)
            lane = int(falls.argmax())
            self.length, fall = float(lengths[lane]), float(falls[lane])
            self.agreement = fall / (self.promise * self.length * (2 - self.length) or 1.0)
            if 1e-3 < self.agreement < np.inf:
                self.damp(0.2 if self.length == 1 else 1.0 if self.length >= 0.3 else 1 / self.length)
                return sddp.trial(lane, path.costate + self.length * (sddp.moments.costate - path.costate))
        self.length = self.agreement = 0.0
        self.damp(1e3)
        return None
