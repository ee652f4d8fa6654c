"""The two sets of paths that a plant is refined on.

Held-out paths judge policies, all on the same noise. The paths of an `Ensemble` are fewer, have gradients, and are what
a step is computed on.
"""

from dataclasses import replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.smoothing import Kinks
from covctl_cli.solver.incumbent import Candidate, Evidence, Incumbent
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.montecarlo.controller import BLOCK
from covctl_cli.solver.montecarlo.evaluation import Evaluation, evaluate, sampled_update, with_more_paths
from covctl_cli.solver.montecarlo.integration import grid_for_samples
from covctl_cli.solver.montecarlo.paths import path_work
from covctl_cli.solver.montecarlo.sampler import stream_of
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.refinement.coordinates import centred
from covctl_cli.solver.refinement.ensemble import Ensemble
from covctl_cli.solver.refinement.multipliers import Duals
from covctl_cli.solver.refinement.sampled_problem import NO_CAUTION, Caution, Sample, SampledProblem
from covctl_cli.solver.refinement.trial import Trial
from covctl_cli.solver.solution import Progress
from covctl_cli.solver.steering.result import SubproblemSolution, policy_of

# An ensemble for corrections has this many blocks of paths, or as many as one rollout of this much work allows.
CORRECTION_BLOCKS, CORRECTION_WORK = 16, 2e7
LARGE_BLOCKS, LARGE_WORK = 64, 2.5e7  # the same for long steps
TAIL_WEIGHT = 0.03  # of the variance-inflated paths in that one
MIN_BLOCKS = 4
IMPORTANCE_SHARE = 0.25  # of the importance-sampled paths that refuted a policy, for each later one
PATHS_PER_OUTPUT = 10  # with fewer, their covariance is too far from the real one to calibrate
KINK_WIDTH = 0.25  # of the planner's narrowest; a kink that no path straddles would else stop a line search
MIN_KINK_WIDTH = 1e-7  # of what one scale moves its argument by; it keeps a norm's gradient finite at zero


def needs_refinement(plant: Plant) -> bool:
    settings = plant.problem.settings
    exact = plant.linear_and_free and plant.model.quadratic and plant.problem.scheme != "sde"
    exact &= plant.problem.cost_quantile is None
    return settings.moments == "sampled" and settings.method == "newton" and not exact


def first_duals(solution: SubproblemSolution) -> Duals:
    """Those of a joint constraint's faces become its own."""
    iterate, inequalities, multipliers = (
        solution.iterate,
        solution.subproblem.plant.inequalities,
        solution.candidate.multipliers,
    )
    nu = np.hstack((iterate.nu, np.zeros((len(iterate.nu), len(inequalities.joints)))))
    for column, joint in enumerate(
        inequalities.joints if iterate.deviation is not None else (), start=len(inequalities)
    ):
        assert iterate.deviation is not None
        by_step = (iterate.nu * iterate.deviation)[:, joint.faces].sum(axis=1)
        nu[joint.steps, column], nu[:, joint.faces] = by_step.sum() if joint.over_path else by_step[joint.steps,], 0.0
    return Duals(lam=multipliers.mean, gamma=multipliers.covariance, nu=nu)


def with_accurate_grid(candidate: Candidate, ledger: Ledger) -> Candidate:
    """`candidate` itself, unless its sampled paths need more substeps."""
    ledger.progress(Progress(stage="sample", detail="testing the integrator's step"))
    with ledger.timing("sample"):
        grid = grid_for_samples(candidate.plant, candidate.grid, candidate.policy, ledger.threads)
    if grid is candidate.grid:
        return candidate
    ledger.note("refinement", "substeps", f"{grid.first[-1]} in all, for paths far from the mean")
    return replace(candidate, grid=grid)


class Refiner:
    def __init__(self, plant: Plant, ledger: Ledger, incumbent: Incumbent) -> None:
        self.plant, self.ledger, self.incumbent = plant, ledger, incumbent
        self.tolerance = plant.problem.settings.tolerance
        self._stream, self._paths, self._importance_paths = stream_of(plant.problem.settings.seed, "correction"), 0, 0
        self._ensemble: Ensemble | None = None
        self._ensemble_is_for: SubproblemSolution | None = None

    def hold_out(self, evaluation: Evaluation) -> None:
        """Judges later policies on these paths. A rare path that has defeated one policy is then met by the next."""
        self._stream, self._paths = evaluation.accumulator.stream, evaluation.accumulator.paths
        self._importance_paths = int(IMPORTANCE_SHARE * evaluation.tails.paths) if evaluation.tails else 0

    def first_trial(self, solution: SubproblemSolution) -> Trial:
        evaluation = self._evaluated(solution.candidate, 0)
        trial = self.recorded(Trial(solution.candidate, evaluation, solution, first_duals(solution)))
        return self.on_accurate_grid(trial) if evaluation.accumulator.diverged else trial

    def tried(self, before: Trial, candidate: Candidate, duals: Duals | None = None, paths: int = 0) -> Trial:
        """A successor of `before`, on at least as many held-out paths."""
        evaluation = self._evaluated(candidate, max(paths, before.evaluation.accumulator.paths))
        return self.recorded(replace(before, candidate=candidate, evaluation=evaluation, duals=duals or before.duals))

    def with_more_paths(self, trial: Trial) -> Trial:
        """On enough paths for the last correction."""
        evaluation = with_more_paths(trial.evaluation, self.ledger)
        return trial if evaluation is trial.evaluation else self.recorded(replace(trial, evaluation=evaluation))

    def on_accurate_grid(self, trial: Trial) -> Trial:
        candidate = with_accurate_grid(trial.candidate, self.ledger)
        if candidate is trial.candidate:
            return trial
        finer = self.tried(trial, candidate)
        self.incumbent.withdraw(trial.candidate)
        return finer

    def recorded(self, trial: Trial) -> Trial:
        """Offers it to the incumbent, and writes it into the history."""
        infeasible, score = trial.rank
        self.incumbent.offer(
            trial.candidate, Evidence.MISSED_ON_SAMPLES if infeasible else Evidence.MET_ON_SAMPLES, score
        )
        self.ledger.history.append(sampled_update("correction", trial.candidate.multipliers, trial.evaluation))
        return trial

    def _evaluated(self, candidate: Candidate, paths: int) -> Evaluation:
        detail = f"simulating the real plant, round {self.ledger.counts['corrections'] + 1}"
        self.ledger.progress(Progress(stage="sample", detail=detail))
        paths = max(paths, self._paths)
        return evaluate(
            self.plant, candidate.grid, candidate.policy, self.ledger, paths, self._importance_paths, self._stream
        )

    def blocks_for(self, trial: Trial, max_blocks: int, work: float) -> int:
        """As many as one rollout of this much work allows."""
        affordable = work / (BLOCK * path_work(self.plant, trial.candidate.grid))
        needed = max(MIN_BLOCKS, PATHS_PER_OUTPUT * len(self.plant.targets) / BLOCK)
        return int(max(min(affordable, max_blocks), needed))

    def use_large_ensemble(self, trial: Trial, enlargement: int = 1) -> Ensemble:
        """For long steps, which would fit themselves to a small one and neglect the tails."""
        blocks = self.blocks_for(trial, enlargement * LARGE_BLOCKS, enlargement * LARGE_WORK)
        return self.use_ensemble(trial, blocks, TAIL_WEIGHT)

    def use_ensemble(self, trial: Trial, blocks: int, tail_weight: float = 0.0) -> Ensemble:
        """For the sampled problems of `trial` and its successors."""
        grid, policy, smoothing = trial.candidate.grid, trial.candidate.policy, self._smoothing(trial.solution)
        with self.ledger.timing("sample"):
            self._ensemble = Ensemble(self.plant, grid, policy, blocks, smoothing, self.ledger, tail_weight)
        self._ensemble_is_for = trial.solution
        return self._ensemble

    def _smoothing(self, solution: SubproblemSolution) -> Array:
        if not len(self.plant.model.priced_kinks):
            return np.zeros(0)
        kinks = Kinks(self.plant, solution.iterate.trajectory.nodes)
        floor = MIN_KINK_WIDTH * kinks.change_by(solution.iterate.scales.z)
        widths = np.maximum(KINK_WIDTH * kinks.min_widths(), floor)
        return np.append(widths, 0 * widths)

    def problem_at(self, trial: Trial, caution: Caution = NO_CAUTION) -> SampledProblem:
        """It shares the ensemble with earlier ones, which are no longer valid."""
        ensemble = self._ensemble
        if ensemble is None or self._ensemble_is_for is not trial.solution or ensemble.grid is not trial.candidate.grid:
            ensemble = self.use_ensemble(trial, self.blocks_for(trial, CORRECTION_BLOCKS, CORRECTION_WORK))
        controller, policy = ensemble.controller, trial.candidate.policy
        controller.x_ref[:], controller.u_ref[:], controller.K[:] = policy.x_ref, policy.u_ref, policy.K
        return SampledProblem(ensemble, trial.solution, trial.evaluation, trial.duals, caution)

    def candidate_at(self, trial: Trial, problem: SampledProblem, sample: Sample) -> Candidate:
        """`problem` is about `trial`, and `sample` must be the last that was simulated."""
        duals, ensemble, before = problem.duals, problem.ensemble, trial.candidate
        nu = problem.inequalities.on_faces(sample.inequalities, duals.nu)
        multipliers = replace(
            before.multipliers,
            mean=duals.lam,
            covariance=duals.gamma,
            constraints=self.plant.inequalities.by_constraint(nu, len(self.plant.problem.constraints)),
        )
        policy = policy_of(self.plant, centred(ensemble, ensemble.mean_z()), before.policy.filter)
        predicted = sample.rollout.cost
        if trial.origin is None:  # the paths of a correction are few, so only their change is trusted
            predicted += before.predicted_cost - problem.origin.rollout.cost
        self.ledger.counts["corrections"] += 1
        return replace(before, policy=policy, multipliers=multipliers, predicted_cost=predicted)
