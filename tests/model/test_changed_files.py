"""A copy of covctl whose files change under a running process, as when a branch is changed under a notebook."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import covctl_cli

START = """
import importlib, os, pathlib, py_compile
import numpy as np
from covctl_cli import load_problem

def edit(file, old, new):
    path = pathlib.Path("covctl_cli", file)
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new), encoding="utf-8")

def drift(formula="u + sin(x)"):
    from covctl_cli.model.compiled import compile_model, outputs_at
    ends = {"mean": [0], "std": [1]}
    problem = load_problem({
        "states": ["x"], "controls": ["u"], "dynamics": {"x": formula}, "cost": {"running": "u^2"},
        "time": {"horizon": 1, "steps": 2}, "initial": ends, "target": ends,
    })
    try:
        print(round(outputs_at(compile_model(problem), 0, np.array([[np.pi / 2, 3.0]]), 0.0)[0, 0], 9))
    except OSError as error:
        print(pathlib.Path(str(error).partition(" has changed since")[0]).name)
"""
IMPORT = "import covctl_cli.model.compiled"
SINE = "native/elementary.py", "return _reduced_sine(x, rounded - ROUNDER, rounded)", "return 2.0 * x / x"
GENERATOR = "model/codegen.py", '"+" if value.is_Add', '"-" if value.is_Add'
TRANSLATOR = "native/translation/operators.py", '"fadd contract"', '"fmul contract"'
COMPILER = "native/compiler.py", "text.decode()", 'text.decode().replace("fadd", "fmul")'


def edit(file, old, new):
    return f"edit({file!r}, {old!r}, {new!r})"


def undo(file, old, new):
    return edit(file, new, old)


@pytest.fixture
def process(here):
    """Runs statements in a new process on the copy, and gives the words that it prints."""
    shutil.copytree(Path(covctl_cli.__file__).parent, "covctl_cli", ignore=shutil.ignore_patterns("plots", "runs"))
    variables = {"PYTHONPATH": str(here), "COVCTL_CACHE_DIR": str(here / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(*statements):
        command = [sys.executable, "-c", "\n".join([START, *statements])]
        done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    return run


def test_a_process_keeps_the_functions_that_it_imported_and_the_next_gets_the_new_ones(process):
    assert process(IMPORT, edit(*SINE), "drift()") == ["4.0"]
    assert process("drift()") == ["5.0"]


@pytest.mark.parametrize("change", [GENERATOR, TRANSLATOR], ids=["generator", "translator"])
def test_a_part_of_the_compiler_that_changed_before_its_import_is_refused(process, change):
    name = Path(change[0]).name
    module = "covctl_cli." + change[0].removesuffix(".py").replace("/", ".")
    steps = IMPORT, edit(*change), "drift()", f"import {module}", undo(*change), "drift()"
    assert process(*steps) == [name, name]
    assert list(Path("cache").glob("[a-z]*")) == []


def test_once_it_is_imported_changes_to_it_and_to_the_childs_program_do_not_matter(process):
    changes = [edit(*change) for change in (GENERATOR, TRANSLATOR, COMPILER)]
    reload = "importlib.reload(covctl_cli.model.codegen)"
    said = process(IMPORT, "drift()", *changes, "drift('u + 2*sin(x)')", reload, "drift('u + 3*sin(x)')")
    assert said == ["4.0", "5.0", "codegen.py"]


def test_bytecode_that_python_wrongly_takes_for_fresh_is_refused(process):
    file = f"'covctl_cli/{TRANSLATOR[0]}'"
    steps = (
        f"os.utime({file}, (1000.1, 1000.1))",
        f"os.utime(py_compile.compile({file}), (1000.2, 1000.2))",
        edit(*TRANSLATOR),
        f"os.utime({file}, (1000.3, 1000.3))",
    )
    assert process(*steps, "drift()") == ["operators.py"]
