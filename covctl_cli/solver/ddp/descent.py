"""One DDP iteration: a regularised backward pass, and an Armijo line search on an augmented Lagrangian.

The model is Newton's where that is convex, else Gauss–Newton's, with Levenberg–Marquardt damping if need be. With e the
whitened residual of the targets' means, the merit function is

    cost + λᵀ e + ½ eᵀ Q e + Σ (ν c + ½ weight max(c - ceiling, 0)²)
"""

import math

from covctl_cli.native.algebra import add_vector, apply, assign, copy_matrix, dot
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Figures, Matrix, Record, Vector
from covctl_cli.native.simd import PACK, packed, splat
from covctl_cli.solver.ddp.backward import SUCCESS, Value, backward_pass
from covctl_cli.solver.ddp.expansion import Adjoints, Expansion, Stages, expand
from covctl_cli.solver.ddp.intersample import EXPANDED, Intersample, measure_intersample
from covctl_cli.solver.ddp.moments import Moments, shift_path
from covctl_cli.solver.ddp.rollout import Rollouts, roll_out

STEP_LENGTHS = (1.0, 0.6, 0.3, 0.1)  # tried at once, one in each SIMD lane
# Each round scales the step lengths by the factor. More rounds avoid a rise in the damping.
BACKTRACKING_FACTOR, LINE_SEARCH_ROUNDS = 0.04, 3
SUFFICIENT_DECREASE = 1e-3  # of the predicted reduction (Armijo)
GOOD_LENGTH = 0.3  # after a shorter step the damping rises, and the next model leaves out the dynamics' curvature
PARTIAL_CURVATURE = 0.7  # tried between Newton's model and Gauss–Newton's, which converges only linearly
# The damping, in units of the scales' metric. Larger factors find a convex model sooner, and overshoot it by more.
MIN_DAMPING, MAX_DAMPING = 1e-4, 1e12
DAMPING_AFTER_FULL_STEP, DAMPING_IF_CONCAVE, DAMPING_AFTER_FAILURE = 0.2, 10.0, 1e3


class Passes(Record):
    """The current trajectory is `E.z`. `path` is the backward pass that moves it; `gains` gives the feedback."""

    E: Expansion
    stages: Stages
    adjoints: Adjoints
    intersample: Intersample
    path: Value
    gains: Value
    moments: Moments
    rollouts: Rollouts


class DescentState(Figures):
    cost: float = 0.0  # of the current trajectory
    damping: float = 0.0
    curvature: float = 1.0  # the share of the dynamics' curvature in the model
    predicted_reduction: float = 0.0  # in the merit, by a full step
    longest: float = 1.0  # the first step length that is tried
    length: float = 1.0  # of the last step; 0 if the line search failed
    agreement: float = 1.0  # its actual reduction over the predicted one
    infeasibility: float = math.inf  # the larger of |e| and the worst constraint violation, in `units`


class Descent(Record):
    passes: Passes
    max_curvature: float
    metric: Vector  # (n + m,) of the damping
    whitening: Matrix  # (r, r): e = whitening y - offset
    offset: Vector  # (r,)
    held: Vector  # (r,) 0 where the mean is free
    W: Matrix  # (r, w) the gradient of each e with respect to the state at its time
    lam: Vector
    Q: Matrix  # (r padded, r padded)
    nu: Matrix  # (N + 1, C)
    ceiling: Matrix  # (N + 1, C) the value of c above which the quadratic penalty starts
    weight: Vector  # (C,)
    units: Vector  # (C,) the unit of each constraint's violation
    y: Vector  # work
    miss: Vector  # (r,) the residual e
    next_lam: Vector  # λ + Q e
    state: DescentState


def measure_miss(D: Descent, y: Vector) -> float:
    """Fills `miss` and `next_lam` for these outputs, and returns the targets' part of the merit."""
    r = len(D.offset)
    for i in range(r):
        D.miss[i] = dot(D.whitening[i], y, r) - D.offset[i] if D.held[i] else 0.0
    for i in range(r):
        D.next_lam[i] = D.lam[i] + dot(D.Q[i], D.miss, r)
    return 0.5 * (dot(D.lam, D.miss, r) + dot(D.next_lam, D.miss, r))


def _merit(D: Descent, cost: float, y: Vector, c: Matrix) -> float:
    merit = cost + measure_miss(D, y)
    for k in range(len(c)):
        for i in range(c.shape[1]):
            over = max(c[k, i] - D.ceiling[k, i], 0.0)
            merit += D.nu[k, i] * c[k, i] + 0.5 * D.weight[i] * over * over
    return merit


def _clear(matrix: Matrix) -> None:
    for a in range(len(matrix)):
        for q in range(matrix.shape[1] // PACK):
            packed(matrix)[a, q] = splat(0.0)


def penalise_spread(D: Descent, value: Value, hessian: Matrix, scale: float, means: int) -> None:
    """Sets the targets' penalty Hessian in `value` to `scale` Wᵀ `hessian` W, for a block diagonal Hessian in e.

    If `means`, only the outputs whose mean is constrained count.
    """
    E, r, penalties, row = D.passes.E, len(D.offset), value.penalties, value.vectors[0]
    for slot in range(E.outputs.slots):
        _clear(penalties.target_hessian[slot])
    for i in range(r):
        apply(row, D.W, hessian[i], E.model.n, r, False)
        target = penalties.target_hessian[E.outputs.slot_at[E.outputs.step[i]]]
        for a in range(E.model.n if D.held[i] or not means else 0):
            if D.W[i, a]:
                add_vector(target[a], scale * D.W[i, a], row)


@kernel
def penalise_targets(D: Descent) -> None:
    """Puts the targets' part of the merit into the path pass, about the trajectory last expanded."""
    E, r, gradient = D.passes.E, len(D.offset), D.passes.path.penalties.target_gradient
    for i in range(r if E.model.outputs.outputs else 0):
        apply(D.W[i], E.y_x, D.whitening[i], E.model.n, r, False)
    measure_miss(D, E.y)
    _clear(gradient)
    for i in range(r):
        add_vector(gradient[E.outputs.slot_at[E.outputs.step[i]]], D.next_lam[i], D.W[i])
    penalise_spread(D, D.passes.path, D.Q, 1.0, 1)


def weigh_outputs(D: Descent) -> None:
    """Sets the outputs' multipliers μ from `next_lam`, for the curvature term of the next expansion."""
    for a in range(len(D.offset)):
        D.passes.adjoints.mu[a] = 0.0
        for i in range(len(D.offset)):
            D.passes.adjoints.mu[a] += D.next_lam[i] * D.whitening[i, a]


def _damp(D: Descent, factor: float) -> None:
    damping = max(D.state.damping, MIN_DAMPING if factor > 1.0 else 0.0) * factor
    D.state.damping = min(damping, MAX_DAMPING) if damping >= MIN_DAMPING else 0.0


@kernel
def expand_all(P: Passes, noisy: int, curved: int) -> None:
    expand(P.E, P.stages, P.adjoints, noisy, curved)
    if len(P.intersample.sources):
        measure_intersample(P.E, P.intersample, P.rollouts, EXPANDED)


def path_pass(D: Descent) -> bool:
    """Runs the path pass with the current damping and curvature. Returns whether the model is convex."""
    P = D.passes
    for a in range(len(D.metric)):
        P.path.penalties.diagonal[a] = D.state.damping * D.metric[a]
    convex = backward_pass(P.E, P.path, P.gains, D.state.curvature, 0) == SUCCESS
    D.state.predicted_reduction = P.path.totals.predicted_reduction
    return convex


@kernel
def convex_path_pass(D: Descent) -> int:
    """Runs the path pass, dropping curvature and then adding damping until it is convex. Returns 0 if it never is."""
    D.state.curvature = D.max_curvature if D.state.length >= GOOD_LENGTH else 0.0
    while not path_pass(D):
        if D.state.curvature:
            D.state.curvature = PARTIAL_CURVATURE if D.state.curvature == 1.0 else 0.0
        elif D.state.damping < MAX_DAMPING:
            _damp(D, DAMPING_IF_CONCAVE)
        else:
            return 0
    return 1


def _accept(D: Descent, lane: int) -> None:
    P, length = D.passes, D.state.length
    copy_matrix(P.E.z, P.rollouts.z[lane], len(P.E.z))
    assign(P.E.c, P.rollouts.c[lane])
    for i in range(len(D.y)):
        P.E.y[i] = P.rollouts.y[i, lane]
    D.state.cost = P.rollouts.lanes.cost[lane]
    for j in range(len(P.E.z)):
        add_vector(P.adjoints.v[j], -length, P.adjoints.v[j])
        add_vector(P.adjoints.v[j], length, P.moments.costate[j])


@kernel
def line_search(D: Descent) -> int:
    """Moves to the best point along the step that `shift_path` last computed. Returns 0 if none lowers the merit."""
    P, rollouts = D.passes, D.passes.rollouts
    current_merit, scale = _merit(D, D.state.cost, P.E.y, P.E.c), D.state.longest
    for _ in range(LINE_SEARCH_ROUNDS):
        for lane in range(PACK):
            rollouts.alpha[lane] = scale * STEP_LENGTHS[lane]
        roll_out(P.E, P.path, P.gains, rollouts)
        best, best_reduction = 0, -math.inf
        for lane in range(PACK):
            if len(P.intersample.sources):
                measure_intersample(P.E, P.intersample, rollouts, lane)
            cost = rollouts.lanes.cost[lane] + rollouts.noise[lane]
            for i in range(len(D.y)):
                D.y[i] = rollouts.y[i, lane]
            reduction = current_merit - _merit(D, cost, D.y, rollouts.c[lane])
            if best_reduction < reduction < math.inf:
                best, best_reduction = lane, reduction
        length = rollouts.alpha[best]
        D.state.length, D.state.agreement = (
            length,
            best_reduction / (D.state.predicted_reduction * length * (2.0 - length)),
        )
        if D.state.agreement > SUFFICIENT_DECREASE:
            _damp(D, DAMPING_AFTER_FULL_STEP if length == 1.0 else 1.0 if length >= GOOD_LENGTH else 1.0 / length)
            _accept(D, best)
            return 1
        scale *= BACKTRACKING_FACTOR
    D.state.length, D.state.agreement = 0.0, 0.0
    _damp(D, DAMPING_AFTER_FAILURE)
    return 0


@kernel
def penalise(D: Descent) -> float:
    """Puts the merit's quadratic model at the current trajectory into the path pass. Returns the infeasibility."""
    P, E = D.passes, D.passes.E
    penalise_targets(D)
    weigh_outputs(D)
    infeasibility = math.sqrt(dot(D.miss, D.miss, len(D.offset)))
    for k in range(len(E.c)):
        for i in range(E.c.shape[1]):
            over = max(E.c[k, i] - D.ceiling[k, i], 0.0)
            P.adjoints.nu[k, i] = P.path.penalties.slope[k, i] = D.weight[i] * over
            P.path.penalties.stiffness[k, i] = D.weight[i] if over else 0.0
            infeasibility = max(infeasibility, E.c[k, i] / D.units[i])
    D.state.infeasibility = infeasibility
    return infeasibility


@kernel
def descend(D: Descent, negligible: float) -> int:
    """One DDP iteration on the noiseless problem. Returns 0 if no model is convex, else 1.

    The trajectory moves only if the predicted reduction exceeds `negligible`.
    """
    P = D.passes
    penalise(D)
    expand_all(P, 0, D.max_curvature > 0.0 and D.state.length >= GOOD_LENGTH)  # else the curvature is unused
    if P.E.model.outputs.outputs:  # the expansion has changed their Jacobians
        penalise(D)
    if not convex_path_pass(D):
        return 0
    if D.state.predicted_reduction > negligible:
        shift_path(P.E, P.path, P.moments)
        line_search(D)
    penalise(D)
    return 1
