import pytest

from nlceq_hpc.model.dynare import read_dynare


@pytest.fixture
def read(mod):
    """Read a model from its text."""

    def run(text, parameters=None, **defines):
        return read_dynare(mod(text), parameters or {}, defines)

    return run
