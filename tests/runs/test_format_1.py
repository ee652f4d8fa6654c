"""A folder that an early release wrote. It must open whole in every later one."""

import json
import runpy
from dataclasses import replace

import numpy as np
import pytest

from covctl_cli import export, load_run, plot, solve, verify
from covctl_cli.runs.versions import current_versions
from tests.fixtures import FORMAT_1, strict_json, table


def assert_within(part, whole):
    """Later releases may add to a summary, but never drop or change an entry."""
    if isinstance(part, dict):
        for key in part:
            assert_within(part[key], whole[key])
    elif isinstance(part, list):
        for pair in zip(part, whole, strict=True):
            assert_within(*pair)
    else:
        assert part == whole


def test_everything_in_it_is_read():
    run, written = load_run(FORMAT_1), strict_json((FORMAT_1 / "summary.json").read_text())
    assert_within(written, run.summary)
    assert (written["format"], run.status, run.problem.states) == (1, "solved", ("q", "v"))
    assert (run.policy.lower[0], run.policy.upper[0]) == (-3, 1.6) and run.solution.check.saturation[0] > 0
    assert run.problem.constraints[0].text == run.solution.check.risks[0].constraint == "v <= 0.85"
    assert run.solution.multipliers.constraints.max() > 0
    assert len(run.solution.history) == len(table(FORMAT_1 / "history.csv")) > 0
    assert run.solution.log == () and not (FORMAT_1 / "log.csv").exists()
    assert run.solution.check.reached[0].mean.tolist() == written["reached"]["mean"] and run.cost_quantiles == {}
    assert run.solution.samples.outputs.tolist() == run.solution.samples.terminal.tolist()
    assert run.policy.K[:, 0, 1].tolist() == [float(row["K.a.v"]) for row in table(FORMAT_1 / "gains.csv")]
    for file, arrays in (("policy.npz", run.policy), ("samples.npz", run.solution.samples)):
        with np.load(FORMAT_1 / file) as archive:
            for name, array in archive.items():
                np.testing.assert_array_equal(getattr(arrays, name), array)


def test_it_can_be_verified_plotted_exported_and_solved_again(here):
    run = load_run(FORMAT_1)
    assert verify(FORMAT_1).holds
    assert {file.parent.name for file in plot(FORMAT_1, "figures")} == {"figures"}
    exported = runpy.run_path(str(export(FORMAT_1, "policy.py")))["policy"]
    assert exported(0, [-9, -9]) == 1.6
    assert exported(4, [0.3, 0.7]) == pytest.approx(run.policy(4, [0.3, 0.7]), rel=1e-12)
    assert solve(run.problem, warm_start=run).solved


def test_a_new_summary_has_every_entry_of_format_1_with_the_same_type():
    def entries(value, path=()):
        yield path, type(value)
        for key, item in value.items() if isinstance(value, dict) else ():
            yield from entries(item, (*path, key))

    released = json.loads((FORMAT_1 / "summary.json").read_text("utf-8"))
    today = replace(load_run(FORMAT_1), versions=current_versions()).summary
    assert not set(entries(released)) - set(entries(today))
