"""Refuse to compare solutions of different models, and name the difference."""

from collections.abc import Iterator, Mapping
from typing import Any

from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.model.definition import Model

_MOST_NAMED = 4


def require_one_model(models: Mapping[str, Model]) -> None:
    """Domains, guesses, error measures and the name may differ: the true solution does not."""
    (first, model), *others = models.items()
    for second, other in others:
        if found := next(_differences(model, other, first, second), None):
            raise InputError(f"cannot compare {first} with {second}: {found}")


def _differences(a: Model, b: Model, first: str, second: str) -> Iterator[str]:
    kinds = f' ("{a.name}" and "{b.name}")' if a.name != b.name else ""
    for (kind, ours), theirs in zip(_parts(a).items(), _parts(b).values()):
        for label, own, other in ((first, ours, theirs), (second, theirs, ours)):
            if extra := [name for name in own if name not in other]:
                yield f"the models differ{kinds}: only {label} has the {kind} {listing(extra)}"
        changed = [name for name in ours if ours[name] != theirs[name]]
        if changed and kind == "parameter":
            pairs = [
                f"{name} is {ours[name]!r} in the first and {theirs[name]!r} in the second"
                for name in changed[:_MOST_NAMED]
            ]
            more = len(changed) - len(pairs)
            yield f"the parameters differ: {'; '.join(pairs)}" + f"; and {more:,} more" * (more > 0)
        elif changed:
            yield f"the models differ{kinds} in the {kind} {listing(changed)}"
        elif kind in ("state", "variable", "shock", "output") and list(ours) != list(theirs):
            yield f"the models differ{kinds} in the order of their {kind}s"


def _parts(model: Model) -> dict[str, dict[str, Any]]:
    """Names come first, then parameters, since a parameter may change what follows."""
    return {
        "state": dict.fromkeys(model.state_names),
        "variable": dict.fromkeys(model.variable_names),
        "parameter": dict(model.parameters),
        "shock": dict(zip(model.shocks, model.deviations)),
        "correlation": {f"{a} with {b}": value for a, b, value in model.correlations},
        "law of": {state.name: (state.lag_of, state.law, state.chain) for state in model.states},
        "equation": {item.name: item.residual for item in model.equations},
        "planner's": {"objective": model.planner.objective} if model.planner else {},
        "output": {item.name: item.expressions for item in model.outputs},
    }
