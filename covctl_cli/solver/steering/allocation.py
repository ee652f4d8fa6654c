"""Initial risk allocation for joint chance constraints, by Boole's inequality, which is conservative.

All faces and steps of a joint constraint get one back-off, at which their risks add up to the allowed risk. The
refinement then moves risk to where it saves the most cost, and measures the real violation rate.
"""

from dataclasses import replace

import numpy as np

from covctl_cli.solver.inequalities import quantile
from covctl_cli.solver.matrices import normal_tail
from covctl_cli.solver.steering.result import SubproblemSolution
from covctl_cli.solver.steering.steerer import Steerer

MAX_SOLVES = 5
CLOSE_ENOUGH = 1.05  # times the risk
OVERSHOOT = 1.02  # on each cut of the risk, since more steps become active as the back-off grows


def with_shared_risks(steerer: Steerer, solution: SubproblemSolution) -> SubproblemSolution:
    """Takes a solution that gives each face the whole risk at each step, and returns one with the risk shared.

    If a stricter subproblem cannot be met, the last solution that could is returned.
    """
    inequalities = steerer.plant.inequalities
    for _ in range(MAX_SOLVES if inequalities.joints and solution.on_target else 0):
        iterate, quantiles = solution.iterate, solution.subproblem.quantiles.copy()
        assert iterate.deviation is not None
        risks = normal_tail(-iterate.trajectory.c / iterate.deviation) * inequalities.applies
        for joint in inequalities.joints:
            by_step = risks[:, joint.faces].sum(axis=1)
            excess = (by_step.sum() if joint.over_path else by_step.max()) / joint.risk
            if excess > CLOSE_ENOUGH:
                quantiles[joint.faces] = quantile(float(risks[:, joint.faces].max()) / (OVERSHOOT * excess))
        if np.array_equal(quantiles, solution.subproblem.quantiles):
            break
        stricter = steerer.solve(replace(solution.subproblem, quantiles=quantiles), iterate)
        if stricter is None or not stricter.on_target:
            break
        solution = stricter
    return solution
