import json
import re
from pathlib import Path

import pytest
import yaml

from covctl_cli import save_run
from covctl_cli.problem import printable
from tests.fixtures import CART, HOSTILE_TEXTS, WALK, chain_problem, made_up_run, modules_loaded_by
from tests.problem.examples import MISSION, VECTORS


def test_it_shows_the_problem_as_understood(covctl, here):
    changes = ["--set", "time.steps=20", "--set", "target.covariance=[[4, 1], [1, 1]]", "--set", "mass=2^3"]
    shown = re.sub(" +", " ", covctl("check", CART, *changes).stdout)
    for line in (
        "2 states: q, v",
        "20 steps of 0.1, to t = 2",
        "mass = 8",
        "d v = a/mass dt + noise dW1",
        "running: a^2",
        "q 1 2 0.5 with v",
        "v <= 0.85, with a risk of 0.05 at each step from t = 0.1 to 2",
        "-3 <= a <= 1.6",
    ):
        assert f" {line}\n" in shown
    assert not list(here.iterdir())


def test_it_shows_a_discrete_map_and_free_states(covctl):
    changes = ["time.scheme=discrete", "target={states: [q], mean: 1, std: 1}", "diffusion.v=[1 + q]"]
    shown = covctl("check", CART, *(f"--set={change}" for change in changes)).stdout
    assert "v[k+1] = a/mass + (1 + q) w1" in shown
    assert "Left free at the end\n  v\n" in shown


def test_it_shows_a_mission(covctl):
    Path("hop.yaml").write_text(MISSION)
    result = covctl("check", "hop.yaml")
    shown = re.sub(" +", " ", result.stdout)
    for lines in (
        "2 states: x, v",
        "5 steps to t = 4, between t = 0, 0.5, 1, 2, 2.5, 4",
        "mass is uncertain, with mean 1.5 and std 0.1\n weight = mass*g, which makes it uncertain",
        "T is free from 3 to 9; the figures here are for T = 4\n"
        " the solver chooses its value; if it is uncertain instead, give 'mean' and 'std'",
        "at t = 0, 1, with each z standard normal\n v jumps by dv + 0.01*dv z1 + 0.002 z2",
        "range reads x with std 0.05 + 0.01*x^2, every 2 steps from t = 0.5 to 2",
        "each impulse: abs(dv)\n the 0.9 quantile of their sum is minimised",
        "error std\n x 0.1\n v 0.1",
        "t = 2 mean std at most\n energy 20 1\n x 1 0.1",
        "t = 1 mean\n v 2",
        "x <= 3 and x >= -1, with a risk of 0.01 over the whole path from t = 1 to 2.5",
        "engine: norm(a, b) <= 25",
    ):
        assert f" {lines}\n" in shown
    assert result.stderr == ""
    assert "Left free at the end\n  x, v\n" in covctl("check", "hop.yaml", "--set", "target=null").stdout


def test_it_shows_the_shapes(covctl):
    Path("probe.yaml").write_text(VECTORS)
    shown = re.sub(" +", " ", covctl("check", "probe.yaml", "--set", "R[0, 0]=2^3").stdout)
    for lines in (
        "5 states: r (2), v (2), mass",
        "R (2 by 2) = [[8, 0.5],\n [0.5, 1]]",
        "wind[1] is uncertain, with mean 0 and std 0.2",
        "drag(x): 3 points of x from 0 to 3",
        "air (2) = v - wind",
        "rate of v (2) = (f - drag(norm(air))*air)/mass + g",
        "own noise of mass = 0.5",
        "jump of v (2) = R @ f",
        "gps[1] reads r[1] - beacon[1] with std 2, at each step from t = 0 to 1.5",
        "running: f @ R @ f",
        "-5 <= f[1] <= 7",
    ):
        assert f" {lines}\n" in shown


def test_it_says_what_it_took_from_each_data_file(covctl):
    Path("aero.dat").write_text("# cd vs mach\nmach cl cd\n0.5 0.3 0.02\n\n1.0 0.35 0.03\n1.5 0.4 0.04\n")
    Path("gain.csv").write_text("Gains\n,a,b\x1b[2J\n0,1.5,2\n1,3,4\n")
    changes = ["tables.drag={file: aero.dat, x: mach, values: cd}", "parameters.K={file: gain.csv}", "K[0, 0]=2"]
    result = covctl("check", WALK, *(f"--set={each}" for each in [*changes, "cost=drag(u) + norm(K)"]))
    assert "  K: gain.csv, lines 3 to 4, columns 1 to 2 ('a', 'b\\x1b[2J')\n" in result.stdout
    assert "  drag: aero.dat, lines 3, 5 to 6; x from column 0 ('mach'), values from column 2 ('cd')\n" in result.stdout
    assert result.stderr == ""


def test_check_and_solve_warn_of_a_cell_that_is_left_out(covctl):
    Path("k.csv").write_text("5,2kg\n6,3kg\n")
    changes = ["--set=parameters.k={file: k.csv}", "--set=cost=norm(k)*u^2"]
    warning = "warning: k.csv:1: parameters.k: column 1, counted from 0, is left out as labels, but holds '2kg'"
    assert covctl("check", WALK, *changes).stderr.count(warning) == 1
    # The folder is refused after the problem is read, which spares the solve.
    assert covctl("solve", WALK, *changes, "-o", "k.csv", status=2).stderr.count(warning) == 1


def test_the_template_reads_with_its_one_line_sections_switched_on(covctl):
    template = covctl("init", "-o", "-").stdout
    Path("full.yaml").write_text(re.sub(r"(?m)^( *)# (\w+: [\[{]|quantile:|error_std:)(?!x\])", r"\1\2", template))
    shown = covctl("check", "full.yaml").stdout
    assert all(word in shown for word in ("Sensors", "Impulses", "Waypoint", "quantile", "estimate's error"))


def test_it_shows_only_the_states_that_are_guessed(covctl):
    shown = covctl("check", CART, "--set", "guess={v: 3*t, a: 1}").stdout
    assert "First guess\n  a = 1\n  v between 0 and 6\n\n" in shown


def test_it_warns_of_an_unused_name(covctl):
    assert re.search("warning: .*noise", covctl("check", WALK, "--set", "diffusion.x=[1]").stderr)
    assert covctl("check", WALK).stderr == ""


def test_it_reports_every_fault_with_its_line(covctl):
    Path("bad.yaml").write_text(WALK.read_text().replace("x: u", "x: 2u").replace("u^2", "w^2"))
    result = covctl("check", "bad.yaml", status=2)
    assert "bad.yaml:7" in result.stderr and "bad.yaml:11" in result.stderr
    assert result.stdout == ""


def test_it_loads_no_compiler():
    assert not modules_loaded_by("check", CART) & {"sympy", "numba", "llvmlite", "scipy", "matplotlib"}


@pytest.mark.parametrize("text", HOSTILE_TEXTS)
def test_the_users_text_is_shown_and_not_acted_on(covctl, text):
    document = yaml.safe_load(WALK.read_text()) | {"description": text}
    Path("walk.yaml").write_text(json.dumps(document))
    described = covctl("check", "walk.yaml").stdout
    refused = covctl("init", text.replace("-rf", "rf"), status=2).stderr
    assert printable(text).strip() in described
    assert (described + refused).replace("\n", "").isprintable()


def test_a_path_is_not_read_as_markup(covctl):
    save_run(made_up_run(chain_problem(), status="infeasible"), "[red]run", plots=False)
    assert "[red]run ended as 'infeasible'" in covctl("export", "[red]run", "--to", "c").stderr
