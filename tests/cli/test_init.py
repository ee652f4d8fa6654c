import re
from pathlib import Path

import pytest

from covctl_cli import load_problem, solve

PROBLEMS = sorted((Path(__file__).parents[2] / "problems").glob("*.yaml"))


def test_the_template_solves_as_it_stands(covctl):
    covctl("init")
    assert covctl("check", "problem.yaml").stderr == ""
    assert solve("problem.yaml").solved


def test_the_template_solves_with_its_optional_sections_switched_on(covctl):
    template = covctl("init", "-o", "-").stdout
    Path("full.yaml").write_text(re.sub(r"(?m)^( *)# (\w+:$|terminal:|scheme:|  [-a-z])", r"\1\2", template))
    problem = load_problem("full.yaml")
    assert len(problem.constraints) == 1 and problem.upper[0] < 10 and problem.guess is not None
    assert problem.state_guess[-1, 0] == 1
    assert solve(problem).solved


def test_every_example_is_listed_and_can_be_written(covctl):
    listed = [line.split()[0] for line in covctl("init", "--list").stdout.splitlines()]
    assert sorted(listed) == sorted(file.stem for file in PROBLEMS) and "pendulum" in listed
    for file in PROBLEMS:
        covctl("init", file.stem)
        assert Path(file.name).read_bytes() == file.read_bytes()


def test_a_file_is_replaced_only_with_force(covctl):
    Path("mine.yaml").write_text("mine")
    assert "--force" in covctl("init", "-o", "mine.yaml", status=2).stderr
    assert Path("mine.yaml").read_text() == "mine"
    covctl("init", "scalar", "-o", "mine.yaml", "--force")
    assert load_problem("mine.yaml").name == "scalar"


@pytest.mark.parametrize(("name", "hint"), [("pendulm", "Did you mean 'pendulum'"), ("mine.yaml", "init -o mine.yaml")])
def test_an_unknown_example_gets_a_hint(covctl, here, name, hint):
    assert hint in covctl("init", name, status=2).stderr
    assert not list(here.iterdir())
