import pickle
import re

import numpy as np
import pytest

import nlceq_hpc
from nlceq_hpc import InputError, expect, log
from nlceq_hpc.jobs import bundled_models
from nlceq_hpc.library import food_energy, multicountry
from nlceq_hpc.model.loading import build, read_python
from nlceq_hpc.steady_state.processes import processes_of


@pytest.mark.parametrize(("name", "most"), [("multicountry", 60), ("growth", 20)])
def test_bundled_models_are_short(name, most):
    assert len(bundled_models()[name].read_text().splitlines()) <= most


def test_a_model_survives_being_sent():
    model = build(food_energy.model)
    copy = pickle.loads(pickle.dumps(model))
    assert (copy.equations, copy.states, copy.planner) == (
        model.equations,
        model.states,
        model.planner,
    )


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"beta": 1.2}, 'parameter "beta" is 1.2'),
        ({"beta": float("nan")}, 'parameter "beta" is nan'),
        ({"beta": "high"}, "must be a number"),
        ({"beta": True}, "must be a number"),
        ({"gamma": [0.5, 1, 2]}, "has 3 values; give one number or 2"),
        ({"gama": 1}, 'did you mean "gamma"'),
        ({"countries": 2.5}, "whole number"),
        ({"countries": 10**9}, "must be from 1 to"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(InputError, match=re.escape(message)):
        build(multicountry.model, {"countries": 2} | parameters)


def missing(m):
    x, y = m.control("x"), m.control("y")
    m.equation("one", x + y == 1)


def duplicated(m):
    x, y = m.control("x"), m.control("y")
    m.equation("one", x == 2 * y)
    m.equation("two", 2 * y == x)


def unused(m):
    x, _ = m.control("x"), m.control("idle")
    m.equation("one", x == 1)


def leaking(m):
    m.equation("one", m.control("x") == m.markov("z", [0, 1], [[0.9, 0.2], [0, 1]]))


def impossible_covariance(m):
    j = m.index("n", 2)
    z = m.exogenous("z", over=j)
    m.law(z, m.shock("e", over=j, covariance=[[1, 2], [2, 1]]))
    m.equation("one", m.control("x") == z.sum())


def patient(m):
    m.maximize(-(m.control("x") ** 2), discount=1)


def empty_domain(m):
    k = m.state("k", domain=(2, 1))
    m.law(k, k / 2)


def far_lead(m):
    x = m.control("x")
    m.equation("one", x == x.next.next / 2)


def lawless(m):
    m.equation("one", m.control("x") == m.exogenous("z"))


def branching(m):
    x = m.control("x")
    m.equation("one", x == (1 if x > 0 else 2))


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (missing, "an equation is missing"),
        (duplicated, '"one" and "two" are the same'),
        (unused, '"idle" appears in no equation'),
        (leaking, 'row 1 of the transition matrix of "z" sums to 1.1'),
        (impossible_covariance, "not positive semidefinite"),
        (patient, "strictly between 0 and 1"),
        (empty_domain, 'domain of "k" is empty'),
        (far_lead, "+2 periods away"),
        (lawless, '"z" has no law of motion'),
        (branching, "a variable was used where a number is needed"),
    ],
)
def test_a_faulty_model_gets_its_cause(declare, message):
    with pytest.raises(InputError, match=re.escape(message)):
        build(declare)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("def model(m):\n    x = m.control('x')\n    y\n", "line 3: NameError"),
        ("def model(m:\n", "line 1"),
        ("x = 1\n", "must define a function"),
    ],
)
def test_a_fault_in_a_file_gets_its_line(tmp_path, text, message):
    (tmp_path / "mine.py").write_text(text)
    with pytest.raises(InputError, match=f"mine.py.*{message}"):
        build(read_python(tmp_path / "mine.py"))


def test_a_file_may_define_a_dataclass(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import dataclasses\n@dataclasses.dataclass\nclass Economy:\n    size: 'float' = 2\n"
        "def model(m):\n    m.equation('x', m.control('x') == m.parameter('s', Economy().size))\n"
    )
    assert build(read_python(tmp_path / "mine.py")).parameters == {"s": 2}


@pytest.mark.parametrize("covariance", [[[4, 1], [1, 1]], [[4, 2], [2, 1]]])
def test_a_var_has_its_covariance_and_its_mean_path(covariance):
    slopes = np.array([[0.5, 0.2], [-0.1, 0.7]])

    def var(m):
        j = m.index("n", 2)
        z = m.exogenous("z", over=j, guess=0)
        m.law(z, slopes @ z + m.shock("e", over=j, covariance=covariance))
        m.equation("sum", m.control("x") == z.sum())

    processes = processes_of(build(var))
    assert processes.loading @ processes.loading.T == pytest.approx(np.array(covariance))
    end = processes.path(np.array([[1.0, -2.0]]), 3)[0, -1]
    assert end == pytest.approx(np.linalg.matrix_power(slopes, 3) @ [1, -2])


def test_a_function_of_an_expectation_is_not_the_expectation_of_the_function():
    def certainty_equivalent(m):
        d = m.ar1("d", 0, 0.2, logs=True, domain=(0.5, 2))
        m.equation("mean", m.control("x", guess=0) == log(expect(d.next)))

    solution = nlceq_hpc.solve(certainty_equivalent, {"risk.treatment": "iterate"})
    assert solution.evaluate({"d": 1.0})["x"] == pytest.approx(0.2**2 / 2, abs=1e-7)
