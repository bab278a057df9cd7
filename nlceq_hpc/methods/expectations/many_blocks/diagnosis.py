"""Say in which equation, and at which state, a period has no solution."""

import numpy as np

from nlceq_hpc.approximation.block_series.series import BlockSeries
from nlceq_hpc.arrays import Floats
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.methods.expectations.many_blocks.setting import Setting
from nlceq_hpc.model.definition import describe_state
from nlceq_hpc.period.post_decision import post_decision
from nlceq_hpc.policies.blockwise import BlockPolicy
from nlceq_hpc.steady_state.scales import Scales


def where_it_fails(setting: Setting, series: BlockSeries, nodes: Floats) -> str:
    """Follow `nodes` for a period, and describe the first that fails. Return nothing if none does."""
    model, steady, motion, period = setting.model, setting.steady, setting.motion, setting.period
    states = motion.drawn_once(nodes, np.random.default_rng(0))
    later = BlockPolicy(model, steady, series, period, motion, nodes).solved(states, nodes)
    solved = np.isfinite(later[period.carried].sum(axis=0))
    sound = solved & np.isfinite(motion.integrands(later, nodes)).all(axis=0)
    if sound.all():
        return ""
    point, terms = int(sound.argmin()), post_decision(model, steady).terms
    where = describe_state(model, states[:, point], steady.states(model))
    if solved[point]:  # the period is solved, but what yesterday expects of it has no value
        data, expected = nodes[:, [point]], motion.integrands(later, nodes)[:, point]
    else:
        data = period.guessed(states[:, [point]], nodes[:, [point]])
        expected = series.terms(data)[motion.groups_at(data[: motion.states])[0], :, 0]
    inputs = [[*(state.symbol for state in model.states), *model.dated(0)], terms.symbols]
    residuals = Program(terms.equations, inputs, steady.constants(model))(data[:, 0], expected)
    sizes = np.nan_to_num(
        np.abs(residuals) / Scales(model, steady).equations, nan=np.inf, posinf=np.inf
    )
    fault = "is furthest from holding" if np.isfinite(sizes.max()) else "has no finite value"
    return f'; equation "{model.equations[sizes.argmax()].name}" {fault} at the state {where}'
