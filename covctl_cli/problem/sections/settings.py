"""Reads `solver`."""

from __future__ import annotations

from typing import Any

from covctl_cli.problem.bounds import MAX_SAMPLES, MAX_SEED, MIN_SAMPLES
from covctl_cli.problem.definition import Settings
from covctl_cli.problem.sections.fields import Field
from covctl_cli.problem.sections.scope import Scope

GRADIENT_TOLERANCE = 0.1
WHOLE_RANGES = {"kappa": (0, 1), "seed": (0, MAX_SEED), "samples": (MIN_SAMPLES, MAX_SAMPLES)}


def read_settings(field: Field, scope: Scope, document: dict[str, Any]) -> Settings:
    """The document gets only what is given, so that the default tolerance still follows a later change of method."""
    values: dict[str, Any] = {}
    written: dict[str, Any] = {}
    for key, entry in (field.section("solver") or {}).items():
        if not entry.given:
            continue
        if key in WHOLE_RANGES:
            if whole := scope.whole_number(entry, *WHOLE_RANGES[key]):
                values[key], written[key] = whole
        elif key != "tolerance":
            values[key] = written[key] = entry.choice()
        elif constant := scope.number(entry, fixed=True):
            values[key], written[key] = constant
            if not 0 < constant.value <= 1:
                entry.fail(f"{constant.value:g} is not above 0 and at most 1", "give a fraction, such as 0.02 for 2%")
    if values.get("method") == "gradient":
        values.setdefault("tolerance", GRADIENT_TOLERANCE)
    if written:
        document["solver"] = written
    return Settings(**values)
