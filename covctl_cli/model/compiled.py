"""A problem's compiled function, with the pattern of what it writes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from covctl_cli.model import parts
from covctl_cli.model.equations import equations_of
from covctl_cli.model.machine_code import load_model
from covctl_cli.native.record import IndexTable, Indices, Matrix, Record, Stack, Vector
from covctl_cli.native.simd import PACK, call_model, padded
from covctl_cli.problem.definition import Problem


class Family(Record):
    """Some expressions in z = (x, u), and where their derivatives are not zero."""

    part: int
    outputs: int
    first: IndexTable  # rows of (output, a)
    second: IndexTable  # rows of (output, a, b), a <= b


class Model(Record):
    parts: Indices  # the address of each
    parameters: Matrix  # each filling a pack
    n: int
    m: int
    p: int  # Brownian motions that reach a state
    multiplicative: int  # how many of them, the first, depend on z
    dynamics: Family
    diffusion: Family
    terminal: Family
    constraints: Family
    outputs: Family
    sensors: Family
    kink_arguments: Family
    kink_of: Indices  # each of those arguments' kink
    priced_kinks: Indices  # 1 for a kink that the optimum may well sit on, else 0
    inputs: int  # rows of a point: x, u, t, each kink's width, each kink's drop, and 1 in an impulse
    noise: IndexTable  # (state, Brownian motion, place among the noisy states) of each output of `diffusion`
    noisy_states: Indices
    noise_feeds_itself: bool  # some F_ij depends on x_i
    linear: bool  # plant, outputs and readings are affine in z, so the moment equations are exact
    quadratic: bool  # the costs are
    most_outputs: int  # of any part
    operations: Indices  # what each part costs at one point, in multiplications


def evaluate(model: Model, part: int, z: Matrix, out: Matrix, packs: int) -> None:
    """One part at the points in the first `packs` packs of `z`, which has `model.inputs` rows."""
    call_model(model.parts, part, z, model.parameters, out, packs)


def outputs_at(model: Model, part: int, z: Matrix, t: Vector | float, smoothing: Matrix | None = None) -> Matrix:
    """What a part writes, in a row for each row of `z`. By default no kink is smoothed."""
    count, nz = len(z), model.n + model.m
    points, out = np.zeros((model.inputs, padded(count))), np.zeros((model.most_outputs, padded(count)))
    points[:nz, :count], points[nz, :count] = z[:, :nz].T, t
    if smoothing is not None:
        points[nz + 1 : -1, :count] = smoothing.T
    evaluate(model, part, points, out, padded(count) // PACK)
    return out[:, :count].T


def linearised_at(model: Model, family: Family, z: Matrix, t: Vector | float) -> tuple[Matrix, Stack]:
    """A family's values and Jacobian for each row of `z`. A derivative that is not finite counts as zero."""
    out = outputs_at(model, family.part + parts.FIRST, z, t)
    slopes = out[:, family.outputs : family.outputs + len(family.first)]
    jacobians = np.zeros((len(z), family.outputs, model.n + model.m))
    jacobians[:, family.first[:, 0], family.first[:, 1]] = np.where(np.isfinite(slopes), slopes, 0.0)
    return out[:, : family.outputs], jacobians


def _table(rows: list[Any], columns: int) -> IndexTable:
    return np.array(rows, dtype=np.int64).reshape(-1, columns)


def compile_model(
    problem: Problem, before_compiling: Callable[[], None] = lambda: None, threads: int | None = None
) -> Model:
    equations, values = equations_of(problem)
    addresses, pattern = load_model(equations, before_compiling, threads)
    families = {
        int(part): Family(
            part=int(part),
            outputs=family["outputs"],
            first=_table(family["first"], 2),
            second=_table(family["second"], 3),
        )
        for part, family in pattern["families"].items()
    }
    noise, kinks = pattern["noise"], pattern["kinks"]
    varying = {noise[entry][1] for entry in families[parts.DIFFUSION].first[:, 0]}
    motions = sorted({column for _, column in noise}, key=lambda column: (column not in varying, column))
    noisy_states = sorted({row for row, _ in noise})
    return Model(
        parts=addresses,
        parameters=np.repeat(np.array(values, dtype=float), PACK).reshape(-1, PACK),
        n=len(problem.states),
        m=len(problem.controls),
        p=len(motions),
        multiplicative=len(varying),
        dynamics=families[parts.DYNAMICS],
        diffusion=families[parts.DIFFUSION],
        terminal=families[parts.TERMINAL],
        constraints=families[parts.CONSTRAINTS],
        outputs=families[parts.OUTPUTS],
        sensors=families[parts.SENSORS],
        kink_arguments=families[parts.KINKS],
        kink_of=np.array([i for i, kink in enumerate(kinks) for _ in range(kink["arguments"])], dtype=np.int64),
        priced_kinks=np.array([kink["priced"] for kink in kinks], dtype=np.int64),
        inputs=len(problem.states) + len(problem.controls) + 2 + 2 * len(kinks),
        noise=_table([(row, motions.index(column), noisy_states.index(row)) for row, column in noise], 3),
        noisy_states=np.array(noisy_states, dtype=np.int64),
        noise_feeds_itself=pattern["noise_feeds_itself"],
        linear=pattern["linear"],
        quadratic=pattern["quadratic"],
        most_outputs=max(max(f.outputs + len(f.first), len(f.second)) for f in families.values()),
        operations=np.array(pattern["operations"], dtype=np.int64),
    )
