"""Linearise every regime at once, as the steady regime plus a foreseen switch at each kink.

A switch acts as a news shock (Holden 2016), so a guess of the regimes' dates costs one linear
system in the switched dates alone, however many variables the model has.
"""

from dataclasses import dataclass

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.expansions.derivatives import Expansion
from nlceq_hpc.expansions.first_order import FirstOrder
from nlceq_hpc.expansions.kinks import resting_values, with_switches
from nlceq_hpc.model.calculus import evaluate
from nlceq_hpc.model.definition import Model
from nlceq_hpc.numerics.matrices import powers_of_two
from nlceq_hpc.steady_state.equations import equation_inputs
from nlceq_hpc.steady_state.scales import Scales

MAX_KINKS = 256


@dataclass(frozen=True)
class Switching:
    """In deviations, with switches w: y = rule @ s + q, where q = news @ w + relay @ q'.

    The conditions are `level + by_state @ s + by_now @ q + by_lead @ q' + by_switch @ w`. The
    first of each kink is positive in its steady regime, and the second is zero in the other.
    """

    rule: Floats
    transition: Floats
    news: Floats
    relay: Floats
    level: Floats
    by_state: Floats
    by_now: Floats
    by_lead: Floats
    by_switch: Floats

    @property
    def kinks(self) -> int:
        return len(self.level) // 2

    def check(self, variables: int, states: int) -> None:
        rows = 2 * self.kinks
        shapes: list[tuple[int, ...]]
        shapes = [(variables, states), (states, states), (variables, self.kinks)]
        shapes += [(variables, variables), (rows,), (rows, states), *[(rows, variables)] * 2]
        found = [array.shape for array in vars(self).values()]
        if found != [*shapes, (rows, self.kinks)] or self.kinks > MAX_KINKS:
            raise ValueError("the regimes' arrays do not fit the model")


def switching(model: Model, linear: FirstOrder) -> Switching:
    residuals, kinks = with_switches(model)
    if len(kinks) > MAX_KINKS:
        raise InputError(
            f"the model has {len(kinks):,} kinks, past the piecewise-linear limit of {MAX_KINKS}"
        )
    switches = [kink.switch for kink in kinks]
    inputs = [*equation_inputs(model), switches]
    values = resting_values(model) | dict.fromkeys(switches, 0.0)
    rule, transition, first = linear.rule, linear.transition, len(model.carried)

    names = [f'equation "{item.name}"' for item in model.equations]
    _, current, leads, _, direct = Expansion(residuals, names, inputs, values).slopes
    current[:, model.carried] += leads @ rule[:, :first]
    rows = powers_of_two(Scales(model).equations)[:, None]  # pivoting compares equations
    news, relay = (-np.linalg.solve(current / rows, right / rows) for right in (direct, leads))

    conditions = [kink.margin for kink in kinks] + [kink.jump - kink.switch for kink in kinks]
    names = [f'the other regime of equation "{kink.equation}"' for kink in kinks] * 2
    level = np.array(evaluate(conditions, values), dtype=float)
    for row in np.flatnonzero(~np.isfinite(level)):
        raise InputError(f"{names[row]} has no finite value at the steady state")
    by_state, by_now, by_lead, by_law, by_switch = Expansion(
        conditions, names, inputs, values
    ).slopes
    by_state = by_state + (
        by_now @ rule + by_lead @ rule @ transition + by_law @ transition[first:]
    )
    by_now[:, model.carried] += by_lead @ rule[:, :first]
    return Switching(rule, transition, news, relay, level, by_state, by_now, by_lead, by_switch)


class Window:
    """How a path depends on its first states and on the switches of its first `periods`.

    Each matrix multiplies a row of states, then switches by date and kink. `margins` and `jumps`
    give the conditions by date and kink, `first` period 0's variables, and `last` the states
    that follow the window.
    """

    def __init__(self, system: Switching, carried: list[int], periods: int) -> None:
        kinks, states = system.kinks, len(system.transition)
        self.periods, self.size = periods, periods * kinks
        ahead = [system.news]
        for _ in range(periods - 1):
            ahead.append(system.relay @ ahead[-1])
        news = np.hstack(ahead)
        direct = system.by_now @ news
        direct[:, :kinks] += system.by_switch
        direct[:, kinks:] += system.by_lead @ news[:, :-kinks]

        now = np.eye(states, states + self.size)
        conditions = np.empty((2, states + self.size, periods, kinks))
        for t in range(periods):
            found, left = system.by_state @ now, self.size - t * kinks
            found[:, -left:] += direct[:, :left]
            conditions[:, :, t] = found.reshape(2, kinks, -1).transpose(0, 2, 1)
            now = system.transition @ now
            now[: len(carried), -left:] += news[carried, :left]
        self.margins, self.jumps = conditions.reshape(2, -1, self.size)
        self.margin_level, self.jump_level = np.tile(system.level.reshape(2, kinks), periods)
        self.first, self.last = np.hstack([system.rule, news]).T, now.T
