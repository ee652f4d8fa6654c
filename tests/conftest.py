import os
import tempfile
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.fixtures", "tests.solver.reference")  # so that a failure shows its figures


def pytest_configure(config):
    """Compile once for all tests and later runs, and leave the user's own cache alone."""
    os.environ.setdefault("COVCTL_CACHE_DIR", str(config.rootpath / ".pytest_cache" / "compiled"))


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working directory. Temporary files go beside it, also those of subprocesses."""
    for name in ("work", "temporary"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temporary"))
    monkeypatch.setattr(tempfile, "tempdir", None)
    for name in ("FORCE_COLOR", "NO_COLOR", "COVCTL_DEBUG"):
        monkeypatch.delenv(name, raising=False)
    return Path.cwd()


@pytest.fixture
def covctl(here):
    """Runs the command in this process, and checks its exit status."""
    from typer.testing import CliRunner

    from covctl_cli.cli.app import app

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), prog_name="covctl", catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
