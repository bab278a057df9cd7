"""Keep two runs from writing one folder."""

import contextlib
import fcntl
import os
import platform
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.files import cause, remove_partial_files

_PATIENCE_SECONDS = 1.0  # the ranks of a killed run take a moment to die
_HEARTBEAT_SECONDS, _STALE_SECONDS = 10.0, 90.0


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make `folder` and hold it. The lock does not outlive the process."""
    path = folder / ".lock"
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with contextlib.ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            while not _acquire(path, held):
                if time.monotonic() > deadline:
                    raise InputError(
                        f"{folder}: another run is writing to this folder; "
                        "wait for it, or choose another folder with --out"
                    )
                time.sleep(0.05)
        except OSError as error:
            raise InputError(f"{folder}: cannot write to the folder: {cause(error)}") from None
        remove_partial_files(folder)
        yield


def _acquire(path: Path, held: contextlib.ExitStack) -> bool:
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
            if not _claim(path.with_name(".owner"), attempt):
                return False
        attempt.callback(path.unlink, missing_ok=True)
        held.push(attempt.pop_all())
        return True


def _claim(path: Path, held: contextlib.ExitStack) -> bool:
    """Lock with a file that names its owner, who keeps touching it."""
    try:
        with open(path, "x") as file:
            held.callback(path.unlink, missing_ok=True)
            file.write(f"{os.getpid()} {platform.node()}")
    except FileExistsError:
        with contextlib.suppress(FileNotFoundError):
            if _abandoned(path):
                path.unlink()
        return False
    released = threading.Event()

    def keep_touching() -> None:
        while not released.wait(_HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(path)

    threading.Thread(target=keep_touching, daemon=True).start()
    held.callback(released.set)
    return True


def _abandoned(path: Path) -> bool:
    process, _, machine = path.read_text(errors="replace").partition(" ")
    if machine == platform.node() and process.isdigit():
        try:
            os.getpgid(int(process))
        except ProcessLookupError:
            return True
    return time.time() - path.stat().st_mtime > _STALE_SECONDS
