"""The grammar of Dynare's declarations and blocks."""

from nlceq_hpc.exceptions import suggestion
from nlceq_hpc.model.dynare.grammar.expressions import ORDERINGS, Grammar
from nlceq_hpc.model.dynare.grammar.syntax import (
    Bounds,
    Call,
    Constraint,
    Dated,
    Equation,
    Moment,
    Name,
    Node,
    Number,
    Shocks,
)
from nlceq_hpc.model.dynare.grammar.tokens import Tokens

MAX_PERIOD = 100_000

_DECLARING_TAGS = {"endogenous": "var", "exogenous": "varexo", "parameter": "parameters"}
_CONSTRAINT_CLAUSES = ("bind", "relax", "error_bind", "error_relax")


class Blocks(Grammar):
    """Each method starts after its statement's keyword, and passes the closing semicolon."""

    def name(self) -> Name:
        at = self.tokens.at
        return Name(self.tokens.take("name", "a name"), 0, at)

    def declared(self, *kinds: str) -> Name:
        name = self.name()
        if self.file.kinds.get(name.name) not in kinds:
            hint = suggestion(name.name, set(self.file.names(*kinds)) - {name.name})
            message = f'"{name.name}" is not declared by `{kinds[0]}`{hint}'
            raise self.file.source.error(name.at, message)
        return name

    def declared_list(self, *kinds: str) -> list[str]:
        names = []
        while not self.tokens.accept(";"):
            names.append(self.declared(*kinds).name)
            self.tokens.accept(",")
        return names

    def options(self) -> set[str]:
        """Pass any options in brackets, and return the words among them."""
        tokens, words, depth = self.tokens, set(), 0
        while depth or tokens.text == "(":
            if tokens.kind == "end" or tokens.text == ";":
                raise tokens.unexpected('")"')
            depth += (tokens.text == "(") - (tokens.text == ")")
            if tokens.kind == "name":
                words.add(tokens.text.lower())
            tokens.advance()
        return words

    def declaration(self, kind: str) -> None:
        tokens, file = self.tokens, self.file
        trend = self._trend_option(kind)
        if kind.endswith("trend_var") and trend is None:
            raise tokens.unexpected("a growth factor in brackets")
        while not tokens.accept(";"):
            if tokens.text in ("var", "varexo", "parameters", "model"):
                raise tokens.unexpected('";" to end the declaration')
            name = self.name()
            file.declare(name.name, kind, name.at)
            if trend:
                (file.deflators if kind == "var" else file.growth)[name.name] = trend
            if tokens.kind == "tex":
                file.tex_names[name.name] = tokens.advance()[1:-1]
            if tokens.accept("(") and (long_name := self._tags(")")[0].get("long_name")):
                file.long_names[name.name] = long_name
            tokens.accept(",")

    def _trend_option(self, kind: str) -> tuple[Node, bool] | None:
        tokens, trend = self.tokens, None
        if not kind.endswith("var") or not tokens.accept("("):
            return None
        option = "deflator" if kind == "var" else "growth_factor"
        while not tokens.accept(")"):
            # var(log) changes the variables of Dynare's approximation, but not the model.
            if not tokens.accept("log"):
                additive = tokens.accept(f"log_{option}")
                if not additive:
                    tokens.expect(option)
                tokens.expect("=")
                trend = self.expression(), additive
            tokens.accept(",")
        return trend

    def _tags(self, closing: str) -> tuple[dict[str, str], dict[str, int]]:
        """Read `key='text', flag, ...`, and return the texts and their offsets."""
        tokens, texts, offsets = self.tokens, {}, {}
        while not tokens.accept(closing):
            key = tokens.take("name", f'a tag or "{closing}"').lower()
            texts[key], offsets[key] = "", tokens.at
            if tokens.accept("="):
                offsets[key] = tokens.at + 1
                texts[key] = tokens.take("string", "text in quotes")[1:-1]
            tokens.accept(",")
        return texts, offsets

    def model(self) -> None:
        tokens, file = self.tokens, self.file
        self.options()
        tokens.expect(";")
        while not tokens.block_ends():
            if tokens.accept("#"):
                local = self.name()
                if local.name in file.locals:
                    raise file.source.error(local.at, f'"{local.name}" is defined twice')
                file.declare(local.name, "model_local_variable", local.at)
                tokens.expect("=")
                file.locals[local.name] = self.expression()
            else:
                file.equations.append(self._equation())
            tokens.expect(";")

    def _equation(self) -> Equation:
        tokens, bounds = self.tokens, None
        tags, offsets = self._tags("]") if tokens.accept("[") else ({}, {})
        for tag in _DECLARING_TAGS.keys() & tags.keys():
            self.file.declare(tags[tag], _DECLARING_TAGS[tag], offsets[tag])
        if "mcp" in tags:
            inner = Tokens(tokens.source, offsets["mcp"], offsets["mcp"] + len(tags["mcp"]))
            bounds = Blocks(inner, self.file).bounds()
            inner.take("end", "the end of the mcp tag")
        at = tokens.at
        left = self.expression()
        if isinstance(left, Call) and left.function == "==" and tokens.text != "=":
            raise self.file.source.error(left.at, "an equation is written with =, not ==")
        right = self.expression() if tokens.accept("=") else Number(0.0, at)
        if tokens.kind == "perpendicular" and bounds is None:
            tokens.advance()
            bounds = self.bounds()
        return Equation(left, right, tags, bounds, at)

    def bounds(self) -> Bounds:
        """Read `x > a`, `a < x`, `a < x < b` and the like."""
        tokens = self.tokens
        at, sides, signs = tokens.at, [self.sum()], []
        while tokens.text in ORDERINGS:
            signs.append(tokens.advance()[0])
            sides.append(self.sum())
        if len(sides) in (2, 3) and len(set(signs)) == 1:
            for index in (0, 1) if len(sides) == 2 else (1,):
                side = sides[index]
                if isinstance(side, Name) and self.file.kinds.get(side.name) == "var":
                    before, after = [None, *sides][index], [*sides, None][index + 1]
                    return Bounds(side, *((before, after) if signs[0] == "<" else (after, before)))
        message = "a complementarity condition must bound one endogenous variable, as in x > 0"
        raise self.file.source.error(at, message)

    def assignments(self, block: str) -> list[tuple[Name, Node]]:
        tokens, entries = self.tokens, []
        if unsupported := self.options() - {"all_values_required"}:
            raise tokens.error(f'the option "{min(unsupported)}" of {block} is not supported')
        tokens.expect(";")
        while not tokens.block_ends():
            several = block == "steady_state_model" and tokens.accept("[")
            target, others = self.name(), []
            while several and not tokens.accept("]"):
                tokens.accept(",")
                others.append(self.name())
            if block == "histval":
                target = target._replace(shift=self.shift())
            tokens.expect("," if block == "homotopy_setup" else "=")
            value = self.expression()
            if block == "homotopy_setup" and tokens.accept(","):
                value = self.expression()
            entries += [(name, value) for name in (target, *others)]
            tokens.expect(";")
        return entries

    def shocks(self, block: str, at: int) -> Shocks:
        tokens = self.tokens
        shocks = Shocks(self.options() | {block}, [], [], at)
        if unsupported := shocks.options - {block, "overwrite", "surprise"}:
            raise tokens.error(f'the option "{min(unsupported)}" of {block} is not supported')
        tokens.expect(";")
        while not tokens.block_ends():
            kind = "corr" if tokens.accept("corr") else "var"
            if kind == "var":
                tokens.expect("var")
            first = second = self.declared("varexo", "varexo_det", "var")
            if tokens.accept(",") or kind == "corr":
                second = self.declared("varexo", "var")
            if second is not first or not tokens.accept(";"):
                tokens.expect("=")
                shocks.moments.append(Moment(kind, first, second, self.expression()))
            elif tokens.accept("stderr"):
                shocks.moments.append(Moment("stderr", first, first, self.expression()))
            elif tokens.accept("periods"):
                shocks.dated.extend(self._dated(first))
            else:
                raise tokens.unexpected('"stderr" or "periods"')
            tokens.expect(";")
        return shocks

    def _dated(self, shock: Name) -> list[Dated]:
        tokens, ranges, values = self.tokens, [], []
        while not tokens.accept(";"):
            at, first = tokens.at, tokens.integer()
            last = tokens.integer() if tokens.accept(":") else first
            if not 0 <= first <= last <= MAX_PERIOD:
                message = f"periods must rise, from 0 to the limit of {MAX_PERIOD:,}"
                raise self.file.source.error(at, message)
            ranges.append(range(first, last + 1))
            tokens.accept(",")
        tokens.expect("values")
        while tokens.text != ";":
            values.append(self.signed_primary())
            tokens.accept(",")
        if len(values) != len(ranges):
            raise tokens.error(f"there are {len(ranges)} period(s) but {len(values)} value(s)")
        return [Dated(shock, periods, value) for periods, value in zip(ranges, values)]

    def estimated_params(self, overriding: bool) -> None:
        """Keep each line's starting value, or else its prior mean. A name's first one counts."""
        tokens = self.tokens
        self.options()
        tokens.expect(";")
        while not tokens.block_ends():
            is_correlation = tokens.accept("corr")
            tokens.accept("stderr")
            target = self.name()
            fields: list[Node | None] = []
            while tokens.accept(","):
                fields.append(None if tokens.text in (",", ";") else self.expression())
            tokens.expect(";")
            shapes = [isinstance(f, Name) and f.name.lower().endswith("_pdf") for f in fields]
            prior = shapes.index(True) if any(shapes) else len(fields)
            starts = [field for field in fields[: min(prior, 1)] + fields[prior + 1 :][:1] if field]
            if starts and not is_correlation:
                estimated = self.file.estimated
                estimated.insert(0 if overriding else len(estimated), (target, starts[0]))

    def occbin_constraints(self) -> None:
        tokens = self.tokens
        tokens.expect(";")
        while not tokens.block_ends():
            tokens.expect("name")
            at, name = tokens.at, tokens.take("string", "a name in quotes")[1:-1]
            tokens.expect(";")
            clauses = {}
            while tokens.text.lower() in _CONSTRAINT_CLAUSES:
                clause = tokens.advance().lower()
                clauses[clause] = self.expression()
                tokens.expect(";")
            if "bind" not in clauses or name in self.file.constraints:
                message = f'the constraint "{name}" needs exactly one `bind` condition'
                raise self.file.source.error(at, message)
            self.file.constraints[name] = Constraint(clauses["bind"], clauses.get("relax"))
