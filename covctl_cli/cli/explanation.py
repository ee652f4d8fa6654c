"""A problem as covctl understood it, for people."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict

import numpy as np

from covctl_cli.cli import notation
from covctl_cli.cli.tables import figure, show_table
from covctl_cli.cli.terminal import say, text
from covctl_cli.problem import Problem, format_expression
from covctl_cli.problem.definition import Array, Target
from covctl_cli.problem.errors import counted, listed
from covctl_cli.problem.formulas.expression import ZERO, Expression, is_operation
from covctl_cli.problem.formulas.notation import component_names

PLANTS = {
    "sde": "the continuous SDE (Ito), with the control held over each step",
    "euler": "one Euler-Maruyama step per control step",
    "discrete": "a discrete-time map, with each w standard normal",
}
DIGITS = 8
MOST_TIMES = 30  # in a list


def explain(problem: Problem) -> None:
    say(text(problem.name, "bold"))
    if problem.description:
        say(problem.description.strip())
    say()
    _section("Sizes", _sizes(problem))
    _section("Parameters", _parameters(problem))
    _section("Tables", notation.tables(problem))
    _section("Data files (columns count from 0)", _data_sources(problem))
    written = problem.document.get("definitions", {})
    _section(
        "Definitions", (f"{notation.shaped(problem, name)} = {notation.formula(written[name])}" for name in written)
    )
    _section("Dynamics", notation.plant(problem, problem.document) if problem.shapes else _equations(problem))
    _section("Impulses", _impulses(problem))
    _section("Sensors", _sensors(problem))
    _section("Cost", _costs(problem))
    states = _declared_states(problem)
    _gaussian("Start", states, problem.initial_mean, problem.initial_covariance, "std")
    if problem.error_covariance is not None:
        _gaussian("First estimate's error", states, None, problem.error_covariance, "std")
    for waypoint in problem.waypoints:
        _target(f"Waypoint at t = {_time(problem, waypoint.step)}", problem, waypoint)
    if target := problem.target:
        _target("Target", problem, target)
    left_free = [state for i, state in enumerate(states) if not target or i not in target.states]
    _section("Left free at the end", filter(None, [", ".join(left_free)]))
    _section("Constraints", _constraints(problem))
    _section("Limits", _limits(problem))
    _section("First guess", _guess(problem))
    settings = (f"{name} {value}" for name, value in asdict(problem.settings).items() if value is not None)
    _section("Solver", [", ".join([*settings, *([f"match {target.match}"] if target else [])])])


def _section(title: str, lines: Iterable[str]) -> None:
    if body := "".join(f"  {line}\n" for line in lines):
        say(text(title, "bold"), "\n", body)


def _declared_states(problem: Problem) -> tuple[str, ...]:
    return problem.states[: len(problem.states) - len(problem.uncertain)]


def _time(problem: Problem, step: int) -> str:
    return figure(problem.times[step], DIGITS)


def _span(problem: Problem, steps: Sequence[int]) -> str:
    return f"from t = {_time(problem, steps[0])} to {_time(problem, steps[-1])}"


def _times(problem: Problem, steps: Sequence[int]) -> str:
    return "t = " + listed((_time(problem, step) for step in steps), MOST_TIMES)


def _sizes(problem: Problem) -> Iterator[str]:
    states = _declared_states(problem)
    yield f"{counted(len(states), 'state')}: {notation.declared(problem, states)}"
    yield f"{counted(len(problem.controls), 'control')}: {notation.declared(problem, problem.controls)}"
    yield counted(len(problem.diffusion[0]), "noise source")
    steps, horizon = counted(problem.steps, "step"), figure(problem.horizon, DIGITS)
    if problem.grid is None:
        yield f"{steps} of {figure(problem.dt, DIGITS)}, to t = {horizon}"
    else:
        yield f"{steps} to t = {horizon}, between {_times(problem, range(problem.steps + 1))}"
    yield f"scheme {problem.scheme}: {PLANTS[problem.scheme]}"


def _parameters(problem: Problem) -> Iterator[str]:
    for name, written in problem.document.get("parameters", {}).items():
        components = component_names(name, problem.shapes.get(name, ()))
        if isinstance(written, dict):
            yield from (_open_parameter(problem, component) for component in components)
            if components[0] in problem.free:
                yield "  the solver chooses its value; if it is uncertain instead, give 'mean' and 'std'"
        elif any(component in problem.definitions for component in components):
            yield f"{notation.shaped(problem, name)} = {notation.formula(written)}, which makes it uncertain"
        elif name in problem.shapes:
            values = np.reshape([problem.parameters[component] for component in components], problem.shapes[name])
            yield from notation.array(f"{notation.shaped(problem, name)} = ", values)
        else:
            yield f"{name} = {figure(problem.parameters[name], DIGITS)}"


def _open_parameter(problem: Problem, name: str) -> str:
    if name in problem.uncertain:
        i = problem.states.index(name)
        mean, std = problem.initial_mean[i], np.sqrt(problem.initial_covariance[i, i])
        return f"{name} is uncertain, with mean {figure(mean, DIGITS)} and std {figure(std, DIGITS)}"
    bounds = problem.free[name]
    least, most, value = (figure(x, DIGITS) for x in (bounds.least, bounds.most, problem.parameters[name]))
    return f"{name} is free from {least} to {most}; the figures here are for {name} = {value}"


def _data_sources(problem: Problem) -> Iterator[str]:
    for source in problem.data_sources:
        yield f"{source.key.partition('.')[2]}: {source.file}, {source.where}"


def _factor(expression: Expression) -> str:
    formula = format_expression(expression)
    return f"({formula})" if is_operation(expression, "add") or formula.startswith("-") else formula


def _equations(problem: Problem) -> Iterator[str]:
    discrete = problem.scheme == "discrete"
    for state, drift, row in zip(_declared_states(problem), problem.drift, problem.diffusion, strict=False):
        opening = f"{state}[k+1] = {format_expression(drift)}" if discrete else f"d {state} = {_factor(drift)} dt"
        yield " + ".join([opening, *_noises(row, "w" if discrete else "dW")])


def _noises(row: Sequence[Expression], letter: str) -> list[str]:
    return [f"{_factor(entry)} {letter}{j}" for j, entry in enumerate(row, 1) if entry != ZERO]


def _impulses(problem: Problem) -> Iterator[str]:
    if (impulses := problem.impulses) is None:
        return
    when = "every step" if len(impulses.steps) == problem.steps else _times(problem, impulses.steps)
    yield f"at {when}" + ", with each z standard normal" * bool(impulses.diffusion[0] and not problem.shapes)
    if problem.shapes:
        yield from notation.plant(problem, problem.document["impulses"])
        return
    for state, jump, row in zip(problem.states, impulses.jump, impulses.diffusion, strict=True):
        if terms := [format_expression(jump)] * (jump != ZERO) + _noises(row, "z"):
            yield f"{state} jumps by {' + '.join(terms)}"


def _sensors(problem: Problem) -> Iterator[str]:
    if problem.sensors and "sensors" not in problem.document:
        yield "every state is read exactly, and the uncertain parameters are estimated from that"
        return
    for sensor in problem.sensors:
        noise = "exactly" if sensor.std == ZERO else f"with std {notation.brief(sensor.std)}"
        pace = "at each step" if sensor.steps.step == 1 else f"every {sensor.steps.step} steps"
        when = (
            f"{pace} {_span(problem, sensor.steps)}" if len(sensor.steps) > 1 else f"at {_times(problem, sensor.steps)}"
        )
        yield f"{sensor.name} reads {notation.brief(sensor.measures)} {noise}, {when}"


def _costs(problem: Problem) -> Iterator[str]:
    for key in ("running", "terminal"):
        yield f"{key}: {notation.formula(problem.document['cost'].get(key, 0))}"
    if problem.impulses:
        yield f"each impulse: {notation.formula(problem.document['impulses'].get('cost', 0))}"
    if problem.cost_quantile is not None:
        yield f"the {problem.cost_quantile:.{DIGITS}g} quantile of their sum is minimised"


def _target(title: str, problem: Problem, target: Target) -> None:
    names = [problem.outputs[i] for i in target.states]
    _gaussian(title, names, target.mean, target.covariance, "std" if target.match == "equal" else "std at most")


def _gaussian(title: str, names: Sequence[str], mean: Array | None, covariance: Array | None, spread: str) -> None:
    columns = {title: [f"  {name}" for name in names]}
    if mean is not None:
        columns["mean"] = [figure(value, DIGITS) for value in mean]
    if covariance is not None:
        columns[spread] = [figure(value, DIGITS) for value in np.sqrt(np.diag(covariance))]
        if any(correlations := _correlations(names, covariance)):
            columns["correlation"] = correlations
    words = [i for i, heading in enumerate(columns) if heading in (title, "correlation")]
    show_table(list(columns), zip(*columns.values(), strict=False), words=words)


def _correlations(names: Sequence[str], covariance: Array) -> list[str]:
    std = np.sqrt(np.diag(covariance))
    return [
        ", ".join(
            f"{figure(covariance[i, j] / std[i] / std[j])} with {name}"
            for j, name in enumerate(names)
            if j != i and covariance[i, j] and std[i] and std[j]
        )
        for i in range(len(names))
    ]


def _constraints(problem: Problem) -> Iterator[str]:
    for constraint in problem.constraints:
        over = "at each step" if constraint.over == "step" else "over the whole path"
        yield f"{constraint.text}, with a risk of {constraint.risk:g} {over} {_span(problem, constraint.steps)}"
        yield "  broken where " + " or ".join(f"{notation.brief(face)} > 0" for face in constraint.faces)


def _limits(problem: Problem) -> Iterator[str]:
    for control, lower, upper in zip(problem.controls, problem.lower, problem.upper, strict=True):
        if np.isfinite([lower, upper]).any():
            yield f"{lower:.{DIGITS}g} <= {control} <= {upper:.{DIGITS}g}"
    for limit in problem.norm_limits:
        controls = ", ".join(problem.controls[i] for i in limit.controls)
        yield f"{limit.label}: norm({controls}) <= {limit.most:.{DIGITS}g}"


def _guess(problem: Problem) -> Iterator[str]:
    for names, table in ((problem.controls, problem.guess), (problem.states, problem.state_guess)):
        if table is None:
            continue
        for name, values in zip(names, table.T, strict=True):
            if not np.isnan(values).any():
                least, most = figure(values.min()), figure(values.max())
                yield f"{name} = {least}" if least == most else f"{name} between {least} and {most}"
