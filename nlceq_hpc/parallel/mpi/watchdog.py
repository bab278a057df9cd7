"""End the job when a machine falls silent. MPI itself may never notice a cut link."""

import contextlib
import math
import os
import platform
import sys
import threading
from collections.abc import Iterator
from typing import Any

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.parallel.mpi.ranks import Ranks
from nlceq_hpc.runtime.crashes import abort

VARIABLE = "NLCEQ_SILENCE_SECONDS"
_DEFAULT_SECONDS = 300.0
_BEATS = 30  # that may be missed. They are counted, not timed, so a suspended job is not ended
_ALIVE, _DONE = range(2)  # tags


def allowed_silence() -> float:
    text = os.environ.get(VARIABLE) or str(_DEFAULT_SECONDS)
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise InputError(f'{VARIABLE} must be a number of seconds, or 0 for no limit, not "{text}"')


@contextlib.contextmanager
def watched(ranks: Ranks, seconds: float) -> Iterator[None]:
    """While entered, the first rank of each machine listens for the machine before it."""
    ring, mpi = ranks.firsts, ranks.mpi
    if ring is None or ring.size == 1 or not seconds or mpi.Query_thread() < mpi.THREAD_MULTIPLE:
        yield
        return
    done = threading.Event()
    thread = threading.Thread(target=_watch, args=(ranks, seconds, done), daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _watch(ranks: Ranks, seconds: float, done: threading.Event) -> None:
    ring, status = ranks.firsts, ranks.mpi.Status()
    before, after = (ring.rank - 1) % ring.size, (ring.rank + 1) % ring.size
    name = bytearray(256)
    sending: list[Any] = []
    missed, other_is_done, heard_from = 0, False, "another machine"

    def hear() -> bool:
        nonlocal missed, other_is_done, heard_from
        while not other_is_done and ring.Iprobe(before, ranks.mpi.ANY_TAG, status):
            ring.Recv(name, before, status.tag)
            missed, other_is_done = 0, status.tag == _DONE
            heard_from = name[: status.Get_count()].decode(errors="replace")
        return other_is_done

    def give_up() -> None:
        print(
            f"nlceq: error: {platform.node()} has heard nothing from {heard_from} for {seconds:g} s, "
            "so a machine or a link has failed. A run with a folder can continue with --resume",
            file=sys.stderr,
        )
        abort(ranks.mpi)

    own = platform.node().encode()[: len(name)]
    with ranks.aborting_on_error():
        while not done.is_set():
            sending = [request for request in sending if not request.Test()]
            sending.append(ring.Isend(own, after, _ALIVE))
            done.wait(seconds / _BEATS)
            missed += 1
            if not (hear() or hear()) and missed >= _BEATS:
                give_up()
        sending.append(ring.Isend(own, after, _DONE))
        if not ranks.wait(lambda: hear() and ranks.mpi.Request.Testall(sending), seconds):
            give_up()
