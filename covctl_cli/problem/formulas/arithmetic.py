"""Builds scalar expressions, and leaves out the zeros and ones that written-out matrices are full of."""

from __future__ import annotations

from collections.abc import Iterable

from covctl_cli.problem.formulas.expression import ONE, ZERO, Expression, Number, Operation


def total(terms: Iterable[Expression]) -> Expression:
    kept = tuple(term for term in terms if term != ZERO)
    return Operation("add", kept) if len(kept) > 1 else kept[0] if kept else ZERO


def product(*factors: Expression) -> Expression:
    kept = tuple(factor for factor in factors if factor != ONE)
    if ZERO in kept:
        return ZERO
    if len(kept) == 2 and kept[0] == kept[1]:
        return Operation("pow", (kept[0], Number(2.0)))
    return Operation("mul", kept) if len(kept) > 1 else kept[0] if kept else ONE


def negated(value: Expression) -> Expression:
    return ZERO if value == ZERO else Operation("neg", (value,))


def difference(first: Expression, second: Expression) -> Expression:
    return total([first, negated(second)])


def quotient(numerator: Expression, denominator: Expression) -> Expression:
    if denominator == ONE or (numerator == ZERO and denominator != ZERO):
        return numerator
    return Operation("div", (numerator, denominator))


def where(condition: Expression, if_positive: Expression, otherwise: Expression) -> Expression:
    return otherwise if if_positive == otherwise else Operation("where", (condition, if_positive, otherwise))
