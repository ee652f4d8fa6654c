"""The outputs y that the target and the waypoints are about: each is a state or a definition, at one grid time."""

import numpy as np

from covctl_cli.model.compiled import Model, evaluate, linearised_at
from covctl_cli.model.grid import Lanes
from covctl_cli.model.parts import OUTPUTS
from covctl_cli.native.record import Indices, Matrix, Record, Vector
from covctl_cli.native.simd import packed
from covctl_cli.problem.definition import Problem


class Outputs(Record):
    step: Indices  # (r,)
    source: Indices  # (r,) among the states, and then the model's outputs
    slot_at: Indices  # (N + 1,) numbers the times that have outputs, and the last; -1 for the others
    slots: int


def outputs_of(problem: Problem) -> Outputs:
    step = np.array([target.step for target in problem.targets for _ in target.states], dtype=np.int64)
    times = sorted({*step.tolist(), problem.steps})
    slot_at = np.full(problem.steps + 1, -1)
    slot_at[times] = range(len(times))
    source = np.array([source for target in problem.targets for source in target.states], dtype=np.int64)
    return Outputs(step=step, source=source, slot_at=slot_at, slots=len(times))


def record_outputs(model: Model, outputs: Outputs, lanes: Lanes, k: int, y: Matrix, packs: int) -> None:
    """Fills the rows of y (r, lanes) that are taken at grid time k."""
    if outputs.slot_at[k] < 0:
        return
    if model.outputs.outputs:
        evaluate(model, OUTPUTS, lanes.z, lanes.out, packs)
    for i in range(len(outputs.step)):
        source = outputs.source[i]
        for q in range(packs if outputs.step[i] == k else 0):
            packed(y)[i, q] = packed(lanes.z)[source, q] if source < model.n else packed(lanes.out)[source - model.n, q]


def linearised_outputs(model: Model, outputs: Outputs, x: Matrix, t: Vector) -> tuple[Vector, Matrix]:
    """y and its slopes (r, n), given the state and the time for each output."""
    each = np.arange(len(x))
    if not model.outputs.outputs:
        return x[each, outputs.source], np.eye(model.n)[outputs.source]
    defined, jacobians = linearised_at(model, model.outputs, np.hstack((x, np.zeros((len(x), model.m)))), t)
    slopes = np.hstack((np.broadcast_to(np.eye(model.n), (len(x), model.n, model.n)), jacobians[:, :, : model.n]))
    return np.hstack((x, defined))[each, outputs.source], slopes[each, outputs.source]
