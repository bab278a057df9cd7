"""Check a declared model, and complete it with what can be derived."""

import functools
import itertools
import math
from collections import Counter
from dataclasses import replace
from typing import NoReturn

import numpy as np

from nlceq_hpc.arrays import Integers
from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.model.auxiliaries import prepare, with_forecasts
from nlceq_hpc.model.calculus import evaluate, rewrite, symbols, terms, walk
from nlceq_hpc.model.definition import Chain, Equation, Model, Planner, State
from nlceq_hpc.model.expressions import (
    EXOGENOUS,
    EXOGENOUS_LEAD,
    EXPECTATION,
    FUTURE,
    KINK,
    LEAD,
    ONE,
    PARAMETER,
    SHOCK,
    STEADY,
    VARIABLE,
    VARYING,
    ZERO,
    Expr,
    apply,
    exogenous,
    total,
)
from nlceq_hpc.model.planner import first_order_conditions
from nlceq_hpc.model.timing import DECIDED_TODAY, outside_expectations
from nlceq_hpc.model.tracing import unrecorded

MAX_VARIABLES = 200_000
MAX_DISCRETE_STATES = 10_000
MAX_CHAINS = 10_000


def assemble(declared: Model) -> Model:
    """Return the model ready to solve. A planner comes with no equations, and gets them here."""
    _check_names(declared)
    for state in declared.states:
        _check_law(state)
    if len(declared.chains) > MAX_CHAINS:
        _fail(f"the model has more than the limit of {MAX_CHAINS:,} Markov chains")
    order = sorted(declared.states, key=lambda s: 0 if s.lag_of else 2 if s.chain else 1)
    model = replace(declared, states=tuple(order))
    if model.planner:
        _check_planner(model, model.planner)
    with unrecorded():
        _check_timing(model)
        check_values(model)
    model = prepare(model)
    if model.planner:
        model = replace(model, equations=first_order_conditions(model, model.planner))
    _check_square(model)
    return _with_final_date(with_forecasts(model))


def check_values(model: Model) -> None:
    """Refuse numbers that no model of this structure can take."""
    if bad := [item.name for item in model.variables if not math.isfinite(item.guess)]:
        _fail(f"the guess for {listing(bad)} is not a finite number")
    check_shocks(model)
    for state in model.states:
        _check_state(state)
    if model.planner:
        _check_discount(model, model.planner)
    _check_factors(model)


def _with_final_date(model: Model) -> Model:
    """In the last period of a finite horizon, the terms with leads give way to the terminal value."""
    for name, chain in model.chains.items():
        if chain.final:
            if any(item.role == "terminal" for item in model.variables):
                _fail("with a final date, the terminal value takes no terminal controls")
            going_on = apply("select", chain.values[-1] - 0.5 - exogenous(name), ONE, ZERO)
            equations = []
            for item in model.equations:
                parts = terms(item.residual)
                last = terms(item.last) if item.last else [p for p in parts if not p.flags & FUTURE]
                if parts != last:
                    closing = [(1 - going_on) * part for part in last if part not in parts]
                    parts = [part if part in last else going_on * part for part in parts]
                    item = Equation(item.name, total([*parts, *closing]))
                equations.append(item)
            planner = model.planner
            planner = planner and replace(planner, terminal=None, bequest=planner.terminal)
            return replace(model, equations=tuple(equations), planner=planner)
    return model


def _fail(cause: str) -> NoReturn:
    raise InputError(cause)


def _check_names(model: Model) -> None:
    if not model.variables:
        _fail("the model has no variables")
    if len(model.variables) > MAX_VARIABLES:
        _fail(f"the model has more than the limit of {MAX_VARIABLES:,} variables")
    names = [*model.variable_names, *model.state_names, *(item.name for item in model.outputs)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        _fail(f"{listing(repeated)} is declared twice")


def check_shocks(model: Model) -> None:
    for name, deviation in zip(model.shocks, model.deviations, strict=True):
        if not 0 <= deviation < math.inf:
            _fail(f'shock "{name}" has the standard deviation {deviation}; it must be 0 or more')
    if model.correlations:
        scale = np.where(np.array(model.deviations) > 0, model.deviations, 1.0)
        correlation = model.covariance / np.outer(scale, scale)
        least = np.linalg.eigvalsh(correlation)[0] if np.isfinite(correlation).all() else -np.inf
        if least < -1e-10:
            involved = dict.fromkeys(name for pair in model.correlations for name in pair[:2])
            _fail(f"the covariance of {listing(involved)} is not positive semidefinite")


def _check_state(state: State) -> None:
    for kind, interval in (("domain", state.domain), ("test domain", state.test)):
        if interval and not -math.inf < interval[0] < interval[1] < math.inf:
            _fail(f'the {kind} of "{state.name}" is empty or not finite: {list(interval)}')
    if state.chain:
        _check_chain(state.name, state.chain)


def _check_law(state: State) -> None:
    if not state.lag_of and not state.chain:
        if state.law is None:
            _fail(f'exogenous state "{state.name}" has no law of motion')
        if state.law.flags & (VARIABLE | EXOGENOUS_LEAD | STEADY):
            _fail(
                f'the law of "{state.name}" may use only parameters, shocks and exogenous states: '
                "no controls, endogenous states, steady() or .next of a Markov chain"
            )


def _check_chain(name: str, chain: Chain) -> None:
    size = len(chain.values)
    if size > MAX_DISCRETE_STATES:
        _fail(f'Markov chain "{name}" has more than the limit of {MAX_DISCRETE_STATES:,} values')
    if not size or len(set(chain.values)) < size or not np.isfinite(chain.values).all():
        _fail(f'the values of Markov chain "{name}" must be finite and all different')
    if len(chain.transition) != size or any(len(row) != size for row in chain.transition):
        _fail(
            f'the transition matrix of "{name}" must be {size} by {size}, as it has {size} values'
        )
    for number, row in enumerate(chain.transition, 1):
        where = f'row {number} of the transition matrix of "{name}"'
        if min(row) < 0:
            _fail(f"{where} has a negative probability")
        if not abs(sum(row) - 1) < 1e-9:
            _fail(f"{where} sums to {sum(row):.10g}, not to one")


def _check_planner(model: Model, planner: Planner) -> None:
    if planner.discount.flags & (VARYING | STEADY):
        _fail(
            "the discount factor must be a number or a function of parameters. For a shock to "
            "patience, multiply the objective by an exogenous state; for other discounting, "
            "write the first-order conditions with equation()"
        )
    closing = {c.slack for c in planner.constraints if c.terminal}
    roles = {v.name: v.role for v in model.variables if v.role in ("multiplier", "terminal")}
    for name, part in _declared_parts(model):
        allowed = EXOGENOUS_LEAD if name == "the terminal value" else 0
        if part.flags & (LEAD if part in closing else FUTURE | EXPECTATION) & ~allowed:
            advice = f". {DECIDED_TODAY}; or" if part.flags & EXOGENOUS_LEAD else ";"
            _fail(f"{name} looks past tomorrow's states{advice} write such a model as equations")
        for leaf in symbols([part], VARIABLE):
            if roles.get(leaf.name) == "multiplier":
                _fail(f'{name} uses the multiplier "{leaf.name}"; write such a model as equations')
            if leaf.name in roles and not (allowed or part in closing):
                _fail(f'{name} uses "{leaf.name}", which is chosen only in the terminal value')
    if closing and planner.terminal is None:
        _fail("a control with terminal=True needs a terminal value")
    _check_repeats([(c.name, c.slack) for c in planner.constraints if c.equality], "constraints")


def _check_discount(model: Model, planner: Planner) -> None:
    discount = float(evaluate([planner.discount], model.constants)[0])
    if any(chain.final for chain in model.chains.values()):
        if not 0 < discount < math.inf:
            _fail(f"the discount factor is {discount}; it must be positive and finite")
    elif not 0 < discount < 1:
        _fail(
            f"the discount factor is {discount}; it must lie strictly between 0 and 1, "
            "unless the problem ends at a date with final=True"
        )


def _declared_parts(model: Model) -> list[tuple[str, Expr]]:
    if model.planner is None:
        return [(f'equation "{item.name}"', item.residual) for item in model.equations]
    parts = [("the objective", model.planner.objective)]
    parts += [(f'constraint "{item.name}"', item.slack) for item in model.planner.constraints]
    return [*parts, ("the terminal value", model.planner.terminal or ZERO)]


def _check_timing(model: Model) -> None:
    parts = _declared_parts(model)
    used = {item.name for item in symbols([part for _, part in parts], VARIABLE)}
    idle = [v.name for v in model.variables if v.name not in used and v.role != "multiplier"]
    if idle:
        _fail(f"{listing(name.removesuffix('(+1)') for name in idle)} appears in no equation")
    for name, part in parts:
        if part.flags & SHOCK:
            _fail(
                f"{name} uses a shock; a shock may enter only the law of an exogenous state, "
                'such as m.ar1("z", 0, sigma)'
            )
    for item in model.outputs:
        if item.expressions[0].flags & SHOCK:
            _fail(f'output "{item.name}" uses a shock; report an exogenous state that it moves')
        if outside_expectations(item.expressions[0]).flags & FUTURE:
            _fail(f'output "{item.name}" may not look past tomorrow\'s states, except in expect()')
    roots = [part for _, part in parts] + [state.law for state in model.states if state.law]
    roots += [e for item in (*model.errors, *model.outputs) for e in item.expressions]
    allowed = {state.symbol for state in model.states} | set(model.constants)
    allowed |= {*model.dated(0), *model.dated(1), *model.dated_exogenous(1)}
    for leaf in symbols(roots, VARIABLE | EXOGENOUS | PARAMETER):
        if leaf not in allowed:
            _fail(f'"{leaf.name}" is used {leaf.shift:+d} periods away; declare a state for that')
        if leaf.op == "parameter" and not math.isfinite(model.constants[leaf]):
            _fail(f'parameter "{leaf.name}" has no finite value')


@functools.lru_cache(maxsize=4)
def _factors(parts: tuple[Expr, ...]) -> tuple[list[Expr], list[tuple[Expr, Expr]]]:
    """Return the parts without their choices, and each product or quotient with a constant factor."""
    # A branch that is not taken may hold any value.
    taken = rewrite(parts, lambda item, _: ZERO if item.op == "select" else None, KINK)
    scaled = [
        (item, factor)
        for item in walk(taken, VARYING)
        for factor in {"mul": item.args, "div": item.args[1:]}.get(item.op, ())
        if not factor.flags & (VARYING | STEADY)
    ]
    return taken, scaled


def _check_factors(model: Model) -> None:
    """Name a division by zero that the parameters cause, which no guess can mend."""
    names, parts = zip(*_declared_parts(model)) if model.planner or model.equations else ((), ())
    taken, scaled = _factors(parts)
    for (item, factor), value in zip(scaled, evaluate([f for _, f in scaled], model.constants)):
        if not (abs(value) > 0 if item.op == "div" else math.isfinite(value)):
            name = next(n for n, part in zip(names, taken) if item in walk([part], VARYING))
            given = [f"{p.name} = {model.constants[p]:g}" for p in symbols([factor], PARAMETER)]
            _fail(
                f"{name} divides by zero or is undefined"
                + (f" at {', '.join(given[:6])}" if given else "")
                + "; for a limit such as log utility, write out that case"
            )


def _check_repeats(named: list[tuple[str, Expr]], kind: str) -> None:
    seen: dict[frozenset[tuple[Expr, int]], str] = {}
    for name, residual in named:
        key, negated = (frozenset(Counter(terms(side)).items()) for side in (residual, -residual))
        if key in seen:
            _fail(f'{kind} "{seen[key]}" and "{name}" are the same; remove or correct one')
        seen[key] = seen[negated] = name


def _check_square(model: Model) -> None:
    """Each equation must be able to determine a variable of its own."""
    if not model.planner:
        _check_repeats([(item.name, item.residual) for item in model.equations], "equations")
    pairs = [
        (row, model.position[item.name])
        for row, equation in enumerate(model.equations)
        for item in symbols([equation.residual], VARIABLE)
    ]
    shape = (len(model.equations), len(model.variables))
    matched = _matching(pairs, shape)
    if shape[0] == shape[1] and (matched < 0).any() and (model.shocks or model.chains):
        # Tomorrow responds to the states chosen today, which is what pins down a portfolio.
        ahead = [row for row, item in enumerate(model.equations) if item.residual.flags & LEAD]
        if _matching([*pairs, *itertools.product(ahead, model.carried)], shape).min() >= 0:
            return
    free = sorted(set(range(shape[1])) - set(matched.tolist()))
    spare = np.flatnonzero(matched < 0)
    causes = []
    if free:
        names = listing(model.variable_names[column] for column in free)
        causes.append(f"an equation is missing: nothing is left to determine {names}")
    if len(spare):
        names = listing(model.equations[row].name for row in spare)
        causes.append(f"an equation is too many: no variable is left for {names}")
    if causes:
        _fail(f"{shape[0]} equations for {shape[1]} variables; " + "; ".join(causes))


def _matching(pairs: list[tuple[int, int]], shape: tuple[int, int]) -> Integers:
    """Give each equation a variable from its (row, column) pairs, or -1."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    rows, columns = np.array(pairs, dtype=np.int32).reshape(-1, 2).T
    pattern = csr_array((np.ones(len(pairs)), (rows, columns)), shape=shape)
    return maximum_bipartite_matching(pattern, perm_type="column")
