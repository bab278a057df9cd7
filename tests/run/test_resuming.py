import closed_forms
import pytest

import nlceq_hpc
from nlceq_hpc import InputError, NumericalError

MODEL = closed_forms.brock_mirman_equations


def test_iterations_saved_from_one_start_are_not_replayed_for_another(tmp_path, monkeypatch):
    first, other = (nlceq_hpc.solve(MODEL, {"grid.degree": d, "errors.points": 0}) for d in (1, 2))
    settings = {"grid.degree": 3, "risk": {"treatment": "iterate"}}

    def fail_after_iterating(*_):
        raise NumericalError("cut short")

    monkeypatch.setattr("nlceq_hpc.run.driver.assess", fail_after_iterating)
    for resume in (False, True):
        with pytest.raises(NumericalError, match="cut short"):
            nlceq_hpc.solve(MODEL, settings, out=tmp_path, start=first, resume=resume)
    with pytest.raises(InputError, match=r"(its|in|different) start"):
        nlceq_hpc.solve(MODEL, settings, out=tmp_path, start=other, resume=True)
    with pytest.raises(InputError):
        nlceq_hpc.solve(MODEL, settings, out=tmp_path, resume=True)
