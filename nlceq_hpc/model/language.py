"""The declarations of a Python model file: `def model(m)` calls the methods of a `Builder`."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, suggestion
from nlceq_hpc.model.arguments import (
    Over,
    as_numbers,
    as_relation,
    as_scalar,
    check_possible,
    entry_labels,
    entry_names,
    shape_of,
    spread,
    state_records,
    symbol_array,
)
from nlceq_hpc.model.assemble import MAX_VARIABLES
from nlceq_hpc.model.calculus import rewrite, shifted
from nlceq_hpc.model.definition import (
    Chain,
    Constraint,
    Equation,
    Measure,
    Model,
    Planner,
    State,
    Variable,
)
from nlceq_hpc.model.expressions import (
    EXOGENOUS,
    NOW,
    STEADY,
    VARIABLE,
    VARYING,
    Expr,
    apply,
    constant,
    symbol,
    variable,
)
from nlceq_hpc.model.markov_where import with_weighted_regimes
from nlceq_hpc.model.quantity import Index, Quantity, Relation, exp, expect, log
from nlceq_hpc.model.timing import check_laws, doubtful_timing, with_known_leads

MAX_PARAMETER_ENTRIES = 4_000_000


class Builder:
    """Collects a model's declarations. docs/models.md describes each method."""

    def __init__(self, name: str, overrides: Mapping[str, Any]) -> None:
        self.name = name
        self.values: dict[Expr, float] = {}
        self._overrides = overrides
        self._settable: list[str] = []
        self._variables: list[Variable] = []
        self._states: dict[Expr, State] = {}
        self._shocks: dict[str, float] = {}
        self._correlations: list[tuple[str, str, float]] = []
        self._equations: list[Equation] = []
        self._constraints: list[Constraint] = []
        self._errors: list[Measure] = []
        self._outputs: list[Measure] = []
        self._goal: tuple[Expr, Expr] | None = None
        self._terminal: Expr | None = None

    def index(self, name: str, size: int) -> Index:
        """Declare an index set, whose size a job can set like a parameter."""
        size = self._setting(name, size)
        if isinstance(size, bool) or not isinstance(size, numbers.Integral):
            raise InputError(f'parameter "{name}" must be a whole number, not {size!r}')
        if not 1 <= int(size) <= MAX_VARIABLES // 10:
            raise InputError(f'"{name}" is {size}; it must be from 1 to {MAX_VARIABLES // 10:,}')
        return Index(name, int(size))

    def parameter(
        self,
        name: str,
        value: Any,
        *,
        over: Over = None,
        above: float = -math.inf,
        below: float = math.inf,
    ) -> Quantity:
        """Declare a parameter with its default value, and the open range that it must lie in."""
        shape = shape_of(over, MAX_PARAMETER_ENTRIES)
        values = as_numbers(self._setting(name, value), shape, f'parameter "{name}"')
        names = entry_names(name, shape)
        for label, number in zip(names, values.flat):
            if not above < number < below:
                raise InputError(
                    f'parameter "{label}" is {number}; it must be in ({above}, {below})'
                )
            self.values[symbol("parameter", label)] = float(number)
        return symbol_array("parameter", names, shape)

    def state(
        self,
        name: str,
        *,
        over: Over = None,
        guess: Any = None,
        domain: Any = None,
        test: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> Quantity:
        """Declare an endogenous state. Tomorrow's value, `.next`, is decided today."""
        shape = shape_of(over)
        states = state_records(name, shape, guess, domain, test)
        for state in states:
            self._variables.append(Variable(f"{state.name}(+1)", state.guess, "next"))
            self._add(replace(state, lag_of=f"{state.name}(+1)"))
        made = symbol_array("variable", [f"{state.name}(+1)" for state in states], shape, -1)
        self._bound(name, made.next, lower, upper, False)
        return made

    def exogenous(
        self,
        name: str,
        *,
        over: Over = None,
        guess: Any = None,
        domain: Any = None,
        test: Any = None,
    ) -> Quantity:
        """Declare an exogenous state, to be given a `law`."""
        shape = shape_of(over)
        for state in state_records(name, shape, guess, domain, test):
            self._add(state)
        return symbol_array("exogenous", entry_names(name, shape), shape)

    def ar1(
        self,
        name: str,
        rho: Any,
        sigma: Any,
        *,
        mean: Any = None,
        logs: bool = False,
        over: Over = None,
        domain: Any = None,
        test: Any = None,
    ) -> Quantity:
        """Declare an AR(1) state, in levels or logs, with the shock `NAME_shock`."""
        rho, mean = Quantity(rho), Quantity(float(logs) if mean is None else mean)
        if logs and (mean.numbers() <= 0).any():
            raise InputError(f'the mean of "{name}" is a level: with logs=True it must be positive')
        z = self.exogenous(name, over=over, guess=mean, domain=domain, test=test)
        level, centre = (log(z), log(mean)) if logs else (z, mean)
        law = (1 - rho) * centre + rho * level + sigma * self.shock(f"{name}_shock", over=over)
        self.law(z, exp(law) if logs else law)
        return z

    def markov(self, name: str, values: Any, transition: Any) -> Quantity:
        """Declare a finite Markov chain. Row i holds the probabilities of moving from value i."""
        given = Quantity(values).numbers()
        if given.squeeze().ndim > 1:
            raise InputError(f'Markov chain "{name}" takes one list of values, not a table')
        levels = tuple(given.ravel().tolist())
        rows = tuple(tuple(Quantity(row).numbers().ravel().tolist()) for row in transition)
        guess = levels[0] if levels else 0.0
        self._add(State(entry_names(name, ())[0], chain=Chain(levels, rows), guess=guess))
        return Quantity(symbol("exogenous", name))

    def shock(self, name: str, *, over: Over = None, covariance: Any = None) -> Quantity:
        """Declare normal shocks: independent and standard, unless a covariance is given."""
        shape = shape_of(over)
        names = entry_names(name, shape)
        if names[0] in self._shocks:
            raise InputError(f'shock "{name}" is declared twice')
        self._shocks |= dict.fromkeys(names, 1.0)
        if covariance is not None:
            what = f'the covariance of "{name}"'
            matrix = Quantity(covariance).numbers()
            if matrix.size != len(names) ** 2:
                raise InputError(f"{what} must be {len(names)} by {len(names)}")
            matrix = matrix.reshape(len(names), -1)
            if not np.isfinite(matrix).all():
                raise InputError(f"{what} is not finite")
            if not np.allclose(matrix, matrix.T, rtol=1e-10, atol=0):
                raise InputError(f"{what} is not symmetric")
            variances = np.diag(matrix)
            if (variances < 0).any() or matrix[variances == 0].any():
                raise InputError(f"{what} is not positive semidefinite")
            self._shocks |= dict(zip(names, np.sqrt(variances).tolist()))
            for i, j in zip(*np.nonzero(np.triu(matrix, 1))):
                correlation = float(matrix[i, j] / math.sqrt(variances[i] * variances[j]))
                self._correlations.append((names[i], names[j], correlation))
        return symbol_array("shock", names, shape)

    def control(
        self,
        name: str,
        *,
        over: Over = None,
        guess: Any = 1.0,
        lower: Any = None,
        upper: Any = None,
        terminal: bool = False,
    ) -> Quantity:
        """Declare a variable of the period; a `terminal` one is chosen in the terminal value."""
        shape = shape_of(over)
        guesses = as_numbers(guess, shape, f'the guess for "{name}"')
        made = self._declare(name, guesses, "terminal" if terminal else "control")
        self._bound(name, made, lower, upper, terminal)
        return made

    def law(self, state: Quantity, tomorrow: Any) -> None:
        """Give a state its value for tomorrow."""
        if not isinstance(state, Quantity):
            raise InputError(
                f"law() takes the state itself, as in m.law(k, ...), not {state!r:.40}"
            )
        shape = state.array.shape
        for item, value in zip(state.flat, spread(tomorrow, shape, "the law of motion")):
            declared = self._states.get(item)
            if declared is None or declared.chain:
                raise InputError(
                    "law() takes a state, or an exogenous state that is no chain: "
                    "write m.law(k, tomorrow), with no .next on k"
                )
            if declared.law is not None:
                raise InputError(f'"{declared.name}" has two laws of motion')
            self._states[item] = replace(declared, law=value)

    def maximize(self, objective: Any, *, discount: Any) -> None:
        """Make this a planner's problem, with this objective each period."""
        if self._goal:
            raise InputError("the model has two objectives")
        self._goal = (
            as_scalar(objective, "the objective"),
            as_scalar(discount, "the discount factor"),
        )

    def constraint(self, name: str, relation: Relation) -> Quantity:
        """Constrain the planner, and return the multiplier, which takes the name."""
        return self._constrain(entry_names(name, ())[0], relation, False)

    def terminal(self, value: Any, *, subject_to: Relation | Iterable[Relation] = ()) -> None:
        """Give the value of the states at the horizon, maximised over the terminal controls."""
        if self._terminal:
            raise InputError("the model has two terminal values")
        self._terminal = as_scalar(value, "the terminal value")
        relations = [subject_to] if isinstance(subject_to, Relation) else subject_to
        for number, relation in enumerate(relations, 1):
            self._constrain(f"_terminal{number}", relation, True)

    def equation(self, name: str, relation: Relation) -> None:
        """Add an equilibrium condition, which holds in expectation."""
        relation = as_relation(relation, name)
        if relation.sense != "==":
            raise InputError(f'equation "{name}" needs ==; for an inequality use complementary()')
        labels = entry_labels(name, relation.slack.array.shape)
        self._equations += map(Equation, labels, (-relation.slack).flat)

    def complementary(self, name: str, first: Relation, second: Relation) -> None:
        """Add two inequalities, each in expectation, of which at least one is an equality."""
        first, second = as_relation(first, name), as_relation(second, name)
        if "==" in (first.sense, second.sense):
            raise InputError(f'"{name}" needs two inequalities')
        pair = np.broadcast(expect(first.slack).array, expect(second.slack).array)
        residuals = [apply("min", a, b) for a, b in pair]
        self._equations += map(Equation, entry_labels(name, pair.shape), residuals)

    def output(self, name: str, value: Any) -> Quantity:
        """Report a function of today's states and variables beside the policies."""
        made = Quantity(value)
        names = entry_names(name, made.array.shape)
        self._outputs += [Measure(label, (item,)) for label, item in zip(names, made.flat)]
        return made

    def error(self, name: str, value: Any) -> None:
        """Name an accuracy measure that is zero for the exact solution. These replace the usual."""
        if any(item.name == name for item in self._errors):
            raise InputError(f'error "{name}" is declared twice')
        self._errors.append(Measure(str(name), tuple(Quantity(value).flat)))

    def _setting(self, name: str, default: Any) -> Any:
        if name in self._settable:
            raise InputError(f'parameter "{name}" is declared twice')
        self._settable.append(name)
        return self._overrides.get(name, default)

    def _add(self, state: State) -> None:
        if state.symbol in self._states:
            raise InputError(f'"{state.name}" is declared twice')
        self._states[state.symbol] = state

    def _declare(self, name: str, guesses: Floats, role: str) -> Quantity:
        names = (entry_labels if role == "multiplier" else entry_names)(name, guesses.shape)
        self._variables += [Variable(n, float(g), role) for n, g in zip(names, guesses.flat)]
        return symbol_array("variable", names, guesses.shape)

    def _bound(self, name: str, chosen: Quantity, lower: Any, upper: Any, terminal: bool) -> None:
        shape = chosen.array.shape
        if lower is not None and upper is not None:
            room = Quantity(upper) - lower
            fixed = not any(item.flags & (VARYING | STEADY) for item in room.flat)
            if fixed and (room.numbers() < 0).any():
                raise InputError(f'the lower bound of "{name}" is above its upper bound')
        for side, bound, sign in (("lower", lower, 1), ("upper", upper, -1)):
            ends = () if bound is None else spread(bound, shape, f'the {side} bound of "{name}"')
            for label, item, end in zip(entry_labels(f"{name}.{side}", shape), chosen.flat, ends):
                if end is not constant(-sign * math.inf):
                    slack = item - end if sign > 0 else end - item
                    self._constrain(label, Relation(Quantity(slack), ">="), terminal)

    def _constrain(self, name: str, relation: Relation, terminal: bool) -> Quantity:
        relation = as_relation(relation, name)
        check_possible(relation, name)
        slack = relation.slack
        multipliers = self._declare(name, np.zeros(slack.array.shape), "multiplier")
        for multiplier, item in zip(multipliers.flat, slack.flat):
            self._constraints.append(
                Constraint(multiplier.name, item, relation.sense == "==", terminal)
            )
        return multipliers

    def _at_horizon(self, item: Expr) -> Expr:
        """Date a terminal expression from the last period, when its states are tomorrow's."""
        chosen = {v.name for v in self._variables if v.role == "terminal"}

        def move(leaf: Expr, args: tuple[Expr, ...]) -> Expr | None:
            if args or leaf.name in chosen:
                return None
            if leaf.flags & NOW or leaf.shift > 0:
                raise InputError(
                    f'the terminal value uses "{leaf.name}"; it may use only states, '
                    "and controls declared with terminal=True"
                )
            return shifted([leaf], 1)[0]

        return rewrite([item], move, VARIABLE | EXOGENOUS)[0]

    def declared(self) -> Model:
        """Return what was declared, for `assemble`."""
        for name in self._overrides:
            if name not in self._settable:
                raise InputError(f'unknown parameter "{name}"{suggestion(name, self._settable)}')
        variables, equations, states = list(self._variables), list(self._equations), []
        constraints = [
            replace(item, slack=self._at_horizon(item.slack)) if item.terminal else item
            for item in self._constraints
        ]
        for state in self._states.values():
            if state.lag_of and state.law is not None:
                gap = state.law - variable(state.lag_of)
                if self._goal:
                    stem, bracket, rest = state.name.partition("[")
                    constraints.append(Constraint(f"{stem}.shadow{bracket}{rest}", gap, True))
                    variables.append(Variable(constraints[-1].name, 0.0, "multiplier"))
                else:
                    equations.append(Equation(f"law of {state.name}", gap))
            states.append(replace(state, law=None) if state.lag_of else state)
        planner = None
        if self._goal:
            if equations:
                raise InputError("a planner takes constraint(), not equation() or complementary()")
            terminal = self._terminal and self._at_horizon(self._terminal)
            planner = Planner(*self._goal, tuple(constraints), terminal)
        elif constraints or self._terminal:
            raise InputError(
                "constraints, bounds and a terminal value need maximize(). "
                "An equilibrium model takes equation(), and complementary() for a bound"
            )
        model = Model(
            name=self.name,
            parameters={item.name: value for item, value in self.values.items()},
            variables=tuple(variables),
            states=tuple(states),
            equations=tuple(equations),
            shocks=tuple(self._shocks),
            deviations=tuple(self._shocks.values()),
            correlations=tuple(self._correlations),
            planner=planner,
            errors=tuple(self._errors),
            outputs=tuple(self._outputs),
        )
        model = with_known_leads(model)
        check_laws(model, [state for state in self._states.values() if state.lag_of])
        return with_weighted_regimes(replace(model, notes=tuple(doubtful_timing(model))))
