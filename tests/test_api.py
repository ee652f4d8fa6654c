"""The Python API, and the examples in its page and in the tutorial."""

import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import covctl_cli
from tests.fixtures import WALK, assert_same, table

DOCS = Path(__file__).parents[1] / "docs"


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", (DOCS / page).read_text("utf-8"), re.MULTILINE | re.DOTALL)


def test_every_public_name_loads_and_is_documented():
    page = (DOCS / "python-api.md").read_text("utf-8")
    for name in covctl_cli.__all__:
        assert getattr(covctl_cli, name).__name__ == name
        assert re.search(rf"`{name}\b", page), name
    assert not hasattr(covctl_cli, "no_such_name")


def test_solving_writes_nothing_and_saving_loses_nothing(here):
    run = covctl_cli.solve(WALK)
    assert run.solved and run.path is None and not list(here.iterdir())
    with pytest.raises(covctl_cli.RunError, match="no folder yet"):
        covctl_cli.plot(run)
    assert_same(covctl_cli.load_run(covctl_cli.save_run(run, plots=False).path).solution, run.solution)


def test_the_examples_of_the_api_page(here):
    examples = "\n".join(code for language, code in blocks("python-api.md") if language == "pycon")
    test = doctest.DocTestParser().get_doctest(examples, {}, "python-api.md", None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert outcome.attempted > 20 and not outcome.failed


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("bash") and shutil.which("cc")), reason="needs bash and a C compiler")
def test_the_tutorial_from_its_first_file_to_its_last_command(here):
    """A YAML or C block opens with a comment that names its file. Each shell block runs, and must succeed."""
    printed = ""
    for language, code in blocks("tutorial.md"):
        if language in ("yaml", "c"):
            with open(re.search(r"\w+\.(yaml|c)\b", code)[0], "a", encoding="utf-8") as file:
                file.write(code)
        elif language == "sh":
            script = f'covctl() {{ "$PYTHON" -m covctl_cli "$@"; }}\n{code}'
            environment = os.environ | {"PYTHON": sys.executable}
            done = subprocess.run(["bash", "-ec", script], capture_output=True, encoding="utf-8", env=environment)
            assert done.returncode == 0, f"{code}\n{done.stderr}"
            printed += done.stdout
    thrust = covctl_cli.load_run("guarded").policy(0, [10.2, -2.0])[0]
    assert f"thrust {thrust:.3f}" in printed
    assert {row["status"] for row in table("study/results.csv")} == {"solved"}
    assert "gust 0.1: holds" in printed and "gust 0.2: fails" in printed
