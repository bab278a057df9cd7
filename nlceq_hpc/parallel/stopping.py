"""Turn signals into requests to stop, and break into a long computation when one comes."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, Self, TypeVar

Result = TypeVar("Result")

CTRL_C = "Ctrl-C"
_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_POLL_SECONDS = 0.1
# A process has one timer, so nested runs share it. Each entry is a poll, and the number of imports
# that were under way when it began.
_polls: list[tuple[Callable[[], object] | None, int]] = []


class Interrupted(BaseException):
    """Leaves a computation. It is no `Exception`, so that a solver's own handlers let it pass."""


class OutOfTime(BaseException):
    """Leaves a computation for the end of the `TimeLimit` that is its argument."""


@contextlib.contextmanager
def polling(poll: Callable[[], object] | None) -> Iterator[None]:
    """Call `poll`, which may raise, ten times a second in the middle of whatever runs inside.

    The polls of enclosing blocks go on too. `None` holds them off, for what must not be cut short.
    Nothing is called outside the main thread, or if the program has its own use for SIGALRM.
    """
    outermost = not _polls
    if threading.current_thread() is not threading.main_thread() or (
        outermost and (poll is None or signal.getsignal(signal.SIGALRM) != signal.SIG_DFL)
    ):
        yield
        return
    if outermost:
        signal.signal(signal.SIGALRM, _tick)
        signal.siginterrupt(signal.SIGALRM, False)
        signal.setitimer(signal.ITIMER_REAL, _POLL_SECONDS, _POLL_SECONDS)
    _polls.append((poll, _imports(sys._getframe()) if outermost else _polls[0][1]))
    try:
        yield
    finally:
        _polls.pop()
        if outermost:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, signal.SIG_IGN)  # drops a tick that is on its way
            signal.signal(signal.SIGALRM, signal.SIG_DFL)


def _tick(number: int, frame: FrameType | None) -> None:
    # An exception would skip a block's cleanup here, and leave a module half imported there.
    if not _polls or frame is None or frame.f_code.co_filename in (__file__, contextlib.__file__):
        return
    if _imports(frame) > _polls[0][1]:
        return
    for poll, _ in reversed(_polls):
        if poll is None:
            return
        poll()


def _imports(frame: FrameType | None) -> int:
    count = 0
    while frame:
        count, frame = count + (frame.f_code.co_name == "_find_and_load"), frame.f_back
    return count


class TimeLimit:
    """A block that is left when its `seconds` are over. Afterwards, `expired` tells if it was.

    It joins the `active` limits, which `check` must look at.
    """

    def __init__(
        self, seconds: float, active: list["TimeLimit"], check: Callable[[], object]
    ) -> None:
        self.expired = False
        self._end, self._active, self._polling = time.monotonic() + seconds, active, polling(check)

    def raise_if_over(self) -> None:
        if time.monotonic() >= self._end:
            raise OutOfTime(self)

    def __enter__(self) -> Self:
        self._polling.__enter__()
        self._active.append(self)
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        self._active.remove(self)
        self._polling.__exit__(None, None, None)
        self.expired = isinstance(error, OutOfTime) and error.args[0] is self
        if isinstance(error, Interrupted) and error.args:
            raise error.args[0] from None
        return self.expired


class Signals:
    """While entered, records SIGTERM, SIGUSR1 and Ctrl-C instead of dying of them.

    Python gives signals to the main thread alone, so in any other this does nothing.
    """

    def __init__(self, *, second_interrupt_raises: bool = False) -> None:
        self.received: str | None = None
        self._second_interrupt_raises = second_interrupt_raises
        self._previous: dict[int, Any] = {}

    @property
    def listening(self) -> bool:
        return bool(self._previous)

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                self._previous[number] = signal.signal(number, self._record)
        return self

    def __exit__(self, *exception: object) -> None:
        while self._previous:
            number, handler = self._previous.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def run(self, call: Callable[[], Result], should_leave: Callable[[], object]) -> Result:
        """Return `call()`, or raise `Interrupted` soon after `should_leave()` turns true."""

        def poll() -> None:
            if should_leave():
                raise Interrupted

        with polling(poll) if self.listening else contextlib.nullcontext():
            return call()

    def _record(self, number: int, frame: object) -> None:
        name = CTRL_C if number == signal.SIGINT else signal.Signals(number).name
        if self._second_interrupt_raises and name == self.received == CTRL_C:
            raise KeyboardInterrupt
        self.received = name
