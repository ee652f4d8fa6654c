"""The candidate in hand with its fixed paths, and the moves that corrections and descents are both made of."""

from dataclasses import replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.smoothing import Kinks
from covctl_cli.solver.incumbent import Candidate, Evidence, Incumbent
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.montecarlo.controller import BLOCK
from covctl_cli.solver.montecarlo.evaluation import Evaluation, evaluate, sampled_update
from covctl_cli.solver.montecarlo.integration import grid_for_samples
from covctl_cli.solver.montecarlo.paths import path_work
from covctl_cli.solver.refinement.coordinates import centred
from covctl_cli.solver.refinement.ensemble import Ensemble
from covctl_cli.solver.refinement.multipliers import Duals
from covctl_cli.solver.refinement.options import REFINEMENT
from covctl_cli.solver.refinement.result import RefinementResult, RefinementStop
from covctl_cli.solver.refinement.sampled_problem import NO_CAUTION, Caution, Sample, SampledProblem
from covctl_cli.solver.refinement.steps import Descent
from covctl_cli.solver.solution import Progress
from covctl_cli.solver.steering.result import SubproblemSolution, policy_of

HAIR = 1e-7  # of what one scale moves a kink's argument by: the least width, which keeps a norm's slope finite at zero


def first_duals(solution: SubproblemSolution) -> Duals:
    """Those of a joint row's faces become its own."""
    iterate, rows = solution.iterate, solution.subproblem.plant.rows
    nu = np.hstack((iterate.nu, np.zeros((len(iterate.nu), len(rows.joints)))))
    for column, joint in enumerate(rows.joints if iterate.deviation is not None else (), start=len(rows)):
        assert iterate.deviation is not None
        by_step = (iterate.nu * iterate.deviation)[:, joint.faces].sum(axis=1)
        nu[joint.steps, column], nu[:, joint.faces] = by_step.sum() if joint.over_path else by_step[joint.steps,], 0.0
    return Duals(lam=iterate.lam, gamma=iterate.gamma, nu=nu)


class Refiner:
    def __init__(
        self, solution: SubproblemSolution, candidate: Candidate, duals: Duals, ledger: Ledger, incumbent: Incumbent
    ) -> None:
        self.solution, self.candidate, self.duals = solution, candidate, duals
        self.ledger, self.incumbent = ledger, incumbent
        self.plant, self.tolerance = candidate.plant, candidate.plant.problem.settings.tolerance
        self._ensemble: Ensemble | None = None
        self.descended = False
        self.settled = False  # the last descent had nothing left to gain

    @classmethod
    def starting_from(cls, solution: SubproblemSolution, ledger: Ledger, incumbent: Incumbent) -> "Refiner":
        return cls(solution, solution.candidate, first_duals(solution), ledger, incumbent)

    def evaluated(self, paths: int = 0) -> Evaluation:
        """The candidate in hand, which is offered to the incumbent as it turns out."""
        detail = f"simulating the real plant, round {self.ledger.counts['corrections'] + 1}"
        self.ledger.progress(Progress(stage="sample", detail=detail))
        return self.offered(evaluate(self.plant, self.candidate.grid, self.candidate.policy, self.ledger, paths))

    def offered(self, evaluation: Evaluation) -> Evaluation:
        if evaluation.meets:
            self.incumbent.offer(self.candidate, Evidence.MET_ON_SAMPLES, evaluation.moments.objective)
        else:
            self.incumbent.offer(self.candidate, Evidence.MISSED_ON_SAMPLES, evaluation.miss)
        self.ledger.history.append(sampled_update("correction", self.candidate.multipliers, evaluation))
        return evaluation

    def on_finer_grid(self) -> bool:
        """Whether sampling under the candidate needed more substeps than it had."""
        self.ledger.progress(Progress(stage="sample", detail="testing the integrator's step"))
        with self.ledger.timing("sample"):
            grid = grid_for_samples(self.plant, self.candidate.grid, self.candidate.policy, self.ledger.threads)
        if grid is self.candidate.grid:
            return False
        self.ledger.note("refinement", "substeps", f"{grid.first[-1]} in all, for paths far from the mean")
        self.incumbent.withdraw(self.candidate)
        self.candidate, self._ensemble = replace(self.candidate, grid=grid), None
        self.incumbent.offer(self.candidate, Evidence.PREDICTED, 0.0)
        return True

    def fix_paths(self, most_blocks: int, work: float, tail_weight: float = 0.0) -> Ensemble:
        """As many as one flight of this much work allows. Every later problem is on them."""
        fewest = max(REFINEMENT.fewest_blocks, REFINEMENT.paths_per_output * len(self.plant.targets) / BLOCK)
        self._ensemble = self.new_ensemble(int(max(min(self.blocks_for(work), most_blocks), fewest)), tail_weight)
        return self._ensemble

    def blocks_for(self, work: float) -> float:
        return work / (BLOCK * path_work(self.plant, self.candidate.grid))

    def new_ensemble(self, blocks: int, tail_weight: float = 0.0, purpose: str = "refinement") -> Ensemble:
        grid, policy = self.candidate.grid, self.candidate.policy
        with self.ledger.timing("sample"):
            return Ensemble(self.plant, grid, policy, blocks, self._smoothing(), self.ledger, tail_weight, purpose)

    def _smoothing(self) -> Array:
        iterate = self.solution.iterate
        if not len(self.plant.model.priced_kinks):
            return np.zeros(0)
        kinks = Kinks(self.plant, iterate.trajectory.nodes)
        widths = np.maximum(REFINEMENT.kink_width * kinks.least_widths(), HAIR * kinks.change_by(iterate.scales.z))
        return np.append(widths, 0 * widths)

    def problem(self, evaluation: Evaluation, caution: Caution = NO_CAUTION) -> SampledProblem:
        """About the candidate in hand."""
        ensemble = self._ensemble or self.fix_paths(REFINEMENT.correction_blocks, REFINEMENT.correction_work)
        controller, policy = ensemble.controller, self.candidate.policy
        controller.x_ref[:], controller.u_ref[:], controller.K[:] = policy.x_ref, policy.u_ref, policy.K
        return SampledProblem(ensemble, self.solution, evaluation, self.duals, caution)

    def minimised(self, problem: SampledProblem, start: Sample, penalty: float = REFINEMENT.first_penalty) -> Sample:
        self.ledger.progress(Progress(stage="sample", detail="minimising the cost of the real plant"))
        descent = Descent(problem, start, penalty)
        sample = descent.run()
        self.descended, self.settled = True, descent.settled
        figures = f"cost {start.objective:.6g} to {sample.objective:.6g}, violation {problem.violation(sample):.2g}"
        self.ledger.note("refinement", "descent", f"{figures}, {descent.steps} steps")
        return sample

    def move_to(self, problem: SampledProblem, sample: Sample) -> None:
        """`sample` must be the last that was flown."""
        self.duals, ensemble = problem.duals, problem.ensemble
        nu = problem.rows.on_cells(sample.rows, self.duals.nu)
        multipliers = replace(
            self.candidate.multipliers,
            mean=self.duals.lam,
            covariance=self.duals.gamma,
            constraints=self.plant.rows.by_constraint(nu, len(self.plant.problem.constraints)),
        )
        policy = policy_of(self.plant, centred(ensemble, ensemble.mean_z()), self.candidate.policy.filter)
        predicted = sample.flight.cost
        if not self.descended:  # the paths are few, so only their change is trusted
            predicted = self.candidate.predicted_cost + sample.flight.cost - problem.origin.flight.cost
        self.candidate = replace(self.candidate, policy=policy, multipliers=multipliers, predicted_cost=predicted)
        self.ledger.counts["corrections"] += 1

    def result(self, stop: RefinementStop, evaluation: Evaluation | None) -> RefinementResult:
        if stop in (RefinementStop.CORRECTED, RefinementStop.MINIMISED):
            self.incumbent.offer(self.candidate, Evidence.REFINED, self.candidate.predicted_cost)
        return RefinementResult(
            stop=stop, candidate=self.candidate, solution=self.solution, duals=self.duals, evaluation=evaluation
        )
