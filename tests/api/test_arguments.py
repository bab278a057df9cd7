"""Arguments mean what they do in NumPy and pandas, and a wrong one raises an input error."""

import warnings

import numpy as np
import pytest

from nlceq_hpc import (
    InputError,
    NlceqWarning,
    load,
    lower_bounds,
    measure_errors,
    solve,
    solve_paths,
    write_report,
)
from nlceq_hpc.analysis.table import Table

TABLE = Table(["x"], np.ones((1, 1)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(None), "a job is a file, .* not None"),
        (lambda: solve("x" * 5000), "neither a file nor a bundled job"),
        (lambda: solve("growth", "grid.level=2"), "settings are a table"),
        (lambda: solve("growth", out=3), "`out` must be a folder"),
        (lambda: solve("growth", start="results"), "`start` must be a solution"),
        (lambda: solve_paths("growth", shocks=[0.1]), "`shocks` must be a table"),
        (lambda: measure_errors("results"), r"from solve\(\) or load\(\)"),
        (lambda: lower_bounds(None), "`solution` must be"),
        (lambda: load(None), "the path of a solution"),
        (lambda: write_report(None), "a solution, a comparison or a path"),
        (lambda: TABLE.to_csv(None), "a path or an open file"),
    ],
)
def test_wrong_argument_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_table_cannot_be_written_into_a_missing_folder(tmp_path):
    with pytest.raises(InputError, match="x.csv: cannot write the file"):
        TABLE.to_csv(tmp_path / "missing" / "x.csv")


def test_what_a_model_file_prints_stays_out_of_the_data(nlceq, tmp_path):
    text = "def model(m):\n    print('hello')\n    m.equation('x', m.control('x') == 2)\n"
    (tmp_path / "loud.py").write_text(text)
    done = nlceq("path", "loud.py")
    assert done.out == "x\n2\n" and "hello" in done.err


def two_stocks(m):
    """Each stock halves, and the output weighs the states so that it shows them all."""
    j = m.index("j", 2)
    k, z = m.state("k", over=j, guess=0), m.ar1("z", rho=0.5, sigma=0.1)
    m.law(k, k / 2 + z)
    m.equation("y", m.control("y") == 100 * k[0] + 10 * k[1] + z)


@pytest.fixture(scope="module")
def stocks():
    domain = {"domain.fit": {"k": [-9, 9], "z": [-9, 9]}}
    return solve(two_stocks, domain | {"method.name": "perturbation", "errors.points": 0})


class Frame:
    """Has the named columns of a polars frame, and like it turns into an array without them."""

    columns = ["z", "k[2]", "k[1]"]

    def __getitem__(self, name):
        return [self.columns.index(name) + 1]

    def __array__(self, dtype=None, copy=None):
        return np.array([[1.0, 2, 3]])


FIRST, SECOND = np.meshgrid([1, 2], [3, 4], sparse=True, indexing="ij")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("states", "y"),
    [
        ({"k[1]": FIRST, "k[2]": SECOND, "z": 5}, [135, 145, 235, 245]),
        ({"k[1]": FIRST, "k[2]": [3, 4, 5], "z": 0}, [130, 140, 150, 230, 240, 250]),
        ({"k[1]": FIRST + 0 * SECOND, "k[2]": 0, "z": [1, 2, 3, 4]}, [101, 102, 203, 204]),
        ({"k": FIRST[:, :, None], "z": SECOND}, [113, 114, 223, 224]),
        ({"k[1]": 1, "k": 2, "z": 3}, [123]),
        ({"k": 2, "k[1]": 1, "z": 3}, [123]),
        ({"k": [[1, 2], [3, 4]], "z": [5, 6]}, [125, 346]),
        (np.array([(1, 2, 3)], [(name, float) for name in Frame.columns]), [321]),
        (Frame(), [321]),
    ],
)
def test_states_are_read_as_numpy_would(stocks, states, y):
    assert stocks.evaluate(states)["y"] == pytest.approx(y)
    assert solve_paths(two_stocks, states)["y"] == pytest.approx(y)


def test_a_column_beside_a_flat_array_is_paired_with_a_warning(stocks):
    with pytest.warns(NlceqWarning, match="paired row by row"):
        assert stocks.evaluate({"k[1]": FIRST, "k[2]": [3, 4], "z": 0})["y"] == pytest.approx(
            [130, 240]
        )


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ({"k[1]": np.ones((2, 3)), "k[2]": np.ones((3, 2))}, "columns of one length"),
        ({"k": [1, 2, 3]}, '"k" has 2 members'),
        ({"k": 1, "z": np.ma.array([1, 2], mask=[0, 1])}, '"z" is not finite in row 2'),
        (np.ones(3) * 1j, "complex"),
    ],
)
def test_states_that_have_no_one_meaning_are_refused(stocks, states, message):
    with pytest.raises(InputError, match=message):
        stocks.evaluate(states)


def test_a_start_may_name_a_set_and_a_member(stocks):
    paths = stocks.simulate(1, start={"k[2]": 1, "k": 2}).paths
    assert paths["y"] == pytest.approx([210])


@pytest.mark.parametrize(
    "draw",
    [
        lambda s, seed, n: s.simulate(n(120), histories=n(3), burn=n(100), seed=seed).paths["z"],
        lambda s, seed, n: s.ergodic(histories=n(4), periods=n(120), burn=n(100), seed=seed).sample[
            "z"
        ],
    ],
)
def test_seeds_and_counts_are_those_of_numpy(stocks, draw):
    usual = draw(stocks, 3, int)
    for kind in (np.int8, np.uint64, float, np.array):
        np.testing.assert_array_equal(draw(stocks, kind(3), kind), usual)
    assert not np.allclose(draw(stocks, None, int), draw(stocks, None, int))
    for make in (np.random.default_rng, np.random.RandomState):
        first = draw(stocks, random := make(1), int)
        assert not np.allclose(draw(stocks, random, int), first)
        np.testing.assert_array_equal(draw(stocks, make(1), int), first)


@pytest.mark.parametrize("seed", [None, np.int32(1), np.random.default_rng(1)])
def test_every_method_with_a_seed_takes_those(stocks, seed, tmp_path):
    shock = stocks.model.shocks[0]
    found = stocks.irf(shock, periods=np.int64(2), histories=np.int64(4), seed=seed)
    assert found["z"] == pytest.approx([0.1, 0.05])
    assert stocks.stoch_simul(np.array(["z", "y"]), seed=seed).own.sd[0] == pytest.approx(
        0.1 / 0.75**0.5
    )
    stocks.export(tmp_path / "a.mat", options={"periods": np.int64(20)}, seed=seed)
    assert solve_paths(two_stocks, np.ones(3), workers=np.int64(1))["y"] == pytest.approx([111])


@pytest.mark.parametrize(
    "wrong", [{"seed": -1}, {"seed": 0.5}, {"seed": "a"}, {"periods": 2.5}, {"histories": None}]
)
def test_a_wrong_seed_or_count_is_named(stocks, wrong):
    with pytest.raises(InputError, match=f"`{next(iter(wrong))}` must be a whole number"):
        stocks.simulate(**wrong)


def test_pandas_objects_are_read_by_their_labels(stocks):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"z": [1, 2], "k[2]": [3, 4], "k[1]": [5, 6]}, index=[7, 0])
    assert stocks.evaluate(frame)["y"] == pytest.approx([531, 642])
    assert stocks.simulate(1, start=frame.iloc[1]).paths["y"] == pytest.approx([642])
    with pytest.raises(InputError, match='"z" is given twice'):
        stocks.evaluate(frame[["z", "z"]])
    shock = stocks.model.shocks[0]
    dated = pandas.DataFrame({"period": [1], shock: [4]})
    series = pandas.Series([0, 4], name=shock)
    for shocks in (dated, dated.set_index("period"), dated.iloc[0], series, series.to_frame()):
        path = solve_paths(two_stocks, shocks=shocks, all_periods=True)["z"][:3]
        assert path / path[1] == pytest.approx([0, 1, 0.5])


def test_python_says_when_a_history_does_not_start_at_the_steady_state():
    def saver(m):
        b = m.state("b", guess=1, lower=0)
        y = m.markov("y", [0.7, 1.3], [[0.9, 0.1], [0.1, 0.9]])
        c = m.control("c", guess=1)
        m.maximize(-1 / c, discount=0.955)
        m.law(b, 1.04 * b + y - c)

    solution = solve(saver, {"target.tolerance": 1e-2})
    with pytest.warns(NlceqWarning, match="starting at .b = .*give `start`"):
        assert solution.simulate(1).paths["b"] > 1
    with pytest.warns(NlceqWarning, match="starting at"):
        solution.irf("y", 1.3, start={"y": 0.7})
    with warnings.catch_warnings(action="error"):
        assert solution.simulate(1, start={"b": 1, "y": 0.7}).paths["b"] == 1
