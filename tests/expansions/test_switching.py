"""Determinacy when a Markov chain moves a coefficient."""

import numpy as np
import pytest

from nlceq_hpc import exp
from nlceq_hpc.expansions.first_order import first_order
from nlceq_hpc.expansions.switching import Switching
from nlceq_hpc.model.loading import build

CHANCES = np.array([[0.9, 0.1], [0.2, 0.8]])
FISHER = """def model(m):
    phi = m.markov("phi", [m.parameter("low", 0.7), 2.0], [[0.9, 0.1], [0.1, 0.9]])
    pi = m.control("pi", guess=0)
    m.equation("Fisher", phi * pi == pi.next + m.ar1("r", 0.5, 0.01))
"""


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize("low", [0.7, 0.87, 0.93, 1.1])
@pytest.mark.parametrize("copies", [1, 15])
def test_radii_of_a_model_with_a_lag_are_those_of_its_forward_part(low, copies):
    def model(m):
        j = m.index("copies", copies)
        phi, rho = m.markov("phi", [low, 2.0], CHANCES), 0.6
        k = m.state("k", over=j, guess=0)
        # In pi = k' - rho k this is Fisher's equation; the exponential leaves the slopes alone.
        pi = k.next - rho * k
        m.equation("Fisher", exp(phi * pi) == exp(pi.next))

    model, phi = build(model), np.array([low, 2.0])
    radii = Switching(model).radii(np.zeros((copies, copies)))
    forward = radius(CHANCES / phi[:, None])
    assert radii.forward == pytest.approx(forward)
    assert radii.forward_square == pytest.approx(radius(CHANCES / phi[:, None] ** 2))
    assert radii.backward_square == pytest.approx(0.36)
    assert ("indeterminacy" in (first_order(model).failure or "")) == (forward > 1)


@pytest.mark.parametrize("passive", [0.0, 0.5, 0.9, 0.97])
def test_new_keynesian_model_follows_the_long_run_taylor_principle(passive):
    def model(m):
        phi = m.markov("phi", [passive, 2.0], CHANCES)
        x, pi = m.control("x", guess=0), m.control("pi", guess=0)
        m.equation("demand", x == x.next - (phi * pi - pi.next))
        m.equation("prices", pi == 0.99 * pi.next + 0.17 * x + m.ar1("u", 0.5, 0.01))

    # The regimes stacked as one constant model, which needs all its roots outside the unit circle.
    today, tomorrow = np.zeros((4, 4)), np.kron(CHANCES, [[1, 1], [0, 0.99]])
    today[:2, :2], today[2:, 2:] = ([[1, phi], [-0.17, 1]] for phi in (passive, 2.0))
    assert bool(first_order(build(model)).failure) == (radius(np.linalg.solve(today, tomorrow)) > 1)


def test_both_commands_name_the_cause(tmp_path, nlceq):
    (path := tmp_path / "fisher.py").write_text(FISHER)
    for command in (["check"], ["run", "--out", tmp_path / "out"]):
        refused = nlceq(command[0], path, *command[1:])
        assert refused.status == 2
        assert 'indeterminacy as "phi" switches' in refused.err and "1.29" in refused.err
    between = nlceq("check", path, "--set", "model.parameters.low=0.93")
    assert between.status == 0 and "Other solutions with a finite variance exist" in between.out
