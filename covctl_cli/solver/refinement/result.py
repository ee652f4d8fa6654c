"""What the refinement stage hands on."""

from dataclasses import dataclass
from enum import StrEnum

from covctl_cli.solver.incumbent import Candidate
from covctl_cli.solver.montecarlo.evaluation import Evaluation
from covctl_cli.solver.refinement.multipliers import Duals
from covctl_cli.solver.steering.result import SubproblemSolution


class RefinementStop(StrEnum):
    SKIPPED = "skipped"  # the linearised policy is the answer: it is exact, or was asked for, or is far off target
    CORRECTED = "corrected"  # its gradient promised too little for a descent
    MINIMISED = "minimised"
    NO_PROGRESS = "no progress"
    DIVERGED = "paths diverge"
    BUDGET = "budget spent"


@dataclass(frozen=True, eq=False)
class RefinementResult:
    stop: RefinementStop
    candidate: Candidate
    solution: SubproblemSolution  # that it began from
    duals: Duals
    evaluation: Evaluation | None = None  # of the candidate, unless only a small correction has come after the last

    @property
    def promising(self) -> bool:
        return self.stop in (RefinementStop.SKIPPED, RefinementStop.CORRECTED, RefinementStop.MINIMISED)
