"""Reads `initial`, and the means and spreads of targets."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.problem.document.nodes import Items, Scalar, Table
from covctl_cli.problem.errors import listed
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.scope import Scope

# Both apply to correlations, so that no check depends on the states' units.
_ROUNDING = 1e-9
_SINGULAR = 1e-12


class Start(NamedTuple):
    mean: Array
    covariance: Array
    error_covariance: Array | None


def read_initial(field: Field, declared: Declarations, is_estimated: bool, document: dict[str, Any]) -> Start | None:
    section = field.section("initial") if field.require("{mean: [...], std: [...]}") else None
    if section is None or not declared.states:
        return None
    written = document["initial"] = {}
    reader = MomentReader(declared.states, declared.scope, is_target=False)
    example = f"[{listed(['0'] * len(declared.states))}]"
    mean = reader.mean(section["mean"], written) if section["mean"].require(example) else None
    if not (section["std"].given or section["covariance"].given):
        field.fail("the spread is missing", "add 'std' or 'covariance'; 'std: 0' is a start that is known exactly")
    covariance = reader.spread(section, written)
    error = reader.spread(section, written, "error_")
    if error is not None:
        error_field = section["error_std" if section["error_std"].given else "error_covariance"]
        if not is_estimated:
            cause = "there is nothing to estimate: with no sensors, the controller knows the state exactly"
            error_field.fail(cause, "add 'sensors', or remove this key")
        elif covariance is not None:
            _check_error(error_field, declared.states, covariance, error)
    return None if mean is None or covariance is None else Start(mean, covariance, error)


def _check_error(field: Field, states: Sequence[str], covariance: Array, error: Array) -> None:
    """The start is the first estimate plus an independent error, so the estimate's covariance is their difference."""
    fix = "make the error smaller, or the spread larger: the spread is the true state's, and includes the error"
    std, error_std = np.sqrt(np.diag(covariance)), np.sqrt(np.diag(error))
    if (larger := np.flatnonzero(error_std > std * (1 + _ROUNDING))).size:
        i = larger[0]
        field.fail(
            f"the error in {states[i]} ({error_std[i]:g}) is larger than its spread at the start ({std[i]:g})", fix
        )
        return
    scale = np.where(std > 0, std, 1.0)
    eigenvalues, directions = np.linalg.eigh(covariance / scale / scale[:, None] - error / scale / scale[:, None])
    if eigenvalues[0] < -10 * _ROUNDING:
        involved = _involved(states, directions[:, 0])
        field.fail(f"the error in a combination of {involved} is larger than its spread at the start", fix)


def _involved(states: Sequence[str], direction: Array) -> str:
    weights = abs(direction)
    return listed(state for state, weight in zip(states, weights, strict=True) if weight > 0.1 * weights.max())


class MomentReader:
    """`mean` and `spread` return None for what is left out or has a fault, and add the rest to `written`."""

    def __init__(self, states: Sequence[str], scope: Scope, *, is_target: bool) -> None:
        self._states, self._scope, self._is_target = states, scope, is_target
        self._noun = "targeted state" if is_target else "state"

    def mean(self, field: Field, written: dict[str, Any]) -> Array | None:
        if field.given and (found := self._vector(field)):
            mean, written["mean"] = found
            return mean
        return None

    def spread(self, section: Mapping[str, Field], written: dict[str, Any], prefix: str = "") -> Array | None:
        std, covariance = prefix + "std", prefix + "covariance"
        keys = [key for key in (std, covariance) if section[key].given]
        if len(keys) == 2:
            section[covariance].fail(f"both '{std}' and '{covariance}' are given", "keep one of the two")
        elif keys and (found := self._spread(section[keys[0]], is_std=keys == [std])):
            matrix, written[keys[0]] = found
            return matrix
        return None

    def _entries(self, field: Field) -> list[Field] | None:
        entries = field.by_name(self._states, self._noun, self._scope.kinds)
        if entries is not None and (missing := [state for state in self._states if state not in entries]):
            subset = f", or leave it free with 'states: [{listed(entries)}]'" if self._is_target and entries else ""
            field.fail(f"there is no entry for {listed(missing)}", f"give each {self._noun} a value{subset}")
            return None
        return None if entries is None else list(entries.values())

    def _vector(self, field: Field) -> tuple[Array, list[Any]] | None:
        entries = self._entries(field)
        constants = [constant for entry in entries or () if (constant := self._scope.number(entry))]
        if len(constants) < len(self._states):
            return None
        return np.array([constant.value for constant in constants]), [constant.written for constant in constants]

    def _spread(self, field: Field, *, is_std: bool) -> tuple[Array, list[Any]] | None:
        size = len(self._states)
        if field.name in ("0", "0.0"):
            field = Field(Items(field.place, [field.node] * size), field.path, field.place, field.faults)
        if not is_std and self._is_matrix(field):
            return self._matrix(field)
        found = self._vector(field)
        if found is None:
            return None
        values, written = found
        if not self._check_diagonal(field, values, is_std=is_std):
            return None
        return np.diag(values**2 if is_std else values), written

    def _is_matrix(self, field: Field) -> bool:
        if isinstance(field.node, Table):
            return any(not isinstance(value, Scalar) for _, value in field.node.entries)
        return any(not isinstance(row.node, Scalar) for row in field.items())

    def _matrix(self, field: Field) -> tuple[Array, list[Any]] | None:
        if isinstance(field.node, Table):
            fields = self._entries(field)
        else:
            in_order = field.in_order(field.items(), self._states, self._noun)
            fields = None if in_order is None else list(in_order.values())
        rows = [row for each in fields or () if (row := self._vector(each))]
        if len(rows) < len(self._states):
            return None
        matrix = np.array([values for values, _ in rows])
        if not self._check_diagonal(field, np.diag(matrix), is_std=False) or not self._check_matrix(field, matrix):
            return None
        return np.where(matrix == matrix.T, matrix, matrix / 2 + matrix.T / 2), [written for _, written in rows]

    def _check_diagonal(self, field: Field, values: Array, *, is_std: bool) -> bool:
        known_faults = len(field.faults)
        noun = "standard deviation" if is_std else "variance"
        for state, value in zip(self._states, values.tolist(), strict=True):
            variance = value * value if is_std else value
            if value < 0:
                consequence = "" if is_std else ", so the covariance is not positive semidefinite"
                field.fail(f"the {noun} of {state} is negative ({value:g}){consequence}", "give a positive value")
            elif value == 0 and self._is_target:
                cause = f"the {noun} of {state} is zero, but the target must be positive definite"
                states = f"{field.path.partition('.')[0]}.states"
                field.fail(cause, f"give a small positive value, or leave the state out of '{states}'")
            elif value and not sys.float_info.min <= variance <= sys.float_info.max:
                field.fail(f"the variance of {state} is outside the range of a float", "state it in other units")
        return len(field.faults) == known_faults

    def _check_matrix(self, field: Field, matrix: Array) -> bool:
        std = np.sqrt(np.diag(matrix))
        largest = np.outer(std, std)
        half = matrix / 2  # sums and differences of halves cannot overflow
        if (uneven := np.argwhere(abs(half - half.T) > _ROUNDING * np.maximum(largest, abs(half)))).size:
            i, j = uneven[0]
            a, b = self._states[i], self._states[j]
            cause = f"not symmetric: ({a}, {b}) is {matrix[i, j]:.12g}, but ({b}, {a}) is {matrix[j, i]:.12g}"
            field.fail(cause, "make the two equal")
            return False
        wanted = "positive definite" if self._is_target else "positive semidefinite"
        if (excessive := np.argwhere(abs(matrix) - largest > _ROUNDING * largest)).size:
            i, j = excessive[0]
            cause = f"not {wanted}: ({self._states[i]}, {self._states[j]}) is {matrix[i, j]:.12g}"
            field.fail(cause, f"keep its size below {largest[i, j]:.12g}, the product of the two standard deviations")
            return False
        scale = np.where(std > 0, std, 1.0)
        eigenvalues, directions = np.linalg.eigh((half + half.T) / scale / scale[:, None])
        if eigenvalues[0] < (_SINGULAR if self._is_target else -_ROUNDING):
            involved = _involved(self._states, directions[:, 0])
            variance = "a negative" if eigenvalues[0] < -_ROUNDING else "no"
            cause = f"not {wanted}: a combination of {involved} has {variance} variance"
            field.fail(cause, "make the entries off the diagonal smaller, or the variances larger")
            return False
        return True
