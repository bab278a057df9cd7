"""The parameters, steady state and covariance in the `_results.mat` of a Dynare run."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.model.dynare.data.matfiles import read_data
from nlceq_hpc.model.dynare.grammar.syntax import DISCOUNT, ModFile

_NAMES = {"var": "M_.endo_names", "varexo": "M_.exo_names", "parameters": "M_.param_names"}
_NUMBERS = ("M_.params", "M_.Sigma_e", "oo_.steady_state", "oo_.exo_steady_state", "oo_.dr.ys")
_LOGGED = "options_.logged_steady_state"


class Results(NamedTuple):
    """`covariance` is over the file's `varexo`, in their order."""

    path: Path
    parameters: dict[str, float]
    levels: dict[str, float]
    covariance: Floats | None


def read_results(path: Path, file: ModFile) -> Results:
    stored = read_data(path, (*_NAMES.values(), *_NUMBERS, _LOGGED, "options_.loglinear"))
    names = {kind: list(map(str, stored.get(key, []))) for kind, key in _NAMES.items()}
    if not names["var"]:
        raise InputError(f"{path}: this file has no M_, so it is not the _results.mat of a run")
    for kind, known in names.items():
        if absent := [name for name in file.names(kind) if name not in (*known, DISCOUNT)]:
            raise InputError(
                f"{path}: these are the results of another model: they lack {listing(absent)}, "
                f"which {file.source.path.name} declares by `{kind}`"
            )

    def numbers(key: str) -> Floats:
        value = stored.get(key)
        return value.ravel("F") if isinstance(value, np.ndarray) else np.zeros(0)

    # A path ends at `steady_state`; a stochastic solution is taken around `ys`.
    around = not file.has_path and numbers("oo_.dr.ys").size > 0
    steady = numbers("oo_.dr.ys" if around else "oo_.steady_state")
    if len(steady) < len(file.names("var")):
        raise InputError(f"{path}: the results hold no steady state; run `steady` in Dynare")
    if numbers("options_.loglinear" if around else _LOGGED).any():
        steady = np.exp(steady)
    levels = dict(zip(names["var"], steady.tolist()))
    levels |= zip(names["varexo"], numbers("oo_.exo_steady_state").tolist())
    values = zip(names["parameters"], numbers("M_.params").tolist())
    count, covariance = len(names["varexo"]), None
    if count and numbers("M_.Sigma_e").size == count**2:
        order = [names["varexo"].index(name) for name in file.names("varexo")]
        covariance = numbers("M_.Sigma_e").reshape(count, count)[np.ix_(order, order)]
    return Results(
        path,
        {name: x for name, x in values if file.kinds.get(name) == "parameters" and x == x},
        {name: x for name, x in levels.items() if file.kinds.get(name) in ("var", "varexo")},
        covariance,
    )
