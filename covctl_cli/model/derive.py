"""From a problem's expressions to the source of its parts and the pattern of its non-zero derivatives."""

from typing import Any

import sympy as sp

from covctl_cli.model import parts
from covctl_cli.model.codegen import generate
from covctl_cli.model.derivatives import Program, Where
from covctl_cli.model.equations import JUMPING, Equations
from covctl_cli.model.kinks import with_smoothing
from covctl_cli.problem.formulas.expression import Expression


def derive(equations: Equations) -> tuple[list[str], dict[str, Any]]:
    equations, kinks = with_smoothing(equations)
    z = (*equations.states, *equations.controls)
    names = (*z, "t", *(kink.width for kink in kinks), *(kink.drop for kink in kinks), JUMPING)
    inputs = {name: sp.Symbol(f"z{i}") for i, name in enumerate(names)}
    parameters = {name: sp.Symbol(f"p{i}") for i, name in enumerate(equations.parameters)}
    program = Program(inputs | parameters, [inputs[name] for name in z])
    for name, expression in equations.definitions:
        program.define(name, expression)

    noise: dict[tuple[int, int], Expression] = {
        (row, column): entry
        for row, entries in enumerate(equations.diffusion)
        for column, entry in enumerate(entries)
        if not program.add(entry).is_zero
    }
    families = {
        parts.DYNAMICS: (*equations.drift, equations.running_cost),
        parts.DIFFUSION: tuple(noise.values()),
        parts.TERMINAL: (equations.terminal_cost,),
        parts.CONSTRAINTS: equations.constraints,
        parts.KINKS: tuple(argument for kink in kinks for argument in kink.arguments),
        parts.OUTPUTS: equations.outputs,
        parts.SENSORS: equations.sensors,
    }
    tensors = dict(zip(families, program.tensors(list(families.values())), strict=True))

    outputs: dict[int, list[sp.Expr]] = {}
    for part, family in tensors.items():
        outputs[part] = family.values
        outputs[part + parts.FIRST] = [*family.values, *family.first.values()]
        outputs[part + parts.SECOND] = list(family.second.values())
    del outputs[parts.KINKS], outputs[parts.KINKS + parts.SECOND], outputs[parts.SENSORS + parts.SECOND]
    diffusion, rows = tensors[parts.DIFFUSION], [row for row, _ in noise]
    own_slopes = {(entry, a): slope for (entry, a), slope in diffusion.first.items() if a == rows[entry]}
    outputs[parts.NOISE_RATE] = [Where(inputs[JUMPING], 0, sp.Add(*(slope**2 for slope in own_slopes.values())))]

    dynamics, n = tensors[parts.DYNAMICS], len(equations.states)
    moving = [d for (row, _), d in dynamics.first.items() if row < n] + list(diffusion.first.values())
    sensors, moved = tensors[parts.SENSORS], dynamics.values[:n] + diffusion.values
    moving += [*tensors[parts.OUTPUTS].first.values(), *sensors.first.values()]
    moving += sensors.values[len(sensors.values) // 2 :]
    moved += tensors[parts.OUTPUTS].values + sensors.values
    costing = [d for (row, *_), d in dynamics.second.items() if row == n]
    costing += tensors[parts.TERMINAL].second.values()
    sources, operations = generate(outputs, program.assignments, list(inputs.values()), list(parameters.values()))
    pattern = {
        "operations": operations,
        "linear": all(map(program.is_constant, moving)) and not program.has_steps(moved),
        "quadratic": all(map(program.is_constant, costing))
        and not program.has_steps(dynamics.values[n:] + tensors[parts.TERMINAL].values),
        "noise": list(noise),
        "noise_feeds_itself": bool(own_slopes),
        "kinks": [{"arguments": len(kink.arguments), "priced": kink.priced} for kink in kinks],
        "families": {
            str(part): {"outputs": len(family.values), "first": list(family.first), "second": list(family.second)}
            for part, family in tensors.items()
        },
    }
    return sources, pattern
