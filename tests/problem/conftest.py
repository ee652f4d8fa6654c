import pytest

from covctl_cli.problem import ProblemError, load_problem
from tests.problem.examples import CLEAN


@pytest.fixture
def load(tmp_path):
    """Reads text or bytes as the file case.yaml."""

    def load(text, overrides=None):
        path = tmp_path / "case.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_problem(path, overrides)

    return load


@pytest.fixture
def refusal(load):
    """The message with which text is refused."""

    def refusal(text, overrides=None):
        with pytest.raises(ProblemError) as caught:
            load(text, overrides)
        return str(caught.value)

    return refusal


@pytest.fixture
def read(tmp_path):
    """Reads the file's content as the table or the parameter `data`."""

    def read(data, section, file="data.csv", **keys):
        (tmp_path / file).write_bytes(data if isinstance(data, bytes) else data.encode())
        (tmp_path / "case.yaml").write_text(CLEAN)
        problem = load_problem(
            tmp_path / "case.yaml", {f"{section}.data": {"file": file, **keys}, "cost": uses[section]}
        )
        (read.source,) = problem.data_sources
        if section == "tables":
            return [array.tolist() for array in (*problem.tables["data"].axes, problem.tables["data"].values)]
        return problem.document["parameters"]["data"]

    uses = {"parameters": "norm(data, u)", "tables": "data(u)"}
    read.uses = uses
    return read
