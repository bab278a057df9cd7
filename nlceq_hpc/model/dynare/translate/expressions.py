"""Turn syntax trees into the product's expressions."""

import math
from collections.abc import Callable

from nlceq_hpc.exceptions import suggestion
from nlceq_hpc.model.dynare.grammar.expressions import ARITIES, LIBRARY
from nlceq_hpc.model.dynare.grammar.syntax import Call, Chain, ModFile, Name, Node, Number
from nlceq_hpc.model.expressions import ONE, ZERO, Expr, apply, constant, total

CONSTANTS = {"inf": math.inf, "nan": math.nan}


def _exp(x: Expr) -> Expr:
    return apply("exp", x)


def _log(x: Expr) -> Expr:
    return apply("log", x)


def _above(a: Expr, b: Expr) -> Expr:
    return apply("positive", a - b)


def _sign(x: Expr) -> Expr:
    return _above(x, ZERO) - _above(ZERO, x)


def _asin(x: Expr) -> Expr:
    return apply("atan", x / apply("sqrt", 1 - x * x))


def _normpdf(x: Expr, mean: Expr = ZERO, deviation: Expr = ONE) -> Expr:
    return _exp(-0.5 * ((x - mean) / deviation) ** 2) / (deviation * math.sqrt(math.tau))


def normcdf(x: Expr, mean: Expr = ZERO, deviation: Expr = ONE) -> Expr:
    return 0.5 * apply("erfc", (mean - x) / (deviation * math.sqrt(2)))


_DIRECT = ("exp", "log", "sqrt", "abs", "max", "min", "sin", "cos", "atan", "tanh", "erfc")
_DERIVED: dict[str, Callable[..., Expr]] = {
    "negate": lambda x: -x,
    "^": lambda a, b: a**b,
    ">": _above,
    "<": lambda a, b: _above(b, a),
    ">=": lambda a, b: 1 - _above(b, a),
    "<=": lambda a, b: 1 - _above(a, b),
    "!=": lambda a, b: _above(a, b) + _above(b, a),
    "==": lambda a, b: 1 - _above(a, b) - _above(b, a),
    "ln": _log,
    "log10": lambda x: _log(x) / math.log(10),
    "sign": _sign,
    "cbrt": lambda x: _sign(x) * abs(x) ** (1 / 3),
    "tan": lambda x: apply("sin", x) / apply("cos", x),
    "asin": _asin,
    "acos": lambda x: math.pi / 2 - _asin(x),
    "sinh": lambda x: (_exp(x) - _exp(-x)) / 2,
    "cosh": lambda x: (_exp(x) + _exp(-x)) / 2,
    "asinh": lambda x: _log(x + apply("sqrt", x * x + 1)),
    "acosh": lambda x: _log(x + apply("sqrt", x * x - 1)),
    "atanh": lambda x: _log((1 + x) / (1 - x)) / 2,
    "erf": lambda x: 1 - apply("erfc", x),
    "normpdf": _normpdf,
    "normcdf": normcdf,
    "logncdf": lambda x, *rest: normcdf(_log(x), *rest),
    "lognpdf": lambda x, *rest: _normpdf(_log(x), *rest) / x,
    "expcdf": lambda x, mean: 1 - _exp(-x / mean),
    "exppdf": lambda x, mean: _exp(-x / mean) / mean,
    "log2": lambda x: _log(x) / math.log(2),
    "log1p": lambda x: _log(1 + x),
    "expm1": lambda x: _exp(x) - 1,
    "power": lambda a, b: a**b,
}


class Translator:
    """A subclass says what names mean, and may add the operators of the model block."""

    def __init__(self, file: ModFile) -> None:
        self.file = file
        self.error = file.source.error

    def translate(self, node: Node) -> Expr:
        if isinstance(node, Number):
            return constant(node.value)
        if isinstance(node, Name):
            return self.name(node)
        if isinstance(node, Chain):
            return _combine(node.operators, list(map(self.translate, node.operands)))
        if node.function in _DIRECT:
            return apply(node.function, *map(self.translate, node.arguments))
        if node.function in LIBRARY and len(node.arguments) not in LIBRARY[node.function]:
            counts = " or ".join(map(str, LIBRARY[node.function]))
            raise self.error(node.at, f"{node.function}() takes {counts} argument(s)")
        if node.function in _DERIVED:
            return _DERIVED[node.function](*map(self.translate, node.arguments))
        return self.operator(node)

    def name(self, node: Name) -> Expr:
        if node.name.lower() in CONSTANTS:
            return constant(CONSTANTS[node.name.lower()])
        hint = suggestion(node.name, self.file.kinds.keys() - {node.name})
        raise self.error(node.at, f'unknown name "{node.name}"{hint}')

    def operator(self, node: Call) -> Expr:
        function = node.function
        if function in ARITIES or function == "expectation":
            raise self.error(node.at, f"{function}() may be used only in the model block")
        hint = suggestion(function, ARITIES)
        message = f'unknown function "{function}" (MATLAB and external functions are not run){hint}'
        raise self.error(node.at, message)


def _combine(operators: tuple[str, ...], operands: list[Expr]) -> Expr:
    if operators[0] == "+":
        signed = [-item if sign == "-" else item for sign, item in zip(operators, operands)]
        if all(item.op == "const" for item in signed):
            return constant(sum(item.value for item in signed))
        return total(signed)
    result = operands[0]
    for sign, item in zip(operators[1:], operands[1:]):
        result = result * item if sign == "*" else result / item
    return result
