import pytest

from covctl_cli.problem import ProblemError, load_problem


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
