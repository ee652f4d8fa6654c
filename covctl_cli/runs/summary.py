"""Solution -> summary.json. JSON has no NaN or infinity, so such a figure is null."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from covctl_cli.problem import Problem
from covctl_cli.runs.layout import FORMAT
from covctl_cli.solver.solution import Check, Solution


def summarize(
    problem: Problem, solution: Solution, *, warm_start: str | None, versions: Mapping[str, str]
) -> dict[str, Any]:
    figures = check_figures(problem, solution.check)
    return plain(
        {
            "format": FORMAT,
            "name": problem.name,
            "status": solution.status,
            "message": solution.message,
            "certified": solution.status == "solved" and solution.check.certified,
            **figures,
            "cost": {"predicted": solution.predicted_cost, **figures["cost"]},
            "states": problem.states,
            "controls": problem.controls,
            "limits": dict(zip(problem.controls, zip(problem.lower, problem.upper, strict=True), strict=True)),
            "multipliers": asdict(solution.multipliers),
            "iterations": solution.counts,
            "seconds": asdict(solution.seconds),
            "solver": asdict(problem.settings),
            "seed": problem.settings.seed,
            "warm_start": warm_start,
            "versions": versions,
        }
    )


def check_figures(problem: Problem, check: Check) -> dict[str, Any]:
    """What a simulation found: the part that the summaries of `solve` and `verify` share."""
    target = problem.target
    return {
        "cost": {"sampled": check.cost.value},
        "errors": {"mean": check.mean_error.value, "covariance": check.covariance_error.value},
        "sampling_errors": {
            "mean": check.mean_error.sampling_error,
            "covariance": check.covariance_error.sampling_error,
            "cost": check.cost.sampling_error,
        },
        "bounds": {"mean": check.mean_error.bound, "covariance": check.covariance_error.bound},
        "check": {
            "holds": check.holds,
            "certified": check.certified,
            "tolerance": check.tolerance,
            "samples": check.samples,
            "diverged": check.diverged,
            "seed": check.seed,
        },
        "target": {
            "states": [problem.states[i] for i in target.states],
            "mean": target.mean,
            "covariance": target.covariance,
            "match": target.match,
        },
        "reached": {"mean": check.mean, "covariance": check.covariance},
        "constraints": [
            {
                "keep": report.constraint,
                "risk": report.risk,
                "worst_rate": report.worst.value,
                "sampling_error": report.worst.sampling_error,
                "bound": report.worst.bound,
                "tilted_paths": report.tilted_paths,
                "time": report.time,
                "holds": report.holds,
                "confirmed": report.confirmed,
                "note": report.note,
            }
            for report in check.risks
        ],
        "saturation": dict(zip(problem.controls, check.saturation, strict=True)),
    }


def plain(value: Any) -> Any:
    """`value` in JSON's own types."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(value: Any, indent: str = "") -> str:
    """Indented ASCII JSON, with each vector on one line so that a matrix looks like one."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines, brackets = [f"{json.dumps(key)}: {json_text(item, inner)}" for key, item in value.items()], "{}"
    elif isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
        lines, brackets = [json_text(item, inner) for item in value], "[]"
    else:
        return json.dumps(value, allow_nan=False)
    return f"{brackets[0]}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{brackets[1]}"
