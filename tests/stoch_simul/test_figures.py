"""The figures of stoch_simul for nonlinear solutions, against closed forms."""

import itertools
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.linalg import toeplitz
from stoch_simul.cases import CURVED, POSITIVE

import nlceq_hpc
from nlceq_hpc import InputError
from nlceq_hpc.formats.mat_writer import mat_file

FAULTS = Path(__file__).parents[1] / "data" / "faults"
LINEAR = {"method.name": "perturbation", "errors.points": 0}
CUBIC = """var x s y; varexo e;
model; x = 0.5*x(-1) + e; s = 0.6*s(-1) + x*x(-1); y = 0.3*y(-1) + x*s + x^3 + x; end;
shocks; var e; stderr 0.5; end;"""
# In logs the first-order solution is exact, so y = exp(a + b) is lognormal.
LOGNORMAL = """var y a b; varexo u v;
model; a = 0.8*a(-1) + u; b = 0.3*b(-1) + 0.5*a(-1) + v; log(y) = a + b; end;
initval; y = 1; end; shocks; var u; stderr 0.1; var v; stderr 0.1; end;
stoch_simul(order=2, ar=2, irf=3, spectral_density) y a b;"""

pytestmark = pytest.mark.filterwarnings("ignore:the simulation was outside")


def test_third_order_autocorrelations_are_those_of_a_cubic_form_in_normals(mod):
    lags = 60

    def later(form, periods):
        return np.pad(form, (periods, 0))[(slice(lags),) * form.ndim]

    def summed(form, root):
        return sum(root**k * later(form, k) for k in range(lags))

    x = 0.5 * 0.5 ** np.arange(lags)
    s = summed(np.outer(x, later(x, 1)), 0.6)
    cubic = summed(np.multiply.outer(x, s + np.outer(x, x)), 0.3)
    cubic = sum(map(cubic.transpose, itertools.permutations(range(3)))) / 6
    linear = summed(x, 0.3) + 3 * np.trace(cubic)
    true = [6 * (cubic * later(cubic, k)).sum() + linear @ later(linear, k) for k in range(3)]
    solution = nlceq_hpc.solve(mod(CUBIC), LINEAR | {"perturbation.order": 3})
    found = solution.stoch_simul(["y"], options={"ar": 2, "irf": 0}).own
    assert found.autocovariances.ravel() == pytest.approx(true, rel=1e-9)
    stored = solution.summary["perturbation"]["moments"]["y"]
    assert stored["autocorrelation"] == pytest.approx(true[1] / true[0], rel=1e-9)


def test_third_order_in_logs_differs_from_that_in_levels_only_at_the_fourth(mod):
    third = LINEAR | {"perturbation.order": 3}
    levels, logs = (
        nlceq_hpc.solve(mod(CURVED), third | {"perturbation.logs": logs}).policy
        for logs in (False, True)
    )
    rest = levels.steady.states(levels.model)
    gaps = []
    for step in (2e-3, 1e-3):
        points = rest + step * np.array([[3, 10, 1, 1, 1], [-3, -10, -1, -1, -1]])
        for policy in (levels, logs):  # risk shrinks with the step, as the expansion assumes
            policy.risk, policy.risk_slope = (
                x * (1e-2 if step == 2e-3 else 0.25) for x in (policy.risk, policy.risk_slope)
            )
        gaps.append(np.abs(levels(points) - logs(points)).max())
    assert gaps[0] / gaps[1] == pytest.approx(16, rel=0.1)


@pytest.fixture(scope="module")
def lognormal(tmp_path_factory):
    file = tmp_path_factory.mktemp("lognormal") / "lognormal.mod"
    file.write_text(LOGNORMAL)
    return nlceq_hpc.solve(file, LINEAR | {"perturbation.logs": ["y"]}, out=file.parent / "out")


def test_simulated_figures_are_those_of_a_lognormal(lognormal):
    """The first-order figures, which are those of log y, are tested against Dynare."""
    found = lognormal.stoch_simul()
    weights = found.first_order.responses
    variance = found.first_order.variance[0]
    parts = variance * found.first_order.decomposition[0] / 100
    lagged = variance * found.first_order.autocorrelations[0]

    def spread(v):
        return np.exp(v) * np.expm1(v)

    errors = found.own.standard_errors
    assert errors["sd"][0] < 2e-3
    assert found.own.mean[0] == pytest.approx(np.exp(variance / 2), abs=4 * errors["mean"][0])
    assert found.own.sd[0] == pytest.approx(spread(variance) ** 0.5, abs=4 * errors["sd"][0])
    assert found.own.autocorrelations[0] == pytest.approx(
        np.expm1(lagged) / np.expm1(variance), 0.01
    )
    assert found.own.decomposition[0] == pytest.approx(100 * spread(parts) / spread(variance), 0.02)
    assert found.own.correlations[0, 0, 1] == pytest.approx(
        found.first_order.correlations[0, 0, 1] * (variance / np.expm1(variance)) ** 0.5,
        abs=4 * errors["correlations"][0, 0, 1],
    )
    assert errors["correlations"].max() < 2e-3 and 0 < errors["decomposition"].max() < 2
    true = np.exp(variance / 2) * np.expm1(weights[0, :, 0])
    assert found.irf("u")["y"] == pytest.approx(true, rel=0.05)
    assert found.notes == ['The option "spectral_density" of stoch_simul is not used.']


@pytest.mark.parametrize("kind", ["hp_filter", "one_sided_hp_filter"])
def test_filtered_figures_are_those_of_the_filters_least_squares(lognormal, kind):
    count, options = 200, {"irf": 0, "nodecomposition": True}
    second = np.diff(np.eye(count), 2, axis=0)
    cycle = np.eye(count) - np.linalg.inv(np.eye(count) + 100 * second.T @ second)
    row = cycle[count // 2 if kind == "hp_filter" else -1]
    linear = nlceq_hpc.solve(lognormal.job["model"]["file"], LINEAR)
    plain = linear.stoch_simul(["a", "b"], options=options | {"ar": count}).own.autocovariances
    # The covariance of b today with a yesterday.
    true = row @ toeplitz(plain[1:, 1, 0], np.r_[plain[1, 1, 0], plain[:-2, 0, 1]]) @ row
    found = lognormal.stoch_simul(["a", "b"], options=options | {kind: 100})
    assert found.first_order.autocovariances[1, 1, 0] == pytest.approx(true, rel=1e-7)
    assert found.own.autocovariances[1, 1, 0] == pytest.approx(true, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hp_filtre": 1}, 'did you mean "hp_filter"'),
        ({"ar": 2.5}, "ar takes a whole number"),
        ({"hp_filter": True}, "such as 1600"),
        ({"bandpass_filter": [32, 6]}, "shortest and the longest"),
        ({"hp_filter": 1, "bandpass_filter": True}, "one filter"),
        ({"irf_shocks": ["w"]}, 'unknown shock "w"'),
    ],
)
def test_bad_options_are_refused(lognormal, options, message):
    with pytest.raises(InputError, match=message):
        lognormal.stoch_simul(options=options)


def test_the_commands_print_and_export(nlceq, mod):
    file = mod(POSITIVE + "stoch_simul(order=1, periods=7, irf=3) c y;")
    assert nlceq("run", file, "--set", "method.name=perturbation", "--out", "out").status == 0
    small = ("moments", "out", "--histories", 32, "--periods", 8)
    text = nlceq(*small, "--option", "hp_filter=1600").out
    assert "Variance decomposition" in text and "HP filter with lambda = 1600" in text
    record = json.loads(nlceq(*small, "--json", "--show", "z").out)["stoch_simul"]
    assert record["own"]["sd"] == pytest.approx([0.02 / 0.19**0.5])
    stored = loadmat(nlceq("export", "out").out.strip(), simplify_cells=True)
    shocks, z = stored["oo_"]["exo_simul"][:, 0], stored["oo_"]["endo_simul"][3]
    assert np.log(z) == pytest.approx(np.convolve(shocks, 0.9 ** np.arange(7))[:7])
    assert "exists" in nlceq("export", "out").err
    assert nlceq("export", "out", "--overwrite").status == 0


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_a_plotting_script_reads_the_export_in_octave(mod, tmp_path):
    nlceq_hpc.solve(mod(POSITIVE), LINEAR).export(tmp_path / "out.mat")
    script = """load out.mat; k = strmatch('z', M_.endo_names, 'exact');
    printf('%g ', oo_.irfs.z_e(2), z_e(1), oo_.autocorr{2}(k, k), options_.irf)"""
    done = subprocess.run(["octave-cli", "--eval", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"0.018", b"0.02", b"0.81", b"40"]


@pytest.mark.parametrize(
    ("settings", "change", "first"),
    [
        ({}, ("", ""), 0.01),
        ({}, ("order=2", "order=1"), 100),
        ({}, (" + y^2;", ";"), 100),  # Dynare solves a linear model at first order
        ({"method.name": "perturbation", "perturbation.order": 2}, ("", ""), 0.01),
        ({"method.name": "perturbation"}, ("", ""), 100),
    ],
)
def test_relative_responses_have_dynares_scale_for_the_order(mod, settings, change, first):
    text = (FAULTS / "relative_irf.mod").read_text().replace(*change)
    found = nlceq_hpc.solve(mod(text), settings | {"errors.points": 10}).stoch_simul()
    assert found.irf("e")["y"] == pytest.approx(first * 0.5 ** np.arange(3))
    assert found.responses(found.first_order, "e")[0] == pytest.approx([first, first])
    if first < 1:
        assert found.irf("e")["q"][0] == pytest.approx(0.0101, abs=1e-5)


@pytest.fixture
def exported(tmp_path):
    solution = nlceq_hpc.solve(FAULTS / "export.mod", {"method.name": "perturbation"})
    solution.export(tmp_path / "out.mat")
    return tmp_path / "out.mat"


def test_the_export_keeps_foreseen_shocks_apart_and_starts_from_histval(exported):
    content = loadmat(exported, simplify_cells=True)
    model, results = content["M_"], content["oo_"]
    assert (model["exo_names"], model["exo_det_names"], model["exo_nbr"]) == ("e", "g", 1)
    assert (model["Sigma_e"], results["dr"]["ghu"]) == pytest.approx((1e-6, 1))
    assert results["variance_decomposition"] == pytest.approx(100)
    history = np.r_[10, results["endo_simul"]]
    assert history[1:] == pytest.approx(0.5 * history[:-1] + results["exo_simul"])
    assert model["endo_names_long"] == "Écart de production réel, année"


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_octave_reads_text_and_arrays_whole(tmp_path):
    content = {"s": {"a": "Écart réel", "b": "𝜋 π", "c": "", "x": np.arange(6.0).reshape(2, 3)}}
    (tmp_path / "a.mat").write_bytes(mat_file(content))
    script = "load a.mat; printf('%s|%s|%s|%d', s.a, s.b, s.c, s.x(2, 1))"
    done = subprocess.run(["octave", "-qf", "--eval", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.decode() == "Écart réel|𝜋 π||3"
    assert loadmat(tmp_path / "a.mat", simplify_cells=True)["s"]["b"] == "𝜋 π"
