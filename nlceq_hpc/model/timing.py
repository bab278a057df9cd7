"""Settle what a Python model means by tomorrow's values, or refuse what it cannot mean."""

from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.calculus import rewrite, substitute, symbols, terms, walk
from nlceq_hpc.model.definition import Model, State
from nlceq_hpc.model.expressions import (
    EXOGENOUS_LEAD,
    EXPECTATION,
    FUTURE,
    LAG,
    LEAD,
    ONE,
    SHOCK,
    VARIABLE,
    Expr,
    exogenous,
    variable,
)

DECIDED_TODAY = (
    "Let the state be what is decided today, such as savings, and compute wealth from it and "
    "from today's return"
)


def with_known_leads(model: Model) -> Model:
    """Write out `z.next` by z's law: in other laws, and for a planner if no shock moves it."""
    laws = {exogenous(s.name, 1): s.law for s in model.exogenous_states if s.law}
    needs = {
        lead: [item for item in symbols([law], EXOGENOUS_LEAD) if item in laws]
        for lead, law in laws.items()
        if law.flags & EXOGENOUS_LEAD
    }
    try:
        for lead in TopologicalSorter(needs).static_order():
            laws[lead] = substitute([laws[lead]], {n: laws[n] for n in needs.get(lead, ())})[0]
    except CycleError as error:
        raise InputError(f'the law of "{error.args[1][0].name}" needs its own result') from None
    states = [replace(s, law=laws[exogenous(s.name, 1)]) if s.law else s for s in model.states]
    planner = model.planner
    if planner:
        known = {lead: law for lead, law in laws.items() if not law.flags & SHOCK}
        constraints = [
            item if item.terminal else replace(item, slack=substitute([item.slack], known)[0])
            for item in planner.constraints
        ]
        objective = substitute([planner.objective], known)[0]
        planner = replace(planner, objective=objective, constraints=tuple(constraints))
    return replace(model, states=tuple(states), planner=planner)


def check_laws(model: Model, laws: list[State]) -> None:
    """Refuse the law of an endogenous state that waits for tomorrow's shocks.

    It would hold only in expectation, and the state would never feel a shock.
    """
    for state in laws:
        if state.law and (name := _unknown(model, state.law)):
            raise InputError(
                f'the law of "{state.name}" uses tomorrow\'s "{name}", which is not known when '
                f"{state.name}.next is decided. {DECIDED_TODAY}"
            )


def doubtful_timing(model: Model) -> list[str]:
    """Flag equations that read as such a law, and constraints that come a period too late."""
    decided = {variable(state.lag_of): state for state in model.states if state.lag_of}
    notes = []
    for equation in model.equations:
        if equation.residual.flags & FUTURE:
            bare = [term.args[0] if term.op == "neg" else term for term in terms(equation.residual)]
            states = [decided[term] for term in bare if term in decided]
            if states and (name := _unknown(model, equation.residual)):
                notes.append(
                    f'equation "{equation.name}" holds only in expectation: {states[0].name}.next '
                    f'is decided before tomorrow\'s "{name}" is known. Write expect() if that is meant'
                )
    for item in model.planner.constraints if model.planner else ():
        if item.slack.flags & VARIABLE == LAG:
            notes.append(
                f'constraint "{item.name}" holds only states, which were decided yesterday. '
                "If it can bind, write it with .next"
            )
    return notes[:3]


def outside_expectations(item: Expr) -> Expr:
    return rewrite([item], lambda part, _: ONE if part.op == "expect" else None, EXPECTATION)[0]


def _unknown(model: Model, item: Expr) -> str | None:
    """Name something of tomorrow that chance moves, and that stands outside `expect`."""
    if not item.flags & FUTURE:
        return None
    random = {s.name for s in model.exogenous_states if s.chain or (s.law and s.law.flags & SHOCK)}
    for leaf in walk([outside_expectations(item)], FUTURE) if random else ():
        if not leaf.args and (leaf.flags & LEAD or leaf.name in random):
            return leaf.name.removesuffix("(+1)")
    return None
