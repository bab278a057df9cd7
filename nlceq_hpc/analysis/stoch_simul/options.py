"""The options of stoch_simul, from a Dynare file and from the user, and the filters they name."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, listing, suggestion
from nlceq_hpc.model.definition import Model

_FILTERS = {"hp_filter": 0.0, "one_sided_hp_filter": 0.0, "bandpass_filter": ()}
_RANGES = {"ar": (0, 200), "irf": (0, 10_000), "periods": (0, 10**7), "hp_ngrid": (16, 2**16)}
_SYNONYMS = {"filtered_theoretical_moments_grid": "hp_ngrid"}
# These choose among Dynare's algorithms and displays.
_IDLE = (
    "order", "nograph", "graph", "nodisplay", "noprint", "print", "nofunctions", "tex", "replic",
    "drop", "k_order_solver", "qz_", "solve_algo", "dr", "sylvester", "lyapunov", "aim_solver",
    "contemporaneous_correlation", "irf_plot_threshold", "nomodelsummary",
)  # fmt: skip


@dataclass(frozen=True)
class Options:
    """Each has Dynare's name, meaning and default."""

    ar: int = 5
    irf: int = 40
    periods: int = 0
    hp_filter: float = 0.0
    one_sided_hp_filter: float = 0.0
    bandpass_filter: tuple[float, ...] = ()
    hp_ngrid: int = 512
    conditional_variance_decomposition: tuple[int, ...] = ()
    irf_shocks: tuple[str, ...] = ()
    relative_irf: bool = False
    loglinear: bool = False
    pruning: bool = False
    nocorr: bool = False
    nodecomposition: bool = False
    nomoments: bool = False

    @property
    def filter_name(self) -> str:
        if self.bandpass_filter:
            return "a band-pass filter of {:g} to {:g} periods".format(*self.bandpass_filter)
        smoothing = self.hp_filter or self.one_sided_hp_filter
        side = "one-sided " * bool(self.one_sided_hp_filter)
        return f"the {side}HP filter with lambda = {smoothing:g}" if smoothing else ""

    @property
    def frequencies(self) -> Floats:
        return 2 * np.pi / self.hp_ngrid * np.arange(self.hp_ngrid // 2 + 1)

    def passes(self, angle: float) -> bool:
        """Whether the filter lets any of one frequency through."""
        if self.bandpass_filter:
            shortest, longest = self.bandpass_filter
            return 2 * np.pi / longest <= angle <= 2 * np.pi / shortest
        return angle > np.pi / self.hp_ngrid  # rounding spreads a repeated root of one a little

    def gain(self) -> Floats:
        """Return what the filter multiplies each of the `frequencies` by, which may be complex."""
        angles = self.frequencies
        if self.bandpass_filter:
            shortest, longest = self.bandpass_filter
            return 1.0 * ((angles >= 2 * np.pi / longest) & (angles <= 2 * np.pi / shortest))
        if self.hp_filter:
            power = 4 * self.hp_filter * (1 - np.cos(angles)) ** 2
            return power / (1 + power)
        # The Kalman filter's steady state, from the moving average in second differences.
        roots = np.roots([1, -4, 6 + 1 / self.one_sided_hp_filter, -4, 1])
        average, lag = np.poly(roots[np.abs(roots) < 1]).real, np.exp(-1j * angles)
        return average[2] * (1 - lag) ** 2 / np.polyval(average[::-1], lag)


def read_options(model: Model, given: Mapping[str, Any]) -> tuple[Options, list[str]]:
    """Return the file's options under those `given`, and the names of the file's that are unused."""
    known = [item.name for item in fields(Options)]
    own, given = (
        {_SYNONYMS.get(key, key): value for key, value in source.items()}
        for source in ((model.dynare and model.dynare.options) or {}, given)
    )
    for key in given.keys() - known:
        raise InputError(f'unknown option "{key}" of stoch_simul{suggestion(key, known)}')
    chosen = own | (_FILTERS if given.keys() & _FILTERS else {}) | given
    values = {key: _checked(key, value, model) for key, value in chosen.items() if key in known}
    if len(filters := [key for key in _FILTERS if values.get(key)]) > 1:
        raise InputError(f"stoch_simul takes one filter, not {listing(filters)}")
    options = Options(**values)
    if filters and 2 * options.ar >= options.hp_ngrid:
        raise InputError("stoch_simul: with a filter, hp_ngrid must be more than twice ar")
    return options, [key for key in own if key not in known and not key.startswith(_IDLE)]


def _checked(key: str, value: Any, model: Model) -> Any:
    def refuse(wanted: str) -> InputError:
        return InputError(f"stoch_simul: {key} takes {wanted}, not {value!r:.40}")

    def within(number: Any, low: float, high: float) -> bool:
        return isinstance(number, int | float | np.number) and bool(low <= number <= high)

    items = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if key in _RANGES:
        if isinstance(value, bool) or not within(value, *_RANGES[key]) or value % 1:
            raise refuse("a whole number from {:,} to {:,}".format(*_RANGES[key]))
        return int(value)
    if key == "bandpass_filter":
        items = ([6, 32] if value else []) if isinstance(value, bool) else items
        pair = len(items) == 2 and all(within(x, 1, math.inf) for x in items)
        if items and not (pair and items[0] < items[1]):
            raise refuse("the shortest and the longest cycle, such as [6 32]")
        return tuple(map(float, items))
    if key in _FILTERS:
        if isinstance(value, bool) or not within(value, 0, 1e12):
            raise refuse("a number from 0 to 1e12, such as 1600")
        return float(value)
    if key == "conditional_variance_decomposition":
        if not all(within(x, 1, _RANGES["irf"][1]) and not x % 1 for x in items):
            raise refuse(f"horizons from 1 to {_RANGES['irf'][1]:,}")
        return tuple(map(int, items))
    if key == "irf_shocks":
        for name in (x for x in items if x not in model.shocks):
            hint = suggestion(str(name), model.shocks)
            raise InputError(f'stoch_simul: unknown shock "{name}" in irf_shocks{hint}')
        return tuple(items)
    if value not in (True, False):
        raise refuse("true or false")
    return bool(value)
