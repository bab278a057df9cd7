"""A file's own experiment: where its path starts, and which shocks it meets."""

from collections.abc import Mapping

from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.model.definition import News, Scenario
from nlceq_hpc.model.dynare.data.series import read_series
from nlceq_hpc.model.dynare.grammar.experiments import MAX_PERIOD
from nlceq_hpc.model.dynare.grammar.syntax import SETUPS, SHOCK_KINDS, Command
from nlceq_hpc.model.dynare.translate.calibration import Calibration
from nlceq_hpc.model.dynare.translate.shocks import Belief
from nlceq_hpc.model.dynare.translate.workspace import NoValue


class Experiment:
    """Reads the file's data into `calibration`. `shifts` are the model's leads and lags."""

    def __init__(self, calibration: Calibration, shifts: list[int]) -> None:
        self.calibration, self.file = calibration, calibration.file
        self._lags, self._leads = -min(0, *shifts), max(0, *shifts)
        self._periods = self.file.periods
        self._dated: dict[tuple[str, int], float] = {}
        for command in self.file.commands:
            try:
                self._read(command)
            except InputError as error:
                calibration.shocks.fault = self.file.source.error(command.at, str(error))
        end = calibration.levels
        start = end if calibration.start is None else calibration.start
        self.beliefs = list(calibration.shocks.beliefs(start, end, self._dated))

    def _read(self, command: Command) -> None:
        file, calibration, lags = self.file, self.calibration, self._lags
        if command.name == "smoother2histval":
            raise InputError("smoother2histval needs an estimation, which is not run")
        if command.name in ("shock_paths", "perfect_foresight_controlled_paths"):
            raise InputError(f"{command.name} is not supported; write shocks and endval blocks")
        named = command.name in SETUPS and "datafile" in command.options
        if named and command.name == SETUPS[-1]:
            raise InputError("this datafile is not read; write shocks(learnt_in=...) blocks")
        if not named and command.name not in ("initval_file", "histval_file"):
            return
        series = read_series(command, file, lags, self._leads)
        file.used.add(command.name)
        steady = any(c.name == "steady" and c.at > command.at for c in file.commands)
        whole = command.name != "histval_file"
        if not lags:  # nothing that came before the first row matters
            calibration.initial = None
        elif not whole or (calibration.history is None and file.has_path):
            calibration.history = {
                (name, row + 1 - lags): float(values[row])
                for name, values in series.items()
                for row in range(lags)
            }
        if not whole:
            return
        rows = min(map(len, series.values()))
        if file.has_path and not file.periods:
            self._periods = min(max(rows - lags - self._leads, 1), MAX_PERIOD)
        periods = self._periods or 0
        if file.has_path and rows < lags + periods:
            raise InputError(f"the data have {rows:,} rows, and this path needs {lags + periods:,}")
        last = min(lags + periods, rows - 1) if file.has_path else 0
        after = [
            series[n][last : last + self._leads] for n in file.names(*SHOCK_KINDS) if n in series
        ]
        if file.has_path and rows < lags + periods + self._leads:
            message = "the data end too soon for the model's leads, so their last row is repeated"
            file.remark(command.at, message)
        elif file.has_path and any((values != values[:1]).any() for values in after):
            message = "shocks keep their values of the first row after the path; Dynare reads on"
            file.remark(command.at, message)
        calibration.levels |= {name: float(values[last]) for name, values in series.items()}
        calibration.start, calibration.is_steady = None, steady and not file.has_path
        if absent := [name for name in file.names(*SHOCK_KINDS) if name not in series]:
            message = f"the data give no values for {listing(absent)}, so initval's are kept"
            file.remark(command.at, message)
            for name in absent if calibration.history else ():
                kept = {(name, -lag): calibration.levels.get(name, 0.0) for lag in range(lags)}
                calibration.history = kept | (calibration.history or {})
        self._dated = {
            (name, period): float(series[name][lags + period - 1])
            for name in file.names(*SHOCK_KINDS)
            for period in range(1, periods + 1)
            if name in series and series[name][lags + period - 1] != series[name][last]
        }

    def permanent(self, levels: Mapping[str, float]) -> set[str]:
        """Name the shocks that ever leave `levels` for good."""
        ends = (belief.permanent.items() for belief in self.beliefs)
        return {name for end in ends for name, x in end if x != levels.get(name, 0.0)}

    def scenario(
        self, levels: Mapping[str, float], origins: dict[str, tuple[str, int]]
    ) -> Scenario | None:
        """Dynare's period 1 is period 0 here, and shocks are measured from their means."""
        calibration, file, (first, *later) = self.calibration, self.file, self.beliefs
        book = calibration.shocks
        moved = calibration.history is not None or calibration.start is not None
        if not (book.entries or book.fault or moved or file.periods or file.has_path):
            return None
        found = self._start(levels, origins)
        if faults := [x for x in (book.fault, *found.values()) if isinstance(x, InputError)]:
            file.doubts.append(f"{faults[0]}; only the file's own perfect-foresight path needs it")
            return Scenario(fault=str(faults[0]))

        def news(belief: Belief) -> News:
            dated = belief.dated.items()
            return News(
                belief.learnt - 1,
                tuple((name, t - 1, value - levels[name]) for (name, t), value in dated if t),
                {
                    name: x - levels[name]
                    for name, x in belief.permanent.items()
                    if x != levels[name]
                },
            )

        initial = {label: x for label, x in found.items() if not isinstance(x, NoValue)}
        surprises = later or any(entry.surprise for entry in book.entries)
        known, revised = news(first), tuple(map(news, later)) if surprises else None
        return Scenario(initial, known.shocks, known.permanent, self._periods, news=revised)

    def _start(
        self, levels: Mapping[str, float], origins: dict[str, tuple[str, int]]
    ) -> dict[str, float | NoValue]:
        file, history, initial = self.file, self.calibration.history, self.calibration.initial
        if any(entry.surprise for entry in self.calibration.shocks.entries):
            initial = None  # OccBin starts from the steady state, of which initval is a guess
        dated = self.beliefs[0].dated
        found: dict[str, float | NoValue] = {}
        omitted, zero = [], []
        for label, (name, lag) in origins.items():
            # An endogenous state already is a lag; an exogenous one is dated before the first shock.
            period = -lag if name in origins else 1 - lag
            if (name, period) in dated:
                found[label] = dated[name, period]
            elif name.startswith("MULT_") and file.ramsey and (history is not None or initial):
                found[label] = 0.0  # a planner who starts afresh has made no promises
            elif history is not None and name in file.kinds:
                found[label] = history.get((name, period), 0.0)
                omitted += [label] * bool((name, period) not in history and levels[name])
            elif initial and name in initial:
                found[label] = initial[name]
                zero += [label] * bool(initial[name] == 0 and abs(levels[name]) > 1e-12)
        if omitted:
            message = (
                f"histval leaves out {listing(omitted)}: as in Dynare, a path starts with 0 there"
            )
            file.doubts.append(f"{file.source.path}: {message}")
        if zero and self.calibration.start is None:
            message = f"no `steady` follows initval, so a path starts with 0 for {listing(zero)}"
            file.remarks.append(f"{file.source.path}: {message}, as in Dynare 6")
        used = {name for name, _ in origins.values()}
        if idle := dict.fromkeys(name for name, _ in history or () if name not in used):
            message = f"the past values of {listing(idle)} are not used, as they are no states"
            file.remarks.append(f"{file.source.path}: {message}")
        return found
