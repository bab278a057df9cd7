"""The consumption subsidy that makes one policy as good as another. See docs/bounds.md."""

import math
from dataclasses import dataclass

import numpy as np

from nlceq_hpc.accuracy.bounds.user_equations import places
from nlceq_hpc.accuracy.welfare.feasible import Feasible
from nlceq_hpc.arrays import Arrays, Floats
from nlceq_hpc.exceptions import InputError, NumericalError
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import evaluate, gradient, substitute
from nlceq_hpc.model.definition import Model, describe_state, find_names, stem
from nlceq_hpc.model.expressions import (
    LAG,
    NOW,
    SETTING,
    ZERO,
    Expr,
    apply,
    symbol,
    total,
    variable,
)
from nlceq_hpc.model.planner import lagrangians
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.base import Policy

MAX_PERIODS = 100_000
MAX_HISTORIES = 10_000_000
_TAIL = 1e-4
_BATCH = 500_000


@dataclass(frozen=True)
class WelfareCost:
    """`cost` is a share of consumption: 1e-4 is 0.01%. It is negative if the policy is better."""

    cost: float
    standard_error: float


def welfare_cost(
    policy: Policy,
    reference: Policy,
    start: Floats,
    *,
    consumption: str | None = None,
    periods: int | None = None,
    histories: int | None = None,
    seed: int = 0,
    work: Work | None = None,
    utility: str | None = None,
    discount: float | None = None,
) -> WelfareCost:
    """Return the permanent rise in consumption that makes `policy` as good as `reference`.

    Both start from the state `start`, (1, states), and meet the same shocks. An equilibrium model
    needs `utility`, the name of an output, and a `discount` factor.
    """
    model = reference.model
    same = (policy.model.variable_names, policy.model.state_names, policy.model.parameters)
    if same != (model.variable_names, model.state_names, model.parameters):
        raise InputError("a welfare cost needs two solutions of one model, with equal parameters")
    objective, discount = _objective(model, utility, discount)
    if periods is None:
        periods = min(math.ceil(math.log(_TAIL) / math.log(discount)), MAX_PERIODS)
    if histories is None:
        histories = min(max(8000 // len(model.variables), 16), 1000)
    if not (1 <= periods <= MAX_PERIODS and 4 <= histories <= MAX_HISTORIES and seed >= 0):
        raise InputError(
            f"a welfare cost takes 1 to {MAX_PERIODS:,} periods, 4 to {MAX_HISTORIES:,} histories, "
            "and a seed of 0 or more"
        )
    start = np.atleast_2d(start)
    if start.shape != (1, len(model.states)):
        raise InputError(f"a welfare cost starts from one state, not from {start.shape}")
    task = _Lives(policy, reference, start, objective, discount, consumption or "c", periods, seed)
    size = min(max(_BATCH // task.feasible.numbers, 1), 500)
    sums = (work or Work()).gather("welfare", task, (histories + 1) // 2, size, save=False)["sums"]
    return _subsidy(sums)


def _objective(model: Model, utility: str | None, discount: float | None) -> tuple[Expr, float]:
    if model.planner:
        if utility is not None or discount is not None:
            raise InputError(
                "a planner's welfare is its own objective: give no utility or discount"
            )
        factor = evaluate([model.planner.discount], model.constants)[0]
        return model.planner.objective, float(factor)
    if utility is None or discount is None:
        raise InputError(
            "an equilibrium model has no objective to measure welfare by; "
            "name an output as the period's utility, and give a discount factor"
        )
    if not 0 < discount < 1:
        raise InputError(f"the discount factor is {discount}; it must lie strictly between 0 and 1")
    found = find_names(utility, [item.name for item in model.outputs], "output")
    return total(model.outputs[k].expressions[0] for k in found), discount


def _subsidy(sums: Floats) -> WelfareCost:
    """`sums` (pairs, 3) are the loss, and welfare's two derivatives by log consumption.

    Marginal welfare is taken as a power of the subsidy, which is exact for CRRA utility.
    """
    loss, slope, bend = sums.mean(axis=0)
    if not slope > 0:
        raise InputError("utility does not rise with the variable that was taken as consumption")
    power = bend / slope
    growth = power * loss / slope
    if not growth > -1:
        raise NumericalError("no subsidy makes up for the policy's loss of welfare")
    cost = math.expm1(loss / slope * (math.log1p(growth) / growth if growth else 1.0))
    spread = (sums[:, 0] - loss / slope * sums[:, 1]).std(ddof=1) / math.sqrt(len(sums))
    return WelfareCost(cost, float(spread * (1 + cost) / (slope * (1 + growth))))


class _Lives:
    """Follows both policies through pairs of histories with opposite shocks."""

    def __init__(
        self,
        policy: Policy,
        reference: Policy,
        start: Floats,
        objective: Expr,
        discount: float,
        consumption: str,
        periods: int,
        seed: int,
    ) -> None:
        model, steady = reference.model, reference.steady
        self._policy, self._reference, self._start = policy, reference, start
        self._discount, self._periods, self._seed = discount, periods, seed
        used = places(model, [objective], NOW | LAG)
        eaten = [k for k in used if consumption in _spellings(model.variable_names[k])]
        if not eaten:
            known = dict.fromkeys(stem(model.variable_names[k]) for k in used)
            raise InputError(
                f'utility has no variable "{consumption}"; '
                f"name one of {', '.join(list(known)[:8])} as consumption"
            )
        self.feasible = Feasible(model, steady, eaten)
        rise = symbol("setting", "log subsidy")
        dated = [variable(model.variable_names[k], shift) for k in eaten for shift in (-1, 0)]
        levels = substitute([objective], {item: item * apply("exp", rise) for item in dated})
        for _ in range(2):
            levels.append(gradient(levels[-1], SETTING).get(rise, ZERO))
        inputs = [[state.symbol for state in model.states], model.dated(0)]
        self._utility = Program(substitute(levels, {rise: ZERO}), inputs, steady.constants(model))
        slopes = gradient(lagrangians(model.planner)[0]) if model.planner else {}
        prices = [slopes.get(state.symbol, ZERO) for state in model.endogenous_states]
        self._prices = Program(prices, inputs, steady.constants(model))

    def __call__(self, span: tuple[int, int]) -> Arrays:
        model, processes = self._reference.model, self._reference.processes
        pairs, first = span[1] - span[0], len(model.carried)
        generator = np.random.default_rng([self._seed, span[0], 2**31 + 1])
        own = best = np.repeat(self._start, 2 * pairs, axis=0)
        sums = np.zeros((2 * pairs, 3))
        advised = self._reference(best)
        for t in range(self._periods):
            chosen, utility = self._live(own, self._policy(own), t, "policy")
            optimal, highest = self._live(best, advised, t, "reference")
            utility[:, 0] = highest[:, 0] - utility[:, 0]
            sums += self._discount**t * utility

            shocks = generator.standard_normal((pairs, processes.loading.shape[1]))
            shocks = np.vstack([shocks, -shocks]) @ processes.loading.T
            chances = generator.random(2 * pairs)
            drawn, mirrored = (
                processes.step(best[:, first:], side, chances) for side in (shocks, -shocks)
            )
            own = np.hstack([chosen[:, model.carried], drawn])
            best = np.hstack([optimal[:, model.carried], drawn])
            advised = self._reference(best)
            if model.planner:
                # Most of the noise is the gap in states times the surprise in their prices. The
                # surprise's odd part has mean zero exactly, however wrong the prices are.
                prices, other = self._prices(best, advised), np.hstack([best[:, :first], mirrored])
                surprise = (prices - self._prices(other, self._reference(other))) / 2
                if t == self._periods - 1:  # what is left over at the end has a value
                    surprise -= prices
                gains = surprise * (own - best)[:, :first]
                # This only cuts the variance, so a term with no value can be left out.
                gain = np.where(np.isfinite(gains), gains, 0.0).sum(axis=1)
                sums[:, 0] += self._discount ** (t + 1) * gain
        return {"sums": (sums[:pairs] + sums[pairs:]) / 2}

    def _live(self, states: Floats, wanted: Floats, t: int, name: str) -> tuple[Floats, Floats]:
        rule, variables = self._reference, self.feasible(states, wanted)
        utility = self._utility(states, variables)
        for row in np.flatnonzero(~np.isfinite(utility).all(axis=1))[:1]:
            where = describe_state(rule.model, states[row], rule.steady.states(rule.model))
            raise NumericalError(
                f"the {name} has no feasible allocation of finite utility in period {t}, at {where}"
            )
        return variables, utility


def _spellings(name: str) -> tuple[str, ...]:
    return name, stem(name), stem(name).removesuffix("(+1)")
