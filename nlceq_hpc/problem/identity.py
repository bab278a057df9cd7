"""Digest what decides a run's result, so that a checkpoint or a result is reused only for it."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from nlceq_hpc.model.encoding import essence
from nlceq_hpc.problem.problem import Problem
from nlceq_hpc.problem.schema import plain
from nlceq_hpc.problem.settings import Settings

# The first release digested these keys even at their defaults. Any other key counts only where a
# job sets it, so a new key leaves every stored digest valid.
_ALWAYS = {
    "method": "name solver",
    "horizon": "periods terminal",
    "grid": "kind level rule weights degree stretch points tolerance max_nodes fit",
    "risk": "treatment rule nodes tolerance max_iterations",
    "perturbation": "order logs",
    "value_iteration": "chain states points howard_steps tolerance max_iterations",
    "projection": "condition degree tolerance max_iterations",
    "errors": "points sample rule draws nodes seed approximation_points split",
    "target": "tolerance seconds max_nodes",
}
_UNUSED = {
    "nlceq": "perturbation value_iteration projection",
    "projection": "perturbation value_iteration",
    "value-iteration": "perturbation projection grid",
    "perturbation": "value_iteration projection grid horizon risk",
    "piecewise-linear": "value_iteration projection grid horizon risk",
}


def identity_of(problem: Problem) -> dict[str, str]:
    """Digest each part by itself, so that a message can name the part that differs."""
    model, settings, usual = problem.model, plain(problem.settings), plain(Settings())
    boxes = [
        end.tolist() for box in (problem.domain, problem.test) for end in (box.lower, box.upper)
    ]
    parts: dict[str, Any] = {"parameters": dict(model.parameters), "model": essence(model)}
    parts["domain"] = [*boxes, problem.settings.domain.simulate]
    for name, table in settings.items():
        always = _ALWAYS.get(name, "").split()
        kept = {key: x for key, x in table.items() if key in always or x != usual[name].get(key)}
        if kept and name not in (*parts, *_UNUSED[problem.settings.method.name].split()):
            parts[name] = kept
    texts = {name: json.dumps(part, sort_keys=True).encode() for name, part in parts.items()}
    digests = {name: hashlib.sha256(text).hexdigest()[:16] for name, text in texts.items()}
    return digests | {"open": " ".join(problem.left_open)}


def differences(own: Mapping[str, str], saved: Mapping[str, str]) -> tuple[list[str], list[str]]:
    """List the parts that differ: those that a job set, and those that both left to the run.

    The second kind differ only because another release chose otherwise.
    """
    compared = [*own, *(part for part in saved if part not in (*own, *_ALWAYS))]
    changed = [part for part in compared if part != "open" and own.get(part) != saved.get(part)]
    chosen = set(own["open"].split()) & set(saved.get("open", own["open"]).split())
    return [p for p in changed if p not in chosen], [p for p in changed if p in chosen]
