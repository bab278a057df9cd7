"""Find the coefficients that a sweep returns unchanged, on one plan."""

import functools
import operator
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation.block_series.series import BlockSeries
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.methods.expectations.many_blocks.features import marginal_gains
from nlceq_hpc.methods.expectations.many_blocks.regression import Regression
from nlceq_hpc.methods.expectations.many_blocks.sweep import Plan, Shard, Terms
from nlceq_hpc.numerics.anderson import Anderson
from nlceq_hpc.parallel import Work
from nlceq_hpc.parallel.shards import Shards
from nlceq_hpc.period.blockwise.solver import BlockPeriod

_MEMORY, _PATIENCE = 40, 25
_LONGEST = 0.3  # root mean square of a step, in logarithms or in units of a term's size
_FIRST_REACH = 3.0
_ROUNDING = 1e-12


class Collapsing(NumericalError):
    """Some terms that were fitted in logarithms fall to zero or below."""

    def __init__(self, terms: np.ndarray) -> None:
        super().__init__("an expectation changes its sign")
        self.terms = terms


class Unsolved(NumericalError):
    """Tomorrow has no solution from most nodes, under the coefficients of `series`."""

    def __init__(self, share: float, series: BlockSeries) -> None:
        super().__init__(f"tomorrow's equations have no solution from {share:.0%} of the nodes")
        self.series = series


@dataclass(frozen=True)
class Aim:
    """Stop when a sweep changes the fit by this `share` of its miss at the nodes, or after some `sweeps`.

    An accelerated step goes as far as `reach` plain ones at most.
    """

    share: float
    sweeps: int
    reach: float = 300.0


def fixed_point(
    plan: Plan,
    period: BlockPeriod,
    start: Terms,
    typical: Floats,
    aim: Aim,
    work: Work,
    threads: int,
) -> Arrays:
    """Return the best `coefficients`, with the root mean square of their `change` and `miss`."""
    features = plan.compiled.features
    shards = Shards(work, functools.partial(Shard, plan, period), plan.shards, threads)
    first = shards.sum(operator.methodcaller("begun", start))
    regression = Regression(features, first, [prior.ridge for prior in plan.priors])
    now = regression.step(0 * first["right"], first["right"])
    values, mixer = plan.nodes * len(first["right"]) * len(features.scales), Anderson(_MEMORY)
    del first
    best: Arrays = {"change": np.array(np.inf), "failed": np.zeros(2)}
    series, change, since, reach, anew = None, 1e-2, 0, min(_FIRST_REACH, aim.reach), False
    for sweep in range(1, aim.sweeps + 1):
        coefficients = regression.coefficients(now)
        if series is None or change > 1e-4 or sweep.bit_count() == 1:
            series = BlockSeries.of(plan.compiled, coefficients, typical, period.rank)
        parts = coefficients, series.corrections, series.directions, series.along
        swept = operator.methodcaller("swept", parts, _newton_tolerance(change), anew)
        # A sweep is not saved: it depends on the draws' last solutions, which a resumed run would lack.
        found = shards.sum(swept)
        if sweep == 1 and (collapsing := found["collapsing"] > 0.02 * plan.nodes).any():
            raise Collapsing(collapsing)
        step = regression.step(coefficients, found["right"])
        change, miss = np.sqrt(np.array([step @ step, found["squares"]]) / values)
        lost = (found["failed"][0] - best["failed"][0]) / plan.nodes
        if sweep == 1 and not lost < 0.5:
            raise Unsolved(lost, series)
        if anew := sweep > 1 and not (
            lost < 0.03 and change < 4 * best["change"] + best["miss"] / 10
        ):
            # The step went too far: go back to the best, and leave it more slowly.
            mixer.restart()
            reach, since = min(reach, _FIRST_REACH) / 3, since + 5
            now, step, change = best["now"], best["step"], float(best["change"])
        else:
            gained = change < best["change"]
            since = 0 if change < 0.9 * best["change"] else since + 1
            reach = min(2 * reach, aim.reach) if gained else reach
            if gained or aim.sweeps < _PATIENCE:
                best = {"now": now, "step": step, "failed": found["failed"]}
                best |= {"change": np.array(change), "miss": np.array(miss)}
        if change <= max(aim.share * float(best["miss"]), _ROUNDING) or since > _PATIENCE:
            break
        move = mixer(now + step, step) - now
        length = float(np.sqrt(move @ move / values))
        now = now + move * min(min(reach * change, _LONGEST) / (length or 1.0), 1.0)
    now, step = best.pop("now"), best.pop("step")
    coefficients = regression.coefficients(now + min(reach, 1) * step)
    gains = marginal_gains(features, plan.priors, regression.by_family(now))
    return best | {"coefficients": coefficients, "gains": gains, "sweeps": np.array(sweep)}


def _newton_tolerance(change: float) -> float:
    """A step of this length leaves an error far below the sweep's change."""
    return float(np.clip(np.sqrt(change), 1e-6, 3e-2))
