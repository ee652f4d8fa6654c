"""One step of the path: a backward pass made convex, and a line search on a merit function.

The model is Newton's where that is convex, else Gauss–Newton's, with Levenberg–Marquardt damping if need be. With e the
whitened terminal miss, the merit is

    cost + λᵀ e + ½ eᵀ Q e + Σ (ν c + ½ weight max(c - ceiling, 0)²)
"""

import math

import numpy as np

from covctl_cli.native.algebra import add_vector, apply, assign, copy_matrix, dot, product
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Matrix, Record, Vector
from covctl_cli.native.simd import PACK
from covctl_cli.solver.kernels.expansion import Expansion, Stages, Worth, expand
from covctl_cli.solver.kernels.moments import Moments, shift_path
from covctl_cli.solver.kernels.rollout import Trials, roll_out
from covctl_cli.solver.kernels.sddp import SUCCESS, Value, backward_pass

LENGTHS = (1.0, 0.6, 0.3, 0.1)
SHORTER = 0.04
LEAST_DAMPING, MOST_DAMPING = 1e-4, 1e12

# The entries of a descent's `state`.
COST = 0  # of the path in hand
DAMPING = 1
CURVATURE = 2  # the share of the dynamics' curvature in the model
PROMISE = 3  # the fall in merit that the model expects of a full step
LENGTH = 4  # of the last step; 0 if none was any good
AGREEMENT = 5  # its fall in merit, over the expected one
SHORTFALL = 6  # the miss or the worst violation, in their units


class Passes(Record):
    """The path in hand is `E.z`. `path` is the pass that moves it; `gains` gives the feedback and prices the noise."""

    E: Expansion
    stages: Stages
    worth: Worth
    path: Value
    gains: Value
    moments: Moments
    trials: Trials


class Descent(Record):
    passes: Passes
    most_curvature: float
    metric: Vector  # (n + m,) of the damping
    W: Matrix  # (r padded, w): e = W x_N - offset
    offset: Vector  # (r,)
    lam: Vector
    Q: Matrix  # (r padded, r padded)
    nu: Matrix  # (N + 1, C)
    ceiling: Matrix
    weight: Vector  # (C,)
    units: Vector  # (C,)
    margin: Vector  # (C,) kept clear of each constraint by `update_multipliers`
    miss: Vector
    pull: Vector  # λ + Q e
    state: Vector


def measure_miss(D: Descent, end: Vector) -> float:
    """Fills `miss` and `pull` for a terminal state, and returns the terminal part of the merit."""
    r = len(D.offset)
    for i in range(r):
        D.miss[i] = dot(D.W[i], end, D.passes.E.model.n) - D.offset[i]
    for i in range(r):
        D.pull[i] = D.lam[i] + dot(D.Q[i], D.miss, r)
    return 0.5 * (dot(D.lam, D.miss, r) + dot(D.pull, D.miss, r))


def _merit(D: Descent, cost: float, end: Vector, c: Matrix) -> float:
    merit = cost + measure_miss(D, end)
    for k in range(len(c)):
        for i in range(c.shape[1]):
            over = max(c[k, i] - D.ceiling[k, i], 0.0)
            merit += D.nu[k, i] * c[k, i] + 0.5 * D.weight[i] * over * over
    return merit


def price_terminal(D: Descent, value: Value, hessian: Matrix, scale: float) -> None:
    """Puts `scale` times a Hessian in e into the terminal prices, with the slope of the merit."""
    n, r, work = D.passes.E.model.n, len(D.offset), value.work[0]
    measure_miss(D, D.passes.E.z[len(D.passes.E.T)])
    apply(value.prices.terminal_slope, D.W, D.pull, n, r, False)
    product(work, hessian, D.W, r, n, r, scale, False)
    product(value.prices.terminal_hessian, D.W, work, n, n, r, 1.0, False)


def _damp(D: Descent, factor: float) -> None:
    damping = max(D.state[DAMPING], LEAST_DAMPING if factor > 1.0 else 0.0) * factor
    D.state[DAMPING] = min(damping, MOST_DAMPING) if damping >= LEAST_DAMPING else 0.0


def path_pass(D: Descent) -> bool:
    """The backward pass with the model as it stands."""
    P = D.passes
    for a in range(len(D.metric)):
        P.path.prices.diagonal[a] = D.state[DAMPING] * D.metric[a]
    convex = backward_pass(P.E, P.path, P.gains, D.state[CURVATURE], 0) == SUCCESS
    D.state[PROMISE] = P.path.totals[0]
    return convex


@kernel
def convex_path_pass(D: Descent) -> int:
    """The pass with the truest model that is convex; 0 if there is none."""
    D.state[CURVATURE] = D.most_curvature if D.state[LENGTH] >= 0.3 else 0.0
    while not path_pass(D):
        if D.state[CURVATURE]:
            D.state[CURVATURE] = 0.7 if D.state[CURVATURE] == 1.0 else 0.0
        elif D.state[DAMPING] < MOST_DAMPING:
            _damp(D, 10.0)
        else:
            return 0
    return 1


def _accept(D: Descent, lane: int) -> None:
    P, length = D.passes, D.state[LENGTH]
    copy_matrix(P.E.z, P.trials.z[lane], len(P.E.z))
    assign(P.E.c, P.trials.c[lane])
    D.state[COST] = P.trials.lanes.cost[lane]
    for j in range(len(P.E.z)):
        add_vector(P.worth.v[j], -length, P.worth.v[j])
        add_vector(P.worth.v[j], length, P.moments.costate[j])


@kernel
def line_search(D: Descent) -> int:
    """Moves the path to the best point along the step that `shift_path` last followed; 0 if none is better."""
    P, trials, J = D.passes, D.passes.trials, len(D.passes.E.T)
    now, scale = _merit(D, D.state[COST], P.E.z[J], P.E.c), 1.0
    for _ in range(3):
        for lane in range(PACK):
            trials.alpha[lane] = scale * LENGTHS[lane]
        roll_out(P.E, P.path, P.gains, trials)
        best, most = 0, -math.inf
        for lane in range(PACK):
            fall = now - _merit(D, trials.lanes.cost[lane] + trials.noise[lane], trials.z[lane, J], trials.c[lane])
            if most < fall < math.inf:
                best, most = lane, fall
        length = D.state[LENGTH] = trials.alpha[best]
        D.state[AGREEMENT] = most / (D.state[PROMISE] * length * (2.0 - length))
        if D.state[AGREEMENT] > 1e-3:
            _damp(D, 0.2 if length == 1.0 else 1.0 if length >= 0.3 else 1.0 / length)
            _accept(D, best)
            return 1
        scale *= SHORTER
    D.state[LENGTH] = D.state[AGREEMENT] = 0.0
    _damp(D, 1e3)
    return 0


@kernel
def press(D: Descent) -> float:
    """Prices the path in hand by the merit, and returns its shortfall."""
    P, E = D.passes, D.passes.E
    price_terminal(D, P.path, D.Q, 1.0)
    shortfall = math.sqrt(dot(D.miss, D.miss, len(D.offset)))
    for k in range(len(E.c)):
        for i in range(E.c.shape[1]):
            over = max(E.c[k, i] - D.ceiling[k, i], 0.0)
            P.worth.nu[k, i] = P.path.prices.slope[k, i] = D.weight[i] * over
            P.path.prices.stiffness[k, i] = D.weight[i] if over else 0.0
            shortfall = max(shortfall, E.c[k, i] / D.units[i])
    D.state[SHORTFALL] = shortfall
    return shortfall


@kernel
def descend(D: Descent, negligible: float) -> int:
    """One step on the noiseless problem, unless it promises too little; 0 if no model is convex."""
    P = D.passes
    press(D)
    expand(P.E, P.stages, P.worth, 0)
    if not convex_path_pass(D):
        return 0
    if D.state[PROMISE] > negligible:
        shift_path(P.E, P.path, P.moments)
        line_search(D)
    press(D)
    return 1


@kernel
def update_multipliers(D: Descent, growth: float) -> None:
    """The method of multipliers, on the path last pressed. A constraint's multiplier lives in its ceiling."""
    E, worth = D.passes.E, D.passes.worth
    for i in range(len(D.offset)):
        D.lam[i] = D.pull[i]
        D.Q[i, i] *= growth
    for i in range(E.c.shape[1]):
        D.weight[i] *= growth
        for k in range(len(E.c)):
            D.ceiling[k, i] = -D.margin[i] * E.applies[k, i] - worth.nu[k, i] / D.weight[i]


def new_state(cost: float) -> Vector:
    return np.array([cost, 0.0, 1.0, 0.0, 1.0, 1.0, math.inf])
