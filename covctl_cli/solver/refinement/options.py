"""What the refinement stage is tuned by."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RefinementOptions:
    """Costs are shares of the whole cost, and violations are shares of the tolerance."""

    # The fixed paths, in blocks. More see rarer events, and make each step dearer.
    fewest_blocks: int = 4
    paths_per_output: int = 10  # with fewer, their covariance is too far from the real one to calibrate
    correction_blocks: int = 16
    correction_work: float = 2e7
    descent_blocks: int = 64
    descent_work: float = 2.5e7
    # Of the loud paths: the second is taken if the first has neglected the tails.
    tail_weights: tuple[float, ...] = (0.03, 0.2)
    kink_width: float = 0.25  # of the planner's least; a kink that no path straddles would else stop a line search
    # Whether to descend
    worth_descent: float = 4e-3  # what the first gradient must promise. Less gains a little, and takes far longer.
    worth_heavy_tails: float = 0.02  # the gain for which a policy is risked that may well fail its check
    unseen_gain: float = 0.3  # of what rare paths and the back-off from the limits cost, which that gradient cannot see
    # The start with κ = 1
    curved_share: float = 0.02  # of the budget, for steering it
    curved_promise: float = 0.5  # of the plain start's promise: the most that it may leave to gain
    nothing_left: float = 3e-4  # a descent follows all the same, unless it promises less
    # Corrections
    most_corrections: int = 8  # Newton steps on the fixed paths
    met: float = 0.1
    nearly_met: float = 0.4  # a violation that is left is accepted up to this
    wasted: float = 3e-4  # paid for slack that the real plant does not need
    shortest_correction: float = 0.2
    small_correction: float = 0.3  # a miss, in deviations; after a smaller one the policy goes straight to the check
    small_correction_after_descent: float = 0.03  # a plant that needed one is far from linear
    # L-BFGS on the augmented Lagrangian
    most_steps: int = 48  # in a leg
    memory: int = 25
    steps_between_updates: int = 8
    first_penalty: float = 5.0  # in the metric. More meets the constraints sooner, and slows the descent.
    restoring_penalty: float = 200.0  # where a descent is over, and only the constraints are left to meet
    stiffest: float = 2e3
    stiffening: float = 3.0
    progress: float = 0.6  # an update must shrink the violation to this
    settled: float = 1.5e-4  # gained between two updates
    slow: float = 1.5e-3  # a violation that stays while less is gained needs a stiffer penalty
    astray: float = 5.0  # and so does one this large
    loosely_met: float = 0.5  # corrections close the rest
    sufficient_decrease: float = 1e-4
    most_backtracks: int = 12
    # Legs of the descent
    descent_share: float = 0.3  # of the budget
    most_legs: int = 8
    worth_leg: float = 1e-3  # the real gain of the last one, for another to follow
    stuck: float = 0.8  # a wild miss that a leg leaves above this share ends the descent
    held_out: int = 2  # fresh paths for each fixed one, that a leg is judged on
    noise_growth: float = 1.5  # of the sampling error, past which a leg has neglected the tails
    overfit: float = 4e-3  # saved on the fixed paths alone; past it they are too few
    enlargement: int = 4
    most_enlargement: int = 16
    passes_in_leg: float = 120.0  # forward passes' work, which the budget must still have for the larger set
    # Rounds of calibration
    most_rounds: int = 10
    most_setbacks: int = 3
    recalibration: float = 3.0  # tolerances: after a larger surprise, the optimum has moved
    dear_correction: float = 0.01  # and so it has if the rows would cost this much to correct
    caution: float = 0.02  # deviations added to the rows after a failed check, tripled by each further one
    # Covariance regularisation, which gives the stage a start whose paths stay near the linearised ones
    wild_miss: float = 1.0
    hopeless_miss: float = 30.0  # in deviations and variances
    wild_noise: float = 0.12  # the sampling error of a rough evaluation
    wild_cost: float = 2.0  # the real cost above the predicted one
    noisy_miss: float = 0.5  # a start that misses by less is worth a try, however heavy its tails
    worth_taming: float = 0.03  # before more than this is paid to lighten them
    first_charge: float = 2e-3  # for the spread on the way. More tames it in fewer tries, and leaves more to undo.
    weight_factor: float = 3.0
    narrowing: float = 0.7  # of the spread's variance, between two tries; twice over after a hopeless miss
    least_narrowing: float = 0.97
    last_charge: float = 10.0
    most_weights: int = 16
    patience: int = 3  # weights in a row that tame nothing


REFINEMENT = RefinementOptions()
