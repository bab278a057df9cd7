"""Show how far a map has come, on standard error."""

import shutil
import sys
import time

_TERMINAL_SECONDS = 0.2
_FIRST_LOG_SECONDS, _LONGEST_LOG_SECONDS = 5.0, 120.0


def duration(seconds: float) -> str:
    whole = round(seconds)
    if whole < 60:
        return f"{whole} s"
    if whole < 3600:
        return f"{whole // 60} min {whole % 60:02d} s"
    return f"{whole // 3600} h {whole % 3600 // 60:02d} min"


class Progress:
    """One updating line on a terminal; in a log, plain lines that come ever more rarely."""

    def __init__(self, label: str, total: int, done: int, unit: str) -> None:
        self._unit = unit
        self._label = label
        self._total = total
        self._done = self._done_at_start = done
        self._terminal = sys.stderr.isatty()
        self._interval = _TERMINAL_SECONDS if self._terminal else _FIRST_LOG_SECONDS
        self._start = self._shown = time.monotonic()
        self._line_open = False

    def advance(self) -> None:
        self._done += 1
        now = time.monotonic()
        if now - self._shown < self._interval or self._done == self._total:
            return
        self._shown = now
        pace = (now - self._start) / (self._done - self._done_at_start)
        line = (
            f"{self._label}: {100 * self._done // self._total}% "
            f"({self._done:,} of {self._total:,} {self._unit}), "
            f"about {duration(pace * (self._total - self._done))} left"
        )
        if self._terminal:
            width = shutil.get_terminal_size().columns - 1
            print(f"\r{line[:width]}\x1b[K", end="", file=sys.stderr, flush=True)
            self._line_open = True
        else:
            print(line, file=sys.stderr, flush=True)
            self._interval = min(1.5 * self._interval, _LONGEST_LOG_SECONDS)

    def clear(self) -> None:
        if self._line_open:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._line_open = False
