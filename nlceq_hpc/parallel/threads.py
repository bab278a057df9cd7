"""Hold each process's BLAS threads to its share of the cores."""

import contextlib
import os
from collections.abc import Iterator

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    return len(allowed_cores())


def core_share() -> int:
    """Return the threads that this process may run: its cores, or the fewer that it was held to."""
    return int(thread_settings(usable_cores())[THREAD_VARIABLES[0]])


def thread_settings(share: int) -> dict[str, str]:
    """Return variables that allow `share` threads, or fewer if the user asked for fewer."""
    asked = [os.environ.get(name, "") for name in THREAD_VARIABLES]
    threads = min([share, *(int(value) for value in asked if value.isdigit())])
    return dict.fromkeys(THREAD_VARIABLES, str(max(1, threads)))


@contextlib.contextmanager
def limited_threads(share: int) -> Iterator[None]:
    from threadpoolctl import threadpool_limits

    settings = thread_settings(share)
    before = {name: os.environ.get(name) for name in settings}
    os.environ.update(settings)  # for libraries that are loaded later
    try:
        with threadpool_limits(int(settings[THREAD_VARIABLES[0]])):
            yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
