"""Warn when the horizon of the paths is too short."""

import math
import warnings

from nlceq_hpc.exceptions import NlceqWarning


def check_horizon(moved: float, periods: int, fit_error: float = 0.0) -> None:
    """`moved` is the effect of doubling the horizon: beside a larger `fit_error` it is harmless."""
    if moved > min(max(1e-4, fit_error / 3), 2e-3):
        effect = f"moves the policies by {moved:.1e}"
        warnings.warn(
            f"the horizon is too short: doubling its {periods} periods "
            f"{effect if math.isfinite(moved) else 'leaves a state without a path'}. "
            "Raise horizon.periods; if that never settles, no path returns from the state",
            NlceqWarning,
            stacklevel=3,
        )
