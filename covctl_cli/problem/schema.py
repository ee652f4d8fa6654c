"""The JSON Schema of a problem file, for editors."""

from __future__ import annotations

from typing import Any

from covctl_cli.problem import bounds
from covctl_cli.problem.layout import CHOICES, KEYS
from covctl_cli.problem.sections.settings import WHOLE_RANGES

Schema = dict[str, Any]

_FORMULA: Schema = {"$ref": "#/definitions/formula"}
_NAME: Schema = {"$ref": "#/definitions/name"}
_NULL: Schema = {"type": "null"}

_HELP = {
    "name": "Names the run folder. Default: the file's stem.",
    "description": "Free text.",
    "states": "The names of the states, in order.",
    "controls": "The names of the controls, in order.",
    "parameters": "Named constants. Each may use the others.",
    "definitions": "Named formulas in the states, controls, parameters and t.",
    "dynamics": "The drift f, one formula for each state.",
    "diffusion": "F: a row for each state, a column for each Brownian motion. A row left out is zero.",
    "cost": "What the policy minimises in expectation.",
    "cost.running": "A formula in the states, controls and t.",
    "cost.terminal": "A formula in the final states.",
    "time": "Any two of horizon, dt and steps. With scheme discrete, steps alone is enough.",
    "time.horizon": "The final time.",
    "time.dt": "How long each control is held. It divides the horizon.",
    "time.steps": "The number of control steps.",
    "time.scheme": "sde: the continuous plant. euler: one Euler-Maruyama step per control step. discrete: a map.",
    "initial": "The Gaussian start: a mean, and std or covariance.",
    "initial.mean": "A value for each state.",
    "initial.std": "A standard deviation for each state. Zero is allowed.",
    "initial.covariance": "A positive semidefinite matrix, or a list for its diagonal.",
    "target": "The moments to reach at the final time: a mean, and std or covariance.",
    "target.states": "The states that have a target. Default: all.",
    "target.mean": "A value for each targeted state.",
    "target.std": "A positive standard deviation for each targeted state.",
    "target.covariance": "A positive definite matrix, or a list for its diagonal.",
    "target.match": "equal: reach this covariance. at_most: stay within it in every direction.",
    "constraints": "Inequalities that may be broken only with a small probability.",
    "constraints.keep": "An inequality in the states, controls and t, such as x <= 1.",
    "constraints.risk": "The largest probability of breaking it at any one grid time.",
    "constraints.during": "[start, end]. Default: always.",
    "limits": "[lowest, highest] for each control that saturates. null leaves an end open.",
    "guess": "Controls and states to start the search from, as formulas in t and the parameters.",
    "solver": "The options of covctl solve.",
    "solver.method": "How the multipliers are found.",
    "solver.kappa": "1 uses the second derivatives of the dynamics in the gains. Default: the solver picks.",
    "solver.moments": "Where the solver gets the terminal moments from.",
    "solver.tolerance": "The largest mean and covariance error of a solved run. Default: 0.02, or 0.1 for gradient.",
    "solver.seed": "The seed of all random numbers.",
    "solver.samples": "The most paths in one simulation. Default: chosen by the solver.",
}


def problem_schema() -> Schema:
    """Describes the shape of a file whose keys are in lower case. Only the reader checks formulas and lengths."""
    vector = _any(_FORMULA, _list(_FORMULA), _by_name(_FORMULA))
    gaussian = {"mean": vector, "std": vector, "covariance": _any(_FORMULA, _list(vector), _by_name(vector))}
    one_spread = [{"required": ["std"]}, {"required": ["covariance"]}]
    row = _any(_NULL, _FORMULA, _list(_FORMULA, 0, bounds.MAX_NOISES))
    interval = _list(_any(_FORMULA, _NULL), 2, 2)
    positive = _number(exclusiveMinimum=0)
    named_values = _any(_NULL, _by_name(_FORMULA) | {"maxProperties": bounds.MAX_NAMED_VALUES})
    risk = _number(minimum=bounds.MIN_RISK, maximum=bounds.MAX_RISK)
    keep = {"type": "string", "pattern": "[<>≤≥⩽⩾≦≧]"}
    constraint = _section("constraints", ["keep", "risk"], keep=keep, risk=risk, during=interval)
    grids: list[Schema] = [{"required": pair} for pair in (["horizon", "dt"], ["horizon", "steps"], ["dt", "steps"])]
    grids.append({"required": ["steps", "scheme"], "properties": {"scheme": {"const": "discrete"}}})
    problem = _section(
        "",
        ["states", "controls", "dynamics", "cost", "time", "initial", "target"],
        name={"type": ["string", "number"], "maxLength": bounds.MAX_TITLE_LENGTH},
        description={"type": ["string", "number", "null"]},
        states=_names(bounds.MAX_STATES),
        controls=_names(bounds.MAX_CONTROLS),
        parameters=named_values,
        definitions=named_values,
        dynamics=vector,
        diffusion=_any(row, _list(row), _by_name(row)),
        cost=_any(_FORMULA, _section("cost", [], running=_FORMULA, terminal=_FORMULA) | {"minProperties": 1}),
        time=_section("time", [], horizon=positive, dt=positive, steps=_whole(1, bounds.MAX_STEPS)) | {"anyOf": grids},
        initial=_section("initial", ["mean"], **gaussian) | {"oneOf": one_spread},
        target=_section("target", ["mean"], states=_names(bounds.MAX_STATES), **gaussian) | {"oneOf": one_spread},
        constraints=_any(_NULL, constraint, _list(constraint, 0, bounds.MAX_CONSTRAINTS)),
        limits=_any(_NULL, interval, _list(_any(interval, _NULL), 0), _by_name(_any(interval, _NULL))),
        guess=_any(_NULL, vector),
        solver=_section(
            "solver",
            [],
            tolerance=_number(exclusiveMinimum=0, maximum=1),
            kappa=_any(_NULL, _whole(*WHOLE_RANGES["kappa"])),
            seed=_whole(*WHOLE_RANGES["seed"]),
            samples=_any(_NULL, _whole(*WHOLE_RANGES["samples"])),
        )
        | {"type": ["object", "null"]},
    )
    # A name has no ASCII but letters, digits and underscores. The reader judges other scripts.
    name = r"^[^\x00-\x40\x5b-\x5e\x60\x7b-\x7f][^\x00-\x2f\x3a-\x40\x5b-\x5e\x60\x7b-\x7f]*$"
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "covctl problem",
        **problem,
        "definitions": {
            "formula": {"type": ["number", "string"], "minLength": 1},
            "name": {"type": "string", "pattern": name, "maxLength": bounds.MAX_NAME_LENGTH, "not": {"const": "t"}},
        },
    }


def _section(section: str, required: list[str], /, **shapes: Schema) -> Schema:
    properties = {}
    for key in KEYS[section]:
        shape = {"enum": list(CHOICES[key]), "default": CHOICES[key][0]} if key in CHOICES else shapes[key]
        # Draft 7 ignores whatever stands beside a $ref.
        properties[key] = {
            "description": _HELP[f"{section}.{key}".lstrip(".")],
            **(_any(shape) if "$ref" in shape else shape),
        }
    return {"type": "object", "properties": properties, "required": required, "additionalProperties": False}


def _any(*shapes: Schema) -> Schema:
    return {"anyOf": [dict(shape) for shape in shapes]}


def _list(item: Schema, least: int = 1, most: int = bounds.MAX_STATES) -> Schema:
    return {"type": "array", "items": dict(item), "minItems": least, "maxItems": most}


def _by_name(value: Schema) -> Schema:
    return {"type": "object", "propertyNames": dict(_NAME), "additionalProperties": dict(value)}


def _names(most: int) -> Schema:
    return _any(_NAME, _list(_NAME, 1, most) | {"uniqueItems": True})


def _number(**limits: float) -> Schema:
    return {"type": ["number", "string"], **limits}


def _whole(least: int, most: int) -> Schema:
    return {"type": ["integer", "string"], "minimum": least, "maximum": most}
