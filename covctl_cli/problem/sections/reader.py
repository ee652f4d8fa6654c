"""Nodes -> Problem. Each section's reader also writes that section into the canonical document."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from covctl_cli.problem.bounds import MAX_TITLE_LENGTH
from covctl_cli.problem.data.files import DataFiles
from covctl_cli.problem.definition import Problem
from covctl_cli.problem.document.lookup import gives
from covctl_cli.problem.document.nodes import Table
from covctl_cli.problem.document.yaml_repairs import with_plain_spaces
from covctl_cli.problem.errors import Fault, Faults, Place, nearest, quoted
from covctl_cli.problem.formulas.namespace import ANY_VARIABLE
from covctl_cli.problem.sections.constraints import read_constraints
from covctl_cli.problem.sections.costs import read_costs
from covctl_cli.problem.sections.declarations import read_declarations
from covctl_cli.problem.sections.diffusion import read_diffusion
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.free_values import Choices
from covctl_cli.problem.sections.gaussians import read_initial
from covctl_cli.problem.sections.guess import read_guess
from covctl_cli.problem.sections.impulses import read_impulses
from covctl_cli.problem.sections.limits import read_limits
from covctl_cli.problem.sections.plant import read_drift
from covctl_cli.problem.sections.scope import Scope
from covctl_cli.problem.sections.sensors import read_sensors
from covctl_cli.problem.sections.settings import read_settings
from covctl_cli.problem.sections.targets import read_targets
from covctl_cli.problem.sections.time_grid import read_grid
from covctl_cli.problem.sections.uncertainty import with_uncertain_states

_NOT_CHARACTERS = re.compile("[\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")


def read_problem(
    root: Table, default_name: str, added: Mapping[str, Place], faults: Faults, choices: Choices, files: DataFiles
) -> Problem:
    """`added` holds the names that overrides brought in. Raises ProblemError with every fault."""
    top = Field(root, "", root.place, faults).keyed("")
    name = _free_text(top["name"]) or _storable(default_name) or "problem"
    if len(name) > MAX_TITLE_LENGTH:
        top["name"].fail(f"the name is longer than the limit of {MAX_TITLE_LENGTH:,} characters", "shorten it")
    document: dict[str, Any] = {"name": name}
    if description := _free_text(top["description"]):
        document["description"] = description

    declared = read_declarations(top, choices, files, document)
    scope = declared.scope
    drift = read_drift(top["dynamics"], declared, document)
    diffusion = read_diffusion(top, declared, document)
    timing: dict[str, Any] = {}  # is needed early, but stands after the cost
    grid = read_grid(top["time"], declared, timing)
    impulses = read_impulses(top["impulses"], declared, grid, document)
    sensors = read_sensors(top["sensors"], scope, grid, document)
    costs = read_costs(top["cost"], scope, document, is_required=not gives(top["impulses"].node, "cost"))
    document.update(timing)
    is_estimated = bool(scope.uncertain or sensors or len(faults))  # a faulty sensor or parameter may be missing
    initial = read_initial(top["initial"], declared, is_estimated, document)
    targets = read_targets(top["waypoints"], top["target"], declared, grid, document)
    constraints = read_constraints(top["constraints"], scope, grid, document)
    limits = read_limits(top["limits"], declared, document)
    guess = read_guess(top["guess"], declared, grid, document)
    settings = read_settings(top["solver"], scope, document)
    _check_added_names(added, scope, faults)
    faults.raise_if_any()

    assert grid and initial
    files.check_room_in(document, root.place)
    scope.drop_parts_unused_by(scope.compiled)
    problem = Problem(
        name=name,
        description=description,
        states=tuple(declared.states.names),
        controls=tuple(declared.controls.names),
        parameters=scope.parameters,
        definitions=scope.definitions,
        drift=drift,
        diffusion=diffusion,
        running_cost=costs.running,
        terminal_cost=costs.terminal,
        scheme=grid.scheme,
        horizon=grid.horizon,
        steps=grid.steps,
        initial_mean=initial.mean,
        initial_covariance=initial.covariance,
        target=targets.target,
        constraints=constraints,
        lower=limits.lower,
        upper=limits.upper,
        guess=guess.controls,
        state_guess=guess.states,
        settings=settings,
        document=document,
        sensors=sensors,
        error_covariance=initial.error_covariance,
        waypoints=targets.waypoints,
        targeted_definitions=targets.definitions,
        norm_limits=limits.norms,
        grid=grid.times if grid.is_listed else None,
        impulses=impulses,
        cost_quantile=costs.quantile,
        free=scope.free,
        shapes={name: scope.shape_of(name) for name in sorted(scope.arrays)},
        tables=scope.tables,
    )
    return with_uncertain_states(problem, scope.uncertain)


def _free_text(field: Field) -> str:
    return _storable(field.text("text") or "") if field.given else ""


def _storable(text: str) -> str:
    """`text` as it will read back from a file."""
    return _NOT_CHARACTERS.sub("\ufffd", with_plain_spaces(text)).strip()


def _check_added_names(added: Mapping[str, Place], scope: Scope, faults: Faults) -> None:
    """An override that adds a name which nothing uses is a slip, and would otherwise change nothing in silence."""
    for name, place in added.items():
        if name not in scope.parser.used:
            match = nearest(
                name, [each for each, kind in scope.kinds.items() if kind not in ANY_VARIABLE and each not in added]
            )
            fix = f"did you mean '{match}'?" if match else "set a name that the problem has"
            faults.add(Fault(place, "", f"unknown name {quoted(name)}: the problem neither has nor uses it", fix))
