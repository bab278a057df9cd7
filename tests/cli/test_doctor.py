import os
from pathlib import Path

from nlceq_hpc.cli import doctor, mpi_probe


def report(capsys):
    code = doctor.run(None)
    return code, capsys.readouterr().out


def test_a_sound_installation_is_ready(capsys):
    code, text = report(capsys)
    assert code == 0 and text.endswith("Ready to run.\n")
    assert "ok     Tasmanian" in text and "ok     IPOPT" in text


def test_each_fault_is_named_with_its_remedy(capsys, monkeypatch, tmp_path):
    (tmp_path / "cyipopt.py").write_text("raise ImportError('libipopt.so.3 is missing')")
    (tmp_path / "file").touch()
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("NLCEQ_CACHE", str(tmp_path / "file/cache"))
    monkeypatch.setenv("MPI4PY_LIBMPI", str(tmp_path / "none"))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "9999")
    code, text = report(capsys)
    assert code == 1 and text.endswith("2 of 7 checks failed.\n")
    assert text.count("To mend:") == 5
    for cause in ("no-such-compiler", "libipopt.so.3", "NLCEQ_CACHE", "no library", "task=9999"):
        assert cause in text


def test_a_launcher_of_another_library_is_found_out(capsys, monkeypatch, tmp_path):
    # Like a foreign mpirun, it starts two tasks and tells this library nothing.
    foreign = Path(tmp_path, "mpirun")
    foreign.write_text('#!/bin/sh\nshift 2\n"$@" && "$@"\n')
    foreign.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(mpi_probe, "own_mpirun", lambda: None)
    code, text = report(capsys)
    assert code == 1 and "each believe they are alone" in text
