"""Solves (C + D) x = b, where C is the covariance of a process's outputs under white inputs, and D is diagonal.

A Kalman filter that reads the outputs with variances D is a Cholesky factorisation of C + D, in a time that is linear
in their number.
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
    outputs, w = process.slopes.shape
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
            apply(vector, P, process.slopes[j], size, size, False)
            F.variances[j] += max(dot(vector, process.slopes[j], size), 0.0)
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
            F.x[j] -= dot(process.slopes[j], state, size)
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
            add_vector(state, F.x[j], process.slopes[j])


class OutputCovariance:
    """The sum of the output covariances of two independent processes, as that of one."""

    def __init__(self, maps: tuple[Array, Array], slopes: Array, steps: Indices) -> None:
        """`slopes` is (outputs, 2, n + m)."""
        count, n, size = maps[0].shape
        places = [np.r_[i * n : (i + 1) * n, 2 * n + i * (size - n) : 2 * n + (i + 1) * (size - n)] for i in range(2)]
        both, both_slopes = np.zeros((count, 2 * n, 2 * size)), np.zeros((len(steps), 2 * size))
        for i, place in enumerate(places):
            both[:, i * n : (i + 1) * n, place], both_slopes[:, place] = maps[i], slopes[:, i]
        self._order = np.argsort(steps, kind="stable")
        self._filter = allocate_innovations(process_of(both, both_slopes[self._order], steps[self._order]))

    def _in_given_order(self, values: Array) -> Array:
        restored = np.empty(len(values))
        restored[self._order] = values
        return restored

    def variances(self) -> Array:
        """Readings this vague change nothing, so each gain times their variance is the covariance with (x, a)."""
        vague = 1e100
        self.inverse(np.full(len(self._order), vague))
        return self._in_given_order(vague * (self._filter.gains * self._filter.process.slopes).sum(axis=1)).clip(0.0)

    def inverse(self, ridge: Array) -> Callable[[Array], Array]:
        """Good until the next call."""
        self._filter.variances[:] = ridge[self._order]
        factorise(self._filter)

        def solve(b: Array) -> Array:
            self._filter.x[:] = b[self._order]
            solve_factorised(self._filter)
            return self._in_given_order(self._filter.x)

        return solve
