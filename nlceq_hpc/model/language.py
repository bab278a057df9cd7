"""The declarations of a Python model file: `def model(m)` calls the methods of a `Builder`."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlceq_hpc.exceptions import InputError, suggestion
from nlceq_hpc.model import tracing
from nlceq_hpc.model.arguments import (
    Over,
    as_numbers,
    as_relation,
    as_scalar,
    chain_tables,
    check_limits,
    check_possible,
    entry_labels,
    entry_names,
    moments_of,
    shape_of,
    spread,
    state_records,
    symbol_array,
)
from nlceq_hpc.model.assemble import MAX_CHAINS, MAX_VARIABLES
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
    stem,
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
from nlceq_hpc.model.quantity import Index, Quantity, Relation, exp, expect, log, traced_numbers
from nlceq_hpc.model.timing import check_laws, doubtful_timing, with_known_leads

MAX_PARAMETER_ENTRIES = 4_000_000
MAX_DATES = 1000


class Builder:
    """Collects a model's declarations. It is the argument `m` of a model file's `model(m)`.

    A model is either a planner's problem, written with `maximize` and `constraint`, or an
    equilibrium, written with `equation` and `complementary`. Whatever is declared `over` an index
    set is an array, and each of its arguments is then one value for all members or one for each.

    Example:
        >>> def model(m):
        ...     k, c = m.state("k", guess=0.2), m.control("c", guess=0.4)
        ...     a = m.ar1("a", rho=0.9, sigma=0.02, logs=True)
        ...     m.maximize(log(c), discount=0.96)
        ...     m.law(k, a * k**0.33 - c)
    """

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
        """Declare an index set, such as countries or sectors.

        Args:
            name: The name by which a job sets its size, like a parameter.
            size: The default number of members.

        Example:
            >>> j = m.index("countries", 3)
            >>> m.control("hours", over=j).shape
            (3,)
        """
        given = self._setting(name, size)
        # A table of numbers, such as a pandas Series, holds only floats.
        size = int(given) if isinstance(given, float) and given.is_integer() else given
        if isinstance(size, bool) or not isinstance(size, numbers.Integral):
            raise InputError(f'parameter "{name}" must be a whole number, not {size!r}')
        if not 1 <= int(size) <= MAX_VARIABLES // 10:
            raise InputError(f'"{name}" is {size}; it must be from 1 to {MAX_VARIABLES // 10:,}')
        tracing.record().indices[name] = int(size)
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
        """Declare a parameter, which a job can change without compiling the model again.

        Args:
            name: Its name in a job.
            value: Its default: a number, or a formula in earlier parameters.
            over: An index set, or a tuple of them for a matrix.
            above: A value that it must exceed.
            below: A value that it must stay under.

        Example:
            >>> beta = m.parameter("beta", 0.96, above=0, below=1)
        """
        shape = shape_of(over, MAX_PARAMETER_ENTRIES)
        names = entry_names(name, shape)
        if shape and all(label in self._overrides for label in names):
            value = 0.0  # the default is not needed, and may be for another size
        values = as_numbers(self._setting(name, value), shape, f'parameter "{name}"')
        above, below = (x if isinstance(x, int) else float(x) for x in (above, below))
        if (above, below) != (-math.inf, math.inf):
            tracing.record().limits.append((name, above, below))
        for label, number in zip(names, values.flat):
            if shape and label in self._overrides:
                number = as_numbers(self._overrides[label], (), f'parameter "{label}"').item()
            check_limits(label, tracing.value_of(number), above, below)
            trace = tracing.unless_given if isinstance(number, tracing.Traced) else tracing.given
            self.values[symbol("parameter", label)] = trace(label, number)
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
        """Declare an endogenous state. Tomorrow's value, `.next`, is decided today.

        Args:
            name: Today's value is the column `name`, and tomorrow's is `name(+1)`.
            over: An index set.
            guess: Where the search for the steady state starts; by default mid-domain.
            domain: The pair (lower, upper) on which policies are fitted; by default it is chosen.
            test: The pair (lower, upper) on which errors are measured.
            lower: A planner's lower bound on tomorrow's value, with the multiplier `name.lower`.
            upper: The same for an upper bound.

        Example:
            >>> wealth = m.state("wealth", guess=1, lower=0)
        """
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
        """Declare an exogenous state, and then give it a `law`.

        Args:
            name: The name of its column.
            over: An index set.
            guess: Where the search for its steady state starts.
            domain: The pair (lower, upper) on which policies are fitted; by default it is chosen.
            test: The pair (lower, upper) on which errors are measured.

        Example:
            >>> z = m.exogenous("z", guess=0)
            >>> m.law(z, 0.9 * z + 0.01 * m.shock("e"))
        """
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
        """Declare a state that follows x' = (1 − ρ) mean + ρ x + σ ε, with ε standard normal.

        Args:
            name: The name of its column. Its shock is `name_shock`.
            rho: The persistence ρ.
            sigma: The standard deviation σ of the innovation.
            mean: The level to which it returns: by default 0, or 1 with `logs`.
            logs: If true, the logarithm follows the process. The state is still the level.
            over: An index set. Each member has a shock of its own.
            domain: The pair (lower, upper) on which policies are fitted; by default it is chosen.
            test: The pair (lower, upper) on which errors are measured.

        Example:
            >>> a = m.ar1("a", rho=0.95, sigma=0.01, logs=True)
        """
        rho, mean = Quantity(rho), Quantity(float(logs) if mean is None else mean)
        if logs and (mean <= 0).holds().any():
            raise InputError(f'the mean of "{name}" is a level: with logs=True it must be positive')
        z = self.exogenous(name, over=over, guess=mean, domain=domain, test=test)
        level, centre = (log(z), log(mean)) if logs else (z, mean)
        law = (1 - rho) * centre + rho * level + sigma * self.shock(f"{name}_shock", over=over)
        self.law(z, exp(law) if logs else law)
        return z

    def markov(self, name: str, values: Any, transition: Any, *, over: Over = None) -> Quantity:
        """Declare a finite Markov chain.

        Args:
            name: The name of its column.
            values: Its n values.
            transition: An (n, n) matrix. Row i holds the probabilities of moving from value i.
            over: An index set. Each member has a chain of its own, independent of the others.
                `values` and `transition` are then shared, or listed member by member, or have
                entries that are arrays over the set.

        Example:
            >>> income = m.markov("income", [0.7, 1.3], [[0.9, 0.1], [0.1, 0.9]])
        """
        shape = shape_of(over, MAX_CHAINS)
        names = entry_names(name, shape)
        for label, (levels, rows) in zip(names, chain_tables(name, values, transition, shape)):
            chain = Chain((*traced_numbers(levels),), tuple((*traced_numbers(r),) for r in rows))
            self._add(State(label, chain=chain, guess=chain.values[0] if chain.values else 0.0))
        return symbol_array("exogenous", names, shape)

    def date(self, name: str, periods: int, *, final: bool = False) -> Quantity:
        """Declare the date or age, a state that counts from 0 and has a policy for each value.

        Args:
            name: The name of its column.
            periods: The number of dates.
            final: If true, nothing follows the last date, as in a life cycle: terms with leads drop
                out there, and a planner gets the terminal value, or none. Otherwise the last date
                lasts for ever.

        Example:
            >>> income = where(m.date("age", 40, final=True) < 30, 1, 0.4)
        """
        if (
            isinstance(periods, bool)
            or not isinstance(periods, numbers.Integral)
            or not 2 <= int(periods) <= MAX_DATES
        ):
            raise InputError(
                f'date "{name}" needs from 2 to {MAX_DATES:,} periods, not {periods!r}'
            )
        if any(state.chain and state.chain.final is not None for state in self._states.values()):
            raise InputError("the model has two dates; one counts for all")
        dates = tuple(map(float, range(periods)))
        rows = tuple(tuple(float(u == min(t + 1, dates[-1])) for u in dates) for t in dates)
        self._add(State(entry_names(name, ())[0], chain=Chain(dates, rows, bool(final))))
        return Quantity(symbol("exogenous", name))

    def shock(self, name: str, *, over: Over = None, covariance: Any = None) -> Quantity:
        """Declare normal shocks with mean zero, for the laws of exogenous states.

        Args:
            name: Its name, as in an impulse response.
            over: An index set of n members.
            covariance: An (n, n) matrix. By default the shocks are independent and standard.

        Example:
            >>> e = m.shock("e", over=m.index("factors", 2), covariance=[[1, 0.5], [0.5, 1]])
        """
        shape = shape_of(over)
        names = entry_names(name, shape)
        if names[0] in self._shocks:
            raise InputError(f'shock "{name}" is declared twice')
        self._shocks |= dict.fromkeys(names, 1.0)
        if covariance is not None:
            what = f'the covariance of "{name}"'
            deviations, pairs = moments_of(covariance, len(names), what)
            self._shocks |= dict(zip(names, deviations))
            self._correlations += [(names[i], names[j], value) for i, j, value in pairs]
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
        """Declare a variable of the period that is no state, such as consumption or a price.

        Args:
            name: The name of its column.
            over: An index set.
            guess: Where the search for the steady state starts.
            lower: A planner's lower bound, with the multiplier `name.lower`.
            upper: The same for an upper bound.
            terminal: If true, it is chosen once, inside the `terminal` value.

        Example:
            >>> hours = m.control("hours", guess=0.3, upper=1)
        """
        shape = shape_of(over)
        guesses = as_numbers(guess, shape, f'the guess for "{name}"')
        made = self._declare(name, guesses, "terminal" if terminal else "control")
        self._bound(name, made, lower, upper, terminal)
        return made

    def law(self, state: Quantity, tomorrow: Any) -> None:
        """Give a state its law of motion.

        Args:
            state: The state itself, with no `.next`.
            tomorrow: Its value tomorrow. An endogenous state's depends on today's states and
                controls, and an exogenous state's on exogenous states and shocks.

        Example:
            >>> k, i = m.state("k"), m.control("i")
            >>> m.law(k, 0.9 * k + i)
        """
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
        """Make this a planner's problem. Its first-order conditions are derived for you.

        Args:
            objective: Each period's payoff, a single expression.
            discount: The discount factor: a number, or a formula in parameters.

        Example:
            >>> m.maximize(log(m.control("c")), discount=0.96)
        """
        if self._goal:
            raise InputError("the model has two objectives")
        self._goal = (
            as_scalar(objective, "the objective"),
            as_scalar(discount, "the discount factor"),
        )

    def constraint(self, name: str, relation: Relation) -> Quantity:
        """Constrain the planner, and return the multiplier.

        Args:
            name: The name of the multiplier, which is today's gain from loosening the constraint.
            relation: A comparison by `==`, `>=` or `<=`.

        Example:
            >>> mu = m.constraint("mu", m.control("i") >= 0)
        """
        return self._constrain(entry_names(name, ())[0], relation, False)

    def terminal(self, value: Any, *, subject_to: Relation | Iterable[Relation] = ()) -> None:
        """Give a planner the value of the states that are left when a path ends.

        Args:
            value: An expression in states, and in controls declared with `terminal=True`.
            subject_to: Relations under which those controls maximise it.

        Example:
            >>> k = m.state("k")
            >>> m.terminal(log(0.7 * k**0.33) / (1 - 0.96))
        """
        if self._terminal:
            raise InputError("the model has two terminal values")
        self._terminal = as_scalar(value, "the terminal value")
        relations = [subject_to] if isinstance(subject_to, Relation) else subject_to
        for number, relation in enumerate(relations, 1):
            self._constrain(f"_terminal{number}", relation, True)

    def equation(self, name: str, relation: Relation) -> None:
        """Add an equilibrium condition. It holds in expectation, given today's state.

        Args:
            name: Its name in messages and in tables of errors.
            relation: A comparison by `==`, which may use `.next`.

        Example:
            >>> c, R = m.control("c"), m.control("R")
            >>> m.equation("euler", 1 / c == 0.96 * R / c.next)
        """
        relation = as_relation(relation, name)
        if relation.sense != "==":
            raise InputError(f'equation "{name}" needs ==; for an inequality use complementary()')
        labels = entry_labels(name, relation.slack.array.shape)
        self._equations += map(Equation, labels, (-relation.slack).flat)

    def complementary(self, name: str, first: Relation, second: Relation) -> None:
        """Add two inequalities, each in expectation, of which at least one is an equality.

        Args:
            name: Its name in messages, in tables of errors and in the shares of binding periods.
            first: The constraint. The pair is said to bind when this is an equality.
            second: The other inequality, usually the sign of a multiplier.

        Example:
            >>> b, mu = m.state("b"), m.control("mu", guess=0)
            >>> m.complementary("limit", b.next >= -1, mu >= 0)
        """
        first, second = as_relation(first, name), as_relation(second, name)
        if "==" in (first.sense, second.sense):
            raise InputError(f'"{name}" needs two inequalities')
        pair = np.broadcast(expect(first.slack).array, expect(second.slack).array)
        residuals = [apply("min", a, b) for a, b in pair]
        self._equations += map(Equation, entry_labels(name, pair.shape), residuals)

    def output(self, name: str, value: Any) -> Quantity:
        """Report a quantity beside the policies, and return it.

        Args:
            name: The name of its column.
            value: An expression in today's states and controls, and in `expect` of tomorrow's.

        Example:
            >>> y = m.output("y", m.state("k") ** 0.33)
        """
        made = Quantity(value)
        names = entry_names(name, made.array.shape)
        self._outputs += [Measure(label, (item,)) for label, item in zip(names, made.flat)]
        return made

    def error(self, name: str, value: Any) -> None:
        """Define an equation error of your own. A model that has any reports only those.

        Args:
            name: Its name in tables of errors.
            value: An expression that is zero for the exact solution.

        Example:
            >>> c, R = m.control("c"), m.control("R")
            >>> m.error("euler", 0.96 * R * expect(c / c.next) - 1)
        """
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

    def _declare(self, name: str, guesses: NDArray[Any], role: str) -> Quantity:
        names = (entry_labels if role == "multiplier" else entry_names)(name, guesses.shape)
        self._variables += [Variable(n, g, role) for n, g in zip(names, guesses.flat)]
        return symbol_array("variable", names, guesses.shape)

    def _bound(self, name: str, chosen: Quantity, lower: Any, upper: Any, terminal: bool) -> None:
        shape = chosen.array.shape
        if lower is not None and upper is not None:
            room = Quantity(upper) - lower
            fixed = not any(item.flags & (VARYING | STEADY) for item in room.flat)
            if fixed and (room < 0).holds().any():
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
        multipliers = self._declare(name, np.full(slack.shape, 0.0, object), "multiplier")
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
            if name not in self._settable and symbol("parameter", name) not in self.values:
                hint = suggestion(name, self._settable)
                if stem(name) in self._settable:
                    hint = (
                        f'; "{stem(name)}" has no such entry. Is the size of its index set given?'
                    )
                raise InputError(f'unknown parameter "{name}"{hint}')
        variables, equations, states = list(self._variables), list(self._equations), []
        constraints = [
            replace(item, slack=self._at_horizon(item.slack)) if item.terminal else item
            for item in self._constraints
        ]
        for state in self._states.values():
            if state.lag_of and state.law is not None:
                gap = state.law - variable(state.lag_of)
                if self._goal:
                    first, bracket, rest = state.name.partition("[")
                    constraints.append(Constraint(f"{first}.shadow{bracket}{rest}", gap, True))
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
