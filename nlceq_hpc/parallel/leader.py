"""Run a driver on rank 0 while the other ranks serve it."""

import pickle
import threading
from collections.abc import Callable
from typing import TypeVar

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.parallel.launch import world
from nlceq_hpc.parallel.mpi_ranks import MpiCrew, MpiLink, Ranks, ranks
from nlceq_hpc.parallel.protocol import Failure
from nlceq_hpc.parallel.stopping import Signals
from nlceq_hpc.parallel.threads import limited_threads, usable_cores
from nlceq_hpc.parallel.work import Work
from nlceq_hpc.parallel.worker import Worker

Result = TypeVar("Result")

MAX_WORKERS = 1024
_ranks_in_use = threading.Lock()


def lead(
    main: Callable[[Work], Result],
    *,
    workers: int = 1,
    progress: bool = False,
    share: bool = False,
) -> Result | None:
    """Run `main` on rank 0. Every rank must call this.

    The other ranks return None, or with `share` a copy of the result. If any rank raises, all
    do, and on all but rank 0 the exception has `echo = True`. Without a launcher, `workers`
    is the number of local processes, this one included.
    """
    if isinstance(workers, bool) or not isinstance(workers, int) or not 0 < workers <= MAX_WORKERS:
        raise InputError(f"workers must be a whole number from 1 to {MAX_WORKERS}, not {workers!r}")
    if world() is None:
        return _lead_locally(main, workers, progress)
    if _ranks_in_use.locked():  # called from within `main` or a task
        return main(Work(progress=progress))
    with _ranks_in_use, limited_threads(ranks().cores):
        if ranks().all.rank == 0:
            return _lead_ranks(main, MpiCrew(ranks()), progress, share)
        return _serve(ranks())


def _lead_locally(main: Callable[[Work], Result], workers: int, progress: bool) -> Result:
    if workers == 1:
        return main(Work(progress=progress))
    from nlceq_hpc.parallel.processes import LocalCrew

    threads = usable_cores() // workers
    with LocalCrew(workers, threads) as crew, limited_threads(threads):
        return main(Work(crew, progress=progress))


def _lead_ranks(
    main: Callable[[Work], Result], crew: MpiCrew, progress: bool, share: bool
) -> Result:
    outcome: bytes | Failure
    try:
        result = main(Work(crew, progress=progress))
        outcome = pickle.dumps(result if share else None, protocol=5)
    except BaseException as error:
        outcome = Failure.of(error)
        raise
    finally:
        with Signals(), ranks().aborting_on_error():  # a signal now would strand the workers
            crew.dismiss(outcome)
    return result


def _serve(ranks: Ranks) -> Result | None:
    link = MpiLink(ranks)
    with Signals() as signals, ranks.aborting_on_error():
        outcome = Worker(link, signals).serve()
        link.leave()
    if isinstance(outcome, Failure):
        error = outcome.exception()
        error.__dict__["echo"] = True
        raise error
    return pickle.loads(outcome)
