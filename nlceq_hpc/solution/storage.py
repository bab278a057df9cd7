"""solution.h5: only numbers and JSON, so opening one runs nothing from it. See docs/format.md."""

import importlib
import json
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nlceq_hpc.approximation import Box, Quadrature
from nlceq_hpc.approximation.slanted import SlantedBox
from nlceq_hpc.arrays import Arrays
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.encoding import decode, encode
from nlceq_hpc.parallel import write_atomically
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.solution.datasets import write_array
from nlceq_hpc.steady_state.search import SteadyState
from nlceq_hpc.value.evaluation import give_value

FORMAT = "nlceq-hpc solution"
FORMAT_VERSION = 3
FILE_NAME = "solution.h5"

# Each kind of policy that a file may hold: its module in `policies`, and its class.
_POLICIES = {
    "perturbed": ("perturbed", "PerturbedPolicy"),
    "piecewise": ("piecewise_linear", "PiecewisePolicy"),
    "fitted": ("fitted", "FittedPolicy"),
    "iterated": ("iterated.policy", "IteratedPolicy"),
    "blockwise": ("blockwise", "BlockPolicy"),
    "bellman": ("bellman", "BellmanPolicy"),
}

# The policy, the fitted and the test domain, the job and the summary.
Stored = tuple[Policy, Box, Box, dict[str, Any], dict[str, Any]]


def write(stored: Stored, path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; pass overwrite=True to replace it")
    policy, domain, test, job, summary = stored
    model, steady = policy.model, policy.steady
    texts = {
        "model": encode(model),
        "job": json.dumps(job),
        "summary": json.dumps(summary),
        "parameters": json.dumps(dict(model.parameters)),
        "steady/failure": json.dumps(steady.failure),
    }
    arrays: Arrays = {name: np.frombuffer(text.encode(), np.uint8) for name, text in texts.items()}
    arrays |= {"steady/variables": steady.variables, "steady/exogenous": steady.exogenous}
    for name, box in (("domain", domain), ("test", test)):
        arrays[name] = np.stack([box.lower, box.upper])
        if isinstance(box, SlantedBox):
            arrays[f"{name}_axes"] = box.axes
    arrays |= {f"policy/{name}": array for name, array in policy.to_arrays().items()}
    give_value(policy, domain)
    if policy.evaluated:
        arrays |= {f"value/{name}": array for name, array in policy.evaluated.to_arrays().items()}
    if policy.visited is not None:
        arrays["visited"] = policy.visited
    if rule := policy.test_rule:
        arrays |= {"test_rule/nodes": rule.nodes, "test_rule/weights": rule.weights}
    # h5py writes through a Python file, so that a full disk is an ordinary OSError.
    with (
        write_atomically(path) as temporary,
        open(temporary, "w+b") as stream,
        h5py.File(stream, "w", libver=("v110", "v110")) as file,
    ):
        file.attrs.update(format=np.bytes_(FORMAT), format_version=FORMAT_VERSION)
        file.attrs["policy"] = np.bytes_(policy.kind)
        for name, array in arrays.items():
            write_array(file, name, np.asarray(array))


def read(path: str | Path) -> Stored:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"give the path of a solution or of its folder, not {path!r:.40}")
    path = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(f"{path}: there is no such solution; `nlceq run --out DIR` writes one")
    try:
        # Through a Python file, HDF5 takes no lock, and shares nothing with another open handle.
        with open(path, "rb") as stream, h5py.File(stream, "r") as file:
            if file.attrs.get("format") != FORMAT.encode():
                raise InputError("this is not a solution file")
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(f"its format, version {version}, needs a newer nlceq-hpc")
            return _solution(file.attrs["policy"].decode(), _read(file, path.stat().st_size))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError as error:
        raise InputError(f"{path}: it cannot be read: {error.strerror}") from None
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path}: the file is damaged, or is not a solution: {error}") from None


def _read(file: h5py.File, room: int) -> Arrays:
    found: dict[str, h5py.Dataset] = {}
    # This visits hard links only, so a link to another file is never followed.
    file.visititems(
        lambda name, item: found.update({name: item}) if isinstance(item, h5py.Dataset) else None
    )
    for name, dataset in found.items():
        room -= dataset.nbytes
        if room < 0 or dataset.is_virtual or dataset.external or dataset.dtype.kind not in "iufbS":
            raise ValueError(f'"{name}" does not hold plain data of its own')
    return {name: np.asarray(dataset[()]) for name, dataset in found.items()}


def _solution(kind: str, arrays: Arrays) -> Stored:
    def text(name: str) -> str:
        return arrays[name].tobytes().decode()

    model = decode(text("model"))
    variables = arrays["steady/variables"].reshape(len(model.variables))
    exogenous = arrays["steady/exogenous"].reshape(len(model.exogenous_states))
    steady = SteadyState(variables, exogenous, json.loads(text("steady/failure")))
    module, name = _POLICIES[kind]
    policy_class: Any = getattr(importlib.import_module(f"nlceq_hpc.policies.{module}"), name)

    def group(prefix: str) -> Arrays:
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    def box(name: str) -> Box:
        plain = Box(*arrays[name].reshape(2, len(model.continuous_states)))
        axes = arrays.get(f"{name}_axes")
        return plain if axes is None else SlantedBox(plain.centre, axes)

    policy = policy_class.restore(model, steady, group("policy/"))
    give_value(policy, box("domain"), group("value/"))
    if (visited := arrays.get("visited")) is not None:
        policy.visited = visited.astype(float).reshape(len(visited), len(model.states))
    if (weights := arrays.get("test_rule/weights")) is not None:
        nodes = arrays["test_rule/nodes"].reshape(weights.size, policy.processes.loading.shape[1])
        policy.test_rule = Quadrature(nodes.astype(float), weights.astype(float).ravel())
    return (
        policy,
        box("domain"),
        box("test"),
        json.loads(text("job")),
        json.loads(text("summary")),
    )
