"""What the filter of the interior-point search compares: the infeasibility and the merit of points along a step."""

import math

from covctl_cli.native.algebra import dot
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Figures, Indices, Matrix, Record, Vector, blank
from covctl_cli.solver.ddp.descent import Passes
from covctl_cli.solver.ddp.expansion import Expansion
from covctl_cli.solver.ddp.intersample import measure_intersample
from covctl_cli.solver.inequalities import Kind
from covctl_cli.solver.plant import Plant


class TrialFigures(Figures):
    barrier: float = 0.0
    infeasibility: float = 0.0  # of the point last measured: its gaps, residuals and violations, each over its size
    merit: float = 0.0  # its cost, with the barrier


class Trials(Record):
    """The vectors over constraints have an entry for each one in force, step by step."""

    whitening: Matrix  # these three are the targets'
    offset: Vector
    held: Vector
    elastic: bool  # then the residual is a cost, and no infeasibility
    penalty: float  # on it
    walls: Indices  # the inter-sample constraints of obstacles with corners
    to_boundary: float
    margins: Vector
    constraint_sizes: Vector
    state_sizes: Vector
    miss_sizes: Vector
    slack: Vector  # of the current trajectory
    slack_step: Vector
    trial_slack: Vector  # of the rollout last measured
    y: Vector  # work
    figures: TrialFigures


def allocate_trials(
    plant: Plant, margins: Vector, constraint_sizes: Vector, to_boundary: float, elastic_penalty: float | None
) -> Trials:
    targets, intersample = plant.targets, plant.inequalities.of(Kind.INTERSAMPLE)
    constraints, outputs = blank(len(margins)), blank(len(targets))
    return Trials(
        whitening=targets.whitening,
        offset=targets.offset,
        held=targets.held,
        elastic=elastic_penalty is not None,
        penalty=elastic_penalty or 0.0,
        walls=intersample if len(plant.model.priced_kinks) else intersample[:0],
        to_boundary=to_boundary,
        margins=margins,
        constraint_sizes=constraint_sizes,
        state_sizes=blank(plant.model.n),
        miss_sizes=outputs,
        slack=constraints,
        slack_step=constraints,
        trial_slack=constraints,
        y=outputs,
        figures=TrialFigures(),
    )


def _measure(E: Expansion, T: Trials, cost: float, y: Vector, gap: Matrix, c: Matrix, slack: Vector) -> None:
    defects = violations = logarithms = 0.0
    for a in range(E.model.n):
        gaps = 0.0
        for k in range(len(gap)):
            gaps += abs(gap[k, a])
        defects += gaps / T.state_sizes[a]
    for i in range(len(y)):
        miss = (dot(T.whitening[i], y, len(y)) - T.offset[i]) * T.held[i]
        if T.elastic:
            cost += 0.5 * T.penalty * miss * miss
        else:
            defects += abs(miss) / T.miss_sizes[i]
    entry = 0
    for k in range(len(c)):
        for i in range(c.shape[1]):
            if E.applies[k, i]:
                violations += abs(c[k, i] + T.margins[entry] + slack[entry]) / T.constraint_sizes[entry]
                logarithms += math.log(slack[entry])
                entry += 1
    T.figures.infeasibility = defects + violations / E.grid.steps
    T.figures.merit = cost - T.figures.barrier * logarithms


def _enters_a_wall(E: Expansion, T: Trials, c: Matrix) -> bool:
    for k in range(len(c)):
        for i in T.walls:
            if c[k, i] > 0.0 and E.c[k, i] < 0.0:
                return True
    return False


def _move_slacks(E: Expansion, T: Trials, c: Matrix, length: float, nonlinear: int) -> None:
    """A constraint that holds is no reason to refuse the step, whatever its linearisation said."""
    entry = 0
    for k in range(len(c)):
        for i in range(c.shape[1]):
            if E.applies[k, i]:
                room, linear = -(c[k, i] + T.margins[entry]), T.slack[entry] + length * T.slack_step[entry]
                floor = (1.0 - T.to_boundary) * T.slack[entry] if nonlinear else linear
                T.trial_slack[entry] = room if room > floor else linear
                entry += 1


@kernel
def measure_current(E: Expansion, T: Trials, cost: float) -> None:
    _measure(E, T, cost, E.y, E.gap, E.c, T.slack)


@kernel
def measure_rollout(P: Passes, T: Trials, lane: int, nonlinear: int) -> int:
    """Returns 0 if the rollout steps into a thin wall, inside which no gradient points to the wall's end."""
    E, rollouts = P.E, P.rollouts
    if len(P.intersample.sources):
        measure_intersample(E, P.intersample, rollouts, lane)
    if _enters_a_wall(E, T, rollouts.c[lane]):
        return 0
    _move_slacks(E, T, rollouts.c[lane], rollouts.alpha[lane], nonlinear)
    for i in range(len(T.y)):
        T.y[i] = rollouts.y[i, lane]
    _measure(E, T, rollouts.lanes.cost[lane], T.y, rollouts.gap[lane], rollouts.c[lane], T.trial_slack)
    return 1
