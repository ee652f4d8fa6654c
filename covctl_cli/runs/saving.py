"""Run -> the files of its folder, in memory. They can then cross a network, and reach the disk in an instant."""

from __future__ import annotations

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from covctl_cli.problem import dump_problem
from covctl_cli.runs import layout
from covctl_cli.runs.atomic import scratch_folder
from covctl_cli.runs.layout import Files
from covctl_cli.runs.locks import patiently
from covctl_cli.runs.run import Run
from covctl_cli.runs.summary import json_text
from covctl_cli.runs.tables import filter_gains_table, gains_table, history_table, log_table, trajectory_table

Drawer = Callable[[Run, Path], object]  # draws a run's figures into a folder


def run_files(run: Run, figures: Files | None = None) -> Files:
    policy = run.policy
    filter_arrays = vars(policy.filter) if policy.filter else {}
    return {
        layout.PROBLEM: dump_problem(run.problem).encode(),
        layout.POLICY: _archive(t=policy.t, x_ref=policy.x_ref, u_ref=policy.u_ref, K=policy.K, **filter_arrays),
        layout.SAMPLES: _archive(**vars(run.solution.samples)),
        layout.TRAJECTORY: trajectory_table(run),
        layout.GAINS: gains_table(run),
        **({layout.FILTER_GAINS: filter_gains_table(run)} if policy.filter else {}),
        layout.HISTORY: history_table(run),
        layout.LOG: log_table(run),
        **{f"{layout.PLOTS}/{name}": content for name, content in (figures or {}).items()},
        layout.SUMMARY: f"{json_text(run.summary)}\n".encode(),  # last: without it, nothing passes for a run
    }


def drawn_files(draw: Callable[[Path], object]) -> Files:
    """What `draw` writes into an empty folder."""
    with scratch_folder() as scratch:
        draw(scratch)
        return {file.name: patiently(file.read_bytes) for file in sorted(scratch.iterdir())}


def _archive(**arrays: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **{name: array for name, array in arrays.items() if array is not None})
    return buffer.getvalue()
