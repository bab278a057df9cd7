"""What the first-order solution says of unit roots, which a simulation shows only slowly."""

import math
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.analysis.columns import quantities
from nlceq_hpc.arrays import Booleans
from nlceq_hpc.exceptions import InputError, NumericalError
from nlceq_hpc.expansions.derivatives import Expansion
from nlceq_hpc.expansions.kinks import resting_values
from nlceq_hpc.expansions.linearised import linearised
from nlceq_hpc.expansions.moments import Roots
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.steady_state.equations import equation_inputs
from nlceq_hpc.steady_state.scales import Scales

_DOUBLINGS = 16  # of the periods after a shock, by when its passing effects have gone
_FORGOTTEN = 1e-2  # of a start; the variance that is still missing is its square


@dataclass(frozen=True)
class UnitRoots:
    """`wandering` marks the columns that shocks move for good. The others have a `memory`."""

    wandering: Booleans
    memory: int


def unit_roots(policy: Policy, names: list[str]) -> UnitRoots | None:
    """Return None if there is no first-order solution, or no shock has a lasting effect in it."""
    model = policy.model
    known = {state.name: state.symbol for state in model.states} | quantities(model, policy.steady)
    try:
        linear = linearised(model, "first order")
    except (InputError, NumericalError):
        return None
    if not (roots := Roots(model, linear.transition)).count:
        return None
    late = np.linalg.matrix_power(linear.transition, 2**_DOUBLINGS)
    lasting = late @ linear.impact @ policy.processes.loading
    lasting = np.hstack([lasting, linear.transition @ lasting])  # a cycle may be passing zero
    inputs, values = equation_inputs(model)[:2], resting_values(model)
    wandering = np.zeros(len(names), dtype=bool)
    for k, size in enumerate(Scales(model).of([known[name] for name in names])):
        try:
            by_state, by_variable = Expansion([known[names[k]]], [names[k]], inputs, values).slopes
        except InputError:  # an output need not be differentiable
            continue
        slope = (by_state + by_variable @ linear.rule)[0]
        wandering[k] = roots.wanders(slope, size) and (np.abs(slope @ lasting) > 1e-9 * size).any()
    if not wandering.any():
        return None
    slowest = np.abs(np.linalg.eigvals(roots.motion)).max(initial=_FORGOTTEN)
    # A chain of lags has no root, and yet a memory as long as it is.
    return UnitRoots(wandering, math.ceil(math.log(_FORGOTTEN, slowest)) + len(roots.motion))
