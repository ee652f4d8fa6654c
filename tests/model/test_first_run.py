"""The one test that compiles the whole solver from nothing."""

from pathlib import Path

import covctl_cli
from covctl_cli.native.pool import MOST_COMPILERS
from tests.fixtures import WALK, assert_same, in_new_process

ANNOUNCE_COMPILERS = """
import sys
sys.addaudithook(lambda event, what: event == "subprocess.Popen" and print("started", *what[1], file=sys.__stderr__))
"""


def test_sixteen_solves_at_once_on_an_empty_cache_compile_once_and_agree(here, monkeypatch):
    monkeypatch.setenv("COVCTL_CACHE_DIR", str(here / "cache"))
    monkeypatch.setenv("PYTHONPATH", str(Path(covctl_cli.__file__).parents[1]))
    processes = [in_new_process("solve", WALK, "--no-plots", before=ANNOUNCE_COMPILERS) for _ in range(16)]
    errors = [process.communicate()[1] for process in processes]
    assert [process.returncode for process in processes] == [0] * 16, errors

    first, *others = map(covctl_cli.load_run, Path("outputs").iterdir())
    assert len(others) == 15
    for other in others:
        assert_same(other.policy, first.policy)
    assert 2 <= "".join(errors).count("native.compiler") <= MOST_COMPILERS + 2  # the solver's and the model's
    assert [file.name for file in Path("cache").glob(".*") if file.suffix != ".lock"] == []
