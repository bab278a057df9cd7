"""Write a file's statements as the Octave code that Dynare would make of them."""

import re
from collections.abc import Iterator, Mapping

from nlceq_hpc.model.calculus import symbols
from nlceq_hpc.model.dynare.grammar.expressions import ARITIES
from nlceq_hpc.model.dynare.grammar.syntax import (
    COMPUTING,
    SETUPS,
    SOLVERS,
    Assignment,
    Call,
    Chain,
    Command,
    ModFile,
    Name,
    Native,
    Node,
    Number,
    Shocks,
    Step,
    Values,
    descendants,
)
from nlceq_hpc.model.dynare.translate.equations import DATED
from nlceq_hpc.model.dynare.translate.model import MAX_ROUNDS, Lowering

BLOCK = "nlceq_steady_state_model"

_VECTORS = {
    "parameters": "M_.params",
    "var": "oo_.steady_state",
    "varexo": "oo_.exo_steady_state",
    "varexo_det": "oo_.exo_det_steady_state",
}
_LISTS = {"parameters": "param", "var": "endo", "varexo": "exo", "varexo_det": "exo_det"}
_SIGNS = ("^", "<", ">", "<=", ">=", "==", "!=")
# It would take M_ away, and a fresh Octave has nothing else to clear.
_CLEAR = re.compile(r"(^|[;,])\s*clear(vars)?( +-?(all|global))? *(?=[;,]|$)")

# Code, and the offset in the file that it stands for.
Line = tuple[str, int]


def is_foreign(node: Node, file: ModFile) -> bool:
    """Whether only MATLAB can give an expression its value."""
    return any(
        (isinstance(part, Name) and part.name not in file.kinds)
        or (isinstance(part, Call) and part.function not in (*ARITIES, *_SIGNS, "negate"))
        for part in descendants([node])
    )


class Program:
    """`parts` are run in turn; each after the first follows a computing command.

    The code reports each of `steps` as it is done, and the value of each `foreign` expression.
    """

    def __init__(self, lowering: Lowering, overrides: Mapping[str, float]) -> None:
        self._lowering, self._overrides = lowering, overrides
        self.file = file = lowering.file
        self._places = {
            name: f"{vector}({place})"
            for kind, vector in _VECTORS.items()
            for place, name in enumerate(file.names(kind), 1)
        }
        self._solves = any(_is(step, SOLVERS) for step in file.program)
        self.steps = self._needed(file.program)
        self.foreign: list[Node] = []
        self.parts: list[list[Line]] = [[]]
        computed = False
        for number, step in enumerate(self.steps):
            if computed and not step.depth:
                self.parts.append([])
                computed = False
            self.parts[-1] += [(code, step.statement.at) for code in self._step(number, step)]
            computed |= _is(step, COMPUTING)

    def _needed(self, steps: list[Step]) -> list[Step]:
        """With no solution asked for, MATLAB after the last computing command only reports."""
        own = [k for k, step in enumerate(steps) if not isinstance(step.statement, Native)]
        if self._solves or not any(_is(step, COMPUTING) for step in steps):
            return steps
        later = range(own[-1] + 1, len(steps))
        return steps[: next((k for k in later if not steps[k].depth), len(steps))]

    @property
    def is_needed(self) -> bool:
        file = self.file
        calls = (p for p in descendants(n for _, n in file.steady_model) if isinstance(p, Call))
        steady = file.steady_script or any(
            is_foreign(c._replace(arguments=()), file) for c in calls
        )
        assigned = {target.name for target, _ in file.steady_model}
        names = {
            p.name for p in descendants(n for _, n in file.steady_model) if isinstance(p, Name)
        }
        statements = [step.statement for step in self.steps]
        values = [s.value for s in statements if isinstance(s, Assignment)]
        return bool(
            steady
            or names - assigned - file.kinds.keys()
            or self.foreign
            or any(isinstance(statement, Native) for statement in statements)
            or any(isinstance(value, Node) and is_foreign(value, file) for value in values)
        )

    def _code(self, node: Node, local: Mapping[str, str] | None = None) -> str:
        if isinstance(node, Number):
            return repr(node.value)
        if isinstance(node, Name):
            if node.name in self._places:
                return self._places[node.name]
            return (local or {}).get(node.name, node.name) + f"({node.shift})" * bool(node.shift)
        parts = [self._code(part, local) for part in node[1]]
        if isinstance(node, Chain):
            signs = ("", *node.operators[1:])
            return f"({''.join(f' {sign} {part}' for sign, part in zip(signs, parts)).strip()})"
        if node.function in _SIGNS:
            return f"({parts[0]} {node.function} {parts[1]})"
        function = {"negate": "-", "ln": "log"}.get(node.function, node.function)
        return f"({(local or {}).get(function, function)}({', '.join(parts)}))"

    def _value(self, node: Node) -> str:
        if not is_foreign(node, self.file):
            return self._code(node)
        self.foreign.append(node)
        return f"nlceq_value({len(self.foreign) - 1}, {self._code(node)})"

    def _step(self, number: int, step: Step) -> Iterator[str]:
        statement = step.statement
        if isinstance(statement, Native):
            yield _CLEAR.sub(r"\1", statement.text)
        elif isinstance(statement, Assignment) and isinstance(statement.value, Node):
            yield f"set_param_value('{statement.target.name}', {self._code(statement.value)});"
        else:
            yield "nlceq_sync();"
            if isinstance(statement, Values):
                yield from self._values(statement)
            elif isinstance(statement, Shocks):
                yield from self._shocks(statement)
            elif isinstance(statement, Command):
                yield from self._command(statement, number)
            yield f"nlceq_done({number});"
            # A loop over `steady` alone is a series of experiments, of which the first counts.
            if _is(step, SOLVERS) or (_is(step, COMPUTING) and step.depth and not self._solves):
                yield "nlceq_finish();"

    def _values(self, block: Values) -> Iterator[str]:
        if block.block == "endval":
            yield "ys0_ = oo_.initial_steady_state = oo_.steady_state; ex0_ = oo_.exo_steady_state;"
        for target, node in (*block.entries, *block.origins):
            sets = block.block in ("initval", "endval") and target.name in self._places
            yield f"{self._places[target.name] + ' = ' if sets else ''}{self._value(node)};"

    def _shocks(self, block: Shocks) -> Iterator[str]:
        place = {name: k for k, name in enumerate(self.file.names("varexo"), 1)}
        if block.options == {"shocks", "overwrite"}:
            yield "M_.Sigma_e(:) = 0;"
        for kind, first, second, node in sorted(block.moments, key=lambda m: m.kind == "corr"):
            value, i, j = self._value(node), place.get(first.name), place.get(second.name)
            scale = f" * sqrt(M_.Sigma_e({i}, {i}) * M_.Sigma_e({j}, {j}))"
            value += {"stderr": "^2", "corr": scale}.get(kind, "") if i and j else ""
            yield f"M_.Sigma_e({i}, {j}) = M_.Sigma_e({j}, {i}) = " * bool(i and j) + f"{value};"
        for dated in block.dated:
            yield f"{self._value(dated.value)};"

    def _command(self, command: Command, number: int) -> Iterator[str]:
        if command.name == "steady":
            homotopy = next((s for s in self.steps[number::-1] if _is_homotopy(s)), None)
            if homotopy and "homotopy_mode" in command.options:
                assert isinstance(homotopy.statement, Values)
                for target, node in homotopy.statement.entries:
                    yield f"{self._places.get(target.name, 'nlceq_unused')} = {self._code(node)};"
            later = [step for step in self.steps[number + 1 :] if not _is(step, None)]
            yield f"nlceq_steady({int(bool(later))});"
        if (
            periods := command.options.get("periods")
            if command.name in (*SETUPS, "periods")
            else None
        ):
            yield f"options_.periods = {periods.text};"
        if command.name in SETUPS:
            # What MATLAB then writes over these is a shock.
            yield "nlceq_rows = M_.maximum_lag + options_.periods + M_.maximum_lead;"
            yield "oo_.exo_simul = NaN(nlceq_rows, M_.exo_nbr);"
            yield "oo_.endo_simul = repmat(oo_.steady_state, 1, nlceq_rows);"

    def steady_function(self) -> list[Line]:
        """Write `steady_state_model` in the form of a steady-state file."""
        lines = [(f"function [ys, params, check] = {BLOCK}(ys, exo, M_, options_)", 0)]
        lines.append(("global oo_; check = 0;", 0))
        entries = self.file.steady_model
        local: dict[str, str] = {}
        for k, (target, node) in enumerate(entries):
            if k and entries[k - 1][1] is node:
                continue
            code = self._code(node, local)
            names = [other.name for other, same in entries[k:] if same is node]
            local |= {n: f"nlceq_local_{n}" for n in names if n not in self._places}
            places = [
                "nlceq_unused" if n in self._overrides else local.get(n) or self._places[n]
                for n in names
            ]
            left = places[0] if len(places) == 1 else f"[{', '.join(places)}]"
            lines.append((f"{left} = {code};", target.at))
        return [*lines, ("ys = oo_.steady_state; params = M_.params;", 0), ("end", 0)]

    def preamble(self, padded_names: bool) -> Iterator[str]:
        """Fill in M_, oo_ and options_. Before Dynare 4.6, names were rows of one matrix."""
        file, fixed = self.file, self._overrides
        yield "global M_ oo_ options_ ys0_ ex0_ nlceq_"
        for kind, short in _LISTS.items():
            names = file.names(kind)
            cell = "{" + "; ".join(f"'{name}'" for name in names) + "}"
            for suffix in ("", "_tex", "_long"):
                yield f"M_.{short}_names{suffix} = {f'char({cell})' if padded_names else cell};"
            yield f"M_.{short}_nbr = {len(names)}; {_VECTORS[kind]} = zeros({len(names)}, 1);"
        leaves = symbols([item.residual for item in self._lowering.conditions], DATED)
        shifts = [
            0,
            *(x.shift if x.op == "exogenous" else max(-1, min(x.shift, 1)) for x in leaves),
        ]
        yield f"M_.maximum_lag = {-min(shifts)}; M_.maximum_lead = {max(shifts)};"
        yield f"M_.fname = M_.dname = {quoted(file.source.path.stem)};"
        yield "M_.dynare_version = oo_.dynare_version = '6.0'; M_.H = 0; M_.det_shocks = [];"
        yield "M_.params(:) = NaN; M_.orig_endo_nbr = M_.endo_nbr; M_.aux_vars = [];"
        yield "M_.Sigma_e = zeros(M_.exo_nbr); M_.Correlation_matrix = eye(M_.exo_nbr);"
        yield "oo_.exo_simul = []; options_.periods = 0; options_.solve_tolf = eps^(1/3);"
        given = file.ramsey.options.get("instruments") if file.ramsey else None
        instruments = "; ".join(map(quoted, re.findall(r"\w+", given.text if given else "")))
        yield f"options_.instruments = {{{instruments}}}; options_.steadystate.nocheck = 0;"
        yield f"options_.ramsey_policy = {int(bool(file.ramsey))};"
        yield f"nlceq_.rounds = {MAX_ROUNDS if file.ramsey else 0};"
        yield f"nlceq_.computes = {int(any(_is(step, COMPUTING) for step in self.steps))};"
        script = file.steady_script
        steady = script.stem if script else BLOCK if file.steady_model else ""
        place = {name: k for k, name in enumerate(file.names("parameters"), 1)}
        yield f"nlceq_.steady = {quoted(steady)}; nlceq_.starts = zeros(0, 2);"
        yield f"nlceq_.fixed = {[place[name] for name in fixed]};"
        yield f"nlceq_.fixed_values = {list(fixed.values())};"
        for name in fixed:
            yield f"set_param_value('{name}', 0);"

    def estimation_starts(self) -> Iterator[str]:
        place = {name: k for k, name in enumerate(self.file.names("parameters"), 1)}
        for target, node in self.file.estimated:
            if target.name in place and not any(isinstance(p, Name) for p in descendants([node])):
                yield f"nlceq_.starts(end + 1, :) = [{place[target.name]}, {self._code(node)}];"


def quoted(text: object) -> str:
    """Write any text as an Octave string."""
    return (
        '"'
        + "".join(
            chr(byte)
            if chr(byte).isascii() and (chr(byte).isalnum() or chr(byte) in "/._-")
            else f"\\{byte:03o}"
            for byte in str(text).encode(errors="surrogateescape")
        )
        + '"'
    )


def _is(step: Step, names: frozenset[str] | None) -> bool:
    statement = step.statement
    return isinstance(statement, Command) and (names is None or statement.name in names)


def _is_homotopy(step: Step) -> bool:
    return isinstance(step.statement, Values) and step.statement.block == "homotopy_setup"
