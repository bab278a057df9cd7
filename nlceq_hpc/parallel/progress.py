"""Show on standard error how far a map has come, and that a run is alive."""

import contextlib
import shutil
import sys
import threading
import time
from collections.abc import Iterator

_TERMINAL_SECONDS = 0.2
_LOG_SECONDS = 5.0
_LONGEST_SILENCE = 8.0


def duration(seconds: float) -> str:
    whole = round(seconds)
    if whole < 60:
        return f"{whole} s"
    if whole < 3600:
        return f"{whole // 60} min {whole % 60:02d} s"
    return f"{whole // 3600} h {whole % 3600 // 60:02d} min"


class Console:
    """A run's lines on standard error. `activity` is what the heartbeat says that it is doing."""

    def __init__(self) -> None:
        self.activity = "setting up"
        self.terminal = sys.stderr.isatty()
        self._began = self._shown = time.monotonic()
        self._line_open = self._beating = False

    def line(self, text: str) -> None:
        self.clear()
        self._write(f"{text}\n")

    def status(self, text: str) -> None:
        """On a terminal, the next line replaces this one."""
        if self.terminal:
            self._write(f"\r{text[: shutil.get_terminal_size().columns - 1]}\x1b[K")
            self._line_open = True
        else:
            self.line(text)

    def clear(self) -> None:
        if self._line_open:
            self._line_open = False
            self._write("\r\x1b[K")

    @contextlib.contextmanager
    def heartbeat(self) -> Iterator[None]:
        """Break every long silence. A thread does, since compiled code may hold up the caller."""
        if self._beating:
            yield
            return
        done = threading.Event()

        def beat() -> None:
            while not done.wait(self._shown + _LONGEST_SILENCE - time.monotonic()):
                if (now := time.monotonic()) - self._shown >= _LONGEST_SILENCE:
                    self.status(f"{self.activity}: still at work, {duration(now - self._began)}")

        thread = threading.Thread(target=beat, daemon=True)
        self._beating = True
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
            self._beating = False
            self.clear()

    def _write(self, text: str) -> None:
        self._shown = time.monotonic()
        sys.stderr.write(text)
        sys.stderr.flush()


class Progress:
    """How far a map has come: one updating line on a terminal, and plain lines in a log."""

    def __init__(self, console: Console, label: str, total: int, done: int, unit: str) -> None:
        self._console = console
        self._unit = unit
        self._label = label
        self._total = total
        self._done = self._done_at_start = done
        self._interval = _TERMINAL_SECONDS if console.terminal else _LOG_SECONDS
        self._start = self._shown = time.monotonic()

    def advance(self) -> None:
        self._done += 1
        now = time.monotonic()
        if now - self._shown < self._interval or self._done == self._total:
            return
        self._shown = now
        pace = (now - self._start) / (self._done - self._done_at_start)
        self._console.status(
            f"{self._label}: {100 * self._done // self._total}% "
            f"({self._done:,} of {self._total:,} {self._unit}), "
            f"about {duration(pace * (self._total - self._done))} left"
        )
