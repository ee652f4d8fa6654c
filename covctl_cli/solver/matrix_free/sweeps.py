"""Products with Jᵀ and J, by one adjoint (backward) or tangent (forward) sweep over the steps.

With Z a step's map from (x, a), and h a constraint's gradient there, the adjoint recursion is

    q = Zᵀ v + Σ ν h                          v = q_x
    Q = Zᵀ S Z + Σ ν w h hᵀ + 2 Wᵀ γ W        S = Q_xx

q_a is then the gradient of yᵀ (moments) in the feedforward, and Q_ax that in the covariance of a with x. The forward
sweep is the transpose: it propagates such changes to the constraints and to the targets.
"""

import numpy as np

from covctl_cli.native.algebra import (
    add_outer,
    add_vector,
    apply,
    congruence,
    copy_matrix,
    copy_vector,
    dot,
    transpose,
)
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Indices, Matrix, Record, Stack, Vector, blank
from covctl_cli.native.simd import padded
from covctl_cli.problem.definition import Array


class Process(Record):
    """x⁺ = Z (x, a) from x = 0, with outputs h·(x, a) in order of their steps."""

    n: int
    size: int  # of (x, a)
    maps: Stack  # (N, n, size), with both sizes padded
    first: Indices  # (N + 2,) each grid time's first output
    gradients: Matrix  # (outputs, size padded)


def process_of(maps: Array, gradients: Array, steps: Indices) -> Process:
    count, n, size = maps.shape
    process = Process(
        n=n,
        size=size,
        maps=blank(count, padded(n), padded(size)),
        first=np.searchsorted(steps, np.arange(count + 2)).astype(np.int64),
        gradients=blank(len(steps), padded(size)),
    )
    process.maps[:, :n, :size], process.gradients[:, :size] = maps, gradients
    return process


class Sweep(Record):
    means: Process
    covariances: Process  # with the same outputs, each scaled by the root of its w
    values: Vector  # (outputs,) multipliers on the way back, and changes on the way forward
    slot_at: Indices  # (N + 1,) in `at_targets`, or -1
    at_targets: Stack  # (slots, w, w) 2 Wᵀ γ W on the way back, and δΣ on the way forward
    feedforward: Matrix  # (N, m)
    cross_cov: Stack  # (N, m, n) of a with x
    matrices: Stack  # (3, w, w) work
    vectors: Matrix  # (2, w) work


def _clear(sweep: Sweep) -> None:
    for a in range(sweep.vectors.shape[1]):
        sweep.vectors[0, a] = 0.0
    for a in range(sweep.vectors.shape[1]):
        copy_vector(sweep.matrices[0, a], sweep.vectors[0])


@kernel
def sweep_back(sweep: Sweep) -> None:
    means, covariances, n, size = sweep.means, sweep.covariances, sweep.means.n, sweep.means.size
    q, v, Q, work = sweep.vectors[0], sweep.vectors[1], sweep.matrices[0], sweep.matrices[1]
    _clear(sweep)
    for k in range(len(means.maps), -1, -1):
        if k < len(means.maps):
            copy_vector(v, q)
            apply(q, means.maps[k], v, size, n, False)
            congruence(Q, covariances.maps[k], Q, size, n, work, False)
        for j in range(means.first[k], means.first[k + 1]):
            add_vector(q, sweep.values[j], means.gradients[j])
            add_outer(Q, sweep.values[j], covariances.gradients[j], size)
        for a in range(n if sweep.slot_at[k] >= 0 else 0):
            add_vector(Q[a], 1.0, sweep.at_targets[sweep.slot_at[k], a])
        for i in range(size - n if k < len(means.maps) else 0):
            sweep.feedforward[k, i] = q[n + i]
            for a in range(n):
                sweep.cross_cov[k, i, a] = Q[n + i, a]


@kernel
def sweep_forward(sweep: Sweep) -> None:
    means, covariances, n, size = sweep.means, sweep.covariances, sweep.means.n, sweep.means.size
    mean, vector, change, transposed = sweep.vectors[0], sweep.vectors[1], sweep.matrices[0], sweep.matrices[2]
    _clear(sweep)
    for k in range(len(means.maps) + 1):
        for i in range(size - n):
            mean[n + i] = sweep.feedforward[k, i] if k < len(means.maps) else 0.0
            for a in range(size):
                entry = sweep.cross_cov[k, i, a] if a < n and k < len(means.maps) else 0.0
                change[n + i, a] = change[a, n + i] = entry
        for j in range(means.first[k], means.first[k + 1]):
            apply(vector, change, covariances.gradients[j], size, size, False)
            sweep.values[j] = dot(means.gradients[j], mean, size) + 0.5 * dot(covariances.gradients[j], vector, size)
        if sweep.slot_at[k] >= 0:
            copy_matrix(sweep.at_targets[sweep.slot_at[k]], change, n)
        if k < len(means.maps):
            copy_vector(vector, mean)
            for a in range(n):
                mean[a] = dot(means.maps[k, a], vector, size)
            transpose(transposed, covariances.maps[k], n, size)
            congruence(change, transposed, change, n, size, sweep.matrices[1], False)
