"""Solution -> summary.json. JSON has no NaN or infinity, so such a figure is null."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Target
from covctl_cli.runs.findings import free_on_bounds, reached_by
from covctl_cli.runs.formats import format_of
from covctl_cli.solver.solution import Check, Reached, Solution, Tracking

QUANTILE_ENTRIES = {"quantiles": "value", "quantile_sampling_errors": "sampling_error", "quantile_bounds": "bound"}


def summarize(
    problem: Problem, solution: Solution, *, warm_start: str | None, versions: Mapping[str, str]
) -> dict[str, Any]:
    figures = check_figures(problem, solution.check)
    return plain(
        {
            "format": format_of(problem),
            "name": problem.name,
            "status": solution.status,
            "message": solution.message,
            "certified": solution.status == "solved" and solution.check.certified,
            **figures,
            "cost": {"predicted": solution.predicted_cost, "noiseless": solution.noiseless_cost, **figures["cost"]},
            "cut_off": solution.cut_off,
            "warnings": solution.warnings,
            "free": solution.free,
            "free_on_bound": free_on_bounds(problem, solution.free),
            "states": problem.states,
            "uncertain": problem.uncertain,
            "controls": problem.controls,
            "sensors": [sensor.name for sensor in problem.sensors],
            "limits": dict(zip(problem.controls, zip(problem.lower, problem.upper, strict=True), strict=True)),
            "norm_limits": {
                limit.label: {"norm": [problem.controls[j] for j in limit.controls], "max": limit.most}
                for limit in problem.norm_limits
            },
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
    reached = dict(zip(problem.targets, map(_reached, reached_by(problem, check)), strict=False))
    objective = {} if problem.cost_quantile is None else {"quantile": problem.cost_quantile}
    quantiles = {
        key: {repr(float(share)): getattr(cost, part) for share, cost in sorted(check.cost_quantiles.items())}
        for key, part in QUANTILE_ENTRIES.items()
        if check.cost_quantiles
    }
    return {
        "cost": {"sampled": check.cost.value, **quantiles, **objective},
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
        "target": problem.target and _target(problem, problem.target),
        "reached": problem.target
        and {**reached.get(problem.target, {}), "mean": check.mean, "covariance": check.covariance},
        "waypoints": [
            {"at": problem.times[waypoint.step], **_target(problem, waypoint), "reached": reached.get(waypoint)}
            for waypoint in problem.waypoints
        ],
        "tracking": check.tracking and _tracking(problem, check.tracking),
        "constraints": [
            {
                "keep": report.constraint,
                "risk": report.risk,
                "over": constraint.over,
                "worst_rate": report.worst.value,
                "sampling_error": report.worst.sampling_error,
                "bound": report.worst.bound,
                "tilted_paths": report.tilted_paths,
                "time": report.time,
                "holds": report.holds,
                "confirmed": report.confirmed,
                "note": report.note,
            }
            for constraint, report in zip(problem.constraints, check.risks, strict=False)
        ],
        **({"beyond_tables": check.beyond_tables} if problem.tables else {}),
        "saturation": dict(zip(problem.controls, check.saturation, strict=True)),
    }


def _target(problem: Problem, target: Target) -> dict[str, Any]:
    names = [problem.outputs[i] for i in target.states]
    return {"states": names, "mean": target.mean, "covariance": target.covariance, "match": target.match}


def _reached(reached: Reached) -> dict[str, Any]:
    errors = {"mean": reached.mean_error, "covariance": reached.covariance_error}
    return {
        "mean": reached.mean,
        "covariance": reached.covariance,
        "errors": {name: error.value for name, error in errors.items()},
        "sampling_errors": {name: error.sampling_error for name, error in errors.items()},
        "bounds": {name: error.bound for name, error in errors.items()},
    }


def _tracking(problem: Problem, tracking: Tracking) -> dict[str, Any]:
    return {**asdict(tracking), "worst_state": problem.states[tracking.worst_state], "lost": tracking.is_lost}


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
