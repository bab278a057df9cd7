"""The grammar of Dynare's expressions, by recursive descent."""

from nlceq_hpc.model.dynare.grammar.syntax import Call, Chain, ModFile, Name, Node, Number
from nlceq_hpc.model.dynare.grammar.tokens import Tokens

MAX_NESTING = 50

# The numbers of arguments that each built-in function takes.
_UNARY = """exp log ln log10 sqrt cbrt sign abs sin cos tan asin acos atan sinh cosh tanh asinh
    acosh atanh erf erfc steady_state diff"""
ARITIES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(_UNARY.split(), (1,)),
    **dict.fromkeys(("max", "min"), (2,)),
    **dict.fromkeys(("normcdf", "normpdf"), (1, 3)),
}
# MATLAB's own functions, which files declare with `external_function`.
LIBRARY: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("logncdf", "lognpdf", "logninv", "norminv"), (1, 2, 3)),
    **dict.fromkeys(("log2", "log1p", "expm1", "erfinv", "erfcinv"), (1,)),
    **dict.fromkeys(("expcdf", "exppdf", "power"), (2,)),
}
ORDERINGS = ("<", ">", "<=", ">=")
_KINDS_ON_THE_FLY = {"e": "var", "x": "varexo", "p": "parameters"}


class Grammar:
    """Reads expressions from a token stream."""

    def __init__(self, tokens: Tokens, file: ModFile) -> None:
        self.tokens, self.file = tokens, file
        self._depth = 0

    def expression(self) -> Node:
        tokens, depth = self.tokens, self._depth
        left = self._ordering()
        while tokens.text in ("==", "!="):
            self._descend()
            at, sign = tokens.at, tokens.advance()
            left = Call(sign, (left, self._ordering()), at)
        self._depth = depth
        return left

    def _ordering(self) -> Node:
        tokens, depth = self.tokens, self._depth
        left = self.sum()
        while tokens.text in ORDERINGS:
            self._descend()
            at, sign = tokens.at, tokens.advance()
            left = Call(sign, (left, self.sum()), at)
        self._depth = depth
        return left

    def sum(self) -> Node:
        return self._chain(("+", "-"))

    def _chain(self, signs: tuple[str, str]) -> Node:
        tokens = self.tokens
        at, operators, operands = tokens.at, [signs[0]], []
        while True:
            operands.append(self._chain(("*", "/")) if signs[0] == "+" else self._signed())
            if tokens.text not in signs:
                break
            operators.append(tokens.advance())
        return operands[0] if len(operands) == 1 else Chain(tuple(operators), tuple(operands), at)

    def _descend(self) -> None:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self.tokens.error(f"the expression nests past the limit of {MAX_NESTING}")

    def _signed(self) -> Node:
        """A sign binds less tightly than a power, so -x^2 is -(x^2)."""
        tokens = self.tokens
        at, negative = tokens.at, self._negative()
        node = self.primary()
        if tokens.text == "^":
            caret = tokens.at
            tokens.advance()
            inverse = self._negative()
            exponent = self.primary()
            if tokens.text == "^":
                raise tokens.error("a^b^c is ambiguous; write (a^b)^c or a^(b^c)")
            if inverse:
                exponent = Call("negate", (exponent,), caret)
            node = Call("^", (node, exponent), caret)
        return Call("negate", (node,), at) if negative else node

    def _negative(self) -> bool:
        negative = False
        while self.tokens.text in ("+", "-"):
            negative ^= self.tokens.advance() == "-"
        return negative

    def signed_primary(self) -> Node:
        """Read one item of a list that has only spaces between its items."""
        at, negative = self.tokens.at, self._negative()
        tokens = self.tokens
        node = Name(tokens.advance(), 0, at) if tokens.kind == "name" else self.primary()
        return Call("negate", (node,), at) if negative else node

    def primary(self) -> Node:
        tokens = self.tokens
        at = tokens.at
        if tokens.kind == "number":
            return Number(float(tokens.advance().lower().replace("d", "e")), at)
        if tokens.text == "(":
            return self._arguments(single=True)[0]
        if tokens.text.lower() == "end":
            raise tokens.unexpected("a value")
        name = tokens.take("name", 'a number, a name or "("')
        while name not in self.file.kinds and tokens.accept("."):
            name += "." + tokens.take("name", "a field")
        if tokens.accept("|"):
            if tokens.text not in _KINDS_ON_THE_FLY:
                raise tokens.unexpected('"e", "x" or "p"')
            self.file.declare(name, _KINDS_ON_THE_FLY[tokens.advance()], at)
        if tokens.text != "(":
            return Name(name, 0, at)
        if name in self.file.kinds or name in self.file.locals:
            return Name(name, self.shift(), at)
        return self._call(name, at)

    def shift(self) -> int:
        self.tokens.expect("(")
        shift = self.tokens.integer()
        self.tokens.expect(")")
        return shift

    def _call(self, name: str, at: int) -> Node:
        function = name.lower()
        if function == "expectation":
            information = Number(self.shift(), at)
            return Call(function, (information, *self._arguments(single=True)), at)
        arguments = self._arguments(single=False)
        if function not in ARITIES:
            # It may yet be declared on the fly, or be a MATLAB vector.
            shift = _whole_number(arguments[0]) if len(arguments) == 1 else None
            return Call(name, arguments, at) if shift is None else Name(name, shift, at)
        if len(arguments) not in ARITIES[function]:
            counts = " or ".join(map(str, ARITIES[function]))
            message = f"{function}() takes {counts} argument(s), not {len(arguments)}"
            raise self.file.source.error(at, message)
        return Call(function, arguments, at)

    def _arguments(self, single: bool) -> tuple[Node, ...]:
        self._descend()
        self.tokens.expect("(")
        arguments = [self.expression()]
        while not single and self.tokens.accept(","):
            arguments.append(self.expression())
        self.tokens.expect(")")
        self._depth -= 1
        return tuple(arguments)


def _whole_number(node: Node) -> int | None:
    sign = 1
    if isinstance(node, Call) and node.function == "negate":
        sign, node = -1, node.arguments[0]
    return sign * int(node.value) if isinstance(node, Number) and node.value.is_integer() else None
