"""Write the output of stoch_simul as a MATLAB file, under the names of Dynare's results."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from nlceq_hpc.analysis.long_run.responses import in_a_regime
from nlceq_hpc.analysis.long_run.settling import first_states
from nlceq_hpc.analysis.simulation import Histories, follow
from nlceq_hpc.analysis.stoch_simul.figures import Figures
from nlceq_hpc.analysis.stoch_simul.output import StochSimul, declared, expressions
from nlceq_hpc.arrays import Floats
from nlceq_hpc.display.stoch_simul import notes
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.expansions.kinks import resting_values
from nlceq_hpc.expansions.lagged_form import lagged_form, lagged_states
from nlceq_hpc.expansions.linearised import linearised
from nlceq_hpc.expansions.taylor import Taylor
from nlceq_hpc.formats.files import write_atomically
from nlceq_hpc.formats.mat_writer import LONGEST_NAME, mat_file
from nlceq_hpc.model.calculus import evaluate, symbols
from nlceq_hpc.model.definition import DynareFile
from nlceq_hpc.model.expressions import FUTURE, Expr, apply, variable
from nlceq_hpc.paths.scenarios import scenario_start, struck
from nlceq_hpc.policies.perturbed import PerturbedPolicy

FORMAT_VERSION = 1
_Struct = dict[str, Any]


def check_destination(path: Path, overwrite: bool) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path}: give the name of a file, in a folder that exists")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or overwrite it")


def write_results(found: StochSimul, path: Path, verdict: str, seed: int = 0) -> None:
    """Write `M_`, `options_` and `oo_`, and the first-order figures as `oo_first_order`."""
    layout, policy = _Layout(found), found.policy
    own = _figures(found, found.own) | layout.steady_state()
    content: _Struct = dict(own["irfs"])
    if found.first_order:
        rule = Taylor.riskless([linearised(policy.model, "first order").rule])
        first = _figures(found, found.first_order) | layout.steady_state()
        content["oo_first_order"] = first | {"dr": layout.rules(rule)}
        if isinstance(policy, PerturbedPolicy) and found.order and not found.options.loglinear:
            rule = policy.polynomial
        own["dr"] = layout.rules(rule)
    if found.options.periods:
        own["endo_simul"], own["exo_simul"] = layout.history(found.options.periods, seed)
        content = dict(zip(layout.names, own["endo_simul"])) | content
    about = {"format_version": float(FORMAT_VERSION), "verdict": verdict, "notes": notes(found)}
    content |= {"M_": layout.model(), "options_": _options(found), "oo_": own, "nlceq_": about}
    with write_atomically(path) as temporary:
        temporary.write_bytes(mat_file(content))


def identifier(name: str) -> str:
    """Make a MATLAB name: `c[1,2]` becomes `c_1_2`."""
    name = re.sub(r"[^A-Za-z0-9_]+", "_", name.rstrip("])"))
    return (name if name[:1].isalpha() else f"x{name}")[:LONGEST_NAME]


def _cells(items: Iterable[Any]) -> np.ndarray:
    """Return a cell array of one column."""
    cells = np.empty((len(items := list(items)), 1), dtype=object)
    for row, item in zip(cells, items):
        row[0] = item
    return cells


def _options(found: StochSimul) -> _Struct:
    options = found.options
    numbers = {key: float(x) for key, x in vars(options).items() if not isinstance(x, tuple)}
    band = np.array([options.bandpass_filter or (6.0, 32.0)])
    return numbers | {
        "order": float(found.order or 1),
        "bandpass": {"indicator": float(bool(options.bandpass_filter)), "passband": band},
        "conditional_variance_decomposition": np.array(
            [options.conditional_variance_decomposition], dtype=float
        ),
        "irf_shocks": _cells(map(identifier, options.irf_shocks)),
    }


def _figures(found: StochSimul, figures: Figures) -> _Struct:
    lagged, irfs = list(figures.correlations[1:]), {}
    for shock in found.shocks if found.options.irf else ():
        for name, response in zip(found.names, found.responses(figures, shock).T):
            label = identifier(f"{identifier(name)}_{identifier(shock)}")
            if label in irfs:
                raise InputError(f'two responses would be named "{label}"; export fewer variables')
            irfs[label] = response[None]
    shares = figures.decomposition[:, found.random]
    result = {
        "var_list": _cells(map(identifier, found.names)),
        "mean": figures.mean,
        "var": figures.autocovariances[0],
        "contemporaneous_correlation": figures.correlations[0],
        "autocorr": _cells(lagged).T,
        "variance_decomposition": shares,
        "gamma_y": _cells([figures.autocovariances[0], *lagged, shares / 100]),
        "skewness": figures.skewness,
        "kurtosis": figures.excess_kurtosis,
        "irfs": irfs,
    }
    if horizons := found.options.conditional_variance_decomposition:
        shares = figures.conditional_decomposition(horizons)[:, :, found.random]
        result["conditional_variance_decomposition"] = shares / 100
    return result


class _Layout:
    """Dynare's variables: those declared, then one for each other state that is needed lagged."""

    def __init__(self, found: StochSimul) -> None:
        self._policy, model = found.policy, found.policy.model
        self._random = found.random
        self._foreseen = [k for k in range(len(model.shocks)) if k not in found.random]
        self._declared = declared(found.policy)
        self._expressions = expressions(found.policy, self._declared, found.options.loglinear)
        self._logs, self._states = found.options.loglinear, []
        for state in (model.states[k] for k in lagged_states(model)):
            name = state.lag_of or state.name
            if name not in self._declared:
                today = variable(state.lag_of) if state.lag_of else state.symbol
                name = f"AUX_{name}"
                self._expressions[name] = apply("log", today) if self._logs else today
            self._states.append(list(self._expressions).index(name))
        self.names = [identifier(name) for name in self._expressions]

    def model(self) -> _Struct:
        model = self._policy.model
        file = model.dynare or DynareFile((), (), tuple(model.parameters))
        result: _Struct = {"fname": model.name, "dname": model.name}
        kinds = {
            "endo": list(self._expressions),
            "exo": [model.shocks[k] for k in self._random],
            "exo_det": [model.shocks[k] for k in self._foreseen],
            "param": list(file.parameters),
        }
        for kind, names in kinds.items():
            tex = (file.tex_names.get(n, identifier(n).replace("_", r"\_")) for n in names)
            result |= {
                f"{kind}_names": _cells(map(identifier, names)),
                f"{kind}_names_long": _cells(file.long_names.get(n, n) for n in names),
                f"{kind}_names_tex": _cells(tex),
                f"{kind}_nbr": float(len(names)),
            }
        return result | {
            "orig_endo_nbr": float(len(self._declared)),
            "params": np.array([model.parameters.get(n, np.nan) for n in file.parameters], float),
            "Sigma_e": model.covariance[np.ix_(self._random, self._random)],
            "maximum_lag": float(bool(self._states)),
            "maximum_lead": float(any(item.residual.flags & FUTURE for item in model.equations)),
        }

    def steady_state(self) -> _Struct:
        model, levels = self._policy.model, np.full(len(self.names), np.nan)
        if not self._policy.steady.failure:
            levels = np.array(evaluate(list(self._expressions.values()), resting_values(model)))
        means = np.array([model.parameters.get(f"{name}.mean", 0.0) for name in model.shocks])
        return {
            "steady_state": levels,
            "exo_steady_state": means[self._random],
            "exo_det_steady_state": means[self._foreseen],
        }

    def rules(self, rule: Taylor) -> _Struct:
        """Rows run static, backward, mixed, forward; columns are the states in that order."""
        model = self._policy.model
        form = lagged_form(model, rule, self._expressions)
        led = {item.name for item in symbols([e.residual for e in model.equations], FUTURE)}
        kinds = [
            (2 if name in led else 1) if place in self._states else 3 * (name in led)
            for place, name in enumerate(self._expressions)
        ]
        order = np.argsort(kinds, kind="stable")
        states = [self._states.index(place) for place in order if place in self._states]
        places = {"x": states, "u": [len(states) + k for k in self._random]}
        rows, scale = form.quantities[order], np.ones(len(states) + len(model.shocks))
        if self._logs:
            scale[: len(states)] = np.exp(form.levels[self._states])
        result: _Struct = {
            "ys": form.levels,
            "order_var": order + 1.0,
            "inv_order_var": np.argsort(order) + 1.0,
            "state_var": np.array([[self._states[k] + 1.0 for k in states]]),
        }
        for degree, term in enumerate(rows.terms, 1):
            for shocks in range(degree + 1):
                letters = "x" * (degree - shocks) + "u" * shocks
                block = (term * scale)[np.ix_(range(len(order)), *map(places.__getitem__, letters))]
                result[f"gh{letters}"] = block.reshape(len(order), -1)
        if len(rows.terms) > 1:
            result["ghs2"] = rows.risk
        if len(rows.terms) > 2:
            result |= {f"gh{letter}ss": rows.risk_slope[:, at] for letter, at in places.items()}
        return result

    def history(self, periods: int, seed: int) -> tuple[Floats, Floats]:
        """Return one history from `histval` or the steady state, (variables, periods), and its shocks."""
        policy, model = self._policy, self._policy.model
        start = policy.steady.states(model)[None]
        if model.chains or policy.steady.failure:
            start = in_a_regime(policy, first_states(policy)[0])
        if model.dynare and model.dynare.histval is not None and model.scenario:
            model.require_scenario()
            start = scenario_start(model, model.scenario)
        task = Histories(policy, start, periods + 1, seed=seed)
        task.check(1)
        normals, chances = task.draws((0, 1))
        shocks = normals @ policy.processes.loading.T
        first = struck(model, start, shocks[:, 0])
        states, variables = follow(policy, first, shocks[:, 1:], chances)
        values: dict[Expr, Any] = dict(policy.steady.constants(model))
        values |= zip((state.symbol for state in model.states), states[0].T)
        values |= zip(model.dated(0), variables[0].T)
        paths = evaluate(list(self._expressions.values()), values)
        means = self.steady_state()["exo_steady_state"]
        return np.array([np.broadcast_to(x, periods) for x in paths]), shocks[0, :-1][
            :, self._random
        ] + means
