"""Rewrite a model so that the solvers can take it, adding auxiliary variables where needed."""

import math
from collections.abc import Sequence
from dataclasses import replace

from nlceq_hpc.model.calculus import (
    gradient,
    rewrite,
    shifted,
    substitute,
    symbols,
    terms,
    walk,
)
from nlceq_hpc.model.definition import Constraint, Equation, Measure, Model, Planner, Variable
from nlceq_hpc.model.expressions import (
    EXOGENOUS_NOW,
    EXPECTATION,
    FUTURE,
    KINK,
    LAG,
    LEAD,
    ONE,
    SETTING,
    VARIABLE,
    VARYING,
    ZERO,
    Expr,
    apply,
    constant,
    exogenous,
    symbol,
    total,
    variable,
)
from nlceq_hpc.model.tracing import fraction, numbers

# A nonlinear function of a sum of this many variables would tie them all to one another.
_WIDE = 10


def guesses(model: Model) -> dict[Expr, float]:
    """Give every symbol its parameter value or its guess."""
    values = dict(model.constants)
    for item in model.variables:
        values |= {variable(item.name, shift): item.guess for shift in (-1, 0, 1)}
        values[symbol("steady", item.name)] = item.guess
    for state in model.exogenous_states:
        values |= {exogenous(state.name, shift): state.guess for shift in (0, 1)}
        values[symbol("steady", state.name)] = state.guess
    return values


def prepare(model: Model) -> Model:
    """Return the model with no `expect` in its equations, and its wide sums named."""
    lifter = _Lifter(model)
    # These keep no variable positive, so nothing is lost by fixing every whole power in them.
    laws = lifter.whole_powers([state.law or ONE for state in model.states], always=True)
    outputs = lifter.whole_powers([item.expressions[0] for item in model.outputs], always=True)
    model = replace(
        model,
        states=tuple(replace(s, law=law) if s.law else s for s, law in zip(model.states, laws)),
        outputs=tuple(Measure(old.name, (new,)) for old, new in zip(model.outputs, outputs)),
        errors=tuple(Measure(e.name, (*lifter.whole_powers(e.expressions),)) for e in model.errors),
    )
    planner = model.planner
    if planner is None:
        residuals = [lifter.without_expectations(item.residual) for item in model.equations]
        residuals = lifter.name_sums(lifter.whole_powers(residuals))
        equations = [Equation(old.name, new) for old, new in zip(model.equations, residuals)]
        equations += [Equation(f"definition of {name}", gap) for name, gap in lifter.gaps.items()]
        return replace(model, variables=tuple(lifter.variables), equations=tuple(equations))

    planner = lifter.without_kinks(planner)
    roots = [planner.objective, *(constraint.slack for constraint in planner.constraints)]
    roots += [planner.terminal] if planner.terminal else []
    roots = lifter.name_sums(lifter.whole_powers(roots))
    constraints = [replace(old, slack=new) for old, new in zip(planner.constraints, roots[1:])]
    for name, gap in lifter.gaps.items():
        constraints.append(Constraint(f"{name}.shadow", gap, equality=True))
        lifter.variables.append(Variable(f"{name}.shadow", 0.0, "multiplier"))
    terminal = roots[-1] if planner.terminal else None
    planner = replace(planner, objective=roots[0], constraints=(*constraints,), terminal=terminal)
    return replace(model, variables=tuple(lifter.variables), planner=planner)


def with_forecasts(model: Model) -> Model:
    """Make a variable of each expectation in an output, so that the output needs only today's."""
    outputs = [item.expressions[0] for item in model.outputs]
    if not any(item.flags & EXPECTATION for item in outputs):
        return model
    lifter = _Lifter(model)
    outputs = lifter.name_forecasts(outputs)
    # Nothing follows a path that ends in a terminal value, so there today stands for tomorrow.
    closed = model.planner and model.planner.terminal is not None
    closed = closed and not any(chain.final for chain in model.chains.values())
    equations = []
    for name, gap in lifter.gaps.items():
        today = {lead: variable(lead.name) for lead in symbols([gap], LEAD)}
        last = substitute([gap], today)[0] if closed else None
        equations.append(Equation(f"definition of {name}", gap, last))
    return replace(
        model,
        variables=tuple(lifter.variables),
        equations=(*model.equations, *equations),
        outputs=tuple(Measure(old.name, (new,)) for old, new in zip(model.outputs, outputs)),
    )


class _Lifter:
    def __init__(self, model: Model) -> None:
        self.variables = list(model.variables)
        self.values = guesses(model)
        self.lags = {state.symbol for state in model.endogenous_states}
        self.terminal = {item.name for item in model.variables if item.role == "terminal"}
        self.values |= {symbol("shock", name): 0.0 for name in model.shocks}
        self.levels = {s.name for s in model.exogenous_states if not s.law or s.law.op != "exp"}
        self.gaps: dict[str, Expr] = {}
        self.named: dict[Expr, Expr] = {}

    def _name(self, definition: Expr, stem: str, role: str = "auxiliary") -> Expr:
        if definition not in self.named:
            name = f"_{stem}{len(self.gaps) + 1}"
            guess = numbers([definition], self.values)[0]
            self.variables.append(Variable(name, 1.0 if math.isnan(guess) else guess, role))
            self.values |= {variable(name, shift): guess for shift in (0, 1)}
            self.gaps[name] = definition - variable(name)
            self.named[definition] = variable(name)
        return self.named[definition]

    def without_expectations(self, residual: Expr) -> Expr:
        """Drop `expect` where it can cover the whole equation; otherwise name its value."""
        inner = [item for item in walk([residual], EXPECTATION) if item.op == "expect"]
        marks = {item: symbol("setting", f"expectation {i}") for i, item in enumerate(inner)}
        slopes = gradient(substitute([residual], marks)[0], SETTING)
        linear = len(slopes) == len(marks)
        linear = linear and not any(slope.flags & (SETTING | FUTURE) for slope in slopes.values())
        # A condition has no slope, yet is not linear.
        conditions = (item.args[0] for item in walk([residual], EXPECTATION) if item.op == "select")
        linear = linear and not any(flag.flags & EXPECTATION for flag in conditions)

        def drop(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
            if item.op != "expect":
                return None
            if linear:
                return args[0]
            # Today's terms stay outside, where they show the scale that the value is judged on.
            parts = terms(args[0])
            known = [part for part in parts if not part.flags & FUTURE]
            later = total(part for part in parts if part.flags & FUTURE) if known else args[0]
            return total([*known, self._name(later, "expectation")])

        return rewrite([residual], drop, EXPECTATION)[0]

    def name_forecasts(self, roots: Sequence[Expr]) -> list[Expr]:
        def name(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
            return self._name(args[0], "forecast", "forecast") if item.op == "expect" else None

        return rewrite(roots, name, EXPECTATION)

    def without_kinks(self, planner: Planner) -> Planner:
        """Replace each concave kink among the objective's terms by a variable and two constraints.

        A maximum that sits on a kink has no first-order condition of its own.
        """
        constraints, parts = list(planner.constraints), []
        for term in terms(planner.objective) if planner.objective.flags & KINK else ():
            kink = term
            while kink.op in ("neg", "mul") and not any(a.flags & VARYING for a in kink.args[:-1]):
                kink = kink.args[-1]
            if kink.op in ("max", "min", "abs") and kink.flags & VARIABLE:
                side = 1 if kink.op == "min" else -1
                weight, guess = numbers([substitute([term], {kink: ONE})[0], kink], self.values)
                if side * weight > 0:
                    name = f"_kink{len(constraints) + 1}"
                    self.variables.append(Variable(name, guess, "auxiliary"))
                    self.values[variable(name)] = guess
                    branches = (kink.args[0], -kink.args[0]) if kink.op == "abs" else kink.args
                    for label, branch in zip((f"{name}.first", f"{name}.second"), branches):
                        constraints.append(Constraint(label, side * (branch - variable(name))))
                        self.variables.append(Variable(label, abs(weight) / 2, "multiplier"))
                    term = substitute([term], {kink: variable(name)})[0]
            parts.append(term)
        if len(constraints) == len(planner.constraints):
            return planner
        return replace(planner, objective=total(parts), constraints=tuple(constraints))

    def whole_powers(self, roots: Sequence[Expr], always: bool = False) -> list[Expr]:
        """Fix a parameter's whole value as an exponent, where the base may be negative.

        Any exponent above one is fixed where the base is zero, so that the power has a slope there.
        """

        def fix(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
            if item.op != "pow" or args[1].op == "const" or args[1].flags & VARYING:
                return None
            # Only tests that bear on the outcome are made, since each one limits `with_values`.
            signed = always or args[0].op in ("add", "neg", "log")
            signed = signed or (args[0].op == "exogenous" and args[0].name in self.levels)
            if not signed and numbers(args[:1], self.values)[0] > 0:
                return None
            inverse = apply("select", -args[1], apply("select", -args[0], ZERO, ONE), ZERO)
            unfit = fraction(args[1]) + (ZERO if always else inverse)
            base, exponent, distance = numbers([*args, unfit], self.values)
            fixed = distance == 0 or (base == 0 and exponent > 1)
            return args[0] ** constant(exponent) if fixed else None

        return rewrite(roots, fix, VARYING)

    def name_sums(self, roots: Sequence[Expr]) -> list[Expr]:
        """Name each wide sum inside a nonlinear term, which keeps the Jacobian sparse."""
        # Counting repeats overstates the width, but is cheap and rules out most nodes.
        width: dict[Expr, int] = {}
        for item in walk(roots, VARIABLE):
            width[item] = min(_WIDE, sum(width.get(a, 0) for a in item.args)) if item.args else 1

        def lift(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
            if width[item] < _WIDE or item.op in ("add", "neg"):
                return None
            scaled = item.op == "mul" and not args[0].flags & VARYING
            if scaled or (item.op in ("mul", "div") and not args[1].flags & VARYING):
                return None
            new = tuple(self._sum(argument) for argument in args)
            return None if new == args else substitute([item], dict(zip(item.args, new)))[0]

        return rewrite(roots, lift, VARIABLE)

    def _sum(self, argument: Expr) -> Expr:
        if len(terms(argument)) < _WIDE:
            return argument
        names = {item.name for item in symbols([argument], VARIABLE)}
        if len(names) < _WIDE or names & self.terminal:
            return argument
        if not argument.flags & FUTURE:
            return self._name(argument, "sum")
        # Tomorrow's sum is the lead of today's, unless that would need new states.
        if self.terminal or argument.flags & (LAG | EXOGENOUS_NOW):
            return argument
        today = shifted([argument], -1)[0]
        if argument.flags & FUTURE & VARIABLE and self.lags >= set(symbols([today], LAG)):
            return shifted([self._name(today, "sum")], 1)[0]
        return argument
