"""The tuning parameters of the interior-point search."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InteriorPointOptions:
    """Lengths are in the variables' sizes, and costs in the cost's size; see `sizes.py`."""

    max_steps: int = 500
    step_overhead: float = 3e5  # work, in Python
    first_barrier: float = 0.1  # summed over all constraints. More smooths the way, and takes longer to remove.
    warm_barrier: float = 0.01  # the same near an optimum, as a share of its cost
    outgrown: float = 3.0  # the cost's size is renewed when it has grown by this
    barrier_fall: float = 0.2  # the factor on the barrier at each reduction
    settled: float = 1e-4  # of the cost: the last barrier, and the predicted reduction at convergence
    closed: float = 0.02  # the feasibility tolerance, in scales, on the sum of the gaps and on the residual
    inside: float = 0.01  # how far inside each constraint a slack starts
    to_boundary: float = 0.99  # the fraction-to-the-boundary rule, for slacks and multipliers
    central: float = 1e6  # a multiplier stays within this factor of barrier / slack
    # The target is held by a penalty. It is lowered while steps are short, as when the linearisation cannot meet it.
    max_penalty: float = 1e7  # more meets it in fewer steps, and loses more digits
    min_penalty: float = 3.0
    softening: float = 30.0
    stiffening: float = 10.0
    good_step: float = 0.1
    long_step: float = 0.5
    longest_step: float = 1.0  # of any variable; the linearisation says nothing beyond it
    far_reach: float = 10.0  # a whole step that is longer, even under the minimum penalty, is damped
    far_damping: float = 1.0  # by this much, which holds the cost's pull to about one size
    min_damping: float = 1e-7
    max_newton_damping: float = 30.0  # more inflates the multipliers and so the curvature, which is left out instead
    max_damping: float = 1e12
    damping_rise: float = 6.0  # while the model is concave
    damping_fall: float = 4.0
    backtracks: int = 4  # rounds, each of four halvings
    short_step: float = 0.01
    max_short_steps: int = 8  # in succession, after which the multipliers start afresh
    max_resets: int = 4
    patience: int = 60  # steps in which an infeasible trajectory gets no nearer
    progress: float = 0.9
    steps_between_tests: int = 5  # of the integration
    error_in_gaps: float = 0.1  # while the gaps are large, the integration may be wrong by this share of them


INTERIOR = InteriorPointOptions()
