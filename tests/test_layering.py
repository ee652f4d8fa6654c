"""Each layer imports only from those before it, and the solver leaves the terminal to the command."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

import pytest

import covctl_cli

PACKAGE = Path(covctl_cli.__file__).parent
LAYERS = ("native", "problem", "model", "solver", "runs", "plots", "api", "cli")


def files_of(layer):
    files = [PACKAGE / "api.py"] if layer == "api" else sorted((PACKAGE / layer).rglob("*.py"))
    assert files
    return files


def nodes_of(layer):
    return [(file, node) for file in files_of(layer) for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))]


def imports_of(layer):
    return [found for file in files_of(layer) for found in imports_in(file)]


def imports_in(file):
    """Each place and dotted name, also inside functions and under TYPE_CHECKING."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((f"{file}:{node.lineno}", alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = ".".join(file.parent.relative_to(PACKAGE.parent).parts)
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((f"{file}:{node.lineno}", f"{module}.{alias.name}") for alias in node.names)


def layer_of(name):
    """The package itself, and the names that it exports, count as the API."""
    part = name.removeprefix("covctl_cli.").partition(".")[0]
    return part if part in LAYERS else "api"


def test_every_module_belongs_to_a_layer():
    found = {file.relative_to(PACKAGE).parts[0].removesuffix(".py") for file in PACKAGE.rglob("*.py")}
    assert found == {*LAYERS, "__init__", "__main__"}


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_only_from_those_before_it(layer):
    own = [(place, name) for place, name in imports_of(layer) if name.partition(".")[0] == "covctl_cli"]
    assert own
    assert [(place, name) for place, name in own if LAYERS.index(layer_of(name)) > LAYERS.index(layer)] == []


def test_no_modules_import_each_other_in_a_circle():
    files = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): file
        for file in PACKAGE.rglob("*.py")
    }
    # `from a import b` needs the module a.b if there is one, and otherwise a.
    needs = {
        module: {name if name in files else name.rpartition(".")[0] for _, name in imports_in(file)} & files.keys()
        for module, file in files.items()
    }
    assert "covctl_cli.runs.summary" in needs["covctl_cli.runs.run"]
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


@pytest.mark.parametrize("layer", ["native", "model", "solver"])
def test_the_solver_imports_neither_rich_nor_typer(layer):
    assert [(place, name) for place, name in imports_of(layer) if name.partition(".")[0] in ("rich", "typer")] == []


def test_the_solver_names_neither_print_nor_a_standard_stream():
    named = [(file, node) for file, node in nodes_of("solver") if isinstance(node, ast.Name | ast.Attribute)]
    banned = ("print", "pprint", "stdout", "stderr")
    assert [f"{file}:{node.lineno}" for file, node in named if ast.unparse(node).rpartition(".")[2] in banned] == []
