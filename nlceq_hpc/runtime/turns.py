"""Let threads take turns at the calls that change what a whole process shares.

Solving and drawing set the BLAS thread count, the warning filters, the import path and matplotlib's
settings, and use IPOPT, whose linear solver is not reentrant. Evaluating and simulating a solution
do none of that, so they take no turn, and never wait.
"""

import contextlib
import os
import threading
import warnings
from collections.abc import Iterator
from typing import Any

_turn = threading.RLock()


def _free_the_turn() -> None:
    """A forked child has no other thread, so one that held the turn would never give it back."""
    global _turn
    _turn = threading.RLock()


os.register_at_fork(after_in_child=_free_the_turn)


@contextlib.contextmanager
def in_turn() -> Iterator[None]:
    with _turn:
        yield


@contextlib.contextmanager
def collected(category: type[Warning] = Warning) -> Iterator[list[Warning]]:
    """Gather this thread's warnings of one kind, and let those of other threads go their way."""
    thread, found = threading.get_ident(), list[Warning]()

    class OnlyHere(type):
        def __subclasscheck__(cls, other: type) -> bool:
            return threading.get_ident() == thread and issubclass(other, category)

    own: Any = OnlyHere(category.__name__, (Warning,), {})
    with in_turn(), warnings.catch_warnings():
        show_others = warnings.showwarning

        def show(message: Any, kind: type[Warning], *place: Any) -> None:
            if issubclass(kind, own):
                found.append(message)
            else:
                show_others(message, kind, *place)

        warnings.simplefilter("always", own)
        warnings.showwarning = show  # type: ignore[assignment]
        yield found
