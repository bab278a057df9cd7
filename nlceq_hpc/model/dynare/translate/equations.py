"""Translate the model block. Variables and shocks still carry leads and lags of any length."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from nlceq_hpc.exceptions import suggestion
from nlceq_hpc.model.calculus import rewrite, shifted, symbols, walk
from nlceq_hpc.model.dynare.grammar.expressions import ORDERINGS
from nlceq_hpc.model.dynare.grammar.syntax import (
    SHOCK_KINDS,
    Call,
    Equation,
    ModFile,
    Name,
    Node,
    Number,
)
from nlceq_hpc.model.dynare.matlab.values import FUNCTIONS
from nlceq_hpc.model.dynare.translate.expressions import Translator, normcdf
from nlceq_hpc.model.expressions import (
    EXOGENOUS,
    FUTURE,
    ONE,
    STEADY,
    VARIABLE,
    VARYING,
    ZERO,
    Expr,
    apply,
    exogenous,
    parameter,
    symbol,
    variable,
)

MAX_SHIFT = 500
MAX_SIZE = 1_000_000
MAX_CONSTRAINTS = 20
DATED = VARIABLE | EXOGENOUS


@dataclass
class Condition:
    """`residual` is zero in expectation, unless the variable `bounded` is at a bound."""

    name: str
    residual: Expr
    at: int
    bounded: Expr | None = None
    lower: Expr | None = None
    upper: Expr | None = None

    @property
    def parts(self) -> list[Expr]:
        return [part for part in (self.residual, self.bounded, self.lower, self.upper) if part]


class _Variant(NamedTuple):
    """An equation of the regimes in which each named constraint binds, or does not."""

    binds: dict[str, bool]
    condition: Condition


class ModelBlock(Translator):
    """`conditions` has one entry an equation, and shocks appear in them as `exogenous` symbols.

    With `static`, equations of that tag stand in for the `dynamic` ones. `expectations` define the
    variables that are added, and `calls` the parameters: each is a function of other parameters.
    """

    def __init__(self, file: ModFile, static: bool = False) -> None:
        super().__init__(file)
        self.calls: dict[str, tuple[Call, list[Expr]]] = {}
        self.parameters: dict[str, Name] = {}
        self.expectations: list[Condition] = []
        self._locals: dict[str, Expr] = {}
        self._predetermined = file.predetermined
        for name, node in file.locals.items():
            self._locals[name] = self.translate(node)
        groups: dict[str, list[_Variant]] = {}
        left_out = "dynamic" if static else "static"
        for equation in (item for item in file.equations if left_out not in item.tags):
            binds, name = self._regime(equation), equation.tags.get("name", "")
            if not binds and (not name or name in groups):
                name = f"{name or 'equation'}_{len(groups) + 1}"
                while name in groups:
                    name += "_"
            groups.setdefault(name, []).append(_Variant(binds, self._condition(name, equation)))
        self.conditions = [self._merged(variants) for variants in groups.values()]
        self.conditions += self.expectations
        for condition in self.conditions:
            self._check_size(condition)

    def name(self, node: Name) -> Expr:
        kind = self.file.kinds.get(node.name)
        if abs(node.shift) > MAX_SHIFT:
            raise self.error(node.at, f"leads and lags have a limit of {MAX_SHIFT} periods")
        if kind == "var":
            return variable(node.name, node.shift - (node.name in self._predetermined))
        if kind in SHOCK_KINDS or node.name in self.file.growth:
            return exogenous(node.name, node.shift)
        if kind == "parameters":
            self.parameters.setdefault(node.name, node)
            return parameter(node.name)
        if node.name in self._locals:
            return self._shifted(self._locals[node.name], node.shift, node.at)
        if kind == "removed":
            raise self.error(node.at, f'"{node.name}" has been removed from the model')
        if kind:
            raise self.error(node.at, f'the local "{node.name}" is used before its definition')
        if node.shift and node.name in FUNCTIONS:  # as in gamma(3)
            return self.translate(Call(node.name, (Number(node.shift, node.at),), node.at))
        return super().name(node)

    def operator(self, node: Call) -> Expr:
        if node.function not in ("steady_state", "diff", "expectation"):
            return self._library(node) if node.function in FUNCTIONS else super().operator(node)
        information, inner = node.arguments[0], self.translate(node.arguments[-1])
        if node.function == "steady_state":
            return rewrite([inner], _at_rest, DATED)[0]
        if node.function == "diff":
            return inner - self._shifted(inner, -1, node.at)
        assert isinstance(information, Number)
        if self.file.growth:
            raise self.error(node.at, "EXPECTATION is not supported in a model with trend_var")
        name, shift = f"_expected{len(self.expectations) + 1}", int(information.value)
        gap = self._shifted(inner, -shift, node.at) - variable(name)
        self.expectations.append(Condition(name, gap, node.at))
        return self._shifted(variable(name), shift, node.at)

    def _library(self, node: Call) -> Expr:
        """Take any known function of parameters, and the normal quantile of anything."""
        arguments = list(map(self.translate, node.arguments))
        if not any(item.flags & (VARYING | STEADY) for item in arguments):
            name = f"_{node.function}{len(self.calls) + 1}"
            self.calls[name] = node, arguments
            return parameter(name)
        if node.function not in ("norminv", "logninv", "erfinv", "erfcinv"):
            return super().operator(node)
        x, mean, deviation = *arguments, *(ZERO, ONE)[len(arguments) - 1 :]
        chance = {"erfinv": (1 + x) / 2, "erfcinv": 1 - x / 2}.get(node.function, x)
        lead = max([0, *(leaf.shift for leaf in symbols([chance], DATED))])
        name = f"_quantile{len(self.expectations) + 1}"
        gap = self._shifted(chance, -lead, node.at) - normcdf(variable(name))
        self.expectations.append(Condition(name, gap, node.at))
        value = mean + deviation * variable(name, lead)
        if node.function.startswith("erf"):
            return value / math.sqrt(2)
        return apply("exp", value) if node.function == "logninv" else value

    def _shifted(self, item: Expr, shift: int, at: int) -> Expr:
        if shift and any(abs(leaf.shift + shift) > MAX_SHIFT for leaf in symbols([item], DATED)):
            raise self.error(at, f"leads and lags have a limit of {MAX_SHIFT} periods")
        return shifted([item], shift)[0] if shift else item

    def as_reported(self, node: Node) -> Expr:
        """Translate what Dynare applies to its results, where no variable is predetermined."""
        self._predetermined = set()
        result = self.translate(node)
        self._predetermined = self.file.predetermined
        return result

    def _condition(self, name: str, equation: Equation) -> Condition:
        residual = self.translate(equation.left) - self.translate(equation.right)
        if not residual.flags & VARIABLE:
            raise self.error(equation.at, "this equation has no endogenous variable")
        bounds = [
            None if node is None else self.as_reported(node) for node in equation.bounds or ()
        ]
        if any(bound.flags & FUTURE for bound in bounds if bound):
            raise self.error(equation.at, "a complementarity condition may not have a lead")
        return Condition(name, residual, equation.at, *bounds)

    def _regime(self, equation: Equation) -> dict[str, bool]:
        binds: dict[str, bool] = {}
        for tag in ("bind", "relax"):
            for name in equation.tags.get(tag, "").replace(",", " ").split():
                if name not in self.file.constraints:
                    hint = suggestion(name, self.file.constraints)
                    raise self.error(equation.at, f'occbin_constraints has no "{name}"{hint}')
                if name in binds:
                    raise self.error(equation.at, f'the tags name "{name}" twice')
                binds[name] = tag == "bind"
        if binds and (equation.bounds or not equation.tags.get("name")):
            raise self.error(equation.at, "a regime's equation needs a name tag, and no mcp tag")
        return binds

    def _merged(self, variants: list[_Variant], regime: tuple[str, ...] = ()) -> Condition:
        """Join an equation's regimes into one choice. `regime` describes the choices so far."""
        first = variants[0].condition
        undecided = [name for variant in variants for name in variant.binds]
        if not undecided and len(variants) == 1:
            return first
        where = " and ".join(regime)
        if not undecided:
            raise self.error(first.at, f'"{first.name}" has several equations for when {where}')
        if len(regime) == MAX_CONSTRAINTS:
            raise self.error(first.at, f"an equation has a limit of {MAX_CONSTRAINTS} constraints")
        name, branches = undecided[0], []
        for binding in (True, False):
            inner = (*regime, f'"{name}" {"binds" if binding else "is relaxed"}')
            kept = [
                _Variant({key: binds[key] for key in binds if key != name}, condition)
                for binds, condition in variants
                if binds.get(name, binding) == binding
            ]
            if not kept:
                where = " and ".join(inner)
                raise self.error(first.at, f'"{first.name}" has no equation for when {where}')
            branches.append(self._merged(kept, inner).residual)
        return Condition(first.name, apply("select", self._binding(name), *branches), first.at)

    def _binding(self, name: str) -> Expr:
        """Return what is positive in the binding regime, and negative outside it.

        Each condition is usually at its threshold in the regime that it leads to, as with a
        bound and its multiplier. Their difference has the right sign in both.
        """
        bind, relax = self.file.constraints[name]
        flag = self._margin(bind) - self._margin(relax) if relax else self._margin(bind)
        if flag.flags & FUTURE:
            raise self.error(bind.at, f'the conditions of "{name}" may not have a lead')
        return flag

    def _margin(self, node: Node) -> Expr:
        if isinstance(node, Call) and node.function in ORDERINGS:
            left, right = map(self.as_reported, node.arguments)
            return left - right if node.function[0] == ">" else right - left
        return self.as_reported(node) - 0.5

    def _check_size(self, condition: Condition) -> None:
        size: dict[Expr, int] = {}
        for item in walk(condition.parts, VARYING):
            size[item] = 1 + sum(size.get(argument, 0) for argument in item.args)
            if size[item] > MAX_SIZE:
                message = f"written out, this equation passes the limit of {MAX_SIZE:,} operations"
                raise self.error(condition.at, message)


def _at_rest(item: Expr, arguments: tuple[Expr, ...]) -> Expr | None:
    return None if arguments else symbol("steady", item.name)
