"""Describe what calls and commands give back: columns, keys, attributes, files and exit codes.

A description maps each place, such as `summary/errors/global/max`, to the kind of thing found there,
or to a table's columns. It holds no figure, since a later release may be more accurate.
"""

import contextlib
import csv
import dataclasses
import functools
import io
import json
import numbers
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import nlceq_hpc as nlceq
from nlceq_hpc.cli.main import main

FEW = {"errors.points": 10}
SHORT = FEW | {"horizon.periods": 30, "grid.degree": 3}
FILES = {
    "saver.py": """def model(m):
    b = m.state("b", guess=1, lower=0)
    y = m.markov("y", [0.7, 1.3], [[0.9, 0.1], [0.1, 0.9]])
    c = m.control("c", guess=1)
    m.maximize(-1 / c, discount=m.parameter("beta", 0.8))
    m.law(b, 1.04 * b + y - c)
""",
    "trees.py": """from nlceq_hpc import expect


def model(m):
    j = m.index("trees", 2)
    d = m.ar1("d", 0.5, 0.1, logs=True, over=j)
    p = m.control("p", over=j, guess=1)
    m.equation("price", p == m.parameter("beta", 0.5) * expect(p.next + d.next))
""",
    "small.mod": """var y x; varexo e; parameters rho; rho = 0.5;
model; x = rho*x(-1) + e; y = 0.5*y(+1) + exp(x); end;
initval; y = 2; end;
shocks; var e; stderr 0.1; end;
stoch_simul(order=1, irf=3, periods=20, conditional_variance_decomposition=[1 2]);
""",
    "rootless.mod": "var x; varexo e; model; x^2 + 1 + x(+1)^2 = e; end; shocks; var e = 0.01; end;",
    "states.csv": "k,theta\n0.9,0\n1.1,0.01\n",
    "ruin.csv": "k,theta\n-1,0\n",
    "points.csv": "beta\n0.4\n0.5\n",
}
# Solved in the folder of FILES. "wide" takes long enough to be among the slow checks.
SOLVED = {
    "no settings": ("saver.py", {}),
    "no settings, equilibrium": ("trees.py", {}),
    "tolerance": ("growth", FEW | {"target.tolerance": 1e-2}),
    "paper": ("growth", SHORT),
    "adaptive": ("investment_floor_adaptive", FEW | {"grid.max_nodes": 40}),
    "drift": ("investment_floor", SHORT | {"grid.points": 5, "risk.treatment": "drift"}),
    "iterate": ("growth", SHORT | {"risk.treatment": "iterate"}),
    "perturbation": ("growth", FEW | {"method.name": "perturbation", "perturbation.order": 2}),
    "piecewise": ("borrowing", FEW | {"method.name": "piecewise-linear"}),
    "projection": ("growth", FEW | {"method.name": "projection", "projection.degree": 3}),
    "value iteration": (
        "investment_floor",
        FEW
        | {"method.name": "value-iteration"}
        | {"value_iteration": {"points": 9, "states": 7, "chain": "rouwenhorst"}},
    ),
    "wide": ("trees.py", FEW | {"model.parameters.trees": 101, "target.tolerance": 1e-3}),
}
CALLS = {
    "solve_paths": lambda s: nlceq.solve_paths("growth", {"k": 0.9, "theta": 0}, SHORT),
    "all periods": lambda s: nlceq.solve_paths("trees.py", all_periods=True),
    "simulate": lambda s: s.simulate(5, histories=2),
    "irf": lambda s: s.irf("theta_shock", periods=2),
    "ergodic": lambda s: s.ergodic(histories=4, periods=8, burn=0),
    "histogram": lambda s: s.ergodic(histories=4, periods=8, burn=0).histogram("k"),
    "stochastic_steady_state": lambda s: s.stochastic_steady_state(),
    "stoch_simul": lambda s: nlceq.solve(
        "small.mod", {"method.name": "perturbation"}
    ).stoch_simul(),
    "measure_errors": lambda s: nlceq.measure_errors(s, FEW),
    "lower_bounds": lambda s: nlceq.lower_bounds(s, FEW),
    "bounds' summary": lambda s: nlceq.lower_bounds(s, FEW, backward=["beta"]).summary(),
    "compare": lambda s: nlceq.compare("trees.py", SHORT, methods=["nlceq", "first-order"]),
}
_QUICK = "--set errors.points=10 --set horizon.periods=30 --set grid.degree=3"
# In this order, in one folder.
COMMANDS = [
    f"run growth {_QUICK} --out run",
    f"run growth {_QUICK} --out run",
    f"run growth {_QUICK} --out run --resume",
    f"run growth {_QUICK} --out stopped --max-seconds 0.000001",
    f"run growth {_QUICK} --out stopped --resume",
    "run trees.py --out missed --tolerance 1e-30 --set target.max_nodes=30",
    "run small.mod --set method.name=perturbation --out mod",
    "run rootless.mod --set method.name=perturbation --out rootless",
    "run nothing.py",
    "run growth --set grid.levle=2",
    "check growth",
    "check rootless.mod",
    "path growth --states states.csv --set horizon.periods=30",
    "path small.mod --all-periods",
    "path growth --states ruin.csv --set horizon.periods=30 --solver newton",
    "eval run --states states.csv",
    "eval nowhere --states states.csv",
    "errors run --json --set errors.points=10",
    "bounds run --json --set errors.points=10",
    "simulate run --periods 3",
    "simulate run --periods 9 --moments",
    "irf run --periods 2",
    "irf run --shock none",
    "moments mod --json --histories 4 --periods 8",
    "moments mod --histogram y --histories 4 --periods 8",
    "export mod",
    "export mod",
    f"compare trees.py {_QUICK} --methods nlceq,first-order --format csv --out compared",
    f"sweep trees.py {_QUICK} --points points.csv --periods 5 --burn 0 --out swept",
    "list",
    "init started",
    "slurm one-machine growth",
    "unknown",
]
# What these attributes hold was never public.
_OPAQUE = ("policy", "model", "simulator", "identity")


def places(value, at=""):
    if hasattr(value, "to_csv"):
        return {at: list(value.names)}
    if isinstance(value, Mapping):
        kind, parts = "table", value
    elif isinstance(value, list | tuple) and not hasattr(value, "_asdict"):
        kind, parts = "list", {"0": value[0]} if value else {}
    elif isinstance(value, np.ndarray):
        kind, parts = f"array of {value.ndim}", {}
    elif isinstance(value, str | numbers.Number | np.bool_ | None):
        return {at: "text" if isinstance(value, str) else None if value is None else "number"}
    else:
        names = (
            [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        names += [name for name in dir(value) if not name.startswith("_")]
        kind, parts = "object", {name: getattr(value, name) for name in names}
    found = {at: kind}
    for name, part in parts.items():
        opaque = name in _OPAQUE and not isinstance(part, str) or callable(part)
        found |= {f"{at}/{name}": None} if opaque else places(part, f"{at}/{name}")
    return found


def _in_text(text, at):
    with contextlib.suppress(ValueError):
        return places(json.loads(text), at)
    header, *rows = [*csv.reader(io.StringIO(text))] or [[]]
    is_table = rows and len(header) > 1 and all(len(row) == len(header) for row in rows)
    return {at: header} if is_table else {}


def in_file(path, at):
    if path.suffix == ".mat":
        content = loadmat(path, simplify_cells=True)
        return places({k: v for k, v in content.items() if not k.startswith("__")}, at)
    return {at: None} | (_in_text(path.read_text(), at) if path.suffix in (".json", ".csv") else {})


def write_files():
    for name, text in FILES.items():
        Path(name).write_text(text)


def of_solving(name):
    solution = nlceq.solve(*SOLVED[name])
    history = solution.simulate(2)
    table = solution.evaluate({name: history.paths[name] for name in solution.states})
    kept = {"summary": solution.summary, "job": solution.job, "parameters": solution.parameters}
    return places(kept | {"evaluate": table, "simulate": history.paths})


@functools.cache
def _solution():
    return nlceq.solve("growth", SHORT)


def of_call(name):
    return places(CALLS[name](_solution()))


def of_commands():
    found = {}
    for number, command in enumerate(COMMANDS):
        before, out = set(Path().rglob("*")), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(io.StringIO()):
            own = {"exit code": f"exit {main(command.split())}"}
        own |= _in_text(out.getvalue(), "output")
        for path in sorted(set(Path().rglob("*")) - before):
            if path.is_file() and not path.name.startswith((".", "checkpoint.")):
                own |= in_file(path, str(path))
        found[command + " (again)" * (command in COMMANDS[:number])] = own
    return found


def losses(before, now):
    """List what a program that relied on `before` would miss. None may become anything."""
    missing = []
    for at, kind in before.items():
        if at not in now:
            missing.append(f"{at} is gone")
        elif isinstance(kind, list) and isinstance(now[at], list):
            if [name for name in now[at] if name in kind] != kind:
                missing.append(f"{at} had the columns {kind}, and has {now[at]}")
        elif kind not in (None, now[at]):
            missing.append(f"{at} was {kind}, and is {now[at]}")
    return missing
