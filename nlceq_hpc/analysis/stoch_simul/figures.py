"""The figures that stoch_simul gives for one solution."""

from dataclasses import dataclass, field

import numpy as np

from nlceq_hpc.arrays import Arrays, Floats


@dataclass(frozen=True)
class Figures:
    """For n variables. A figure that does not exist is NaN.

    `autocovariances` is (1 + ar, n, n), of today's value with a lagged one, after any filter.
    `decomposition` (n, shocks) gives each orthogonalised shock's percentage of the variance.
    `responses` is (shocks, periods, n). `standard_errors` has those of the `mean`, `sd`,
    `correlations` and `decomposition`, as far as they were simulated.
    """

    mean: Floats
    autocovariances: Floats
    decomposition: Floats
    responses: Floats
    skewness: Floats
    excess_kurtosis: Floats
    standard_errors: Arrays = field(default_factory=dict)

    @property
    def variance(self) -> Floats:
        return np.maximum(self.autocovariances[0].diagonal(), 0)

    @property
    def sd(self) -> Floats:
        return np.sqrt(self.variance)

    @property
    def correlations(self) -> Floats:
        """(1 + ar, n, n), as `autocovariances`."""
        sd = np.where(self.sd > 0, self.sd, np.nan)
        return np.clip(self.autocovariances / np.outer(sd, sd), -1, 1)

    @property
    def autocorrelations(self) -> Floats:
        """Each variable's with its own lags: (n, ar)."""
        return self.correlations[1:].diagonal(0, 1, 2).T

    def conditional_decomposition(self, horizons: tuple[int, ...]) -> Floats:
        """Return each shock's percentage of the summed squares of responses: (n, horizons, shocks).

        At first order that is its share of the forecast error's variance.
        """
        squares = np.cumsum(self.responses**2, axis=1)[:, [h - 1 for h in horizons]].T
        return percentages(squares, squares.sum(axis=2))


def percentages(parts: Floats, whole: Floats) -> Floats:
    return 100 * parts / np.where(whole > 0, whole, np.nan)[..., None]


def without_rounding(responses: Floats, noise: Floats) -> Floats:
    """Zero a variable's responses (shocks, periods, n) until one of them passes its `noise`.

    Shares of the variance up to those horizons would be shares of rounding.
    """
    begun = np.logical_or.accumulate(~(np.abs(np.nan_to_num(responses)) <= noise).all(axis=0))
    return responses * begun + 0.0
