"""Shocks that are written in percent are named, and rescaled only when the job says so."""

from pathlib import Path

import pytest

from nlceq_hpc.jobs import find_job
from nlceq_hpc.problem.shock_size import oversized_shocks

GROWTH = """var c k a s; varexo e u; model; 1/c = 0.96/c(+1)*0.3*exp(a(+1))*k^(-0.7);
c + k = exp(a)*k(-1)^0.3; {}; s = 0.9*s(-1) + u; end; initval; k = 0.17; c = 0.4; end; steady;
shocks; {}; end;"""
PERCENT = GROWTH.format("a = 0.9*a(-1) + e", "var e; stderr 1")


@pytest.mark.filterwarnings("default::nlceq_hpc.NlceqWarning")
def test_check_passes_with_a_warning_that_the_key_removes(nlceq, mod):
    done = nlceq("check", mod(PERCENT))
    assert done.status == 0 and "set model.shock_scale = 0.01" in done.err
    assert find_job(Path("main.mod")).model().deviations == (1, 0)
    scaled = find_job(Path("main.mod"), {"model.shock_scale": 0.01}).model()
    assert scaled.deviations == (0.01, 0) and not oversized_shocks(scaled)


@pytest.mark.parametrize(
    ("law", "shocks"),
    [
        ("a = 0.99*a(-1) + e", "var e; stderr 0.1"),  # its first-order spread crosses zero
        ("a = 0.9*a(-1) + e/100", "var e = 1"),
        ("exp(a) = exp(a(-1))^0.9*exp(e)^0.01", "var e = 1"),
        ("a = 0.9*a(-1) + 0.01*exp(s)*e", "var e = 1; var u = 0.25"),
    ],
)
def test_shocks_that_are_meant_as_written_get_no_warning(mod, law, shocks):
    assert not oversized_shocks(find_job(mod(GROWTH.format(law, shocks))).model())
