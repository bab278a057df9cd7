"""The one form that every model takes, whether it came from Python or from a Dynare file.

    E_t F(y(-1), y, y(+1), z, z(+1)) = 0          z(+1) = G(z, shocks)

`y` are the period's variables, and an endogenous state is the lag of one. `z` are exogenous states.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, suggestion
from nlceq_hpc.model.expressions import KINK, Expr, exogenous, parameter, variable

Interval = tuple[float, float]
Matrix = tuple[tuple[float, ...], ...]
Place = tuple[str | int, ...]


@dataclass(frozen=True)
class Variable:
    """Something determined within a period.

    `role` is `control`, `next` (tomorrow's state), `multiplier`, `auxiliary` (added by the
    product, and not shown), `terminal` (chosen only inside the terminal value) or `forecast` (an
    expectation that only outputs read).
    """

    name: str
    guess: float = 1.0
    role: str = "control"


@dataclass(frozen=True)
class Chain:
    """A chain of dates has `final` set: to True if nothing follows the last, else to False."""

    values: tuple[float, ...]
    transition: Matrix
    final: bool | None = None


@dataclass(frozen=True)
class State:
    """The lag of the variable `lag_of`; or exogenous, with a `law` or a Markov `chain`.

    A law gives tomorrow's value from today's exogenous states and tomorrow's shocks.
    `domain` is where policies are fitted, `test` where errors are measured, and `guess` starts
    the search for an exogenous state's steady value.
    """

    name: str
    lag_of: str | None = None
    law: Expr | None = None
    chain: Chain | None = None
    guess: float = 0.0
    domain: Interval | None = None
    test: Interval | None = None

    @property
    def symbol(self) -> Expr:
        return variable(self.lag_of, -1) if self.lag_of else exogenous(self.name)


@dataclass(frozen=True)
class Equation:
    """`residual` is zero in expectation. `last` replaces it in a planner's final period."""

    name: str
    residual: Expr
    last: Expr | None = None


@dataclass(frozen=True)
class Constraint:
    """A planner's `slack >= 0`, or `slack = 0`, named for its multiplier.

    A `terminal` one holds in the terminal value.
    """

    name: str
    slack: Expr
    equality: bool = False
    terminal: bool = False


@dataclass(frozen=True)
class Planner:
    """Maximise the discounted sum of `objective`. `terminal` values tomorrow's states.

    With a final date it is `bequest` that does, at that date, and `terminal` is None.
    """

    objective: Expr
    discount: Expr
    constraints: tuple[Constraint, ...]
    terminal: Expr | None = None
    bequest: Expr | None = None


@dataclass(frozen=True)
class Measure:
    """Expressions under one name: an error to take the largest of, or a quantity to report."""

    name: str
    expressions: tuple[Expr, ...]


@dataclass(frozen=True)
class News:
    """What is believed from `period` on, in place of a scenario's `shocks` and `permanent`."""

    period: int
    shocks: tuple[tuple[str, int, float], ...]
    permanent: Mapping[str, float]


@dataclass(frozen=True)
class Scenario:
    """A perfect-foresight experiment that came with the model.

    `initial` gives states in period 0, before its shocks; `shocks` gives (name, period, value),
    counting from 0; `permanent` gives the value that a shock has at all other dates.
    `fault` says why the experiment could not be read, and the rest is then empty.
    `news` comes as a surprise, in order of time.
    """

    initial: Mapping[str, float] = field(default_factory=dict)
    shocks: tuple[tuple[str, int, float], ...] = ()
    permanent: Mapping[str, float] = field(default_factory=dict)
    periods: int | None = None
    fault: str | None = None
    news: tuple[News, ...] | None = None


@dataclass(frozen=True)
class DynareFile:
    """What a Dynare file says beside its model. No solution depends on any of it.

    Names are in their order of declaration. `shown` and `options` are those of the first
    `stoch_simul`: no names mean all, and `options` is None if there is no such command.
    `first_notes` are the model's notes as the first release worded them, for its checkpoints.
    `deterministic` names the shocks that are `varexo_det`. `histval` holds (name, period, value)
    for periods 0 and earlier, and is None without that block; Dynare takes 0 for what it omits,
    and NaN stands for a value that could not be computed.
    """

    variables: tuple[str, ...]
    shocks: tuple[str, ...]
    parameters: tuple[str, ...]
    long_names: Mapping[str, str] = field(default_factory=dict)
    tex_names: Mapping[str, str] = field(default_factory=dict)
    shown: tuple[str, ...] = ()
    options: Mapping[str, Any] | None = None
    first_notes: tuple[str, ...] = ()
    deterministic: tuple[str, ...] = ()
    histval: tuple[tuple[str, int, float], ...] | None = None


@dataclass(frozen=True, eq=False)
class Formulas:
    """How a model's numbers follow its parameters.

    Each of `values` gives the number at one of `places`, a path of fields and keys from the model.
    They hold while every one of `guards` is positive, each formula in `built_in` keeps its value, and
    no parameter in `fixed` is set. `limits` holds (name, above, below), and `indices` the sizes of
    index sets. `frozen` says why there are no formulas.
    """

    places: tuple[Place, ...] = ()
    values: tuple[Expr, ...] = ()
    guards: tuple[Expr, ...] = ()
    built_in: tuple[tuple[Expr, float], ...] = ()
    fixed: tuple[str, ...] = ()
    limits: tuple[tuple[str, float, float], ...] = ()
    indices: Mapping[str, int] = field(default_factory=dict)
    frozen: str | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """A model with its parameter values. States run endogenous, continuous exogenous, Markov.

    Shocks are normal with mean zero and standard deviations `deviations`; `correlations` holds
    (first, second, value) for the pairs that are correlated. `outputs` are lead-free quantities
    to report, one expression each.

    `given` and `shock_scale` are what a job set. With `formulas`, and the `source` that a model has
    in the process that read it, they serve `with_values`. No solution depends on these four.
    """

    name: str
    parameters: Mapping[str, float]
    variables: tuple[Variable, ...]
    states: tuple[State, ...]
    equations: tuple[Equation, ...] = ()
    shocks: tuple[str, ...] = ()
    deviations: tuple[float, ...] = ()
    correlations: tuple[tuple[str, str, float], ...] = ()
    planner: Planner | None = None
    errors: tuple[Measure, ...] = ()
    outputs: tuple[Measure, ...] = ()
    scenario: Scenario | None = None
    notes: tuple[str, ...] = ()
    dynare: DynareFile | None = None
    given: Mapping[str, Any] | None = None
    shock_scale: float | None = None
    formulas: Formulas | None = None
    source: Any = field(default=None, repr=False)

    # new_values.py defines it, since it needs the checks that are built on this module.
    with_values: ClassVar[Callable[["Model", Mapping[str, Any]], "Model"]]

    @cached_property
    def structure(self) -> "Structure":
        return Structure(self)

    @property
    def settable(self) -> dict[str, float]:
        """The values that make this model again: the sizes of index sets, and the parameters."""
        indices = self.formulas.indices if self.formulas else {}
        return {**indices, **self.parameters}

    @cached_property
    def variable_names(self) -> list[str]:
        return [item.name for item in self.variables]

    @cached_property
    def state_names(self) -> list[str]:
        return [state.name for state in self.states]

    @cached_property
    def position(self) -> dict[str, int]:
        """Each variable's place in `variables`."""
        return {name: index for index, name in enumerate(self.variable_names)}

    @cached_property
    def endogenous_states(self) -> list[State]:
        return [state for state in self.states if state.lag_of]

    @cached_property
    def exogenous_states(self) -> list[State]:
        return [state for state in self.states if not state.lag_of]

    @cached_property
    def continuous_states(self) -> list[State]:
        return [state for state in self.states if not state.chain]

    @cached_property
    def chains(self) -> dict[str, Chain]:
        return {state.name: state.chain for state in self.states if state.chain}

    @cached_property
    def carried(self) -> list[int]:
        """For each endogenous state, the place of the variable that becomes it tomorrow."""
        return [self.position[state.lag_of] for state in self.states if state.lag_of]

    @cached_property
    def kinked(self) -> bool:
        return any(item.residual.flags & KINK for item in self.equations)

    @cached_property
    def constants(self) -> dict[Expr, float]:
        return {parameter(name): value for name, value in self.parameters.items()}

    @cached_property
    def covariance(self) -> Floats:
        """The shocks' covariance, (shocks, shocks)."""
        correlation = np.eye(len(self.shocks))
        place = {name: index for index, name in enumerate(self.shocks)}
        for first, second, value in self.correlations:
            correlation[place[first], place[second]] = value
            correlation[place[second], place[first]] = value
        return correlation * np.outer(self.deviations, self.deviations)

    def require_scenario(self) -> None:
        """Refuse to go on without a perfect-foresight experiment that could not be read."""
        if self.scenario and self.scenario.fault:
            raise InputError(f"{self.scenario.fault}; or give the path's states or shocks yourself")

    def dated(self, shift: int) -> list[Expr]:
        """Every variable's symbol, `shift` periods from now."""
        return [variable(name, shift) for name in self.variable_names]

    def dated_exogenous(self, shift: int) -> list[Expr]:
        return [exogenous(state.name, shift) for state in self.exogenous_states]


class Structure:
    """All of a model but its numbers: a key for symbolic work, equal for any that share it.

    `model` is one such model. What is made from it must read none of its numbers.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._parts = (
            tuple((item.name, item.role) for item in model.variables),
            tuple((item.name, item.lag_of, item.law) for item in model.states),
            tuple((len(chain.values), chain.final) for chain in model.chains.values()),
            (model.equations, model.shocks, model.planner, model.errors, model.outputs),
        )
        self._hash = hash(self._parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._parts == other._parts


def rewritten(model: Model, change: Callable[[list[Expr]], list[Expr]]) -> Model:
    """Pass a declared model's equations, laws, outputs and planner through `change`, at once."""
    planner = model.planner
    roots = [item.residual for item in model.equations]
    roots += [state.law for state in model.states if state.law]
    roots += [item.expressions[0] for item in model.outputs]
    if planner:
        roots += [planner.objective, *(item.slack for item in planner.constraints)]
        roots += [planner.terminal] if planner.terminal else []
    new = dict(zip(roots, change(roots)))
    if planner:
        constraints = tuple(replace(item, slack=new[item.slack]) for item in planner.constraints)
        terminal = planner.terminal and new[planner.terminal]
        planner = Planner(new[planner.objective], planner.discount, constraints, terminal)
    return replace(
        model,
        equations=tuple(replace(item, residual=new[item.residual]) for item in model.equations),
        states=tuple(replace(s, law=new[s.law]) if s.law else s for s in model.states),
        outputs=tuple(Measure(item.name, (new[item.expressions[0]],)) for item in model.outputs),
        planner=planner,
    )


def describe_state(model: Model, state: Floats, usual: Floats) -> str:
    """Name a point of the state space; of many states, only those furthest from `usual`."""
    distance = np.nan_to_num(np.abs(state - usual) / (np.abs(usual) + 1e-3), nan=np.inf)
    shown = np.arange(len(state))
    if len(state) > 8:
        shown = np.sort(np.argsort(-distance, kind="stable")[:6])
    text = ", ".join(f"{model.state_names[i]} = {state[i]:.6g}" for i in shown)
    return f"({text}{', ...' if len(shown) < len(state) else ''})"


def find_names(name: str, names: Sequence[str], kind: str) -> list[int]:
    """Return the place of a name, or of all its entries: `k` finds `k[1]`, `k[2]` and so on."""
    found = [k for k, known in enumerate(names) if name in (known, stem(known))]
    if not found:
        raise InputError(f'unknown {kind} "{name}"{suggestion(name, names)}')
    return found


def stem(name: str) -> str:
    """Drop the index from a name."""
    return re.sub(r"\[[\d,]+\]", "", name) if "[" in name else name
