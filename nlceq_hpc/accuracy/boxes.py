"""Evenly spread test points: a tensor grid or Sobol's sequence, in a box."""

import warnings

import numpy as np

from nlceq_hpc.accuracy.sampling import check_sample
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.definition import Model
from nlceq_hpc.paths.exogenous import processes_of


def tensor_states(model: Model, lower: Floats, upper: Floats, count: int) -> Floats:
    """Return the finest grid of at most `count` states, corners included, in every regime."""
    check_sample(model, count)
    levels, dimensions = processes_of(model).levels, len(lower)
    side = int((count / len(levels)) ** (1 / max(dimensions, 1)) + 1e-9)
    if side < 2:
        raise InputError(
            f"{count:,} points cannot hold even the corners of a box in {dimensions} dimensions; "
            'use the sample "sobol"'
        )
    *axes, regimes = np.indices((side,) * dimensions + (len(levels),)).reshape(dimensions + 1, -1)
    unit = np.reshape(axes, (dimensions, len(regimes))).T / (side - 1)
    return np.hstack([lower + unit * (upper - lower), levels[regimes]])


def sobol_states(model: Model, lower: Floats, upper: Floats, count: int, seed: int) -> Floats:
    """Return (count, states) of a scrambled sequence, whose last coordinate picks the regime."""
    from scipy.stats import qmc

    check_sample(model, count)
    if len(lower) >= qmc.Sobol.MAXDIM:
        raise InputError(f"Sobol points take fewer than {qmc.Sobol.MAXDIM:,} states")
    levels = processes_of(model).levels
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # nothing is integrated here
        unit = qmc.Sobol(len(lower) + 1, seed=seed).random(count)
    regimes = (unit[:, -1] * len(levels)).astype(int)
    return np.hstack([lower + unit[:, :-1] * (upper - lower), levels[regimes]])
