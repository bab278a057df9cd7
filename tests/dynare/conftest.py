import pytest

from nlceq_hpc.model.dynare import read_dynare


@pytest.fixture
def read(tmp_path):
    """Read a model from its text."""

    def run(text, parameters=None, **defines):
        path = tmp_path / "main.mod"
        path.write_text(text)
        return read_dynare(path, parameters or {}, defines)

    return run
