"""Ergodic figures and responses, against closed forms and distributions found on a grid."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import nlceq_hpc
from nlceq_hpc import InputError, NlceqWarning, NumericalError, exp, maximum
from nlceq_hpc.analysis.long_run.ergodic import Ergodic
from nlceq_hpc.jobs import find_job
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.steady_state.search import steady_state

DATA = Path(__file__).parents[1] / "data"
LINEAR = {"method.name": "perturbation", "errors.points": 0}
SMALL = {"histories": 600, "periods": 128}

pytestmark = pytest.mark.filterwarnings("ignore:the simulation was outside")


class BufferStock(Policy):
    """The saver of buffer.py, solved on an endogenous grid. Without risk it would sit at its limit."""

    def __init__(self):
        model = find_job(DATA / "risk/buffer.py", {}).model()
        super().__init__(model, steady_state(model))
        self.later = -10 + 210 * np.linspace(0, 1, 1500) ** 2
        self.wealth = np.tile(self.later + 1, (2, 1))
        for _ in range(1000):
            marginal = np.array([self.choices(self.later, k)[1] ** -2 for k in (0, 1)])
            consumption = (0.998 * self.processes.transition @ marginal) ** -0.5
            self.wealth = (self.later + consumption - self.processes.levels) / 1.04

    def choices(self, wealth, regime):
        saved = np.interp(wealth, self.wealth[regime], self.later)
        return saved, 1.04 * wealth + self.processes.levels[regime] - saved

    def __call__(self, states):
        found = np.zeros((len(states), len(self.model.variables)))
        low, high = (self.choices(states[:, 0], regime) for regime in (0, 1))
        places = [self.model.carried[0], self.model.position["c"]]
        found[:, places] = np.where(states[:, 1] < 1, low, high).T
        return found

    def distribution(self):
        """Return a fine grid of wealth, and its stationary shares by Young's lotteries."""
        import scipy.sparse as sparse
        from scipy.sparse.linalg import spsolve

        grid, blocks = np.linspace(-10, 150, 8001), []
        for regime, chances in enumerate(self.processes.transition):
            place = np.minimum((self.choices(grid, regime)[0] + 10) / 0.02, 7999.999)
            below, rows = place.astype(int), np.tile(np.arange(8001), 2)
            entries = np.r_[below + 1 - place, place - below], (rows, np.r_[below, below + 1])
            blocks.append([chance * sparse.csr_array(entries, (8001, 8001)) for chance in chances])
        leaky = sparse.eye_array(16002) * (1 + 1e-10) - sparse.block_array(blocks).T
        shares = spsolve(leaky.tocsc(), np.ones(16002)).reshape(2, -1).sum(axis=0)
        return grid, shares / shares.sum()


def test_slowly_mixing_wealth_has_the_moments_of_its_distribution_on_a_grid():
    policy = BufferStock()
    grid, shares = policy.distribution()
    mean = shares @ grid
    sd = np.sqrt(shares @ (grid - mean) ** 2)
    assert (mean, sd) == pytest.approx((9.1, 10.4), abs=0.06)
    found = Ergodic(policy, histories=400, periods=400, burn=600)
    for kind, true in (("mean", mean), ("sd", sd)):
        error = found.standard_errors["b"][kind]
        assert error < 0.05
        assert found.moments["b"][kind] == pytest.approx(true, abs=4 * error + 0.01)
    target = found.stochastic_steady_state["b"]
    assert np.mean([policy.choices(target, k)[0] for k in (0, 1)]) == pytest.approx(target, 1e-8)


def censored(m):
    z = m.ar1("z", 0.9, np.sqrt(0.19), mean=0.5, domain=(-6, 7))
    m.equation("floor", m.control("x") == maximum(0, z))


@pytest.fixture(scope="module")
def floor():
    return nlceq_hpc.solve(censored, LINEAR | {"method.name": "piecewise-linear"})


def test_a_normal_state_and_a_binding_share(floor):
    found = floor.ergodic(**SMALL)
    assert list(found.moments["z"].values()) == pytest.approx([0.5, 1, 0, 0, 0.9], abs=0.01)
    share, error = found.binding["floor"]
    assert error < 0.002 and share == pytest.approx(norm.cdf(-0.5), abs=4 * error)
    bins = found.histogram("z", 10)
    true = norm.cdf(bins["upper"] - 0.5) - norm.cdf(bins["lower"] - 0.5)
    assert (np.abs(bins["share"] - true) < 4 * bins["standard_error"] + 1e-4).all()


def lognormal(m):
    """A claim to exp(z) tomorrow, priced by exp(-2 z): its premium is 2 var(z) in logarithms."""
    z = m.ar1("z", 0.8, 0.06)
    discount, payoff = 0.99 * exp(-2 * (z.next - z)), exp(z.next - z)
    price, safe, risky = (m.control(name, guess=1) for name in ("price", "safe", "risky"))
    m.equation("claim", price == discount * payoff)
    m.equation("bond", discount * safe == 1)
    m.equation("return", risky == payoff / price)


@pytest.fixture(scope="module")
def claim():
    settings = LINEAR | {"perturbation.order": 2, "perturbation.logs": True}
    return nlceq_hpc.solve(lognormal, settings)


def test_a_premium_and_the_stochastic_steady_state_match_the_closed_form(claim):
    safe = np.exp(-2 * 0.06**2) / 0.99
    excess = np.exp(2 * 0.06**2) - 1
    rest = claim.stochastic_steady_state()
    assert (rest["safe"], rest["risky"]) == pytest.approx((safe, safe * (1 + excess)), rel=1e-10)
    premium, error = claim.ergodic(**SMALL).premium("risky", "safe")
    assert premium == pytest.approx(safe * excess * np.exp(0.4**2 * 0.01 / 2), abs=4 * error)
    assert error < 1e-4 * premium


def test_standard_errors_are_the_spread_between_seeds(claim):
    runs = [claim.ergodic(histories=200, periods=64, seed=seed) for seed in range(16)]
    true = np.exp(-2 * 0.06**2 + 0.0008) / 0.99 * np.sqrt(np.exp(0.0016) - 1)
    scores = [(r.moments["safe"]["sd"] - true) / r.standard_errors["safe"]["sd"] for r in runs]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6


def test_a_unit_root_has_no_moments_and_leaves_the_others_theirs(mod):
    text = "var p x; varexo e; model(linear); x = .5*x(-1) + e; p = p(-1) + x; end;"
    solution = nlceq_hpc.solve(mod(text + "shocks; var e; stderr 1; end;"), LINEAR)
    with pytest.warns(NlceqWarning, match='no ergodic moments for .*"p"'):
        found = solution.ergodic()
    assert np.isnan(found.moments["p"]["sd"]) and found.burn < 500
    assert found.moments["x"]["sd"] == pytest.approx(np.sqrt(4 / 3), abs=0.003)
    walk = "var p; varexo e; model(linear); p = p(-1) + e; end; shocks; var e; stderr 1; end;"
    with pytest.raises(NumericalError, match="no ergodic distribution"):
        nlceq_hpc.solve(mod(walk), LINEAR).ergodic()


def test_responses_from_the_long_run(floor):
    step = np.sqrt(0.19) * 0.9 ** np.arange(3)
    at_mean = floor.irf("z_shock", -2, periods=3, start="ergodic-mean")
    assert at_mean["x"] == pytest.approx(np.maximum(0.5 - 2 * step, 0) - 0.5, abs=1e-6)

    def censored_mean(mean):
        return mean * norm.cdf(mean) + norm.pdf(mean)

    everywhere = floor.irf("z_shock", -2, periods=3, start="ergodic-distribution", histories=4000)
    true = censored_mean(0.5 - 2 * step) - censored_mean(0.5)
    assert everywhere["x"] == pytest.approx(true, abs=0.03)
    with pytest.raises(InputError, match='did you mean "ergodic-mean"'):
        floor.irf("z_shock", start="ergodic_mean")


@pytest.mark.parametrize(("shock", "impact"), [("u", [0.01, 0.01]), ("v", [0, 0.01 * 3**0.5])])
def test_correlated_shocks_are_orthogonalised_as_in_dynare(nlceq, shock, impact):
    done = nlceq("irf", DATA / "faults/correlated_irf.mod", "--shock", shock, "--periods", 2)
    for name, first in zip("ab", impact):
        assert done.column(name) == pytest.approx([first, first / 2], abs=1e-12)
    assert "orthogonalised" in done.err


def test_the_command_prints_tables_json_and_histograms(nlceq, claim):
    claim.save("claim.h5")
    small = ("moments", "claim.h5", "--histories", 300, "--periods", 50)
    assert "risky less safe" in nlceq(*small, "--premium", "risky,safe").out
    latex = nlceq(*small, "--premium", "risky,safe", "--latex").out
    assert latex.count(r"\end{tabular}") == 2 and "\nsafe & 1.0101 & " in latex
    record = json.loads(nlceq(*small, "--json").out)
    assert record["moments"]["z"]["sd"] == pytest.approx(0.1, abs=1e-3)
    assert record["steady_state"]["safe"] == pytest.approx(1 / 0.99)
    assert sum(nlceq(*small, "--histogram", "z", "--bins", 5).column("share")) == pytest.approx(1)
    assert 'did you mean "safe"' in nlceq(*small, "--premium", "risky,saf").err
    done = nlceq("irf", "claim.h5", "--from", "stochastic-steady-state", "--periods", 1)
    assert done.column("z") == pytest.approx([0.06])


def dated(m):
    t, e = m.date("t", 5, final=True), m.markov("e", [2, 3], [[0.75, 0.25], [0.25, 0.75]])
    b = m.state("b", guess=1, domain=(0, 40))
    m.equation("saving", b.next == b + t * e)


def test_time_goes_on_in_a_response_and_a_chain_jumps_to_its_next_value(nlceq):
    solution = nlceq_hpc.solve(dated, {"errors.points": 16})
    solution.save("dated.h5")
    done = nlceq("irf", "dated.h5")
    assert done.column("b(+1)") == pytest.approx(np.cumsum(range(5)), abs=1e-8)
    assert '"e" jumps to 3' in done.err
    fading = solution.irf("e", 3, histories=4000)["e"]
    assert fading == pytest.approx(0.5 ** np.arange(5), abs=0.03)
    assert "finite horizon" in nlceq("moments", "dated.h5").err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "mean", "sd", "binds"), [("buffer", 9.1, 10.4, None), ("bianchi", -0.910, None, 0.114)]
)
def test_default_solutions_have_the_ergodic_figures_of_independent_solvers(name, mean, sd, binds):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NlceqWarning)
        solution = nlceq_hpc.solve(DATA / f"risk/{name}.py")
    found = solution.ergodic()
    assert found.moments["b"]["mean"] == pytest.approx(mean, abs=0.05 if sd else 1e-3)
    assert sd is None or found.moments["b"]["sd"] == pytest.approx(sd, abs=0.05)
    assert binds is None or found.binding["collateral"].value == pytest.approx(binds, abs=2e-3)
    assert solution.starting_state()[0, 0] != solution.policy.steady.states(solution.model)[0]
