"""`covctl solve` and `covctl plot`, with the real solver."""

import os
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

from covctl_cli import load_run, plots, solver
from tests.fixtures import CART, WALK, assert_same, contents, in_new_process, modules_loaded_by, strict_json

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")

# The solver checks once more after an interrupt, so this also presses Ctrl-C a second time.
SIGNAL_AT_EACH_CHECK = """
import os, signal
from covctl_cli.cli.terminal import ProgressLine
signal.signal(signal.SIGINT, signal.default_int_handler)
ProgressLine.__call__ = lambda _, progress: progress.stage == "check" and os.kill(os.getpid(), signal.{})
"""


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def test_it_writes_a_whole_folder_and_a_report(covctl):
    shown = re.sub(" +", " ", covctl("solve", CART).stdout)
    (folder,) = Path("outputs").iterdir()
    check = load_run(folder).solution.check
    assert re.fullmatch(r"cart-\d{8}-\d{6}", folder.name)
    assert list(folder.glob("plots/*.png"))
    assert f"\nv 0 {check.mean[1]:.4g} 0.1 {check.covariance[1, 1] ** 0.5:.4g}\n" in shown
    assert f"\nmean {check.mean_error.value:.3g} " in shown
    assert f"\nv <= 0.85 0.05 {check.risks[0].worst.value:.3g} ± " in shown
    assert f"\na -3 to 1.6 {100 * check.saturation[0]:.3g}%\n" in shown
    assert f"\ncost {check.cost.value:.6g} ± " in shown
    assert "\nsolved: " in shown and str(folder) in shown


def test_options_reach_problem_yaml_and_solving_that_repeats_the_run(covctl):
    options = "--set noise=0.3 --set time.steps=8 --kappa 1 --moments analytic --tolerance 0.05 --seed 5 --samples 1e5"
    printed = covctl("solve", WALK, "-o", "first", "--no-plots", "--json", *options.split()).stdout
    assert printed == Path("first/summary.json").read_text()
    settings = {"method": "newton", "kappa": 1, "moments": "analytic", "tolerance": 0.05, "seed": 5, "samples": 100_000}
    assert strict_json(printed)["solver"] == settings
    assert covctl("solve", "first/problem.yaml", "-o", "second", "--no-plots", "--quiet").output == ""
    first, second = load_run("first"), load_run("second")
    assert (second.problem.parameters["noise"], second.problem.steps) == (0.3, 8)
    assert_same(first.policy, second.policy)
    assert_same(first.solution.check, second.solution.check)
    assert not Path("first/plots").exists()


def test_a_missed_target_is_saved_and_explained_even_when_quiet(covctl):
    result = covctl("solve", WALK, "--set", "noise=1", "-o", "run", "--no-plots", "--quiet", status=1)
    run = load_run("run")
    assert not run.solved and run.message in result.stderr and result.stdout == ""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.yaml"], "missing.yaml"),
        ([WALK, "--set", "nose=1"], "did you mean 'noise'"),
        ([WALK, "--tolerance", "-1"], "--tolerance -1"),
        ([WALK, "--kappa", "2"], "--kappa 2"),
        ([WALK, "--method", "magic"], "newton"),
        ([WALK, "--warm-start", "nowhere"], "nowhere"),
        ([CART, "--method", "gradient"], "constraint"),
    ],
)
def test_bad_input_is_status_2_and_writes_nothing(covctl, here, arguments, message):
    result = covctl("solve", *arguments, "--json", status=2)
    assert message in result.stderr and result.stdout == ""
    assert not list(here.iterdir())


@pytest.mark.parametrize("output", [["-o", "outputs/run"], ["-o", "taken"], ["-o", "taken", "--force"], []])
def test_an_unusable_output_is_refused_before_solving(covctl, monkeypatch, output):
    monkeypatch.setattr(solver, "solve", raising(AssertionError("too late")))
    Path("outputs").write_text("a file")
    Path("taken/work").mkdir(parents=True)
    assert "-o" in covctl("solve", WALK, *output, status=2).stderr


def test_force_replaces_a_run_only_once_the_new_one_is_there(covctl, monkeypatch):
    arguments = ["solve", WALK, "-o", "run", "--no-plots", "--force"]
    covctl(*arguments)
    before = contents(Path("run"))
    with monkeypatch.context() as patch:
        patch.setattr(solver, "solve", raising(KeyboardInterrupt()))
        covctl(*arguments, status=130)
    assert contents(Path("run")) == before
    covctl(*arguments, "--set", "goal=2", "--warm-start", "run")
    assert load_run("run").problem.target.mean[0] == 2


def test_a_warm_start_may_come_from_another_grid_but_not_another_system(covctl):
    covctl("solve", WALK, "-o", "coarse", "--no-plots")
    fine = ["solve", WALK, "--set", "time.steps=9", "--no-plots", "--json"]
    warm, cold = (strict_json(covctl(*fine, *more).stdout) for more in (["--warm-start", "coarse"], []))
    assert (warm["warm_start"], cold["warm_start"]) == ("coarse", None)
    assert warm["cost"]["predicted"] == pytest.approx(cold["cost"]["predicted"], rel=1e-3)
    assert "its states are x" in covctl("solve", CART, "--warm-start", "coarse", status=2).stderr


@pytest.mark.parametrize(("error", "status"), [(RuntimeError("no fonts"), 0), (KeyboardInterrupt(), 130)])
def test_a_failure_in_plotting_keeps_the_solution(covctl, monkeypatch, error, status):
    monkeypatch.setattr(plots, "draw_run", raising(error))
    assert "run is saved without figures" in covctl("solve", WALK, "-o", "run", status=status).stderr
    assert load_run("run").solved


def test_a_folder_taken_during_the_solve_is_kept_and_so_is_the_solution(covctl, monkeypatch):
    monkeypatch.setattr(plots, "draw_run", lambda *_: Path("run/theirs").mkdir(parents=True))
    errors = covctl("solve", WALK, "-o", "run", status=2).stderr
    (spare,) = Path(tempfile.gettempdir()).glob("walk-*")
    assert str(spare) in errors and load_run(spare).solved
    assert os.listdir("run") == ["theirs"]


@posix
def test_a_disk_that_fills_up_gets_a_message_and_no_folder(covctl, here):
    covctl("solve", WALK, "-o", "run", "--no-plots")
    before = contents(here)
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    process = in_new_process("solve", WALK, "-o", "run", "--force", "--no-plots", before=limit)
    assert "error: cannot write the run folder run" in process.communicate()[1]
    assert process.returncode == 2 and contents(here) == before


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_ctrl_c_saves_the_best_policy(here, name):
    process = in_new_process("solve", WALK, "-o", "run", "--json", before=SIGNAL_AT_EACH_CHECK.format(name))
    output, errors = process.communicate()
    assert process.returncode == 130, errors
    run = load_run("run")
    assert run.status == strict_json(output)["status"] == "interrupted"
    assert np.mean(run.policy.u_ref) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("options", [[], ["--json"]])
def test_a_reader_that_leaves_does_not_cost_the_run(here, options):
    warned_of = ["--set", "diffusion.x=[0.2]"]  # so that something is printed before the solve
    with in_new_process("solve", WALK, "-o", "run", "--no-plots", *warned_of, *options) as process:
        process.stdout.close(), process.stderr.close()
    assert process.returncode == 0 and load_run("run").solved


@pytest.mark.slow
def test_sixteen_solves_at_once_get_sixteen_folders(here):
    processes = [in_new_process("solve", WALK, "--no-plots", "--seed", seed) for seed in range(16)]
    errors = [process.communicate()[1] for process in processes]
    assert [process.returncode for process in processes] == [0] * 16, errors
    assert sorted(load_run(folder).problem.settings.seed for folder in Path("outputs").iterdir()) == list(range(16))


def test_a_cached_solve_loads_no_heavy_library(covctl):
    covctl("solve", CART, "--no-plots")
    assert not modules_loaded_by("solve", CART, "--no-plots") & {"sympy", "numba", "scipy", "matplotlib"}


def test_plot_draws_from_a_moved_folder_alone(covctl):
    shutil.copy(WALK, "walk.yaml")
    covctl("solve", "walk.yaml", "-o", "run", "--no-plots")
    os.remove("walk.yaml"), os.rename("run", "moved")
    assert "nope" in covctl("plot", "moved", "--states", "x,nope", status=2).stderr
    assert not Path("moved/plots").exists()
    files = covctl("plot", "moved", "--format", "svg", "--states", "x").stdout.splitlines()
    assert sorted(map(Path, files)) == sorted(Path("moved/plots").iterdir())
    assert all("<svg" in Path(file).read_text("utf-8") for file in files)
