"""Global solutions of large dynamic economic models. These exports are the public interface."""

import importlib
import threading
from typing import TYPE_CHECKING, Any

from nlceq_hpc.exceptions import InputError, NlceqError, NlceqWarning, NumericalError, Stopped
from nlceq_hpc.runtime.crashes import end_all_ranks_on_exceptions
from nlceq_hpc.runtime.platforms import objection

if TYPE_CHECKING:
    from nlceq_hpc.api.compare import compare, plot, write_report
    from nlceq_hpc.api.solve import lower_bounds, measure_errors, solve, solve_paths
    from nlceq_hpc.model.language import Builder
    from nlceq_hpc.model.quantity import (
        Quantity,
        exp,
        expect,
        log,
        maximum,
        minimum,
        sqrt,
        steady,
        where,
    )
    from nlceq_hpc.solution.solution import Solution, load

__version__ = "0.1.0"
__all__ = [
    "Builder",
    "InputError",
    "NlceqError",
    "NlceqWarning",
    "NumericalError",
    "Quantity",
    "Solution",
    "Stopped",
    "compare",
    "exp",
    "expect",
    "load",
    "log",
    "lower_bounds",
    "maximum",
    "measure_errors",
    "minimum",
    "plot",
    "solve",
    "solve_paths",
    "sqrt",
    "steady",
    "where",
    "write_report",
]

# Imported on first use, so that `nlceq --help` does not wait for NumPy.
_HOMES = {
    "Builder": "model.language",
    "Solution": "solution.solution",
    "compare": "api.compare",
    "load": "solution.solution",
    "lower_bounds": "api.solve",
    "measure_errors": "api.solve",
    "plot": "api.compare",
    "solve": "api.solve",
    "solve_paths": "api.solve",
    "write_report": "api.compare",
}

# Threads that import NumPy's and SciPy's packages at once can meet them half loaded.
_importing = threading.RLock()

end_all_ranks_on_exceptions()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if refusal := objection():
        raise NlceqError(refusal)
    with _importing:
        home = importlib.import_module(f"{__name__}.{_HOMES.get(name, 'model.quantity')}")
    globals()[name] = getattr(home, name)
    return globals()[name]
