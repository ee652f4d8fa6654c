"""Recorded costs: a JSON map from a problem's name to its cost."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from pathlib import Path

from covctl_cli.runs.atomic import write_file

RECORDED = Path(__file__).resolve().parents[1] / "recorded_costs.json"


def read_costs(file: Path) -> dict[str, float]:
    """Raises ValueError, with the file and the cause."""
    try:
        costs = json.loads(file.read_bytes(), parse_int=float)
    except OSError as error:
        raise ValueError(f"cannot read {file}: {error.strerror}") from error
    except ValueError as error:
        raise ValueError(f"{file} is not JSON: {error}") from error
    if not isinstance(costs, dict):
        raise ValueError(f'{file} must map names to costs, as in {{"pendulum": 0.1075}}')
    for name, cost in costs.items():
        if not isinstance(cost, float) or not math.isfinite(cost):
            raise ValueError(f"{file}: the cost of {name!r} is {cost!r:.40}, not a finite number")
    return costs


def write_costs(file: Path, costs: Mapping[str, float]) -> None:
    write_file(file, f"{json.dumps(costs, indent=2)}\n".encode())


def excess_percent(cost: float, recorded: float) -> float:
    """Positive where `cost` is the dearer, whatever the signs."""
    if recorded == 0:
        return math.copysign(math.inf, cost) if cost else 0.0
    return 100 * (cost - recorded) / abs(recorded)
