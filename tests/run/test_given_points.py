import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc.approximation.slanted import SlantedBox


def together(m):
    z = [m.ar1(name, 0.5, 0.1) for name in "abd"]
    m.equation("sum", m.control("x") == 1 + nlceq_hpc.expect(z[0].next) + z[1] + z[2])


@pytest.mark.parametrize("sample", ["tensor", "sobol"])
def test_bounds_on_a_slanted_test_domain_stay_inside_it(sample):
    solution = nlceq_hpc.solve(together, {"grid.level": 1, "errors.points": 0})
    axes = np.array([[0.1, 0, 0], [0.1, 0.01, 0], [0.1, 0, 0.01]])
    solution.test = SlantedBox(np.zeros(3), axes)
    settings = {"errors.points": 64, "errors.rule": "monomial"}
    states = nlceq_hpc.lower_bounds(solution, settings, sample=sample, box="test").states
    reach = np.abs(np.linalg.solve(axes, states.T)).max(axis=1)
    assert (reach > 0.9).all() and (reach < 1 + 1e-9).all()


@pytest.mark.parametrize("values", [[0.1], [0.1, 0.2, 0.3]])
def test_shocks_and_their_periods_must_be_of_one_length(values):
    with pytest.raises(nlceq_hpc.InputError, match="each of the 2 periods"):
        nlceq_hpc.solve_paths(together, shocks={"period": [1, 3], "a_shock": values})
