"""The grammar of Dynare's declarations and blocks."""

from nlceq_hpc.exceptions import suggestion
from nlceq_hpc.model.dynare.grammar.expressions import ORDERINGS, Grammar
from nlceq_hpc.model.dynare.grammar.options import Option, read_options
from nlceq_hpc.model.dynare.grammar.syntax import (
    Bounds,
    Call,
    Constraint,
    Equation,
    Name,
    Node,
    Number,
    descendants,
)
from nlceq_hpc.model.dynare.grammar.tokens import Tokens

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

    def options(self, block: str, *known: str) -> dict[str, Option]:
        options = read_options(self.tokens)
        for key in options.keys() - known:
            message = f'the option "{key}" of {block} is not supported{suggestion(key, known)}'
            raise self.file.source.error(options[key].at, message)
        return options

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
            if tokens.text.lower() == "log":
                self.file.remark(tokens.at, "var(log) adds no LOG_ variables here")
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

    def remove_equations(self) -> list[Equation]:
        """Read the tags of `model_remove` or `model_replace`, and take those equations out."""
        tokens, file, removed = self.tokens, self.file, []
        tokens.expect("(")
        while not tokens.accept(")"):
            at = tokens.at
            if tokens.accept("["):
                wanted = self._tags("]")[0]
            else:
                key = "name"
                if tokens.kind == "name":
                    key = tokens.advance().lower()
                    tokens.expect("=")
                wanted = {key: tokens.take("string", "text in quotes")[1:-1]}
            found = [item for item in file.equations if wanted.items() <= item.tags.items()]
            if not found or not wanted:
                tags = ", ".join(f"{key}='{text}'" for key, text in wanted.items())
                raise file.source.error(at, f"no equation has the tag {tags}")
            file.equations = [item for item in file.equations if item not in found]
            removed += found
            tokens.accept(",")
        return removed

    def model_remove(self) -> None:
        """A removed equation's variable goes too, or turns exogenous if it is still used."""
        file, removed = self.file, self.remove_equations()
        self.tokens.expect(";")
        sides = [side for item in file.equations for side in item[:2]]
        used = self._variables(*sides, *file.locals.values())
        for equation in removed:
            tagged = equation.tags.get("endogenous")
            names = {tagged} if tagged else self._variables(equation.left)
            if len(names) > 1 or not (names or {"static", "dynamic"} & equation.tags.keys()):
                message = "a removed equation needs an endogenous tag, or one variable on its left"
                raise file.source.error(equation.at, message)
            file.kinds.update({name: "varexo" if name in used else "removed" for name in names})

    def _variables(self, *nodes: Node) -> set[str]:
        names = {node.name for node in descendants(nodes) if isinstance(node, Name)}
        return names.intersection(self.file.names("var"))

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

    def steady_state_model(self) -> None:
        tokens = self.tokens
        tokens.expect(";")
        while not tokens.block_ends():
            several = tokens.accept("[")
            targets = [self.name()]
            while several and not tokens.accept("]"):
                tokens.accept(",")
                targets.append(self.name())
            tokens.expect("=")
            value = self.expression()
            self.file.steady_model += [(name, value) for name in targets]
            tokens.expect(";")

    def ramsey_constraints(self) -> None:
        self.tokens.expect(";")
        while not self.tokens.block_ends():
            self.file.planner_bounds.append(self.bounds())
            self.tokens.expect(";")

    def estimated_params(self, overriding: bool) -> None:
        """Keep each line's starting value, or else its prior mean. A name's first one counts."""
        tokens = self.tokens
        read_options(tokens)
        tokens.expect(";")
        while not tokens.block_ends():
            is_correlation = tokens.accept("corr")
            tokens.accept("stderr")
            target = self.name()
            if is_correlation:
                self.file.remark(target.at, "the starting value of a correlation is not used")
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
