"""Easier subproblems, for when the linearised problem has no solution, or none was found."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.solver.inequalities import Kind
from covctl_cli.solver.ledger import Fallback
from covctl_cli.solver.matrices import square_root
from covctl_cli.solver.steering.result import BACK_OFF, SteeringStop, Subproblem, SubproblemSolution

SMALL_BACK_OFF = 0.5  # standard deviations inside the control limits. The real plant may saturate, so this is enough.
ELASTIC_PRICE = 30.0  # times the cost: about the largest multiplier of an elastic subproblem
BARRIERS = (1e-2, 1e-3, 1e-4, 1e-6, 0.0)  # shares of the cost, over all steps and controls


@dataclass(frozen=True, eq=False)
class Relaxation:
    name: Fallback
    detail: str
    path: list[Subproblem]  # each is solved from the solution of the one before
    is_last: bool = False  # then its solution stands even if it is infeasible


def relaxations(failed: SubproblemSolution) -> Iterator[Relaxation]:
    """Yields relaxations of the subproblem that `failed`: barrier continuations if they apply, then an elastic one.

    The last always has a solution, which violates the linearised problem about as little as any does.
    """
    subproblem, plant, start = failed.subproblem, failed.subproblem.plant, failed.iterate
    problem, n = plant.problem, plant.model.n
    if plant.targets.may_widen and failed.stop is not SteeringStop.OUT_OF_REACH:
        # Widening takes γ to the boundary of Q_uu > 0, so feedback waits until noise makes the covariance full rank.
        singular = np.linalg.matrix_rank(square_root(problem.initial_covariance) / start.scales.z[:n, None]) < n
        for first_gain in sorted({min(k, problem.steps - 1) for k in (1, 2, n + 1)}) if singular else [0]:
            unit = start.cost_scale / (problem.steps * plant.model.m)
            path = [replace(subproblem, first_gain=first_gain, barrier=share * unit) for share in BARRIERS]
            yield Relaxation(Fallback.BARRIER, f"on Q_uu, with feedback from step {first_gain}", path)
    elasticity = max(failed.infeasibility, 1.0) / (ELASTIC_PRICE * start.cost_scale)
    back_offs = (BACK_OFF, SMALL_BACK_OFF) if len(plant.inequalities.of(Kind.LIMIT)) else (BACK_OFF,)
    for back_off in back_offs:
        strict = subproblem.with_back_off(back_off)
        detail = f"after an infeasibility of {failed.infeasibility:.2g}"
        if back_off < BACK_OFF:
            detail = f"{back_off:g} deviations inside the limits"
        path = [replace(strict, elasticity=elasticity), strict]
        yield Relaxation(Fallback.ELASTIC, detail, path, is_last=back_off == back_offs[-1])
