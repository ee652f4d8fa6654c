"""The backward pass alone, against Crocoddyl's."""

from __future__ import annotations

from itertools import product
from statistics import median
from timeit import timeit

import numpy as np

from benchmarks.options import Options
from benchmarks.problems import dense_linear
from benchmarks.report import Table, duration, figure
from covctl_cli.model.compiled import compile_model
from covctl_cli.model.grid import grid_of
from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.plant import plant_of

_SIZES = ((2, 1), (4, 2), (12, 4))
_HORIZONS = (50, 400)  # the shorter one fits in the processor's cache
_PASSES = 20


class CovctlPass:
    """Expanded once, about the path with no control."""

    def __init__(self, problem: Problem) -> None:
        workspace = self._workspace = Workspace(plant_of(problem, compile_model(problem)), grid_of(problem))
        at_rest = Reference(x=np.zeros((problem.steps + 1, workspace.n)), u=np.zeros((problem.steps, workspace.m)))
        workspace.expand(workspace.follow(at_rest))

    def run(self) -> None:
        self._workspace.backward(self._workspace.gains, 0.0)

    @property
    def gains(self) -> Array:
        return self._workspace.feedback(self._workspace.gains)


def against_crocoddyl(options: Options) -> None:
    from benchmarks.peers.riccati import CrocoddylPass

    table = Table(
        "The backward pass: Crocoddyl",
        "Time per step of one pass that yields the feedforward, the gains and the value function, on the same dense "
        "linear-quadratic problem. covctl's also has additive noise on every state.",
        ["(n, m)", "Steps", "covctl", "Crocoddyl", "Ratio", "Largest difference of the gains"],
    )
    for (n, m), steps in product(_SIZES, _HORIZONS):
        random = np.random.default_rng(0)
        # A rotation, since a path that decays would end in subnormal numbers, which are slow.
        A, B = np.linalg.qr(random.normal(size=(n, n)))[0], random.normal(0, 0.1, (n, m))
        ours, theirs = CovctlPass(dense_linear(A, B, steps)), CrocoddylPass(A, B, steps)
        rounds = [[timeit(side.run, number=_PASSES) for side in (ours, theirs)] for _ in range(10 * options.repeats)]
        our_time, their_time = (median(times) / _PASSES / steps for times in zip(*rounds, strict=True))
        difference = np.abs(ours.gains - theirs.gains).max()
        table.row(
            f"({n}, {m})",
            str(steps),
            duration(our_time),
            duration(their_time),
            figure(their_time / our_time),
            f"{difference:.0e}",
        )
    table.close()
