"""Turn signals into requests to stop, and break into a long task when one comes."""

import signal
import threading
from collections.abc import Callable
from typing import Any, Self, TypeVar

Result = TypeVar("Result")

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_POLL_SECONDS = 0.25


class Interrupted(BaseException):
    """Leaves a task. It is no `Exception`, so that a solver's own handlers let it pass."""


class Signals:
    """While entered, records SIGTERM, SIGUSR1 and Ctrl-C instead of dying of them.

    Python gives signals to the main thread alone, so in any other this does nothing.
    """

    def __init__(self, *, second_interrupt_raises: bool = False) -> None:
        self.received: str | None = None
        self._second_interrupt_raises = second_interrupt_raises
        self._previous: dict[int, Any] = {}
        self._should_leave: Callable[[], object] | None = None

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                self._previous[number] = signal.signal(number, self._record)
            if signal.getsignal(signal.SIGALRM) == signal.SIG_DFL:  # else the user's own
                self._previous[signal.SIGALRM] = signal.signal(signal.SIGALRM, self._poll)
                signal.siginterrupt(signal.SIGALRM, False)
        return self

    def __exit__(self, *exception: object) -> None:
        if signal.SIGALRM in self._previous:
            signal.setitimer(signal.ITIMER_REAL, 0)
        while self._previous:
            number, handler = self._previous.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def run(self, call: Callable[[], Result], should_leave: Callable[[], object]) -> Result:
        """Return `call()`, or raise `Interrupted` soon after `should_leave()` turns true."""
        if signal.SIGALRM not in self._previous:
            return call()
        self._should_leave = should_leave
        signal.setitimer(signal.ITIMER_REAL, _POLL_SECONDS, _POLL_SECONDS)
        try:
            return call()
        finally:
            self._should_leave = None
            signal.setitimer(signal.ITIMER_REAL, 0)

    def _record(self, number: int, frame: object) -> None:
        name = "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name
        if self._second_interrupt_raises and name == self.received == "Ctrl-C":
            raise KeyboardInterrupt
        self.received = name

    def _poll(self, number: int, frame: object) -> None:
        if self._should_leave is not None and self._should_leave():
            raise Interrupted
