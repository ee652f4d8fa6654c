"""A bound spelled another way."""

from __future__ import annotations

import math
from collections.abc import Sequence
from random import Random
from typing import NamedTuple

from benchmarks.generated.draws import factor_between
from benchmarks.generated.sections import is_fixed
from benchmarks.generated.sources import Case, Declined, Source
from covctl_cli import Problem
from covctl_cli.problem import evaluate, format_expression, names_in
from covctl_cli.problem.formulas.expression import Expression, Number, Operation, is_operation
from covctl_cli.problem.formulas.notation import declared_name
from covctl_cli.problem.formulas.tokens import is_name


class Face(NamedTuple):
    lesser: Expression
    greater: Expression


class Ball(NamedTuple):
    components: tuple[Expression, ...]
    radius: float
    form: str  # in which it is written


def respelled(source: Source, random: Random) -> Case:
    """Each constraint keeps its set, its times and its risk, so exactly the same paths break it."""
    problem, document = source.problem, source.document()
    for section, constraint in zip(document.get("constraints", []), problem.constraints, strict=True):
        # Array formulas bring definitions of their own, which a file cannot name.
        if all(is_name(declared_name(name)) for name in names_in(constraint.excess)):
            faces = [Face(excess.operands[0], excess.operands[1].operands[0]) for excess in constraint.faces]
            other_forms = _of_a_round_set(faces, problem)
            if not other_forms or random.random() < 0.25:
                other_forms = _of_any_faces(faces, section["keep"], random)
            section["keep"] = random.choice(other_forms)
    if document == problem.document:
        raise Declined("it has no constraint to spell another way")
    return Case(document, source.bound)


def band_spellings(quantity: str, low: float, high: float) -> dict[str, list[str]]:
    middle, half = low / 2 + high / 2, high / 2 - low / 2
    offset = f"{quantity} - ({middle})" if middle else quantity
    return {
        "faces": [f"{quantity} >= {low}", f"{quantity} <= {high}"],
        "length": [f"abs({offset}) <= {half}"],
        "squares": [f"({offset})^2 <= {half**2}"],
    }


def _of_any_faces(faces: Sequence[Face], present: str | list[str], random: Random) -> list[list[str]]:
    sides = [(_text(face.lesser), _text(face.greater)) for face in faces]
    factor = factor_between(1e-3, 1e3, random)
    options = [
        [f"{greater} >= {lesser}" for lesser, greater in sides],
        [f"{lesser} <= {greater}" for lesser, greater in sides],
        [f"-({greater}) <= -({lesser})" for lesser, greater in sides],
        [f"{factor}*({lesser}) <= {factor}*({greater})" for lesser, greater in sides],
        [f"{greater} - ({lesser}) >= 0" for lesser, greater in sides],
    ]
    if len(sides) > 1:
        options.append([f"max({', '.join(f'{lesser} - ({greater})' for lesser, greater in sides)}) <= 0"])
    del options[0 if ">" in str(present) else 1]  # the way round that it stands now
    return options


def _of_a_round_set(faces: Sequence[Face], problem: Problem) -> list[list[str]]:
    """The other forms of a band, or of the inside or the outside of a ball. There are none for any other set."""
    forms: dict[str, list[str]] = {}
    present = "faces"
    if len(faces) == 2:
        for above, below in (faces, faces[::-1]):
            low, high = _constant(above.lesser, problem), _constant(below.greater, problem)
            if above.greater == below.lesser and low < high:
                forms = band_spellings(_text(above.greater), low, high)
    elif len(faces) == 1:
        for side, other, relation in ((*faces[0], "<="), (*faces[0][::-1], ">=")):
            if (bound := _constant(other, problem)) > 0 and (ball := _as_ball(side, bound)):
                forms, present = _ball_spellings(ball, relation), ball.form
    return [spelling for form, spelling in forms.items() if form != present]


def _ball_spellings(ball: Ball, relation: str) -> dict[str, list[str]]:
    parts = [_text(part) for part in ball.components]
    if len(parts) == 1 and relation == "<=":
        return band_spellings(parts[0], -ball.radius, ball.radius)
    return {
        "length": [f"{'norm' if len(parts) > 1 else 'abs'}({', '.join(parts)}) {relation} {ball.radius}"],
        "squares": [f"{' + '.join(f'({part})^2' for part in parts)} {relation} {ball.radius**2}"],
    }


def _as_ball(side: Expression, bound: float) -> Ball | None:
    if not isinstance(side, Operation):
        return None
    if side.operator in ("abs", "norm"):
        return Ball(side.operands, bound, "length")
    terms = side.operands if side.operator == "add" else (side,)
    if all(is_operation(term, "pow") and term.operands[1] == Number(2.0) for term in terms):
        return Ball(tuple(term.operands[0] for term in terms), math.sqrt(bound), "squares")
    return None


def _constant(expression: Expression, problem: Problem) -> float:
    """NaN, which fails every comparison, if it varies or depends on a free parameter."""
    varies = names_in(expression, problem.definitions) & {"t", *problem.states, *problem.controls}
    if varies or not is_fixed(_text(expression), dict(problem.document)):
        return math.nan
    return float(evaluate(expression, problem.parameters, problem.definitions))


def _text(expression: Expression) -> str:
    return format_expression(expression, name_pi=False)  # a problem may give that name to something else
