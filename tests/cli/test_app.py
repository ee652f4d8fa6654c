"""What all commands share: help, completion, errors and the terminal."""

import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import jsonschema
import pytest
import typer
import yaml

import covctl_cli
from covctl_cli.cli.app import app
from tests.fixtures import CART, WALK, in_new_process, modules_loaded_by, strict_json

ROOT = Path(__file__).parents[2]
COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_an_example_that_parses(covctl, name):
    examples = re.findall(rf"^ +covctl {name}(.*?)(?: > .*)?$", covctl(name, "--help").stdout, re.MULTILINE)
    assert examples
    for example in examples:
        COMMANDS[name].make_context(name, shlex.split(example))


@pytest.mark.parametrize("name", COMMANDS)
def test_the_manual_has_every_option(name):
    section = (ROOT / "docs/commands.md").read_text("utf-8").split(f"## covctl {name}\n")[1].split("\n## ")[0]
    options = [option.opts for option in COMMANDS[name].params if option.opts[0].startswith("-")]
    assert not [spellings for spellings in options if not any(f"`{each}" in section for each in spellings)]


def test_the_version_is_the_projects(covctl):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert covctl("--version").stdout == f"covctl {version}\n"


def test_help_loads_no_heavy_library():
    assert not modules_loaded_by("--help") & {"numpy", "yaml", "rich"}


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("covctl ver", "verify"), ("covctl solve --warm", "--warm-start"), ("covctl init sca", "scalar")],
)
def test_the_shell_completes_commands_options_and_examples(monkeypatch, typed, offered):
    monkeypatch.setenv("_COVCTL_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", typed)
    monkeypatch.setenv("COMP_CWORD", str(typed.count(" ")))
    assert offered in in_new_process().communicate()[0].split()


def test_the_printed_schema_accepts_a_problem_and_refuses_a_slip(covctl):
    schema, document = strict_json(covctl("schema").stdout), yaml.safe_load(CART.read_text())
    jsonschema.validate(document, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(document | {"dinamics": {}}, schema)


def test_a_bug_is_not_taken_for_a_missed_target(covctl, monkeypatch):
    monkeypatch.setattr(covctl_cli, "load_problem", lambda *_: 1 / 0, raising=False)
    assert "COVCTL_DEBUG=1" in covctl("check", WALK, status=70).stderr
    monkeypatch.setenv("COVCTL_DEBUG", "1")
    with pytest.raises(ZeroDivisionError):
        covctl("check", WALK)


def test_greek_survives_an_ascii_terminal(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    output, _ = in_new_process("check", WALK, "--set", "description=θ").communicate()
    assert "\\u03b8" in output and "valid problem" in output


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_only_a_terminal_gets_colour_and_a_spinner(here, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    piped = "".join(in_new_process("solve", WALK, "--no-plots").communicate())
    assert "solved" in piped and "\x1b" not in piped and "writing" not in piped

    ours, theirs = os.openpty()
    command = [sys.executable, "-m", "covctl_cli", "solve", WALK, "--no-plots", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs) as process, open(ours, "rb", 0) as screen:
        os.close(theirs)
        shown = b""
        while b"Saved in" not in shown:
            shown += screen.read(4096)
        assert strict_json(process.stdout.read())["status"] == "solved"
    assert b"\x1b[1;32msolved" in shown and b"writing the run folder" in shown
