"""Reads `limits`."""

from __future__ import annotations

from typing import Any

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.problem.sections.constraints import read_interval
from covctl_cli.problem.sections.declarations import Declarations
from covctl_cli.problem.sections.fields import Field


def read_limits(field: Field, declared: Declarations, document: dict[str, Any]) -> tuple[Array, Array]:
    _, controls, scope = declared
    lower, upper = np.full(len(controls), -np.inf), np.full(len(controls), np.inf)
    if not field.given or not controls or not field.items():
        return lower, upper
    entries = field.rows_by_name(controls, "control", scope.kinds)
    for control, entry in (entries or {}).items():
        if entry.given and (ends := read_interval(entry, scope, "[lowest, highest]")):
            low, high = ends
            if low.value >= high.value:
                cause = f"the lower limit {low.value:g} is not below the upper limit {high.value:g}"
                entry.fail(cause, "write [lowest, highest]")
            index = controls.index(control)
            lower[index], upper[index] = low.value, high.value
            document.setdefault("limits", {})[control] = [low.written, high.written]
    return lower, upper
