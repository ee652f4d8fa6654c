"""From one linearised solution: calibrate the sampled problem on fresh paths, solve it, and evaluate again."""

from dataclasses import replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.smoothing import Kinks
from covctl_cli.solver.incumbent import Candidate, Evidence, Incumbent
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.montecarlo.controller import BLOCK
from covctl_cli.solver.montecarlo.evaluation import Evaluation, evaluate, sampled_update, sharpened
from covctl_cli.solver.montecarlo.integration import grid_for_samples
from covctl_cli.solver.montecarlo.paths import FEWEST_PATHS, path_work
from covctl_cli.solver.refinement.coordinates import centred
from covctl_cli.solver.refinement.ensemble import Ensemble
from covctl_cli.solver.refinement.multipliers import Duals
from covctl_cli.solver.refinement.options import REFINEMENT
from covctl_cli.solver.refinement.result import RefinementResult, RefinementStop
from covctl_cli.solver.refinement.sampled_problem import Sample, SampledProblem
from covctl_cli.solver.refinement.steps import Descent, correct, promised_gain
from covctl_cli.solver.rows import Kind
from covctl_cli.solver.solution import Progress
from covctl_cli.solver.steering.result import SubproblemSolution, policy_of

HAIR = 1e-7  # of what one scale moves a kink's argument by: the least width, which keeps a norm's slope finite at zero


def rough_error(evaluation: Evaluation) -> float:
    """The sampling error that the fewest paths would give. Heavy tails make it large."""
    return evaluation.moments.sampling_error * (evaluation.accumulator.paths / FEWEST_PATHS) ** 0.5


def _is_as_tame(after: Evaluation, before: Evaluation) -> bool:
    noise = max(REFINEMENT.wild_noise / 2, REFINEMENT.noise_growth * rough_error(before))
    return after.miss < max(REFINEMENT.wild_miss, before.miss) and rough_error(after) < noise


def first_duals(solution: SubproblemSolution) -> Duals:
    """Those of a joint row's faces become its own."""
    iterate, rows = solution.iterate, solution.subproblem.plant.rows
    nu = np.hstack((iterate.nu, np.zeros((len(iterate.nu), len(rows.joints)))))
    for column, joint in enumerate(rows.joints if iterate.deviation is not None else (), start=len(rows)):
        assert iterate.deviation is not None
        by_step = (iterate.nu * iterate.deviation)[:, joint.faces].sum(axis=1)
        nu[joint.steps, column], nu[:, joint.faces] = by_step.sum() if joint.over_path else by_step[joint.steps,], 0.0
    return Duals(lam=iterate.lam, gamma=iterate.gamma, nu=nu)


class Rounds:
    def __init__(
        self, solution: SubproblemSolution, candidate: Candidate, duals: Duals, ledger: Ledger, incumbent: Incumbent
    ) -> None:
        self.solution, self.candidate, self.duals, self.ledger, self.incumbent = (
            solution,
            candidate,
            duals,
            ledger,
            incumbent,
        )
        self.plant, self.tolerance = candidate.plant, candidate.plant.problem.settings.tolerance
        self._ensemble: Ensemble | None = None
        self._descended = self._settled = False

    def evaluated(self, paths: int = 0) -> Evaluation:
        """The candidate in hand, which is offered to the incumbent as it turns out."""
        self.ledger.progress(
            Progress(stage="sample", detail=f"simulating the real plant, round {self.ledger.counts['corrections'] + 1}")
        )
        return self._offered(evaluate(self.plant, self.candidate.grid, self.candidate.policy, self.ledger, paths))

    def _offered(self, evaluation: Evaluation) -> Evaluation:
        moments = evaluation.moments
        met = Evidence.MET_ON_SAMPLES, moments.objective
        self.incumbent.offer(
            self.candidate, *(met if evaluation.meets else (Evidence.MISSED_ON_SAMPLES, evaluation.miss))
        )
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

    def run(self, evaluation: Evaluation, content: float) -> RefinementResult:
        """`evaluation` is a rough one of the candidate, which is only corrected if it costs less than `content`."""
        problem = self._problem(evaluation)
        if not problem.usable:
            return self.result(RefinementStop.DIVERGED, evaluation)
        if evaluation.moments.objective > content and self._is_worth_descent(problem, evaluation):
            with self.ledger.budget.at_most(REFINEMENT.descent_share * self.ledger.budget.total):
                evaluation = self._descend(evaluation)
        if self.on_finer_grid():
            evaluation = self.evaluated()
        return self.settle(evaluation)

    def _is_worth_descent(self, problem: SampledProblem, evaluation: Evaluation) -> bool:
        """The first gradient can say no. It overstates along flat directions, so a few steps must confirm its yes."""
        if self.plant.problem.cost_quantile is not None:  # steering minimised the mean
            return True
        iterate, limits, cost = self.solution.iterate, self.plant.rows.of(Kind.LIMIT), evaluation.moments.cost
        assert iterate.deviation is not None
        back_off = (iterate.nu * iterate.deviation * self.solution.subproblem.quantiles)[:, limits].sum()
        tails = max(cost.value - cost.sampling_error - problem.origin.flight.cost, 0.0)  # what only rare paths cost
        unseen = REFINEMENT.unseen_gain * (back_off + tails) / problem.cost_scale
        promise, blocks = promised_gain(problem) / problem.cost_scale + unseen, len(problem.ensemble.paths.cost)
        affordable = REFINEMENT.correction_work / (BLOCK * path_work(self.plant, self.candidate.grid))
        if unseen < REFINEMENT.worth_descent < promise and affordable < REFINEMENT.correction_blocks:
            with self.ledger.timing("sample"):  # a costly plant has so few paths that this may be chance alone
                other = Ensemble(
                    self.plant,
                    self.candidate.grid,
                    self.candidate.policy,
                    blocks,
                    self._smoothing(),
                    self.ledger,
                    purpose="second opinion",
                )
            twin = SampledProblem(other, self.solution, evaluation, self.duals)
            promise = promised_gain(problem, twin) / problem.cost_scale + unseen
        self.ledger.note("refinement", "first gradient", f"promises {promise:.2%}, at a miss of {evaluation.miss:.2g}")
        if promise <= REFINEMENT.worth_descent or unseen > REFINEMENT.worth_descent:
            return bool(promise > REFINEMENT.worth_descent)
        corrected = correct(problem, problem.origin)
        if problem.violation(corrected) > REFINEMENT.astray * self.tolerance:
            return True
        gain = Descent(problem, corrected).stride() / problem.cost_scale
        self.ledger.note("refinement", "first steps", f"gain {gain:.2%}")
        return gain > REFINEMENT.worth_leg

    def settle(self, evaluation: Evaluation, caution: float = 0.0) -> RefinementResult:
        """Corrects the candidate until an evaluation that is sharp enough has nothing left to say."""
        setbacks, least_miss = 0, np.inf
        for round_ in range(REFINEMENT.most_rounds):
            if evaluation.miss < REFINEMENT.small_correction and not (caution and not round_):
                paths, evaluation = evaluation.accumulator.paths, sharpened(evaluation, self.ledger)
                evaluation = self._offered(evaluation) if evaluation.accumulator.paths > paths else evaluation
            setbacks, least_miss = (
                setbacks + (evaluation.miss > REFINEMENT.progress * least_miss),
                min(least_miss, evaluation.miss),
            )
            if not np.isfinite(evaluation.miss) or not (problem := self._problem(evaluation, caution)).usable:
                return self.result(RefinementStop.DIVERGED, evaluation)
            if setbacks >= REFINEMENT.most_setbacks or self.ledger.budget.spent:
                break
            sample = correct(problem, problem.origin)
            if sample is problem.origin and evaluation.meets:
                return self.result(self._success(), evaluation)
            if problem.violation(sample) > REFINEMENT.nearly_met * self.tolerance and not evaluation.meets:
                corrected, violation = sample.point, problem.violation(sample)
                penalty = REFINEMENT.restoring_penalty if self._descended else REFINEMENT.first_penalty
                sample = correct(problem, self._minimised(problem, sample, penalty))
                if problem.violation(sample) > REFINEMENT.progress * violation:  # not even the fixed paths can meet it
                    setbacks = REFINEMENT.most_setbacks
                sample = sample if problem.violation(sample) < violation else problem.at(corrected)
            moved = max(evaluation.miss, float(np.linalg.norm(sample.point)) / problem.cost_scale**0.5)
            self._move_to(problem, sample)
            small = moved < (
                REFINEMENT.small_correction_after_descent if self._descended else REFINEMENT.small_correction
            )
            if (small and setbacks < REFINEMENT.most_setbacks) or evaluation.meets:
                return self.result(self._success(), None)
            evaluation = self.evaluated(evaluation.accumulator.paths)
        stop = RefinementStop.BUDGET if self.ledger.budget.spent else RefinementStop.NO_PROGRESS
        return self.result(
            self._success() if evaluation.miss < self.tolerance + evaluation.moments.sampling_error else stop,
            evaluation,
        )

    def _success(self) -> RefinementStop:
        return RefinementStop.MINIMISED if self._descended else RefinementStop.CORRECTED

    def _descend(self, evaluation: Evaluation) -> Evaluation:
        """In legs, each judged on fresh paths, which show if it has neglected the tails or fitted itself to chance."""
        tail_weights, size = list(REFINEMENT.tail_weights), 1
        self._ensemble = self._descent_ensemble(size, tail_weights[0])
        last_tame, mending = (self.candidate, self.duals, evaluation), None
        for _ in range(REFINEMENT.most_legs):
            candidate, duals, problem = self.candidate, self.duals, self._problem(evaluation)
            if not problem.usable or self.ledger.budget.spent:
                break
            self._move_to(problem, sample := self._minimised(problem, problem.origin))
            after = self.evaluated(
                max(evaluation.accumulator.paths, REFINEMENT.held_out * self._ensemble.paths.cost.size)
            )
            if not _is_as_tame(after, evaluation):
                if after.miss < REFINEMENT.small_correction and len(tail_weights) > 1:
                    evaluation, mending = after, self.candidate  # the next leg can mend that
                else:
                    self.candidate, self.duals = candidate, duals
                if not (tail_weights := tail_weights[1:]):
                    break
                detail = f"the loud paths get a weight of {tail_weights[0]:g}"
                self.ledger.fallback("refinement", Fallback.HEAVIER_TAILS, detail)
                self._ensemble = self._descent_ensemble(size, tail_weights[0])
                continue
            last_tame = self.candidate, self.duals, after
            if problem.violation(sample) > max(
                REFINEMENT.wild_miss, REFINEMENT.stuck * problem.violation(problem.origin)
            ):
                return after  # not even the fixed paths come nearer
            gain, overfit = problem.real_gain(sample, evaluation, after)
            if overfit > REFINEMENT.overfit and size < REFINEMENT.most_enlargement and self._affords_more():
                size *= REFINEMENT.enlargement
                self._ensemble = self._descent_ensemble(size, tail_weights[0])
                self.ledger.fallback(
                    "refinement", Fallback.MORE_PATHS, f"{overfit:.2%} of the cost was saved only on the fixed paths"
                )
                # What was fitted to chance lies along flat directions, where no later leg would undo it.
                self.candidate, self.duals = candidate, duals
                evaluation = self.evaluated(REFINEMENT.held_out * self._ensemble.paths.cost.size)
                continue
            evaluation, surprise = after, after.miss - after.moments.sampling_error
            calibrated = surprise < REFINEMENT.recalibration * self.tolerance
            calibrated &= problem.price_of_excess(after) < REFINEMENT.dear_correction
            if (self._settled or gain < REFINEMENT.worth_leg) and calibrated:
                break
        gained = last_tame[2].moments.objective - evaluation.moments.objective
        if self.candidate is mending and gained < REFINEMENT.worth_heavy_tails * problem.cost_scale:  # no later leg did
            self.candidate, self.duals, evaluation = last_tame
        return evaluation

    def _affords_more(self) -> bool:
        assert self._ensemble is not None
        return self._ensemble.work * REFINEMENT.enlargement * REFINEMENT.passes_in_leg < self.ledger.budget.left

    def _descent_ensemble(self, size: int, tail_weight: float) -> Ensemble:
        return self._new_ensemble(size * REFINEMENT.descent_blocks, size * REFINEMENT.descent_work, tail_weight)

    def _minimised(self, problem: SampledProblem, start: Sample, penalty: float = REFINEMENT.first_penalty) -> Sample:
        self.ledger.progress(Progress(stage="sample", detail="minimising the cost of the real plant"))
        descent, self._descended = Descent(problem, start, penalty), True
        sample, self._settled = descent.run(), descent.settled
        costs = f"cost {start.objective:.6g} to {sample.objective:.6g}"
        self.ledger.note(
            "refinement", "descent", f"{costs}, violation {problem.violation(sample):.2g}, {descent.steps} steps"
        )
        return sample

    def _new_ensemble(self, most_blocks: int, work: float, tail_weight: float = 0.0) -> Ensemble:
        grid = self.candidate.grid
        fewest = max(REFINEMENT.fewest_blocks, REFINEMENT.paths_per_output * len(self.plant.targets) / BLOCK)
        blocks = int(max(min(work / (BLOCK * path_work(self.plant, grid)), most_blocks), fewest))
        with self.ledger.timing("sample"):
            return Ensemble(
                self.plant, grid, self.candidate.policy, blocks, self._smoothing(), self.ledger, tail_weight
            )

    def _smoothing(self) -> Array:
        iterate = self.solution.iterate
        if not len(self.plant.model.priced_kinks):
            return np.zeros(0)
        kinks = Kinks(self.plant, iterate.trajectory.z[iterate.trajectory.grid.first])
        widths = np.maximum(REFINEMENT.kink_width * kinks.least_widths(), HAIR * kinks.change_by(iterate.scales.z))
        return np.append(widths, 0 * widths)

    def _problem(self, evaluation: Evaluation, caution: float = 0.0) -> SampledProblem:
        """About the candidate in hand."""
        self._ensemble = self._ensemble or self._new_ensemble(REFINEMENT.correction_blocks, REFINEMENT.correction_work)
        controller, policy = self._ensemble.controller, self.candidate.policy
        controller.x_ref[:], controller.u_ref[:], controller.K[:] = policy.x_ref, policy.u_ref, policy.K
        return SampledProblem(self._ensemble, self.solution, evaluation, self.duals, caution)

    def _move_to(self, problem: SampledProblem, sample: Sample) -> None:
        """`sample` must be the last that was flown."""
        self.duals, ensemble = problem.duals, problem.ensemble
        multipliers = replace(
            self.candidate.multipliers,
            mean=self.duals.lam,
            covariance=self.duals.gamma,
            constraints=self.plant.rows.by_constraint(
                problem.rows.on_cells(sample.rows, self.duals.nu), len(self.plant.problem.constraints)
            ),
        )
        policy = policy_of(self.plant, centred(ensemble, ensemble.mean_z()), self.candidate.policy.filter)
        predicted = (
            sample.flight.cost
            if self._descended
            else self.candidate.predicted_cost + sample.flight.cost - problem.origin.flight.cost
        )
        self.candidate = replace(self.candidate, policy=policy, multipliers=multipliers, predicted_cost=predicted)
        self.ledger.counts["corrections"] += 1

    def result(self, stop: RefinementStop, evaluation: Evaluation | None) -> RefinementResult:
        if stop in (RefinementStop.CORRECTED, RefinementStop.MINIMISED):
            self.incumbent.offer(self.candidate, Evidence.REFINED, self.candidate.predicted_cost)
        return RefinementResult(
            stop=stop, candidate=self.candidate, solution=self.solution, duals=self.duals, evaluation=evaluation
        )
