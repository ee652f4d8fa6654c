"""A first share of each joint risk: one back-off for all its faces and steps, at which their risks add up to it.

That is Boole's bound, which is safe. The refinement then moves risk to where it is worth most, and counts the real
rate.
"""

from dataclasses import replace

import numpy as np

from covctl_cli.solver.inequalities import quantile
from covctl_cli.solver.matrices import normal_tail
from covctl_cli.solver.steering.result import SubproblemSolution
from covctl_cli.solver.steering.steerer import Steerer

MAX_SOLVES = 5
CLOSE_ENOUGH = 1.05  # times the risk
OVERSHOOT = 1.02  # of each cut, since more steps bind as the back-off grows


def with_shared_risks(steerer: Steerer, solution: SubproblemSolution) -> SubproblemSolution:
    """`solution` gives each face the whole risk at each step. A stricter one that is out of reach is not taken."""
    rows = steerer.plant.inequalities
    for _ in range(MAX_SOLVES if rows.joints and solution.on_target else 0):
        iterate, quantiles = solution.iterate, solution.subproblem.quantiles.copy()
        assert iterate.deviation is not None
        risks = normal_tail(-iterate.trajectory.c / iterate.deviation) * rows.applies
        for joint in rows.joints:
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
