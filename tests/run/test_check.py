"""`check` of models that have no single stable path without risk."""

from pathlib import Path

import pytest

RISK = Path(__file__).parent.parent / "data" / "risk"
SHOCK = "shocks; var e; stderr 0.01; end;"


def test_a_saver_on_a_distant_limit_passes(nlceq):
    outcome = nlceq("check", RISK / "buffer.py")
    assert outcome.status == 0 and 'Binding in the steady state: "b.lower"' in outcome.out


@pytest.mark.parametrize("name", ["bianchi", "portfolio"])
def test_a_model_that_only_risk_settles_passes_with_a_note(nlceq, name):
    outcome = nlceq("check", RISK / f"{name}.py")
    assert outcome.status == 0 and "A run uses time iteration" in outcome.out
    assert nlceq("check", RISK / f"{name}.py", "--set", "risk.treatment=none").status == 2


@pytest.mark.parametrize(
    ("equations", "cause"),
    [
        ("y = 2*(exp(y(+1)) - 1) + e; P = y;", "indeterminacy"),
        ("exp(y) = 1.01*exp(0.5*y(+1) + e); P = P(-1) + y;", '"P", which drifts'),
        ("y = 0.5*y(+1) + 0.1*P + e; P = 2*P(-1) + y + y^2;", "Blanchard-Kahn conditions fail"),
    ],
)
def test_indeterminacy_trends_and_explosions_stay_refused(nlceq, mod, equations, cause):
    outcome = nlceq("check", mod(f"var y P; varexo e; model; {equations} end; {SHOCK}"))
    assert outcome.status == 2 and cause in outcome.err
