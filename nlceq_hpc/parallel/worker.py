"""The loop of every rank but the first."""

import functools
import pickle
from typing import Any

from nlceq_hpc.parallel import protocol
from nlceq_hpc.parallel.local_rows import Keeper
from nlceq_hpc.parallel.protocol import Failure, Link, Parcel, encode
from nlceq_hpc.parallel.stopping import Interrupted, Signals

_IDLE_SECONDS = 0.5


class Worker:
    """Answers each item with a result or a failure, until the leader ends the call."""

    def __init__(self, link: Link, signals: Signals, *, breaks_in: bool = True) -> None:
        self._timer = signals if breaks_in else Signals()
        self._link = link
        self._signals = signals
        self._parcel: Parcel | None = None
        self._task: Any = None

    def serve(self) -> Any:
        """Return the content of the leader's last message."""
        reported = False
        while True:
            if self._signals.received and not reported:
                self._link.send(encode(protocol.SIGNAL, self._signals.received))
                reported = True
            message = self._link.receive(_IDLE_SECONDS)
            if message is None:
                continue
            kind, content = pickle.loads(message)
            if kind == protocol.ITEM:
                self._answer(*content)
                continue
            if kind in (protocol.JOIN, protocol.COLUMNS):
                self._take_part(kind, content)
                continue
            self._task = self._parcel = None  # lets go of the last task's shared memory
            if kind == protocol.END:
                return content
            self._parcel = self._link.fetch(content) if kind == protocol.FETCH else content

    def _take_part(self, kind: str, name: str | None) -> None:
        link: Any = self._link  # only a pool's leader asks this
        if kind == protocol.COLUMNS:
            link.by_columns()
        else:  # a rank that got no item may still have an earlier map's task
            ours = isinstance(self._task, Keeper) and self._task.name == name
            link.join(self._task.rows if ours else {})

    def _answer(self, index: int, item: bytes) -> None:
        if self._should_leave():
            return
        try:
            result = self._timer.run(functools.partial(self._compute, item), self._should_leave)
            reply = encode(protocol.RESULT, (index, result))
        except Interrupted:
            return
        except BaseException as error:
            reply = encode(protocol.FAILURE, Failure.of(error))
        self._link.send(reply)

    def _compute(self, item: bytes) -> Any:
        # Loaded here, so that a task that cannot be loaded is reported as any other failure.
        if self._parcel is not None:
            self._task, self._parcel = self._parcel.unpack(), None
        return self._task(pickle.loads(item))

    def _should_leave(self) -> bool:
        return bool(self._signals.received) or self._link.halted()
