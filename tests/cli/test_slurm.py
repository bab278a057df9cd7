import argparse
import os
import shutil
import subprocess
import sys

import pytest

from nlceq_hpc.cli import slurm
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.runtime.bundle import bundled_folder


@pytest.fixture
def script(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def script(*words):
        parser = argparse.ArgumentParser()
        slurm.add_arguments(parser)
        assert slurm.run(parser.parse_args(words)) == 0
        return capsys.readouterr().out

    return script


@pytest.mark.parametrize("template", slurm.TEMPLATES)
def test_every_template_is_filled_in_as_valid_shell(script, template):
    vary = ["--vary", "grid.level=1,2"] if template in ("sweep", "many-points") else []
    text = script(template, "growth", "--ranks", "7", "--time", "1-02:00:00", *vary)
    assert "{{" not in text and "#SBATCH --time=1-02:00:00\n" in text
    assert "#SBATCH --ntasks=7\n" in text or "#SBATCH --cpus-per-task=7\n" in text
    subprocess.run(["bash", "-n"], input=text, text=True, check=True)


def test_a_sweep_task_gets_its_setting_and_the_users_text_unchanged(script, monkeypatch, tmp_path):
    echo = tmp_path / "print arguments"
    echo.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    echo.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(echo))
    out = "it's $(touch made) {{name}}"
    vary = "model.parameters.gamma=0.5,[0.25, 1]"
    two = "model.parameters.countries=2"
    text = script("sweep", "rbc200", "--set", two, "--vary", vary, "--out", out)
    assert "#SBATCH --array=1-2\n" in text
    task = os.environ | {"SLURM_ARRAY_TASK_ID": "2", "SLURM_CPUS_PER_TASK": "3"}
    words = subprocess.check_output(["bash"], input=text, text=True, env=task).splitlines()
    assert words == [
        *("-m", "nlceq_hpc", "run", "rbc200", "--set", two),
        *("--set", "model.parameters.gamma=[0.25, 1]"),
        *("--out", f"{tmp_path}/{out}/2", "--resume", "--workers", "3"),
    ]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["requeue", "--time", "1:30"], "--time must be"),
        (["requeue", "--time", "0"], "--time must be"),
        (["requeue", "--ranks", "0"], "--ranks must be"),
        (["requeue", "--vary", "grid.level=1,2"], "takes --vary"),
        (["requeue", "--set", "grid.levle=2"], "grid.level"),
        (["sweep", "--vary", "grid.level=1,high"], "grid.level"),
        (["sweep"], "takes --vary"),
        (["sweep", "--vary", "gamma=1,2", "--group", "2"], "only the many-points"),
        (["many-points"], "needs --vary"),
        (["many-points", "--vary", "gamme=1,2"], "gamma"),
        (["many-points", "--vary", "gamma=1,2", "--ranks", "4", "--group", "4"], "at least 5"),
        (["sweep", "--vary", "grid.level=1,,2"], "--vary must look like"),
    ],
)
def test_a_bad_option_is_refused(script, words, message):
    with pytest.raises(InputError, match=message):
        script(words[0], "growth", *words[1:])


def test_intel_mpi_is_told_of_the_library_that_came_with_srun(script, monkeypatch, tmp_path):
    site = tmp_path / "the site's slurm"
    for name in ("bin/srun", "lib64/libpmi2.so"):
        (site / name).parent.mkdir(parents=True)
        (site / name).touch(0o755)
    monkeypatch.setenv("PATH", str(site / "bin"), prepend=os.pathsep)
    monkeypatch.setattr(slurm.mpi_probe, "library_version", lambda: "Intel(R) MPI Library 2021")
    (site / "bin/srun").write_text('#!/bin/sh\necho "$SLURM_MPI_TYPE $I_MPI_PMI_LIBRARY"\n')
    seen = subprocess.check_output(["bash"], input=script("many-machines", "growth"), text=True)
    assert seen == f"pmi2 {site}/lib64/libpmi2.so\n"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("sbatch"), reason="needs SLURM's programs")
def test_every_template_runs_under_a_private_slurm():
    folder = bundled_folder("slurm")
    command = ["bash", folder / "private-cluster.sh", "bash", folder / "check-templates.sh"]
    subprocess.run(command, env=os.environ | {"PYTHON": sys.executable}, check=True)
