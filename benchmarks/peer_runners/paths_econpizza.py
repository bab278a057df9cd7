"""Paths by econpizza's stacked Newton's method."""

from importlib.metadata import version
from pathlib import Path

import econpizza
import numpy as np
import systems
from protocol import TOLERANCE, each_path, read_request, report, timed


def model_file(system, steady):
    """Exogenous states are variables here, since econpizza takes shocks in period 0 alone."""
    laws = [f"{name} - {system.rho}*{name}_lag" for name in system.exogenous]
    equations = "".join(f"    ~ {text} = 0\n" for text in [*system.residuals, *laws])
    equations = equations.replace("_lag", "Lag").replace("_lead", "Prime")
    values = "".join(f"        {name}: {value}\n" for name, value in steady.items())
    return (
        f"variables: [{', '.join(steady)}]\nparameters: [unused]\n"
        "definitions: |\n    from jax.numpy import exp, maximum\n"
        f"equations:\n{equations}"
        f"steady_state:\n    skip: true\n    fixed_values:\n        unused: 1\n{values}"
    )


def prepare(request):
    system = systems.system(request)
    steady = system.steady | dict.fromkeys(system.exogenous, 0.0)
    Path("model.yml").write_text(model_file(system, steady))
    model = econpizza.load("model.yml", verbose=False)
    # The steady state is known, and searching for it would only add to the set-up.
    names = list(model["var_names"])
    model["stst"], model["pars"] = {name: steady[name] for name in names}, {"unused": 1.0}

    def solve(state):
        lags, exogenous = system.split(state)
        before = steady | dict(zip(system.carried, lags))
        before |= dict(zip(system.exogenous, exogenous / system.rho))
        path, _ = model.find_path(
            init_state=[before[name] for name in names],
            horizon=request["periods"] + 1,
            tol=TOLERANCE**0.5,  # it tests the last step, whose square is the residual's size
            verbose=False,
        )
        return np.asarray(path)[1:-1, [names.index(name) for name in system.compared]]

    return solve


if __name__ == "__main__":
    request = read_request()
    solve, loading = timed(lambda: prepare(request))
    _, first = timed(lambda: solve(np.array(request["states"][0])))
    paths, seconds = each_path(solve, request)
    setup = loading + max(first - seconds, 0)
    report(version=version("econpizza"), setup=setup, seconds=seconds, answers=paths)
