"""Run a driver on rank 0 while the other ranks serve it."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any, TypeVar

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.parallel.launch import announced_launch, checked_communicator, world
from nlceq_hpc.parallel.mpi.messages import MpiCrew, MpiLink
from nlceq_hpc.parallel.mpi.roll_call import Callers, callers_of
from nlceq_hpc.parallel.mpi.watchdog import allowed_silence, watched
from nlceq_hpc.parallel.protocol import Failure, Parcel
from nlceq_hpc.parallel.stopping import Signals
from nlceq_hpc.parallel.threads import limited_threads, usable_cores
from nlceq_hpc.parallel.work import Work
from nlceq_hpc.parallel.worker import Worker
from nlceq_hpc.runtime.turns import in_turn

Result = TypeVar("Result")

MAX_WORKERS = 1024
_ranks_in_use = threading.Lock()
_group: list[Work] = []  # the group that this rank heads, if it does


@in_turn()
def lead(
    main: Callable[[Work], Result],
    *,
    workers: int = 1,
    progress: bool = False,
    share: bool = False,
    comm: Any = None,
    group: int = 1,
) -> Result | None:
    """Run `main` on rank 0 of `comm`, or of all ranks. Every one of them must call this.

    The other ranks return None, or with `share` a copy of the result. If any rank raises, all
    do, and on all but rank 0 the exception has `echo = True`. Without a launcher, `workers`
    is the number of local processes, this one included. With a `group` above 1, each item of a map
    goes to about that many ranks, which its task finds in `group_work()`.

    Threads take turns. Those of different ranks would take them in different orders, and answer
    each other's calls, so any thread but the main one works alone unless it gives `comm`.
    """
    if isinstance(workers, bool) or not (
        isinstance(workers, Integral) and 0 < workers <= MAX_WORKERS
    ):
        raise InputError(f"workers must be a whole number from 1 to {MAX_WORKERS}, not {workers!r}")
    workers = int(workers)
    if comm is not None:
        comm = checked_communicator(comm)
    elif threading.current_thread() is threading.main_thread():
        comm = world()
    elif announced_launch():
        workers = 1  # the other cores are the other ranks'
    check_group(group, 1 if comm is None else comm.size)
    if comm is None:
        return _lead_locally(main, workers, progress)
    if _ranks_in_use.locked():  # called from within `main` or a task
        return main(Work(progress=progress))
    silence, callers = allowed_silence(), callers_of(comm)
    callers.call_the_roll()
    with _ranks_in_use, limited_threads(callers.ranks.cores), watched(callers.ranks, silence):
        if comm.size == 1:
            return main(Work(progress=progress))
        with _in_groups(callers, group) as (heads, own):
            if comm.rank == 0:
                return _lead_ranks(main, heads, progress, share, leader_works=group == 1)
            return _serve(heads, own)


def check_group(group: int, ranks: int) -> None:
    if group > 1 and ranks <= group:
        raise InputError(
            f"groups of {group} need at least {group + 1} MPI ranks, since one hands out the work"
        )


def group_work() -> Work:
    """Return the ranks that a task may use: its group, or else only its own."""
    return _group[0].anew() if _group else Work()


def _lead_locally(main: Callable[[Work], Result], workers: int, progress: bool) -> Result:
    if workers == 1:
        return main(Work(progress=progress))
    from nlceq_hpc.parallel.processes import LocalCrew

    threads = usable_cores() // workers
    with LocalCrew(workers, threads) as crew, limited_threads(threads):
        return main(Work(crew, progress=progress))


@contextlib.contextmanager
def _in_groups(everyone: Callers, size: int) -> Iterator[tuple[Callers, Callers | None]]:
    """Yield the callers in which this rank leads or serves, and the group that it heads."""
    if size == 1:
        yield everyone, None
        return
    comm = everyone.ranks.all
    # Neighbours go together, and the ranks left over join groups rather than make a small one.
    groups = (comm.size - 1) // size
    with everyone.ranks.aborting_on_error():
        own = comm.Split(1 + (comm.rank - 1) * groups // (comm.size - 1) if comm.rank else 0)
        heads = comm.Split(0 if own.rank == 0 else everyone.ranks.mpi.UNDEFINED)
        made = [Callers(part) for part in (heads, own) if part and part.size > 1]
    try:
        yield made[0], made[1] if len(made) > 1 else None
    finally:
        for callers in made:
            callers.ranks.free()
        for part in filter(None, (heads, own)):
            part.Free()


def _lead_ranks(
    main: Callable[[Work], Result],
    callers: Callers,
    progress: bool,
    share: bool,
    leader_works: bool,
) -> Result:
    crew = MpiCrew(callers.ranks, callers.memory)
    outcome: Parcel | Failure
    try:
        result = main(Work(crew, progress=progress, leader_works=leader_works))
        outcome = Parcel.pack(result if share else None)
    except BaseException as error:
        outcome = Failure.of(error)
        raise
    finally:
        with Signals(), callers.ranks.aborting_on_error():  # a signal now would strand the workers
            crew.dismiss(outcome)
    return result


def _serve(callers: Callers, group: Callers | None) -> Any:
    link = MpiLink(callers.ranks, callers.memory)
    with Signals() as signals, callers.ranks.aborting_on_error():
        if group is None:
            outcome = link.leave(Worker(link, signals).serve())
        else:
            crew = MpiCrew(group.ranks, group.memory)
            # Breaking into the task could cut a transfer short, so the group's own work stops it.
            _group.append(Work(crew, signals=signals, called_off=link.halted))
            outcome = link.leave(Worker(link, signals, breaks_in=False).serve())
            _group.clear()
            crew.dismiss(outcome)
    if isinstance(outcome, Failure):
        error = outcome.exception()
        error.__dict__["echo"] = True
        raise error
    return outcome.unpack(writable=True)
