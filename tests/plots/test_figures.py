"""`draw_run` as its callers see it."""

import subprocess
import sys
from dataclasses import fields, replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from covctl_cli.plots import draw_run
from tests.plots.simulated import drifting_run

ALWAYS = {"states", "controls", "phase", "terminal", "gains", "cost", "convergence"}
BOUNDED = {"constraints": [{"keep": "x + y <= 2.1", "risk": 0.05}], "limits": {"u": [-0.2, 0.2]}}

pytestmark = pytest.mark.filterwarnings("error")


def texts_in(svg):
    """matplotlib writes each text as a comment beside its outlines."""
    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    return [node.text.strip() for node in ElementTree.parse(svg, parser).iter(ElementTree.Comment)]


def test_a_plain_run_gets_the_seven_figures_and_nothing_else(tmp_path):
    files = draw_run(drifting_run(spread=0.3), tmp_path / "new" / "plots")
    assert {file.stem for file in files} == ALWAYS
    assert sorted((tmp_path / "new" / "plots").iterdir()) == sorted(files)
    for file in files:
        with Image.open(file) as picture:
            assert 0.003 < np.mean(np.asarray(picture.convert("L")) < 200) < 0.5


@pytest.mark.slow
def test_constraints_limits_and_a_thin_spread_add_figures_with_fonts_that_publishers_take(tmp_path):
    files = draw_run(drifting_run(spread=1e-3, **BOUNDED), tmp_path, format="pdf")
    assert {file.stem for file in files} == ALWAYS | {"risks", "saturation", "deviations"}
    for file in files:
        assert file.read_bytes().startswith(b"%PDF")
        assert b"/Type3" not in file.read_bytes()


def test_the_callers_settings_neither_change_nor_change_the_files(tmp_path):
    run = drifting_run(["x"])
    plain = draw_run(run, tmp_path / "plain", format="svg")
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30, "figure.constrained_layout.use": True}):
        before = matplotlib.rcParams.copy()
        styled = draw_run(run, tmp_path / "styled", format="svg")
        assert dict.__eq__(matplotlib.rcParams, before)
    assert [file.read_bytes() for file in plain] == [file.read_bytes() for file in styled]


def test_pyplot_is_not_imported(tmp_path):
    script = f"""
import sys
from covctl_cli.plots import SweepPoint, draw_sweep
draw_sweep([SweepPoint("a", {{}}, 1.0, True)], {str(tmp_path / "a.png")!r})
sys.exit("matplotlib.pyplot" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_names_are_drawn_as_they_are(tmp_path):
    run = drifting_run(["x", "y", "z"], **BOUNDED)
    constraint = replace(run.problem.constraints[0], text="$a$ <= $\\b{$\x1b")
    problem = replace(run.problem, states=("x", "y", "$\\frac{$"), controls=("_θ速",), constraints=(constraint,))
    draw_run(replace(run, problem=problem), tmp_path, format="svg")
    assert "$\\frac{$" in texts_in(tmp_path / "states.svg")
    assert "$\\frac{$" in texts_in(tmp_path / "gains.svg")
    assert "_θ速" in texts_in(tmp_path / "controls.svg")
    assert any("$\\b{$" in text for text in texts_in(tmp_path / "risks.svg"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"format": "jpg"}, "'jpg'.*png, svg, pdf"),
        ({"states": ["x", "yy"]}, "'yy' is not a state.*Did you mean 'y'"),
        ({"states": ["x", "u"]}, "'u' is not a state.*x, y"),
        ({"states": ["x", "x"]}, "'x' is named twice"),
        ({"states": []}, "No state"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, options, words):
    with pytest.raises(ValueError, match=words):
        draw_run(drifting_run(), tmp_path / "plots", **options)
    assert not (tmp_path / "plots").exists()


def test_a_failed_write_keeps_the_old_figure(tmp_path, monkeypatch):
    def fill_the_disk(figure, file, **options):
        file.write_text("half")
        raise OSError("No space left on device")

    (tmp_path / "states.png").write_text("old")
    monkeypatch.setattr(Figure, "savefig", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        draw_run(drifting_run(), tmp_path)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"states.png": "old"}


def spoiled(record, spoil, keep=()):
    changed = [
        field.name for field in fields(record) if field.name not in keep and getattr(record, field.name) is not None
    ]
    return replace(record, **{name: spoil(np.array(getattr(record, name), dtype=float)) for name in changed})


def scattering():
    """Each has random numbers of its own, so that a test's do not depend on the tests that ran before it."""
    random = np.random.default_rng(0)

    def scattered(values):
        wild = random.choice([np.nan, np.inf, -np.inf, 1.7e308, -1e200, 1e140, -1e30, 1e-320, 0], values.shape)
        return np.where(random.random(values.shape) < 0.3, wild, values)

    return scattered


@pytest.mark.parametrize(
    ("states", "spoil", "format"),
    [
        ("xy", scattering(), "png"),
        ("x", scattering(), "pdf"),
        ("xy", lambda values: values * np.nan, "svg"),
        ("x", lambda values: values + np.inf, "svg"),
        ("xy", lambda values: values * 0, "svg"),
        ("xy", lambda values: values * 1e140, "png"),
    ],
)
def test_a_failed_run_is_drawn_whatever_its_numbers(tmp_path, states, spoil, format):
    run = drifting_run(states, constraints=[{"keep": "x <= 1.1", "risk": 0.05}], limits=BOUNDED["limits"])
    solution = replace(
        run.solution,
        status="diverged",
        policy=spoiled(run.policy, spoil, keep=("t", "lower", "upper", "norm_limits")),
        samples=spoiled(run.solution.samples, spoil),
        history=tuple(spoiled(update, spoil, keep=("stage", "samples")) for update in run.solution.history),
    )
    files = draw_run(replace(run, solution=solution), tmp_path, format=format)
    assert {file.stem for file in files} >= ALWAYS | {"risks", "saturation"}


@pytest.mark.parametrize("states", ["x", "xy"])
def test_a_run_with_no_samples_and_no_history_is_drawn_and_marked(tmp_path, states):
    run = drifting_run(states, time={"horizon": 1, "steps": 1})
    samples = run.solution.samples
    samples = replace(samples, paths=samples.paths[:0], controls=samples.controls[:0], terminal=samples.terminal[:0])
    solution = replace(run.solution, status="interrupted", history=(), samples=samples)
    files = draw_run(replace(run, solution=solution), tmp_path, format="svg")
    assert len(files) >= len(ALWAYS)
    assert all("Not solved: interrupted" in texts_in(file) for file in files)
