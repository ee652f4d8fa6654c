"""Solves (C + D) x = b, where C is the covariance of a process's outputs under white inputs, and D is diagonal.

This is the innovations algorithm: a Kalman filter that measures the outputs with noise variances D computes a Cholesky
factorisation of C + D, in a time that is linear in their number.
"""

from collections.abc import Callable

import numpy as np

from covctl_cli.native.algebra import add_outer, add_vector, apply, congruence, copy_vector, dot, transpose
from covctl_cli.native.kernel import kernel
from covctl_cli.native.record import Indices, Matrix, Record, Stack, Vector, blank
from covctl_cli.problem.definition import Array
from covctl_cli.solver.matrix_free.sweeps import Process, process_of


class Innovations(Record):
    process: Process
    variances: Vector  # D on entry, and then each innovation's
    gains: Matrix  # (outputs, w)
    x: Vector  # b on entry
    matrices: Stack
    vectors: Matrix


def allocate_innovations(process: Process) -> Innovations:
    outputs, w = process.gradients.shape
    return Innovations(
        process=process,
        variances=blank(outputs),
        gains=blank(outputs, w),
        x=blank(outputs),
        matrices=blank(3, w, w),
        vectors=blank(2, w),
    )


@kernel
def factorise(F: Innovations) -> None:
    process, n, size, P, vector = F.process, F.process.n, F.process.size, F.matrices[0], F.vectors[0]
    for k in range(len(process.maps) + 1):
        for a in range(n if k else 0, size):
            for b in range(size):
                P[a, b] = P[b, a] = 1.0 if a == b and a >= n else 0.0
        for j in range(process.first[k], process.first[k + 1]):
            apply(vector, P, process.gradients[j], size, size, False)
            F.variances[j] += max(dot(vector, process.gradients[j], size), 0.0)
            for a in range(size):
                F.gains[j, a] = vector[a] / F.variances[j]
            add_outer(P, -1.0 / F.variances[j], vector, size)
        if k < len(process.maps):
            transpose(F.matrices[1], process.maps[k], n, size)
            congruence(P, F.matrices[1], P, n, size, F.matrices[2], False)


@kernel
def solve_factorised(F: Innovations) -> None:
    process, n, size, state, vector = F.process, F.process.n, F.process.size, F.vectors[0], F.vectors[1]
    for a in range(size):
        state[a] = 0.0
    for k in range(len(process.maps) + 1):
        for j in range(process.first[k], process.first[k + 1]):
            F.x[j] -= dot(process.gradients[j], state, size)
            add_vector(state, F.x[j], F.gains[j])
        copy_vector(vector, state)
        for a in range(size):
            state[a] = dot(process.maps[k, a], vector, size) if a < n and k < len(process.maps) else 0.0
    for k in range(len(process.maps), -1, -1):
        if k < len(process.maps):
            copy_vector(vector, state)
            apply(state, process.maps[k], vector, size, n, False)
        for j in range(process.first[k + 1] - 1, process.first[k] - 1, -1):
            F.x[j] = F.x[j] / F.variances[j] - dot(F.gains[j], state, size)
            add_vector(state, F.x[j], process.gradients[j])


class OutputCovariance:
    """The sum of the output covariances of two independent processes, as that of one."""

    def __init__(self, maps: tuple[Array, Array], gradients: Array, steps: Indices) -> None:
        """Takes each process's `maps` (N, n, n + m), the outputs' `gradients` (outputs, 2, n + m) and their steps."""
        count, n, size = maps[0].shape
        places = [np.r_[i * n : (i + 1) * n, 2 * n + i * (size - n) : 2 * n + (i + 1) * (size - n)] for i in range(2)]
        both, both_gradients = np.zeros((count, 2 * n, 2 * size)), np.zeros((len(steps), 2 * size))
        for i, place in enumerate(places):
            both[:, i * n : (i + 1) * n, place], both_gradients[:, place] = maps[i], gradients[:, i]
        self._order = np.argsort(steps, kind="stable")
        self._filter = allocate_innovations(process_of(both, both_gradients[self._order], steps[self._order]))

    def _in_given_order(self, values: Array) -> Array:
        restored = np.empty(len(values))
        restored[self._order] = values
        return restored

    def variances(self) -> Array:
        """Returns the diagonal of C.

        Measurements this noisy change nothing, so each gain times their variance is the output's covariance with (x,
        a).
        """
        huge_variance = 1e100
        self.inverse(np.full(len(self._order), huge_variance))
        return self._in_given_order(
            huge_variance * (self._filter.gains * self._filter.process.gradients).sum(axis=1)
        ).clip(0.0)

    def inverse(self, ridge: Array) -> Callable[[Array], Array]:
        """Returns a function that solves (C + diag(`ridge`)) x = b. It is valid until the next call."""
        self._filter.variances[:] = ridge[self._order]
        factorise(self._filter)

        def solve(b: Array) -> Array:
            self._filter.x[:] = b[self._order]
            solve_factorised(self._filter)
            return self._in_given_order(self._filter.x)

        return solve
