"""Keep two runs from writing one folder.

`flock` is quick and dies with its process, but on many cluster file systems it succeeds while
holding only on one machine. So the holder also makes a file that names it, and keeps touching that.
"""

import contextlib
import fcntl
import os
import platform
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.formats.files import cause, remove_partial_files

OWNER_NAME = ".owner"
_PATIENCE_SECONDS = 1.0  # the ranks of a killed run take a moment to die
_HEARTBEAT_SECONDS, _STALE_SECONDS = 1.0, 30.0
_CLOCK_SECONDS = 600.0  # by which two machines' clocks may differ


@contextlib.contextmanager
def locked(folder: Path, note: Callable[[str], None]) -> Iterator[threading.Event]:
    """Make `folder` and hold it. The event is set if another run finds this one dead and takes over."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with contextlib.ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            while not _flock(folder / ".lock", held):
                if time.monotonic() > deadline:
                    raise _taken(folder, "")
                time.sleep(0.05)
            lost = _claim(folder / OWNER_NAME, held, note)
        except OSError as error:
            raise InputError(f"{folder}: cannot write to the folder: {cause(error)}") from None
        remove_partial_files(folder)
        yield lost


def _taken(folder: Path, machine: str) -> InputError:
    return InputError(
        f"{folder}: another run{machine and f', on {machine},'} is writing to this folder; "
        "wait for it, or choose another folder with --out"
    )


def _flock(path: Path, held: contextlib.ExitStack) -> bool:
    with contextlib.ExitStack() as attempt:
        file = attempt.enter_context(open(path, "ab"))
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder deletes the file, perhaps after this process opened it.
            if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return False
        except (BlockingIOError, FileNotFoundError):
            return False
        except OSError:  # this file system has no flock
            pass
        attempt.callback(path.unlink, missing_ok=True)
        held.push(attempt.pop_all())
        return True


def _claim(path: Path, held: contextlib.ExitStack, note: Callable[[str], None]) -> threading.Event:
    owner = f"{os.getpid()} {platform.node()}"
    while True:
        try:
            with open(path, "x") as file:
                file.write(owner)
            break
        except FileExistsError:
            _outlast(path, note)
    released, lost = threading.Event(), threading.Event()

    def still_held() -> bool:
        if (found := _read(path)) and found[0] != owner:
            lost.set()
        return not lost.is_set()

    def keep_touching() -> None:
        while not released.wait(_HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                if still_held():
                    os.utime(path)

    def release() -> None:
        released.set()
        with contextlib.suppress(OSError):
            if still_held():
                path.unlink()

    threading.Thread(target=keep_touching, daemon=True).start()
    held.callback(release)
    return lost


def _outlast(path: Path, note: Callable[[str], None]) -> None:
    """Return once the file is gone, deleting it if its owner is dead. Raise if the owner lives."""
    first, began, noted = _read(path), time.monotonic(), False
    while (found := _read(path)) is not None:
        process, _, machine = found[0].partition(" ")
        waited = time.monotonic() - began
        if found != first:
            raise _taken(path.parent, machine)
        dead = machine == platform.node() and not _runs(process)
        if dead or waited > _STALE_SECONDS or time.time() - found[1] > _CLOCK_SECONDS:
            break
        if waited > 3 * _HEARTBEAT_SECONDS and not noted:
            note(
                f"a run on {machine} left its lock; waiting {_STALE_SECONDS:g} s to see that it is dead"
            )
            noted = True
        time.sleep(_HEARTBEAT_SECONDS / 10)
    if found is not None or path.is_symlink():
        path.unlink(missing_ok=True)


def _read(path: Path) -> tuple[str, float] | None:
    """Return the owner and the time of its last touch. Opening the file defeats NFS's cache."""
    try:
        with open(path, errors="replace") as file:
            return file.read(300), os.fstat(file.fileno()).st_mtime
    except FileNotFoundError:
        return None


def _runs(process: str) -> bool:
    try:
        os.getpgid(int(process))
    except (ProcessLookupError, ValueError, OverflowError):
        return False
    return True
