"""Nodes -> Problem. Each section's reader also writes that section into the canonical document."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from covctl_cli.problem.bounds import MAX_TITLE_LENGTH
from covctl_cli.problem.definition import Problem
from covctl_cli.problem.document.nodes import Table
from covctl_cli.problem.document.yaml_repairs import with_plain_spaces
from covctl_cli.problem.errors import Fault, Faults, Place, nearest, quoted
from covctl_cli.problem.sections.constraints import read_constraints
from covctl_cli.problem.sections.declarations import read_declarations
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.gaussians import read_initial, read_target
from covctl_cli.problem.sections.guess import read_guess
from covctl_cli.problem.sections.limits import read_limits
from covctl_cli.problem.sections.plant import read_costs, read_diffusion, read_drift
from covctl_cli.problem.sections.scope import Scope
from covctl_cli.problem.sections.settings import read_settings
from covctl_cli.problem.sections.time_grid import read_grid

_NOT_CHARACTERS = re.compile("[\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")


def read_problem(root: Table, default_name: str, added: Mapping[str, Place], faults: Faults) -> Problem:
    """`added` holds the names that overrides brought in. Raises ProblemError with every fault."""
    top = Field(root, "", root.place, faults).section("")
    assert top is not None
    name = _free_text(top["name"]) or _storable(default_name) or "problem"
    if len(name) > MAX_TITLE_LENGTH:
        top["name"].fail(f"the name is longer than the limit of {MAX_TITLE_LENGTH:,} characters", "shorten it")
    document: dict[str, Any] = {"name": name}
    if description := _free_text(top["description"]):
        document["description"] = description

    declared = read_declarations(top, document)
    scope = declared.scope
    drift = read_drift(top["dynamics"], declared, document)
    diffusion = read_diffusion(top["diffusion"], declared, document)
    running_cost, terminal_cost = read_costs(top["cost"], declared, document)
    grid = read_grid(top["time"], declared, document)
    initial = read_initial(top["initial"], declared, document)
    target = read_target(top["target"], declared, grid.steps if grid else 0, document)
    constraints = read_constraints(top["constraints"], scope, grid, document)
    lower, upper = read_limits(top["limits"], declared, document)
    guess = read_guess(top["guess"], declared, grid, document)
    settings = read_settings(top["solver"], scope, document)
    _check_added_names(added, scope, faults)
    faults.raise_if_any()

    assert grid and initial and target
    return Problem(
        name=name,
        description=description,
        states=declared.states,
        controls=declared.controls,
        parameters=scope.parameters,
        definitions=scope.definitions,
        drift=drift,
        diffusion=diffusion,
        running_cost=running_cost,
        terminal_cost=terminal_cost,
        scheme=grid.scheme,
        horizon=grid.horizon,
        steps=grid.steps,
        initial_mean=initial.mean,
        initial_covariance=initial.covariance,
        target=target,
        constraints=constraints,
        lower=lower,
        upper=upper,
        guess=guess.controls,
        state_guess=guess.states,
        settings=settings,
        document=document,
    )


def _free_text(field: Field) -> str:
    return _storable(field.text("text") or "") if field.given else ""


def _storable(text: str) -> str:
    """`text` as it will read back from a file."""
    return _NOT_CHARACTERS.sub("\ufffd", with_plain_spaces(text)).strip()


def _check_added_names(added: Mapping[str, Place], scope: Scope, faults: Faults) -> None:
    """An override that adds a name which nothing uses is a slip, and would otherwise change nothing in silence."""
    for name, place in added.items():
        if name not in scope.used:
            match = nearest(name, [*(scope.parameters | scope.definitions).keys() - added.keys()])
            fix = f"did you mean '{match}'?" if match else "set a name that the problem has"
            faults.add(Fault(place, "", f"unknown name {quoted(name)}: the problem neither has nor uses it", fix))
