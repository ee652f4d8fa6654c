"""Reads `initial`, and the means and spreads of targets."""

from __future__ import annotations

import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.problem.document.nodes import Items, Scalar, Table
from covctl_cli.problem.errors import listed
from covctl_cli.problem.formulas.notation import described, is_vector
from covctl_cli.problem.sections.components import Layout, entries_by_name, read_values
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.scope import CONSTANT, Scope, Value, fitted

# Both apply to correlations, so that no check depends on the states' units.
_ROUNDING = 1e-9
_SINGULAR = 1e-12


class Start(NamedTuple):
    mean: Array
    covariance: Array
    error_covariance: Array | None


def read_initial(field: Field, declared: Declarations, is_estimated: bool, document: dict[str, Any]) -> Start | None:
    section = field.section("initial") if field.require("{mean: [...], std: [...]}") else None
    if section is None or not declared.states.names:
        return None
    written = document["initial"] = {}
    reader = MomentReader(declared.states, declared.scope, is_target=False)
    example = f"[{listed(['0'] * len(declared.states.names))}]"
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
            _check_error(error_field, declared.states.names, covariance, error)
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

    def __init__(self, layout: Layout, scope: Scope, *, is_target: bool) -> None:
        self._layout, self._states, self._scope, self._is_target = layout, layout.names, scope, is_target
        self._noun = "targeted state" if is_target else "state"

    def mean(self, field: Field, written: dict[str, Any]) -> Array | None:
        if field.given and (found := self._for_each_state(field)):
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

    def _is_complete(self, field: Field, given: Collection[str]) -> bool:
        if missing := self._layout.missing_from(given):
            others = listed(group for group in self._layout.groups if group not in missing)
            subset = f", or leave it free with 'states: [{others}]'" if self._is_target and others else ""
            field.fail(f"there is no entry for {listed(missing)}", f"give each {self._noun} a value{subset}")
        return not missing

    def _for_each_state(self, field: Field) -> tuple[Array, Any] | None:
        """One number stands for all. It is written out as a list, which every format of run folder can hold."""
        is_single = isinstance(field.node, Scalar) and not self._scope.may_be_array(field)
        if not is_single or self._layout.has_vectors or any("[" in state for state in self._states):
            return self._vector(field)
        number, count = self._scope.number(field), len(self._states)
        return number and (np.full(count, number.value), [number.written] * count)

    def _vector(self, field: Field) -> tuple[Array, Any] | None:
        values = read_values(field, self._layout, self._noun, self._scope, CONSTANT)
        if not (values and self._is_complete(field, values.fields)) or len(values.readings) < len(self._states):
            return None
        written = values.written
        if isinstance(written, dict) and list(written) == self._states:
            written = list(written.values())
        return np.array([values.readings[state].value for state in self._states]), written

    def _spread(self, field: Field, *, is_std: bool) -> tuple[Array, Any] | None:
        if field.name in ("0", "0.0"):
            field = Field(Items(field.place, [field.node] * len(self._states)), field.path, field.place, field.faults)
        found = self._for_each_state(field) if is_std else self._covariance(field)
        if found is None:
            return None
        values, written = found
        if not self._check_diagonal(field, values if values.ndim == 1 else np.diag(values), is_std=is_std):
            return None
        if values.ndim == 1:
            return np.diag(values**2 if is_std else values), written
        if not self._check_matrix(field, values):
            return None
        return np.where(values == values.T, values, values / 2 + values.T / 2), written

    def _covariance(self, field: Field) -> tuple[Array, Any] | None:
        """A matrix, or its diagonal."""
        if isinstance(field.node, Table):
            if self._layout.has_vectors:
                return self._blocks(field)
            has_rows = any(not isinstance(value, Scalar) for _, value in field.node.entries)
            return self._rows(field) if has_rows else self._vector(field)
        leaves = (leaf for row in field.items() for leaf in row.items() if isinstance(leaf.node, Scalar))
        if any(map(self._scope.may_be_array, leaves)):
            value = self._scope.array(field, CONSTANT)
            value = value and self._block(field, value, len(self._states))
            return value and (value.numbers, value.written)
        has_rows = any(not isinstance(row.node, Scalar) for row in field.items())
        return self._rows(field) if has_rows else self._for_each_state(field)

    def _rows(self, field: Field) -> tuple[Array, Any] | None:
        if isinstance(field.node, Table):
            fields = field.by_name(self._states, self._noun, self._scope.kinds)
            fields = fields if fields is not None and self._is_complete(field, fields) else None
        else:
            fields = field.in_order(field.items(), self._states, self._noun)
        rows = [row for each in (fields or {}).values() if (row := self._vector(each))]
        if len(rows) < len(self._states):
            return None
        return np.array([values for values, _ in rows]), [written for _, written in rows]

    def _blocks(self, field: Field) -> tuple[Array, Any] | None:
        """Each vector's own covariance, with none between them."""
        entries = entries_by_name(field, self._layout, self._noun, self._scope)
        matrix, written = np.zeros((len(self._states),) * 2), {}
        for entry in entries:
            value = self._scope.array(entry.field, CONSTANT)
            if value := value and self._block(entry.field, value, len(entry.components)):
                indices, numbers = [self._states.index(name) for name in entry.components], value.numbers
                matrix[np.ix_(indices, indices)] = numbers if numbers.ndim == 2 else np.diag(numbers)
                written[entry.key] = value.written
        is_complete = self._is_complete(field, {name for entry in entries for name in entry.components})
        return (matrix, written) if is_complete and len(written) == len(entries) else None

    def _block(self, field: Field, value: Value, size: int) -> Value | None:
        if value.shape == (size, size):
            return value
        if is_vector(value.shape) and len(value.entries) in (1, size):
            return fitted(field, value, (size,), "")
        cause = f"this is {described(value.shape)}, but the covariance is {described((size, size))}"
        field.fail(cause, f"give that, or its diagonal as {described((size,))}")
        return None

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
