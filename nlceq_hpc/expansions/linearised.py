"""The first-order solution that the local methods start from."""

from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.expansions.first_order import FirstOrder, first_order
from nlceq_hpc.expansions.kinks import steady_regime
from nlceq_hpc.model.definition import Model
from nlceq_hpc.steady_state.search import steady_state


def linearised(model: Model, purpose: str) -> FirstOrder:
    """Return the first-order solution in the steady state's regime, or say why there is none."""
    steady_state(model).require(purpose)
    if model.chains:
        raise InputError(
            f"{purpose} needs shocks that can be made small, and the Markov chain "
            f'{listing(model.chains)} jumps; use an autoregression, or method.name = "nlceq"'
        )
    return first_order(steady_regime(model)[0]).require(purpose)
