"""The best policy so far. Every stage offers what it finds, and the answer, also after Ctrl-C, is the incumbent."""

import math
from dataclasses import dataclass
from enum import IntEnum

from covctl_cli.model.grid import Grid
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Multipliers, Policy


@dataclass(frozen=True, eq=False)
class Candidate:
    policy: Policy
    plant: Plant
    grid: Grid  # on which to simulate it
    predicted_cost: float
    multipliers: Multipliers
    kappa: int


class Evidence(IntEnum):
    """Strongest first. A candidate's score is its cost under the first two, and its violation under the others."""

    VALIDATED = 0
    MET_ON_SAMPLES = 1
    MISSED_ON_SAMPLES = 2
    PREDICTED = 3


class Incumbent:
    def __init__(self) -> None:
        self._standings: dict[Candidate, tuple[Evidence, float]] = {}

    def offer(self, candidate: Candidate, evidence: Evidence, score: float) -> None:
        """Records the candidate's standing. A later offer of the same one replaces it, whether better or worse."""
        self._standings[candidate] = evidence, math.inf if math.isnan(score) else score

    def withdraw(self, candidate: Candidate) -> None:
        """Removes a candidate whose estimates were rough, once a better-measured one has replaced it."""
        self._standings.pop(candidate, None)

    @property
    def best(self) -> Candidate | None:
        return min(self._standings, key=self._standings.__getitem__, default=None)
