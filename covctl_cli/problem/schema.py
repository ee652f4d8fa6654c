"""The JSON Schema of a problem file, for editors."""

from __future__ import annotations

from typing import Any

from covctl_cli.problem import bounds
from covctl_cli.problem.layout import CHOICES, FILE_KEYS, FREE_KEYS, KEYS, UNCERTAIN_KEYS
from covctl_cli.problem.sections.settings import WHOLE_RANGES

Schema = dict[str, Any]

_FORMULA: Schema = {"$ref": "#/definitions/formula"}
_NAME: Schema = {"$ref": "#/definitions/name"}
_KEY: Schema = {"$ref": "#/definitions/key"}
_ARRAY: Schema = {"$ref": "#/definitions/array"}
_TEXT: Schema = {"type": "string", "minLength": 1}
_NULL: Schema = {"type": "null"}

_HELP = {
    "name": "Names the run folder. Default: the file's stem.",
    "description": "Free text.",
    "states": "The names of the states, in order; or each name with its length.",
    "controls": "The names of the controls, in order; or each name with its length.",
    "parameters": "Named constants, which may use each other. {mean, std} is uncertain, and {min, max} is free.",
    "parameters.mean": "The mean of a Gaussian parameter, drawn once for each path and hidden from the controller.",
    "parameters.std": "Its standard deviation. Zero is allowed.",
    "parameters.min": "The least value of a parameter that the solver chooses. For uncertainty, give mean and std.",
    "parameters.max": "Its largest value.",
    "parameters.guess": "The value to start from. Default: the middle.",
    "parameters.file": "A data file that holds its value, from the problem file's folder: .csv, .npy, .npz or .mat.",
    "parameters.name": "The variable or the column to take from that file.",
    "parameters.decimal": "The decimal mark of a text file. Default: told from the file.",
    "tables": "Functions of one or two inputs that pass smoothly through given points.",
    "tables.x": "The points of the first input; with a file, the name of its column.",
    "tables.y": "The same for a second input.",
    "tables.values": "A value for each point, or a row for each x and a column for each y; or the name of a column.",
    "tables.file": "A data file that holds the points, from the problem file's folder.",
    "tables.decimal": "The decimal mark of a text file. Default: told from the file.",
    "tables.outside": "Beyond its points. linear: go on in a straight line. hold: keep the last value.",
    "definitions": "Named formulas in the states, controls, parameters and t.",
    "dynamics": "The drift f, one formula for each state.",
    "diffusion": "F: a row for each state, a column for each Brownian motion. A row left out is zero.",
    "noise": "By state, the factor of a Brownian motion that each component has for itself.",
    "impulses": "Jumps of the state at grid times, such as burns.",
    "impulses.at": "Grid times before the last. Default: all of them.",
    "impulses.jump": "What is added to each state. A state left out does not jump.",
    "impulses.diffusion": "The execution error: a row for each state, a column for each standard normal.",
    "impulses.noise": "By state, the standard deviation of an error that each component has for itself.",
    "impulses.cost": "What each impulse adds to the cost.",
    "sensors": "What the controller reads, by name. Default: it knows the state exactly.",
    "sensors.measures": "A formula in the states, parameters and t.",
    "sensors.std": "The standard deviation of the reading's noise, as a formula in the same.",
    "sensors.during": "[start, end]. Default: always.",
    "sensors.every": "It is read at every this many steps of its window, from the first. Default: 1.",
    "cost": "What the policy minimises: its mean, or a quantile.",
    "cost.quantile": "Minimise this quantile of a path's whole cost, such as 0.99. Default: the mean.",
    "cost.running": "A formula in the states, controls and t.",
    "cost.terminal": "A formula in the final states.",
    "time": "Any two of horizon, dt and steps, or a grid. With scheme discrete, steps alone is enough.",
    "time.horizon": "The final time.",
    "time.dt": "How long each control is held. It divides the horizon.",
    "time.steps": "The number of control steps.",
    "time.grid": "Every time, rising from 0 to the horizon, in place of horizon, dt and steps.",
    "time.scheme": "sde: the continuous plant. euler: one Euler-Maruyama step per control step. discrete: a map.",
    "initial": "The Gaussian start: a mean, and std or covariance.",
    "initial.mean": "A value for each state, or one for all.",
    "initial.std": "A standard deviation for each state, or one for all. Zero is allowed.",
    "initial.covariance": "A positive semidefinite matrix, or a list for its diagonal.",
    "initial.error_std": "The part of the spread that the first estimate does not know. Default: all of it.",
    "initial.error_covariance": "In place of error_std: a matrix, or a list for its diagonal.",
    "waypoints": "Targets at grid times on the way.",
    "waypoints.at": "A grid time after the start.",
    "target": "The moments to reach at the final time: a mean, std or covariance, or both.",
    "target.states": "The states and definitions that have a target. Default: all states.",
    "target.mean": "A value for each targeted state, or one for all.",
    "target.std": "A positive standard deviation for each targeted state, or one for all.",
    "target.covariance": "A positive definite matrix, or a list for its diagonal.",
    "target.match": "equal: reach this covariance. at_most: stay within it in every direction.",
    "constraints": "Inequalities that may be broken only with a small probability.",
    "constraints.keep": "An inequality in the states, controls and t, such as x <= 1, or a list that must all hold.",
    "constraints.risk": "The largest probability of breaking it.",
    "constraints.over": "step: the risk is that at each grid time. path: that of ever breaking it.",
    "constraints.during": "[start, end]. Default: always.",
    "limits": "[lowest, highest] for each control that saturates. null leaves an end open. Or {norm, max}.",
    "limits.norm": "The controls that are scaled back together, after any clipping.",
    "limits.max": "The largest norm that they may have.",
    "guess": "Controls and states to start the search from, as formulas in t and the parameters.",
    "solver": "The options of covctl solve.",
    "solver.method": "How the multipliers are found.",
    "solver.kappa": "1 uses the second derivatives of the dynamics in the gains. Default: the solver picks.",
    "solver.moments": "Where the solver gets the terminal moments from.",
    "solver.tolerance": "The largest mean and covariance error of a solved run. Default: 0.02, or 0.1 for gradient.",
    "solver.seed": "The seed of all random numbers.",
    "solver.samples": "The most paths in one simulation. Default: chosen by the solver.",
}
_HELP |= {f"waypoints.{key}": _HELP[f"target.{key}"] for key in KEYS["target"]}


def problem_schema() -> Schema:
    """Describes the shape of a file whose keys are in lower case. Only the reader checks formulas and lengths."""
    vector = _any(_ARRAY, _by_name(_any(_ARRAY, _NULL)))
    matrix = _any(_ARRAY, _list(vector), _by_name(vector))
    gaussian = {"mean": vector, "std": vector, "covariance": matrix}
    initial = _section("initial", ["mean"], **gaussian, error_std=vector, error_covariance=matrix)
    initial |= {"oneOf": _each_of("std", "covariance"), "not": {"required": ["error_std", "error_covariance"]}}
    moments = {"states": _names(bounds.MAX_STATES), **gaussian}
    some_moment = {"anyOf": _each_of(*gaussian), "not": {"required": ["std", "covariance"]}}
    waypoint = _section("waypoints", ["at"], at=_number(exclusiveMinimum=0), **moments) | some_moment
    row = _any(_NULL, _FORMULA, _list(_ARRAY, 0, bounds.MAX_NOISES))
    rows = _any(row, _list(row), _by_name(row))
    end = _any(_FORMULA, _NULL)
    interval = _any(_TEXT, _list(end, 2, 2))
    ranges = _any(_TEXT, _list(_any(end, _list(end)), 2, 2), _NULL)
    positive, not_negative = _number(exclusiveMinimum=0), _number(minimum=0)
    source = {"type": "object", "required": ["file"], "propertyNames": {"enum": list(FILE_KEYS)}}
    part, spread = _any(_ARRAY, source), _any(not_negative, _list(_ARRAY), source)
    parameter = _section(
        "parameters", [], mean=part, std=spread, min=part, max=part, guess=part, file=_TEXT, name=_FORMULA
    )
    parameter["oneOf"] = [
        source,
        *({"required": list(keys[:2]), "propertyNames": {"enum": list(keys)}} for keys in (UNCERTAIN_KEYS, FREE_KEYS)),
    ]
    table = _section("tables", [], x=_ARRAY, y=_ARRAY, values=_ARRAY, file=_TEXT)
    table["anyOf"] = [{"required": ["file"]}, {"required": ["x", "values"]}]
    times = _any(not_negative, _list(not_negative, 1, bounds.MAX_STEPS))
    impulses = _section("impulses", [], at=times, jump=vector, diffusion=rows, noise=vector, cost=_FORMULA)
    every = _whole(1, bounds.MAX_STEPS)
    sensor = _section(
        "sensors",
        ["measures", "std"],
        measures=_ARRAY,
        std=_any(not_negative, _list(_FORMULA)),
        during=interval,
        every=every,
    )
    quantile = _number(minimum=bounds.MIN_QUANTILE, exclusiveMaximum=1)
    risk = _number(minimum=bounds.MIN_RISK, maximum=bounds.MAX_RISK)
    inequality = {"type": "string", "pattern": "[<>≤≥⩽⩾≦≧]"}
    keep = _any(inequality, _list(inequality, 1, bounds.MAX_CONSTRAINTS))
    constraint = _section("constraints", ["keep", "risk"], keep=keep, risk=risk, during=interval)
    norm_limit = _section("limits", ["norm", "max"], norm=_names(bounds.MAX_CONTROLS), max=positive)
    grid = _any(_TEXT, _list(not_negative, 2, bounds.MAX_STEPS + 1))
    time = _section("time", [], horizon=positive, dt=positive, steps=_whole(1, bounds.MAX_STEPS), grid=grid)
    time["not"] = {"required": ["grid"], "anyOf": _each_of("horizon", "dt", "steps")}
    grids: list[Schema] = [{"required": pair} for pair in (["horizon", "dt"], ["horizon", "steps"], ["dt", "steps"])]
    grids.append({"required": ["steps", "scheme"], "properties": {"scheme": {"const": "discrete"}}})
    problem = _section(
        "",
        ["states", "controls", "dynamics", "time", "initial"],
        name={"type": ["string", "number"], "maxLength": bounds.MAX_TITLE_LENGTH},
        description={"type": ["string", "number", "null"]},
        states=_declared(bounds.MAX_STATES),
        controls=_declared(bounds.MAX_CONTROLS),
        parameters=_named_values(_any(_ARRAY, parameter)),
        tables=_named_values(table, bounds.MAX_TABLES),
        definitions=_named_values(_ARRAY),
        dynamics=vector,
        diffusion=rows,
        noise=_any(_NULL, vector),
        impulses=_any(_NULL, impulses | {"anyOf": _each_of("jump", "diffusion", "noise", "cost")}),
        sensors=_any(_NULL, _labelled(sensor) | {"maxProperties": bounds.MAX_SENSORS}),
        cost=_any(_FORMULA, _section("cost", [], running=_FORMULA, terminal=_FORMULA, quantile=quantile)),
        time=time | {"anyOf": [*grids, {"required": ["grid"]}]},
        initial=initial,
        waypoints=_any(_NULL, waypoint, _list(waypoint, 0, bounds.MAX_WAYPOINTS)),
        target=_any(_NULL, _section("target", [], **moments) | some_moment),
        constraints=_any(_NULL, constraint, _list(constraint, 0, bounds.MAX_CONSTRAINTS)),
        limits=_any(ranges, _list(ranges, 0), _labelled(_any(ranges, norm_limit))),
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
    problem["anyOf"] = [  # some cost
        {"required": ["cost"], "properties": {"cost": {"anyOf": _each_of("running", "terminal")}}},
        {"required": ["impulses"], "properties": {"impulses": {"type": "object", "required": ["cost"]}}},
    ]
    # A name has no ASCII but letters, digits and underscores. The reader judges other scripts.
    name = r"^[^\x00-\x40\x5b-\x5e\x60\x7b-\x7f][^\x00-\x2f\x3a-\x40\x5b-\x5e\x60\x7b-\x7f]*$"
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "covctl problem",
        **problem,
        "definitions": {
            "formula": {"type": ["number", "string"], "minLength": 1},
            "name": {"type": "string", "pattern": name, "maxLength": bounds.MAX_NAME_LENGTH, "not": {"const": "t"}},
            "key": _any(_NAME, {"type": "string", "pattern": r"\[[-0-9:, ]+\]$"}),  # a name, or a part such as r[0]
            "array": _any(_FORMULA, _list(_ARRAY, 1, bounds.MAX_ARRAY_ENTRIES)),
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
    return {"type": "object", "propertyNames": dict(_KEY), "additionalProperties": dict(value)}


def _labelled(value: Schema) -> Schema:
    return _by_name(value) | {"propertyNames": {"minLength": 1, "maxLength": bounds.MAX_NAME_LENGTH}}


def _named_values(value: Schema, most: int = bounds.MAX_NAMED_VALUES) -> Schema:
    return _any(_NULL, _by_name(value) | {"propertyNames": dict(_NAME), "maxProperties": most})


def _declared(most: int) -> Schema:
    lengths = _by_name(_any(_whole(1, most), _NULL)) | {"propertyNames": dict(_NAME), "minProperties": 1}
    return _any(_NAME, lengths, _list(_any(_NAME, lengths), 1, most) | {"uniqueItems": True})


def _each_of(*keys: str) -> list[Schema]:
    return [{"required": [key]} for key in keys]


def _names(most: int) -> Schema:
    return _any(_KEY, _list(_KEY, 1, most) | {"uniqueItems": True})


def _number(**limits: float) -> Schema:
    return {"type": ["number", "string"], **limits}


def _whole(least: int, most: int) -> Schema:
    return {"type": ["integer", "string"], "minimum": least, "maximum": most}
