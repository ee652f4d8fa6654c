"""Vectors, matrices and tables as `covctl check` shows them: as they were written, and with their shapes."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from covctl_cli.cli.tables import figure
from covctl_cli.problem import Problem, format_expression
from covctl_cli.problem.definition import Array
from covctl_cli.problem.errors import counted
from covctl_cli.problem.formulas.expression import Expression
from covctl_cli.problem.formulas.formatting import format_number
from covctl_cli.problem.formulas.notation import declared_name

MOST_ENTRIES = 150  # of an array that is shown in full
LONGEST_FORMULA = 400


def shaped(problem: Problem, name: str) -> str:
    """`A (4 by 4)`, `r (3)`, or the bare name of a scalar."""
    shape = problem.shapes.get(name)
    return f"{name} ({' by '.join(map(str, shape))})" if shape else name


def declared(problem: Problem, components: Sequence[str]) -> str:
    return ", ".join(shaped(problem, name) for name in dict.fromkeys(map(declared_name, components)))


def formula(written: Any) -> str:
    if isinstance(written, list):
        return f"[{', '.join(map(formula, written))}]"
    return format_number(written) if isinstance(written, int | float) else written or "0"


def brief(expression: Expression) -> str:
    """A product of matrices, written out, can fill pages."""
    text = format_expression(expression)
    return text if len(text) <= LONGEST_FORMULA else f"{text[:LONGEST_FORMULA]} ..."


def array(opening: str, values: Array) -> list[str]:
    text = np.array2string(
        values,
        max_line_width=sys.maxsize,
        separator=", ",
        prefix=opening,
        formatter={"float_kind": lambda value: figure(float(value), 6)},
        threshold=MOST_ENTRIES,
    )
    return (opening + text).split("\n")


def tables(problem: Problem) -> Iterator[str]:
    for name, table in problem.tables.items():
        inputs = "xy"[: len(table.axes)]
        spans = (
            f"{counted(len(axis), 'point')} of {letter} from {axis[0]:g} to {axis[-1]:g}"
            for letter, axis in zip(inputs, table.axes, strict=True)
        )
        yield f"{name}({', '.join(inputs)}): {', and '.join(spans)}"
        beyond = "held at its last value" if table.holds else "continued in a straight line"
        yield f"  values from {table.values.min():g} to {table.values.max():g}; {beyond} beyond its points"


def plant(problem: Problem, section: Mapping[str, Any]) -> Iterator[str]:
    """The dynamics, or the jump of an impulse, with their noises."""
    change = "next {} = " if problem.scheme == "discrete" else "rate of {} = "
    openings = {
        "dynamics": change,
        "jump": "jump of {} = ",
        "diffusion": "diffusion of {} = ",
        "noise": "own noise of {} = ",
    }
    everything = f"[{', '.join(problem.document['states'])}]"
    for key, opening in openings.items():
        written = section.get(key, {})
        for name, value in (written if isinstance(written, Mapping) else {everything: written}).items():
            yield opening.format(shaped(problem, name)) + formula(value)
