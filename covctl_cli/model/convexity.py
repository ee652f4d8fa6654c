"""Whether a constraint on the states is convex. Such a one keeps the state inside a region, and is no obstacle.

The test is Jensen's inequality on many chords, so it does not matter how the constraint is spelled.
"""

import numpy as np

from covctl_cli.model.probe import straight_line
from covctl_cli.problem import evaluate
from covctl_cli.problem.definition import Problem
from covctl_cli.problem.formulas.expression import Expression

CHORDS = 2048
DECADES = 3.0  # above and below each state's size, that the chords' places and lengths cover
ROUNDING = 1e-9


def is_convex(problem: Problem, excess: Expression) -> bool:
    """False if the excess at the middle of any chord lies above the mean of its ends."""
    random, line = np.random.default_rng(0), straight_line(problem)
    size = np.abs(line).max(axis=0) + np.sqrt(problem.initial_covariance.diagonal())
    size = np.where(size > 0, size, 1.0)
    steps = random.integers(len(line), size=CHORDS)
    magnitudes = 10.0 ** random.uniform(-DECADES, DECADES, (CHORDS, 1))
    offsets, halves = size * magnitudes * random.standard_normal((2, CHORDS, len(size)))
    points = line[steps] + offsets + np.stack((-halves, 0 * halves, halves))
    states = dict(zip(problem.states, np.moveaxis(points, -1, 0), strict=True))
    values = {**problem.parameters, **states, "t": problem.times[steps]}
    with np.errstate(all="ignore"):
        first, middle, last = np.broadcast_to(evaluate(excess, values, problem.definitions), points.shape[:2])
        return not (middle - (first + last) / 2 > ROUNDING * (np.abs(first) + np.abs(last))).any()
