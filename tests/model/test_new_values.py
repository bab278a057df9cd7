"""New parameter values give the model that a fresh reading gives, or are refused."""

import dataclasses
import math
import shutil
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pytest

from nlceq_hpc import exp, log, maximum, where
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.jobs import bundled_models, find_job, job_overrides
from nlceq_hpc.model import calculus
from nlceq_hpc.model.encoding import decode, encode, essence
from nlceq_hpc.model.new_values import MustReload
from nlceq_hpc.model.tracing import Traced
from nlceq_hpc.steady_state.search import steady_state

TESTS = Path(__file__).parent.parent
FILES = [*bundled_models().values(), *sorted((TESTS / "dynare" / "models").glob("*.mod"))]


def load(source, parameters=None, **settings):
    return find_job(source, {"model": {"parameters": parameters or {}, **settings}}).model()


def stored(model):
    return decode(encode(model) + " ")


def leaves(item, place=()):
    if dataclasses.is_dataclass(item):
        item = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    if not isinstance(item, Mapping | tuple):
        return {place: item}
    members = item.items() if isinstance(item, Mapping) else enumerate(item)
    return {p: x for key, member in members for p, x in leaves(member, (*place, key)).items()}


def assert_same(found, fresh):
    blank = {"notes": (), "formulas": None, "source": None}
    found, fresh = (leaves(dataclasses.replace(model, **blank)) for model in (found, fresh))
    assert not any(isinstance(value, Traced) for value in found.values())
    for place in (found.keys() | fresh.keys()) - {
        p for p in (*found, *fresh) if "first_notes" in p
    }:
        a, b = found[place], fresh[place]
        assert a == b or (isinstance(a, float) and math.isclose(a, b, rel_tol=1e-13)), place


def compare(source, model, changes, **settings):
    """Return whether the formulas alone were enough."""
    try:
        fresh = load(source, {**model.given, **changes}, **settings)
    except InputError:
        for each in (model, stored(model)):
            with pytest.raises(InputError):
                each.with_values(changes)
        return False
    assert_same(model.with_values(changes), fresh)
    try:
        found = stored(model).with_values(changes)
    except MustReload:
        return False
    assert_same(found, fresh)
    return True


def random_changes(model, random):
    names = list(model.dynare.parameters if model.dynare else model.parameters)
    changes = {}
    for name in random.choice(names, min(len(names), random.integers(1, 4)), replace=False):
        old = model.parameters.get(name, 0.5)
        near = old * random.uniform(0.97, 1.003) + 1e-3 * (old == 0)
        changes[str(name)] = float(random.choice([near, 0, 1, 2, -old], p=[0.8, *[0.05] * 4]))
    return changes


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_random_values_give_what_a_fresh_reading_gives(path, trials=3):
    model, random = load(path), np.random.default_rng(1)
    if "countries" in model.settable:
        model = load(path, {"countries": 2})
    for _ in range(trials if model.parameters else 0):
        changes = random_changes(model, random)
        if compare(path, model, changes):
            model = model.with_values(changes)


def economy(m):
    j = m.index("regions", 2)
    beta = m.parameter("beta", 0.96, above=0, below=1)
    alpha, gamma = m.parameter("alpha", [0.3, 0.35], over=j), m.parameter("gamma", 2.5)
    scale = m.parameter("scale", 1 / (alpha * beta), over=j)
    risk, stay, link = m.parameter("risk", 0.1), m.parameter("stay", 0.9), m.parameter("link", 0.5)
    lags, tilt, power = m.parameter("lags", 2), m.parameter("tilt", 0.1), m.parameter("power", 2)
    k = m.state("k", over=j, guess=(alpha * beta * scale) ** 2, domain=(beta / 2, 2 * beta))
    y = m.markov("y", [1 - risk, 1 + risk], [[stay, 1 - stay], [1 - stay, stay]], over=j)
    z, c = m.exogenous("z", over=j, guess=0), m.control("c", over=j, guess=scale - 1)
    own = np.eye(len(j))
    e = m.shock("e", over=j, covariance=risk**2 * own + risk**2 * link * (1 - own))
    m.law(z, sum(0.4 / int(lags) * z for _ in range(int(lags))) + np.tanh(tilt) * e)
    utility = log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma)
    m.maximize((utility - 0.01 * (k.next - k) ** power).sum(), discount=beta)
    m.law(k, y * exp(z) * scale * k**alpha - c)


@pytest.mark.parametrize(
    ("changes", "by_formulas"),
    [
        ({"beta": 0.9, "alpha": 0.25, "gamma": 4}, True),
        ({"alpha[2]": 0.2, "scale[1]": 3.0, "regions": 2}, True),
        ({"risk": 0.2, "stay": 0.7, "link": -0.3}, True),
        ({"stderr e[1]": 0.5, "risk": 0.3, "corr e[2], e[1]": 0.1}, True),
        ({"lags": 2, "tilt": 0.1, "power": 2}, True),
        ({"gamma": 1}, False),
        ({"lags": 3}, False),
        ({"tilt": 0.2}, False),
        ({"power": 4}, False),
        ({"link": 0}, False),
        ({"regions": 3, "alpha": 0.3}, False),
    ],
)
def test_values_that_decide_the_structure_declare_the_model_again(changes, by_formulas):
    assert compare(economy, load(economy), changes) == by_formulas


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"beta": 1.1}, r'"beta" is 1.1; it must be in \(0, 1\)'),
        ({"stay": 1.5}, "negative probability"),
        ({"link": 2}, "not positive semidefinite"),
        ({"alpha": [1, 2, 3]}, "has 3 values"),
        ({"gamma": math.nan}, '"gamma" must be finite'),
        ({"gama": 2}, 'did you mean "gamma"'),
        ({"stderr u": 2}, 'unknown shock "u"'),
        ({"stderr e": -2}, "0 or more"),
    ],
)
def test_a_stored_model_says_what_is_wrong_with_a_value(changes, message):
    with pytest.raises(InputError, match=message) as caught:
        stored(load(economy)).with_values(changes)
    assert not isinstance(caught.value, MustReload)


def test_values_add_up_and_a_derived_parameter_that_was_set_stays():
    model = stored(load(economy)).with_values({"scale[1]": 3.0}).with_values({"beta": 0.5})
    assert [model.parameters[f"scale[{i}]"] for i in (1, 2)] == [3.0, 1 / (0.35 * 0.5)]
    assert model.with_values({"scale": 4}).parameters["scale[1]"] == 4


def test_shock_scale_multiplies_the_new_sizes_too():
    model = load(economy, shock_scale=2.0)
    for changes in ({"risk": 0.2}, {"stderr e": 0.2}, {"risk": 0.2, "lags": 1}):
        compare(economy, model, changes, shock_scale=2.0)
        assert model.with_values(changes).deviations == pytest.approx((0.4, 0.4))


def test_a_choice_on_a_chain_follows_its_values():
    def model(m):
        s = m.markov("s", [0, m.parameter("high", 1.0)], [[0.5, 0.5], [0.5, 0.5]])
        m.equation("rule", m.control("x") == maximum(where(s > 0.5, 3, 1), 0))

    for high in (2.0, 0.25):
        assert not compare(model, load(model), {"high": high})


FILE = """var y z; varexo e u; parameters rho half level size;
rho = 0.8; half = rho/2;
helper = 3*half;
level = helper + 1; rho = rho + 0.1; size = 0.01;
model; y = half*y(+1) + z; z = (1 - rho)*level + rho*z(-1) + e + u; end;
steady_state_model; z = level; y = z/(1 - half); end;
shocks; var e; stderr size; var u = 4*size^2; corr e, u = half; end;
"""


@pytest.mark.parametrize(
    ("ending", "by_formulas"),
    [
        ("", True),
        ("histval; z(0) = 2*rho; end; perfect_foresight_setup(periods=9);", True),
        ("steady; endval; e = half; end; steady; perfect_foresight_setup(periods=9);", True),
        ("v = [rho 1];\nlevel = sum(v);", False),
        ("level = norminv(half);", False),
    ],
)
def test_a_dynare_files_statements_follow_in_their_order(mod, ending, by_formulas):
    path = mod(FILE + ending)
    assert compare(path, load(path), {"rho": 0.5, "size": 0.02}) == by_formulas


def test_no_file_is_read_and_no_derivative_taken(mod):
    path = mod(FILE + "load table.txt;\nlevel = norminv(half)*table;")
    path.with_name("table.txt").write_text("2")
    model, fresh = load(path), load(path, {"rho": 0.5, "stderr e": 0.3})
    steady_state(model)
    for name in (path.name, "table.txt"):
        path.with_name(name).unlink()
    taken = calculus._gradient.cache_info().misses
    changed = model.with_values({"rho": 0.5, "stderr e": 0.3})
    assert steady_state(changed).variables == pytest.approx(2 * -0.6744897501960817 / 0.75)
    assert calculus._gradient.cache_info().misses == taken
    assert essence(changed) == essence(fresh)
    assert changed.covariance[0] == pytest.approx([0.09, 0.25 * 0.3 * 0.02])


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_what_matlab_code_may_have_used_cannot_change(mod):
    model = load(mod(FILE + "set_param_value('level', fzero(@(x) x - rho, 1));"), matlab="octave")
    assert model.with_values({"stderr e": 0.5}).deviations[0] == 0.5
    with pytest.raises(MustReload, match='"rho".*MATLAB'):
        model.with_values({"rho": 0.5})


def test_a_model_from_an_earlier_release_takes_only_shock_sizes():
    model = decode(essence(load(economy)))
    assert model.with_values({"stderr e": 0.5}).deviations == (0.5, 0.5)
    with pytest.raises(MustReload, match="earlier release"):
        model.with_values({"beta": 0.9})


class Series:
    """As much of pandas's as is used. Like that, it is no Mapping and has no truth value."""

    ndim, __bool__ = 1, None

    def __init__(self, table):
        self._names, self._values = list(table), list(table.values())

    def items(self):
        return zip(self._names, self.to_numpy())

    def to_numpy(self):
        return np.array(self._values, dtype=float)


def test_the_values_of_a_model_make_it_again(mod):
    changed = load(economy, {"regions": np.int64(3), "alpha": [np.float32(0.25)] * 3})
    shifted = mod(FILE + "initval; e = rho; end;")
    for source, model in ((economy, changed), (shifted, load(shifted, {"rho": 0.5}))):
        for table in (model.settable, Series(model.settable)):
            again = find_job(source, job_overrides(None, table)).model()
            assert (again.parameters, again.deviations) == (model.parameters, model.deviations)
    by_name = Series({"north": 0.2, "south": 0.4})
    assert load(economy, {"alpha": by_name}).parameters["alpha[2]"] == 0.4
    settings = {"grid.level": np.int8(2), "domain.states.k": [np.float32(1), np.int64(2)]}
    assert job_overrides(settings, None) == {
        "grid": {"level": 2},
        "domain": {"states": {"k": [1, 2]}},
    }
