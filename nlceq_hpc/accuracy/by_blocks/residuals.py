"""The residuals of a block policy at some states, under draws that owe nothing to the solver's."""

from dataclasses import dataclass

import numpy as np

from nlceq_hpc.accuracy.equation_errors import ErrorMeter
from nlceq_hpc.approximation import Box, Quadrature
from nlceq_hpc.approximation.check_rule import check_rule
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import Expr
from nlceq_hpc.parallel import Work
from nlceq_hpc.parallel.shards import gathered
from nlceq_hpc.period.blockwise.motion import Integrands, Motion
from nlceq_hpc.period.blockwise.successors import NodeDraws, Successors
from nlceq_hpc.period.caching import once_each
from nlceq_hpc.policies.blockwise import BlockPolicy
from nlceq_hpc.steady_state.search import SteadyState

_FEWEST_DRAWS, _DRAWS_A_CHAIN_VALUE = 96, 8
_RULES, _POINTS = 4, 2048  # rules that take turns, and draws in a batch
_CLOSE = 1e-7  # the last Newton step, which leaves far less than itself


class _Meter(ErrorMeter):
    """Takes the measures' expectations from draws that are solved already."""

    def _prepare(self, model: Model, steady: SteadyState, integrands: list[Expr]) -> None:
        self.integrands = Integrands(model, steady, integrands)


_meter_of = once_each(_Meter)


@dataclass(frozen=True)
class Residuals:
    """Gives each state's `terms`, which are its residuals in what is fitted; and its measures' `errors`."""

    policy: BlockPolicy
    meter: _Meter
    rules: list[Quadrature]
    domain: Box
    seed: int

    @classmethod
    def of(cls, policy: BlockPolicy, solved_with: int, domain: Box, seed: int) -> "Residuals":
        """The rules have exact covariances, and at least twice the draws that the policy was solved with."""
        motion, shocks = policy.motion, policy.processes.loading.shape[1]
        size = max(_FEWEST_DRAWS, 2 * shocks + 2, 2 * solved_with)
        rules = [
            check_rule(shocks, size, policy.model.kinked, _RULES * seed + k, policy.direction)
            for k in range(_RULES)
        ]
        values = sum(len(motion.processes.chains[k].values) - 1 for k in motion.drawn)
        copies = -(
            -max(_DRAWS_A_CHAIN_VALUE * values, size * bool(values), 1) // len(rules[0].weights)
        )
        rules = [
            Quadrature(np.tile(r.nodes, (copies, 1)), np.tile(r.weights, copies) / copies)
            for r in rules
        ]
        return cls(policy, _meter_of(policy.model, policy.steady), rules, domain, seed)

    @property
    def draws(self) -> int:
        return len(self.rules[0].weights)

    def __call__(self, data: Floats, work: Work, threads: int) -> Arrays:
        """`data` are solved already."""
        size = max(_POINTS // (self.draws * len(self.policy.motion.levels)), 1)
        found = gathered(work, _Batches(self, data, size), -(-data.shape[1] // size), threads)
        return {name: np.concatenate([part[name] for part in found]) for name in found[0]}

    def batch(self, data: Floats, number: int) -> Arrays:
        policy, rule, count = self.policy, self.rules[number % _RULES], data.shape[1]
        motion, series, points = policy.motion, policy.series, np.arange(count)
        rng = np.random.default_rng([self.seed, number, 2**31 + 12])
        normals = np.broadcast_to(rule.nodes, (count, *rule.nodes.shape))
        tomorrow = Successors(
            policy.period, motion, data, NodeDraws(normals, *_chains(motion, data, rule, rng))
        )
        groups = motion.groups_at(data[: motion.states])
        terms = series.features.encode(tomorrow.expected(series, _CLOSE)) - series.features.encode(
            series.terms(data)
        )
        means = tomorrow.others(series, self.meter.integrands)[groups, :, points]
        errors = self.meter.largest(
            data[: motion.states].T, policy.period.without_rounding(data), means
        )
        outside = tomorrow.share_outside(self.domain)[groups, points]
        return {"terms": terms[groups, :, points], "errors": errors, "outside": outside}


@dataclass(frozen=True)
class _Batches:
    residuals: Residuals
    data: Floats
    size: int

    def __call__(self, number: int) -> Arrays:
        with np.errstate(all="ignore"):
            return self.residuals.batch(
                self.data[:, number * self.size :][:, : self.size].copy(), number
            )


def _chains(
    motion: Motion, data: Floats, rule: Quadrature, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw the chains at random, and change the weights least so that every chance and variance is exact."""
    count, weights = data.shape[1], rule.weights
    levels = np.empty((len(motion.drawn), count, len(weights)))
    if not len(motion.drawn):
        return levels, weights[None, None]
    today = motion.processes.chain_states(data[: motion.states].T)
    gaps = [np.ones((count, len(weights), 1))]
    for k, number in enumerate(motion.drawn):
        chain = motion.processes.chains[number]
        chances = np.array(chain.transition)[today[:, number], None]
        places = (rng.random((count, len(weights), 1)) > chances.cumsum(axis=2)[:, :, :-1]).sum(
            axis=2
        )
        levels[k] = np.take(chain.values, places)
        drawn = places[:, :, None] == np.arange(len(chain.values))
        gaps.append((drawn - chances)[:, :, 1:] * (drawn.std(axis=1, keepdims=True) > 0)[:, :, 1:])
    moments = np.hstack([rule.nodes, rule.nodes**2 - 1])
    design = np.concatenate([*gaps, np.broadcast_to(moments, (count, *moments.shape))], axis=2)
    gram = design.mT * weights @ design + 1e-12 * np.eye(design.shape[2])
    factors = design @ np.linalg.solve(gram, np.eye(design.shape[2], 1))
    return levels, (weights * factors[:, :, 0])[None]
