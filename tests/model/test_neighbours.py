"""A model file imports the modules beside it, as they are now, and no other model's."""

import gc
import importlib
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from nlceq_hpc.jobs import find_job
from nlceq_hpc.model.expressions import building, variable

BODY = '    m.equation("rule", m.control("x") == int(m.parameter("n", 1)) * m.parameter("b", B))\n'
WAYS = {
    "module": "from calibration import B\ndef model(m):\n",
    "package": "from values.inner import B\ndef model(m):\n",
    "bare folder": "from bare.calibration import B\ndef model(m):\n",
    "inside model": "def model(m):\n    from calibration import B\n",
    "by name": "import importlib\nB = importlib.import_module('calibration').B\ndef model(m):\n",
    "own path": (
        "import sys\nsys.path.insert(0, __file__[:-7] + 'bare')\n"
        "def model(m):\n    from calibration import B\n"
    ),
}


def write(folder, value, way="module"):
    files = dict.fromkeys(["calibration", "values/base", "bare/calibration"], f"B = {value}\n")
    files |= {
        "values/__init__": "",
        "values/inner": "from .base import B",
        "main": WAYS[way] + BODY,
    }
    for name, text in files.items():
        path = folder / f"{name}.py"
        path.parent.mkdir(exist_ok=True, parents=True)
        path.write_text(text)
        os.utime(path, (1e9, 1e9))  # as for two edits within a second
    return folder / "main.py"


def value(path):
    return find_job(path).model().parameters["b"]


@pytest.mark.parametrize("way", WAYS)
def test_each_model_gets_the_calibration_beside_it(tmp_path, way):
    before = list(sys.path), list(sys.meta_path), sys.stdout
    for folder, given in (("us", 0.96), ("eu", 0.85), ("us", 0.75)):
        assert value(write(tmp_path / folder, given, way)) == given
    assert (sys.path, sys.meta_path, sys.stdout) == before
    assert not {"calibration", "values", "bare", "nlceq_model"} & sys.modules.keys()


def test_the_programs_own_import_counts_only_for_its_folder(tmp_path, monkeypatch):
    us, eu = write(tmp_path / "us", 0.96), write(tmp_path / "eu", 0.85)
    monkeypatch.syspath_prepend(us.parent)
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    assert value(eu) == 0.85
    own = importlib.import_module("calibration")
    try:
        own.B = 0.5
        assert (value(us), value(eu)) == (0.5, 0.85)
        assert value(write(us.parent, 0.75)) == 0.75
        assert sys.modules["calibration"] is own
    finally:
        del sys.modules["calibration"]
    assert value(us) == 0.75  # and not what the bytecode says


def test_a_neighbour_does_not_replace_an_installed_package(tmp_path):
    path = write(tmp_path, 0.5)
    for name in ("numpy", "colorsys"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit")
    (tmp_path / "calibration.py").write_text("import numpy, colorsys\nB = numpy.sqrt(4)")
    assert value(path) == 2


def test_declaring_again_meets_the_modules_of_the_first_reading(tmp_path):
    model = find_job(write(tmp_path, 0.96, "inside model")).model()
    (tmp_path / "calibration.py").unlink()
    assert model.with_values({"n": 2}).parameters == {"n": 2, "b": 0.96}


def test_threads_read_models_as_they_would_in_turn(tmp_path):
    paths = [write(tmp_path / str(k), k, way) for k, way in enumerate(WAYS, 1)]
    before = gc.get_threshold(), sys.stdout, sys.getswitchinterval()

    def read(path):
        with building():
            return value(path), [variable(f"shared{k}") + k for k in range(2000)]

    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(6) as pool:
            values, made = zip(*pool.map(read, 2 * paths))
    finally:
        sys.setswitchinterval(before[2])
    assert values == 2 * (1, 2, 3, 4, 5, 6)
    assert all(each == made[0] for each in made)
    assert (gc.get_threshold(), sys.stdout) == before[:2]
