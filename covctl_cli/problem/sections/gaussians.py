"""Reads `initial` and `target`."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from covctl_cli.problem.definition import Array, Target
from covctl_cli.problem.document.nodes import Items, Scalar, Table
from covctl_cli.problem.errors import choose_from, listed, quoted
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field, match_name
from covctl_cli.problem.sections.scope import Scope

# Both apply to correlations, so that no check depends on the states' units.
_ROUNDING = 1e-9
_SINGULAR = 1e-12


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array


def read_initial(field: Field, declared: Declarations, document: dict[str, Any]) -> Gaussian | None:
    section = field.section("initial") if field.require("{mean: [...], std: [...]}") else None
    if section is None or not declared.states:
        return None
    document["initial"] = {}
    return _Reader(declared.states, declared.scope, is_target=False).gaussian(field, section, document["initial"])


def read_target(field: Field, declared: Declarations, step: int, document: dict[str, Any]) -> Target | None:
    section = field.section("target") if field.require("{mean: [...], std: [...]}") else None
    if section is None:
        return None
    match = cast(Literal["equal", "at_most"], section["match"].choice())
    written = document["target"] = {}
    states = declared.states
    if states and section["states"].given:
        states = _subset(section["states"], declared)
        written["states"] = list(states)
    gaussian = _Reader(states, declared.scope, is_target=True).gaussian(field, section, written) if states else None
    written["match"] = match
    return gaussian and Target(tuple(map(declared.states.index, states)), *gaussian, match, step)


def _subset(field: Field, declared: Declarations) -> tuple[str, ...]:
    names: list[str] = []
    entries = field.vector()
    if not entries:
        field.fail("the list is empty", "name at least one state, or leave this key out to target them all")
    for entry in entries:
        if entry.text("a state's name") is None:
            continue
        name = match_name(entry.name, declared.states, declared.scope.kinds)
        if name is None:
            entry.fail(f"{quoted(entry.name)} is not a state", choose_from(entry.name, declared.states))
        elif name in names:
            entry.fail(f"duplicate state '{name}'", "name each state once")
        else:
            names.append(name)
    return tuple(names) if len(names) == len(entries) else ()


class _Reader:
    def __init__(self, states: Sequence[str], scope: Scope, *, is_target: bool) -> None:
        self._states, self._scope, self._is_target = states, scope, is_target
        self._noun = "targeted state" if is_target else "state"

    def gaussian(self, field: Field, section: Mapping[str, Field], written: dict[str, Any]) -> Gaussian | None:
        mean = None
        example = f"[{listed(['0'] * len(self._states))}]"
        if section["mean"].require(example) and (found := self._vector(section["mean"])):
            mean, written["mean"] = found
        keys = [key for key in ("std", "covariance") if section[key].given]
        if not keys:
            exact = "" if self._is_target else "; 'std: 0' is a start that is known exactly"
            field.fail("the spread is missing", f"add 'std' or 'covariance'{exact}")
        elif len(keys) == 2:
            section["covariance"].fail("both 'std' and 'covariance' are given", "keep one of the two")
        elif spread := self._spread(section[keys[0]], is_std=keys == ["std"]):
            covariance, written[keys[0]] = spread
            return None if mean is None else Gaussian(mean, covariance)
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
                field.fail(cause, "give a small positive value, or leave the state out of 'target.states'")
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
            weights = abs(directions[:, 0])
            involved = listed(state for state, w in zip(self._states, weights, strict=True) if w > 0.1 * weights.max())
            variance = "a negative" if eigenvalues[0] < -_ROUNDING else "no"
            cause = f"not {wanted}: a combination of {involved} has {variance} variance"
            field.fail(cause, "make the entries off the diagonal smaller, or the variances larger")
            return False
        return True
