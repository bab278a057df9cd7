"""Turn lags, shocks and processes into the states of the product's one form of model."""

from collections.abc import Collection, Mapping

from nlceq_hpc.model.calculus import rewrite
from nlceq_hpc.model.definition import Equation, State, Variable
from nlceq_hpc.model.dynare.translate.equations import DATED
from nlceq_hpc.model.dynare.translate.processes import Process
from nlceq_hpc.model.expressions import STEADY, Expr, exogenous, symbol, variable


def dated_name(name: str, lag: int) -> str:
    return f"{name}(-{lag})" if lag else name


class StateSpace:
    """Collects the states that the equations need, as they pass through `convert`."""

    def __init__(
        self, processes: dict[str, Process], means: Mapping[str, Expr], permanent: Collection[str]
    ) -> None:
        """`means` gives each shock its steady value, which a path changes for those `permanent`."""
        self._means, self._permanent = means, permanent
        self._lags: dict[str, int] = {}
        self._exogenous_lags = dict.fromkeys(processes, 0)
        self._laws: dict[str, Expr] = {}
        for name, process in processes.items():
            self._laws[name] = rewrite([process.value], self._tomorrow, DATED)[0]

    def _exogenous(self, name: str, lag: int) -> Expr:
        self._exogenous_lags[name] = max(self._exogenous_lags.get(name, 0), lag)
        return exogenous(dated_name(name, lag)) if lag >= 0 else exogenous(name, 1)

    def _law(self, name: str) -> Expr:
        return self._laws.get(name) or self._means[name] + symbol("shock", name)

    def _tomorrow(self, item: Expr, arguments: tuple[Expr, ...]) -> Expr | None:
        if arguments:
            return None
        return self._exogenous(item.name, -item.shift - 1) if item.shift else self._law(item.name)

    def convert(self, residuals: list[Expr]) -> list[Expr]:
        return rewrite(residuals, self._today, DATED | STEADY)

    def _today(self, item: Expr, arguments: tuple[Expr, ...]) -> Expr | None:
        if arguments:
            return None
        if item.op == "steady" and item.name in self._permanent:
            self._exogenous(item.name, 0)  # a state's steady value moves with the others'
            return None
        if item.op == "steady":
            return self._means.get(item.name)
        if item.op == "exogenous" or item.name in self._laws:
            return self._exogenous(item.name, -item.shift)
        if item.shift >= 0:
            return item
        self._lags[item.name] = max(self._lags.get(item.name, 0), -item.shift)
        return variable(_carrier(item.name, -item.shift - 1), -1)

    def origins(self, order: list[str]) -> dict[str, tuple[str, int]]:
        """Give each state the name and lag that it stands for."""
        return {
            dated_name(name, lag): (name, lag)
            for name in order
            for lag in (
                range(1, self._lags[name] + 1)
                if name in self._lags
                else range(self._exogenous_lags.get(name, -1) + 1)
            )
        }

    def declare(
        self, order: list[str], guesses: Mapping[str, float]
    ) -> tuple[list[State], list[Variable], list[Equation]]:
        """Return the states, and the variables and equations that carry the longer lags."""
        states, variables, equations = [], [], []
        for label, (name, lag) in self.origins(order).items():
            guess = guesses[name]
            if name not in self._lags:
                law = exogenous(dated_name(name, lag - 1)) if lag else self._law(name)
                states.append(State(label, law=law, guess=guess))
                continue
            carrier = _carrier(name, lag - 1)
            states.append(State(label, lag_of=carrier, guess=guess))
            if lag > 1:
                variables.append(Variable(carrier, guess, "auxiliary"))
                gap = variable(_carrier(name, lag - 2), -1) - variable(carrier)
                equations.append(Equation(f"definition of {carrier}", gap))
        return states, variables, equations


def _carrier(name: str, lag: int) -> str:
    """Name the variable whose value today is that of `name`, `lag` periods ago."""
    return f"_{name}.lag{lag}" if lag else name
