"""Policies that no solver made."""

import numpy as np

from covctl_cli import Policy


def constant_policy(problem, gain=0.0, control=0.0):
    """u = control + gain x."""
    steps, n, m = problem.steps, len(problem.states), len(problem.controls)
    law = np.zeros((steps + 1, n)), np.full((steps, m), float(control)), np.zeros((steps, m, n)) + gain
    return Policy(problem.times, *law, problem.lower, problem.upper)
