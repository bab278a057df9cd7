"""Replace a file's script by the statements that Octave ran, with numbers in place of MATLAB."""

import copy
import dataclasses
import itertools
import math
import re
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.dynare.grammar.syntax import (
    COMPUTING,
    Assignment,
    Command,
    Dated,
    ModFile,
    Moment,
    Name,
    Native,
    Node,
    Number,
    Settled,
    Shocks,
    Statement,
    Values,
)
from nlceq_hpc.model.dynare.matlab.lines import SETS_SHOCKS, SETS_START
from nlceq_hpc.model.dynare.octave.code import BLOCK, Line, Program, quoted
from nlceq_hpc.model.dynare.octave.process import (
    INSTALL,
    ROOT_FINDERS,
    Octave,
    copy_folder,
    find_octave,
    write_library,
)
from nlceq_hpc.model.dynare.translate.calibration import Calibration
from nlceq_hpc.model.dynare.translate.model import Lowering
from nlceq_hpc.model.dynare.translate.workspace import Workspace

_PADDED = re.compile(r"_names\s*\([^()]*,\s*:\s*\)")
_DATED = re.compile(r"\b(dates|dseries)\b")
# Of Dynare's structures, only the fields that can bear on a model's values are filled in.
_LACKING = "structure has no member"


def run_in_octave(lowering: Lowering, overrides: Mapping[str, object], seconds: float) -> None:
    file = lowering.file
    fixed = {name: float(x) for name, x in Workspace(file, overrides).overrides.items()}
    program = Program(lowering, fixed)
    if not program.is_needed:
        return
    path, octave = file.source.path, find_octave()
    if octave is None:
        raise InputError(
            f'{path}: model.matlab = "octave" needs Octave, which is not on the PATH; {INSTALL}; '
            "or set model.results"
        )
    code = "\n".join(s.text for s, _ in program.steps if isinstance(s, Native))
    code += file.steady_script.read_text("latin-1") if file.steady_script else ""
    deadline, traces = time.monotonic() + seconds, []
    try:
        for padded_names in (False, True)[: 1 + bool(_PADDED.search(code))]:
            with tempfile.TemporaryDirectory(prefix="nlceq-", ignore_cleanup_errors=True) as root:
                traces.append(_Trace(program, lowering, Path(root).resolve()))
                traces[-1].run(octave, code, padded_names, deadline)
            if not traces[-1].failure:
                break
    except TimeoutError:
        raise InputError(
            f"{path}: Octave was stopped after {seconds:g} seconds, {traces[-1].progress}; "
            "if the code needs longer, raise model.matlab_seconds"
        ) from None
    except OSError as error:
        raise InputError(f"{path}: the folder cannot be copied for Octave: {error}") from None
    best = max(reversed(traces), key=lambda trace: (not trace.failure, trace.part))
    if _LACKING in (best.failure or "") and not best.part and _needs_no_code(file):
        file.remarks.append(f"{best.failure}; the model needs no MATLAB, and is read without it")
        return
    best.replace_script(code)


def _needs_no_code(file: ModFile) -> bool:
    trial = dataclasses.replace(file, doubts=[], remarks=[], skipped=[], withdrawn=set())
    try:
        Lowering(trial, None).lower({})
    except InputError:
        return False
    return not (file.opaque or file.steady_script)


class _Trace:
    """What one run reported. `part` is the last of the program's parts that it began."""

    def __init__(self, program: Program, lowering: Lowering, root: Path) -> None:
        self._program, self._lowering, self._root = program, lowering, root
        self._file = program.file
        self.script: list[Statement] = []
        self.failure: str | None = None
        self.part = self._begun = self._at = 0
        self._finished = False
        self._sources: dict[str, list[Line]] = {}
        self._parameters: dict[str, float] = {}
        self._values: dict[int, Floats] = {}
        self._helpers: list[Statement] = []
        self._frames: list[tuple[int, str]] = []

    @property
    def progress(self) -> str:
        return (
            f"past {self._file.source.line(self._at)}" if self._at else "in the file's first lines"
        )

    def run(self, program: str, code: str, padded_names: bool, deadline: float) -> None:
        folder = copy_folder(self._file.source.path.parent, code, self._root / "copy")
        library = self._root / "library"
        write_library(library)
        parts = {f"nlceq_part{k}": part for k, part in enumerate(self._program.parts)}
        self._sources = parts | {BLOCK: self._program.steady_function()}
        for name, lines in self._sources.items():
            text = "1; " * (name != BLOCK) + "".join(f"{code}\n" for code, _ in lines)
            (library / f"{name}.m").write_text(text, encoding="utf-8")
        octave = Octave(deadline)
        main = [
            "warning('off', 'all'); crash_dumps_octave_core(false);",
            "global nlceq_",
            *(f"nlceq_.solvers.{name} = @{name};" for name in ROOT_FINDERS),
            f"addpath({quoted(library)});",
            *self._program.preamble(padded_names),
            *self._program.estimation_starts(),
            f"nlceq_.dated = {int(bool(_DATED.search(code)))};",  # these are slow to load
            f"nlceq_begin('{octave.sending}', '{octave.hearing}', {quoted(library / 'last')});",
            "warning('off', 'all');",
            "try",
            *(f"nlceq_send('K', {k}); {name};" for k, name in enumerate(parts)),
            f"nlceq_send('K', {len(parts)}); nlceq_finish();",
            "catch nlceq_problem\nnlceq_fail(nlceq_problem);\nend\n",
        ]
        (library / "nlceq_main.m").write_text("\n".join(main), encoding="utf-8")
        with octave.running(program, library / "nlceq_main.m", folder) as reports:
            for line in reports:
                self._hear(line, octave)
                if self._finished or self.failure:
                    return
        self.failure = f"{self._file.source.path}: Octave ended with status {octave.status}, "
        self.failure += f"{self.progress}, before it gave the model's values"
        self.part = 0

    def _hear(self, line: str, octave: Octave) -> None:
        file, tag, (word, _, rest) = self._file, line[:1], line[1:].partition(" ")
        if tag == "L":
            self._frames.append((int(word), rest))
            return
        if tag == "F":
            self.failure = self._placed(line[1:])
            return
        numbers = np.array(rest.split(), dtype=float)
        if tag == "K":
            self.part, self._begun = int(numbers[0]), len(self.script)
        elif tag == "P":
            for name, value in zip(file.names("parameters"), numbers.tolist()):
                if value != self._parameters.get(name) and (
                    value == value or name in self._parameters
                ):
                    self._parameters[name] = value
                    self.script.append(self._assignment(name, value))
        elif tag == "W" and word not in file.kinds:
            self._helpers.append(self._assignment(word, float(numbers[0])))
        elif tag == "V":
            self._values[id(self._program.foreign[int(numbers[0])])] = numbers[1:]
        elif tag == "S":
            statement = self._program.steps[int(numbers[0])].statement
            assert not isinstance(statement, Native)
            self._at = statement.at
            self.script.append(self._with_numbers(statement))
        elif tag == "C":
            self.script.append(self._covariances(numbers))
        elif tag == "Y":
            self.script.append(self._settled(numbers[1:], by_file=bool(numbers[0])))
        elif tag == "Q":
            octave.answer(self._solve(numbers))
        elif tag == "X" and numbers.size:
            self.script.append(self._dated(numbers.reshape(-1, 3)))
        self._finished = tag == "Z"

    def _assignment(self, name: str, value: float) -> Assignment:
        at = self._file.declared_at.get(name, self._at)
        return Assignment(Name(name, 0, at), Number(value, at))

    def _with_numbers(self, statement: Statement) -> Statement:
        def number(node: Node) -> Node:
            if (values := self._values.get(id(node))) is None:
                return node
            if values.size != 1:
                raise self._file.source.error(node.at, f"this gives {values.size} values, not one")
            return Number(float(values[0]), node.at)

        def spread(item: Dated) -> list[Dated]:
            values = self._values.get(id(item.value))
            if values is None or not item.periods or values.size != len(item.periods):
                return [item._replace(value=number(item.value))]
            return [
                item._replace(periods=range(t, t + 1), value=Number(x, item.value.at))
                for t, x in zip(item.periods, values.tolist())
            ]

        if isinstance(statement, Values):
            return statement._replace(
                entries=[(target, number(node)) for target, node in statement.entries],
                origins=tuple((target, number(node)) for target, node in statement.origins),
            )
        if isinstance(statement, Shocks):
            return statement._replace(
                moments=[item._replace(value=number(item.value)) for item in statement.moments],
                dated=[part for item in statement.dated for part in spread(item)],
            )
        return statement

    def _covariances(self, numbers: Floats) -> Shocks:
        names, at = [Name(name, 0, self._at) for name in self._file.names("varexo")], self._at
        if numbers.size != len(names) ** 2:
            raise self._file.source.error(at, f"M_.Sigma_e must be {len(names)} by {len(names)}")
        matrix = numbers.reshape(len(names), -1)
        pairs = itertools.combinations_with_replacement(range(len(names)), 2)
        moments = [Moment("var", names[i], names[j], Number(matrix[i, j], at)) for i, j in pairs]
        return Shocks(set(), moments, [], at)

    def _dated(self, rows: Floats) -> Shocks:
        names, at = self._file.names("varexo"), self._at
        dated = [
            Dated(Name(names[int(k) - 1], 0, at), range(int(t), int(t) + 1), Number(x, at))
            for t, k, x in rows.tolist()
            if 0 <= t <= (self._file.periods or t) and k <= len(names)
        ]
        return Shocks(set(), [], dated, at)

    def _settled(self, numbers: Floats, by_file: bool) -> Settled:
        file = self._file
        origin = file.steady_script.name if file.steady_script else "steady_state_model"
        levels = dict(zip(file.names("var"), numbers.tolist()))
        if wrong := [name for name, value in levels.items() if not math.isfinite(value)]:
            raise InputError(
                f'{file.source.path}: {origin} gives "{wrong[0]}" no finite, real value'
            )
        return Settled(levels, origin if by_file else "`steady`", self._at)

    def _solve(self, numbers: Floats) -> Floats:
        """Answer with NaN if no steady state is found: the code may never look at it."""
        file, at = copy.copy(self._file), self._at
        names = [name for kind in ("var", "varexo", "varexo_det") for name in file.names(kind)]
        given = [(Name(n, 0, at), Number(x, at)) for n, x in zip(names, numbers.tolist()) if x]
        file.script = [self._assignment(name, x) for name, x in self._parameters.items()]
        file.script.append(Values("initval", list(given), at))
        file.doubts, file.remarks = [], []
        try:
            return np.array(list(self._lowering.settle(Calibration(file, {})).values()))
        except InputError:
            return np.full(len(file.names("var")), np.nan)

    def _placed(self, message: str) -> str:
        """Name the user's own file and line, not those of the copy or of the written code."""
        source, copied = self._file.source, str(self._root / "copy")
        frames = self._frames
        if parsing := re.match(r"parse error near line (\d+) of file (.*?\.m) ", message):
            frames, message = [(int(parsing[1]), parsing[2])], message[parsing.end() :].strip(" ^")
        message = re.sub(r" near line \d+, column \d+| Please read <.*", "", message)
        place = str(source.path)
        for line, name in frames:
            lines = self._sources.get(Path(name).stem, [])
            if 0 < line <= len(lines) and not name.startswith(copied):
                place = str(source.place(lines[line - 1][1]))
                break
            if name.startswith(copied):
                place = f"{source.path}: {Path(name).name}, line {line}"
                break
        return f"{place}: Octave stopped: {message.replace(copied, '')[:300].strip()}"

    def replace_script(self, code: str) -> None:
        file, script, parts = self._file, self.script, self._program.parts
        reached = self._at if self._finished and self.part < len(parts) else len(file.source.text)
        if self.failure:
            computed = (
                isinstance(s, Command) and s.name in COMPUTING for s in script[: self._begun]
            )
            if not any(computed) or self.part == len(parts) or "steadystate.m" in self.failure:
                raise InputError(self.failure)
            # The file has computed with its model by now, so the rest is read as without Octave.
            reached = parts[self.part][0][1]
            file.remarks.append(
                f"{self.failure}; MATLAB from {file.source.line(reached)} is not run"
            )
            rest = [statement for statement in file.script if statement.at >= reached]
            script = script[: self._begun] + self._helpers + rest
        kept = ["model", SETS_START] + [SETS_SHOCKS] * bool(re.search(r"=.*oo_\.exo_simul", code))
        file.script = [c for c in file.commands if c.name in kept and c.at < reached] + script
        ran = [c.at for c in file.skipped if c.name in ("MATLAB", "verbatim") and c.at <= reached]
        file.skipped = [command for command in file.skipped if command.at not in ran]
        if not self.failure:
            file.withdrawn.update(
                doubt for doubt in file.doubts if re.search("MATLAB.*not run", doubt)
            )
        file.elsewhere, file.opaque = True, file.opaque and bool(self.failure)
