import csv
import io

import pytest

from nlceq_hpc.cli.main import main


class Outcome:
    def __init__(self, status, out, err):
        self.status, self.out, self.err = status, out, err

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out)))

    def column(self, name):
        return [float(row[name]) for row in self.rows]


@pytest.fixture
def nlceq(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def mod(tmp_path):
    """Save a Dynare file's text, and return its path."""

    def save(text):
        (tmp_path / "main.mod").write_text(text)
        return tmp_path / "main.mod"

    return save
