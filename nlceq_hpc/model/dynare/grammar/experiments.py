"""The grammar of the blocks that give starting values and shocks."""

import re

from nlceq_hpc.exceptions import listing
from nlceq_hpc.model.dynare.grammar.blocks import Blocks
from nlceq_hpc.model.dynare.grammar.options import Option
from nlceq_hpc.model.dynare.grammar.syntax import (
    SHOCK_KINDS,
    Dated,
    Moment,
    Name,
    Node,
    Shocks,
    Values,
)
from nlceq_hpc.model.dynare.grammar.tokens import Tokens

MAX_PERIOD = 100_000

_DATE = r"(\d{1,6})(?:[YyAa]|([QqMmSsHh])(\d\d?))\b"
_FIRST_DATE = re.compile(r"first_simulation_period\s*=\s*" + _DATE)
_PER_YEAR = {"": 1, "s": 2, "h": 2, "q": 4, "m": 12}
_OPTIONS = {
    "initval": ("all_values_required",),
    "endval": ("all_values_required", "learnt_in"),
    "histval": ("all_values_required",),
    "homotopy_setup": ("from_initval_to_endval",),
    "shocks": ("overwrite", "surprise", "learnt_in"),
    "mshocks": ("overwrite", "relative_to_initval", "learnt_in"),
}


class Experiments(Blocks):
    def values(self, block: str, at: int) -> Values | Shocks:
        tokens, options = self.tokens, self.options(block, *_OPTIONS[block])
        tokens.expect(";")
        if (learnt := self._learnt(options)) > 1:
            return Shocks({block}, [], self._permanent(), at, learnt)
        entries: list[tuple[Name, Node]] = []
        origins = []
        while not tokens.block_ends():
            target = self.name()
            if block == "histval":
                target = target._replace(shift=self.shift())
            tokens.expect("," if block == "homotopy_setup" else "=")
            value = self.expression()
            if block == "homotopy_setup" and tokens.accept(","):
                origins.append((target, value))
                value = self.expression()
            entries.append((target, value))
            tokens.expect(";")
        given = {target.name for target, _ in entries}
        missing = [name for name in self.file.names("var", "varexo") if name not in given]
        if "all_values_required" in options and missing and block != "histval":
            message = f"{block}(all_values_required) leaves out {listing(missing)}"
            self.file.remark(at, message + ", which Dynare would refuse")
        return Values(block, entries, at, tuple(origins))

    def _permanent(self) -> list[Dated]:
        tokens, entries = self.tokens, []
        while not tokens.block_ends():
            shock = self.declared(*SHOCK_KINDS)
            how = "add" if tokens.accept("+") else "multiply" if tokens.accept("*") else "values"
            tokens.expect("=")
            entries.append(Dated(shock, None, self.expression(), how))
            tokens.expect(";")
        return entries

    def shocks(self, block: str, at: int) -> Shocks:
        tokens, options = self.tokens, self.options(block, *_OPTIONS[block])
        shocks = Shocks({block, *options}, [], [], at, self._learnt(options))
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
                shocks.dated.extend(self._dated(first, shocks.learnt))
            else:
                raise tokens.unexpected('"stderr" or "periods"')
            tokens.expect(";")
        if shocks.moments and (shocks.learnt > 1 or "surprise" in options):
            raise self.file.source.error(at, "this block takes periods and values, not variances")
        return shocks

    def _dated(self, shock: Name, learnt: int) -> list[Dated]:
        tokens, ranges, values = self.tokens, [], []
        while not tokens.accept(";"):
            at, first = tokens.at, self._period(tokens)
            last = self._period(tokens) if tokens.accept(":") else first
            if not 0 <= first <= last <= MAX_PERIOD:
                message = f"periods must rise, from 0 to the limit of {MAX_PERIOD:,}"
                raise self.file.source.error(at, message)
            if first < learnt > 1:
                message = f"period {first} is over when this is learnt, in period {learnt}"
                raise self.file.source.error(at, message)
            ranges.append(range(first, last + 1))
            tokens.accept(",")
        how = tokens.text.lower()
        tokens.expect(how if how in ("add", "multiply") else "values")
        while tokens.text != ";":
            values.append(self.signed_primary())
            tokens.accept(",")
        if len(values) != len(ranges):
            raise tokens.error(f"there are {len(ranges)} period(s) but {len(values)} value(s)")
        return [Dated(shock, periods, value, how) for periods, value in zip(ranges, values)]

    def timed(self, options: dict[str, Option]) -> dict[str, Option]:
        """Give a path's options its length as a plain number, if they state it in any way."""
        given = options.get("periods") or options.get("last_simulation_period")
        return (
            options | {"periods": Option(str(self._count(given)), given.at)} if given else options
        )

    def _learnt(self, options: dict[str, Option]) -> int:
        return self._count(options["learnt_in"]) if "learnt_in" in options else 1

    def _count(self, option: Option) -> int:
        tokens = Tokens(self.file.source, option.at, option.at + len(option.text))
        count = self._period(tokens)
        if tokens.kind != "end" or not 1 <= count <= MAX_PERIOD:
            raise tokens.error(f"periods must be from 1 to the limit of {MAX_PERIOD:,}")
        return count

    def _period(self, tokens: Tokens) -> int:
        """Read a period's number, or a date such as 2024Q1."""
        text = self.file.source.text
        date = re.compile(_DATE).match(text, tokens.at)
        if not date:
            return tokens.integer()
        first = _FIRST_DATE.search(text)
        if not first or (first[2] or "").lower() != (date[2] or "").lower():
            raise tokens.error("a date needs a first_simulation_period of the same frequency")
        tokens.seek(date.end())
        years, parts = int(date[1]) - int(first[1]), int(date[3] or 0) - int(first[3] or 0)
        return years * _PER_YEAR[(date[2] or "").lower()] + parts + 1
