"""The files of a run folder."""

import json
from pathlib import Path

PROBLEM = "problem.yaml"
POLICY = "policy.npz"
SAMPLES = "samples.npz"
TRAJECTORY = "trajectory.csv"
GAINS = "gains.csv"
FILTER_GAINS = "filter_gains.csv"  # only with sensors
HISTORY = "history.csv"
LOG = "log.csv"  # optional: not every folder of format 1 has it
SUMMARY = "summary.json"
PLOTS = "plots"

# Evidence that a folder is a run. The log is none, since anyone's folder may hold a log.csv.
RESULT_FILES = frozenset({POLICY, SAMPLES, TRAJECTORY, GAINS, HISTORY, SUMMARY})

Files = dict[str, bytes]  # a folder in memory: relative path, with forward slashes -> content


def is_run_folder(folder: Path) -> bool:
    """Whether covctl wrote this folder, even if it has been damaged or added to since."""
    names = {entry.name for entry in folder.iterdir()}
    if names <= RESULT_FILES | {PROBLEM, FILTER_GAINS, LOG, PLOTS} and len(names & RESULT_FILES) >= 4:
        return True
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        return "format" in summary and "covctl" in summary["versions"] and bool(names & {POLICY, SAMPLES})
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return False
