"""Collect a file's `shocks` blocks: the covariances, and who expects which value when."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.dynare.grammar.syntax import SHOCK_KINDS, Command, Dated, Moment, Shocks
from nlceq_hpc.model.dynare.translate.workspace import NotRun, Workspace
from nlceq_hpc.model.tracing import square_root

MAX_DATED_VALUES = 1_000_000


class _Entry(NamedTuple):
    """No `period` means all that are left. `how` may also be the level to multiply: end or start."""

    learnt: int
    shock: str
    period: int | None
    how: str
    value: float
    surprise: bool


class Belief(NamedTuple):
    """From period `learnt`, shocks are expected at `dated`, and at other dates at `permanent`."""

    learnt: int
    dated: dict[tuple[str, int], float]
    permanent: dict[str, float]


class ShockBook:
    """`fault` says why the file's own path is not known."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._file, self._error = workspace, workspace.file, workspace.error
        self.covariances: dict[tuple[str, str], float] = {}
        self.entries: list[_Entry] = []
        self.fault: InputError | None = None

    def add(self, block: Shocks) -> None:
        file, surprise = self._file, "surprise" in block.options
        if surprise:
            file.skipped.append(Command("shocks(surprise)", block.at))
            if file.has_path:  # which takes no surprises, in Dynare either
                return
            file.used.add("shocks(surprise)")
        if "overwrite" in block.options:
            self._overwrite(block, surprise)
        # A correlation uses the variances of its own block, wherever they stand in it.
        for moment in sorted(block.moments, key=lambda moment: moment.kind == "corr"):
            self.moment(moment)
        added = sum(len(item.periods or ()) for item in block.dated)
        if len(self.entries) + added > MAX_DATED_VALUES:
            raise self._error(block.at, f"dated shocks pass the limit of {MAX_DATED_VALUES:,}")
        base = "start" if "relative_to_initval" in block.options else "end"
        for dated in block.dated:
            how = base if "mshocks" in block.options else dated.how
            try:
                for period, value in zip(dated.periods or [None], self._values(dated)):
                    learnt = max(period or 1, 1) if surprise else block.learnt
                    self.entries.append(
                        _Entry(learnt, dated.shock.name, period, how, value, surprise)
                    )
            except NotRun as error:
                self.fault = error

    def _overwrite(self, block: Shocks, surprise: bool) -> None:
        def replaced(entry: _Entry) -> bool:
            alike = entry.surprise == surprise and entry.period is not None
            return alike and (surprise or entry.learnt == block.learnt)

        self.entries = [entry for entry in self.entries if not replaced(entry)]
        if not surprise and block.learnt == 1:
            self.fault = None
            if "shocks" in block.options:
                self.covariances = {}

    def moment(self, moment: Moment) -> None:
        file = self._file
        first, second = sorted((moment.first.name, moment.second.name))
        if "var" in (file.kinds[first], file.kinds[second]):
            file.doubt(moment.first.at, "a measurement error is no shock, and is left out")
            return
        value = self._workspace.number(moment.value, moment.first)
        if moment.kind == "stderr":
            value *= value
        elif moment.kind == "corr":
            if first == second or abs(value) > 1:
                message = "a correlation needs two different shocks, and a value from -1 to 1"
                raise self._error(moment.first.at, message)
            value *= self.deviation(first) * self.deviation(second)
        elif first == second and value < 0:
            raise self._error(moment.first.at, f'the variance of "{first}" is negative')
        self.covariances[first, second] = value

    def take(self, covariance: Floats) -> None:
        """Replace the covariances by a matrix over the file's `varexo`."""
        names = self._file.names("varexo")
        if not np.isfinite(covariance).all() or (np.diag(covariance) < 0).any():
            raise InputError(f"{self._file.source.path}: M_.Sigma_e is no covariance matrix")
        pairs = ((names[i], names[j], covariance[i, j]) for i, j in np.argwhere(covariance))
        self.covariances = {(a, b): float(value) for a, b, value in pairs if a <= b}

    def deviation(self, shock: str) -> float:
        return square_root(self.covariances.get((shock, shock), 0.0))

    def correlations(self) -> tuple[tuple[str, str, float], ...]:
        correlations = []
        for (first, second), covariance in self.covariances.items():
            if first != second and covariance:
                scale = self.deviation(first) * self.deviation(second)
                if not scale:
                    message = f'"{first}" and "{second}" have a covariance, but one has no variance'
                    raise InputError(f"{self._file.source.path}: {message}")
                correlations.append((first, second, covariance / scale))
        return tuple(correlations)

    def _values(self, dated: Dated) -> list[float]:
        shock, node, count = dated.shock, dated.value, len(dated.periods or [None])
        if self._file.kinds[shock.name] not in SHOCK_KINDS:
            raise self._error(shock.at, f'"{shock.name}" is endogenous, and takes no dated values')
        vector = self._workspace.whole(node)
        if vector.size == 1:
            return [self._workspace.number(node, shock)] * count
        if vector.size != count or not np.isfinite(vector).all():
            raise self._error(node.at, f"{count} finite value(s) are needed here")
        return list(map(float, vector.ravel("F")))

    def beliefs(
        self,
        start: Mapping[str, float],
        end: Mapping[str, float],
        dated: Mapping[tuple[str, int], float],
    ) -> Iterator[Belief]:
        """Yield period 1's belief, and each that differs from the one before.

        `start` and `end` are the levels of `initval` and `endval`; `dated` values come first.
        """
        permanent = {name: end.get(name, 0.0) for name in self._file.names(*SHOCK_KINDS)}
        by_period: dict[int, list[_Entry]] = {1: []}
        for entry in sorted(self.entries, key=lambda entry: entry.period is not None):
            by_period.setdefault(entry.learnt, []).append(entry)
        expected, total = dict(dated), 0
        for learnt in sorted(by_period):
            expected = {key: x for key, x in expected.items() if key[1] >= learnt or learnt == 1}
            permanent, changed = dict(permanent), learnt == 1
            for _, shock, period, how, value, surprise in by_period[learnt]:
                old = expected.get((shock, -1 if period is None else period), permanent[shock])
                factor = {"multiply": old, "end": permanent[shock], "start": start.get(shock, 0.0)}
                new = old + value if how == "add" else factor.get(how, 1.0) * value
                if surprise and how == "values":  # OccBin's shocks are deviations
                    new += permanent[shock]
                changed |= new != old or period is None
                if period is None:
                    permanent[shock] = new
                    expected = {key: x for key, x in expected.items() if key[0] != shock}
                else:
                    expected[shock, period] = new
            if (total := total + len(expected)) > 2 * MAX_DATED_VALUES:
                path = self._file.source.path
                raise InputError(f"{path}: dated shocks pass the limit of {MAX_DATED_VALUES:,}")
            if changed:
                yield Belief(learnt, expected, permanent)
