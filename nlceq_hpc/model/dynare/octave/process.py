"""Start Octave in a copy of a file's folder, and exchange lines with it until a deadline."""

import contextlib
import os
import re
import select
import shutil
import signal
import subprocess
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.formats.text import MEBIBYTE

MAX_FILES = 20_000
MAX_BYTES = 2048 * MEBIBYTE
MAX_REPORT = 256 * MEBIBYTE
INSTALL = "install GNU Octave (on Debian: apt-get install octave), or load its module"

_FLAGS = ("--norc", "--quiet", "--no-history", "--no-window-system", "--no-line-editing")
# Nothing is drawn, and nobody is there to press a key.
_IDLE = """figure plot plot3 subplot title xlabel ylabel zlabel legend hold axis grid xlim ylim surf
    mesh bar contour saveas print drawnow close clf clc pause sgtitle keyboard dyn_figure dyn_saveas
    resid model_diagnostics collect_latex_files"""
# Called as MATLAB functions, these too ask for the first solution.
_SOLUTIONS = ("stoch_simul", "resol", "perfect_foresight_solver", "extended_path")
ROOT_FINDERS = ("fsolve", "fzero", "fminunc")


def find_octave() -> str | None:
    return shutil.which("octave-cli") or shutil.which("octave")


def copy_folder(folder: Path, code: str, root: Path) -> Path:
    """Copy a folder, and what `code` names beside it with "../", to the same places below `root`."""
    folder = folder.resolve()
    sources = [folder]
    for name in re.findall(r"""(?<![\w./])(?:\.\./)+[^\s'";,)]+""", code):
        named = Path(os.path.normpath(folder / name))
        sources += [path for path in (named, Path(f"{named}.mat")) if os.path.exists(path)]
    if re.search(r"""\.\.['"]|cd \.\.""", code):  # it goes up a folder, to what it names there
        words = set(re.findall(r"[\w-]+", code))
        sources += [path for path in folder.parent.iterdir() if path.stem in words]
    files: dict[Path, int] = {}
    total = 0
    for path in (path for source in sources for path in _contents(source, root)):
        total += files.setdefault(path, path.stat().st_size if path.is_file() else 0)
        if len(files) > MAX_FILES or total > MAX_BYTES:
            raise InputError(
                f"{folder}: Octave runs in a copy of this folder, which passes the limit of "
                f"{MAX_FILES:,} files or {MAX_BYTES // MEBIBYTE:,} MiB; give the model its own folder"
            )
    for path in files:
        copy = root / path.relative_to(path.anchor)
        (copy if path.is_dir() else copy.parent).mkdir(parents=True, exist_ok=True)
        if path.is_file() and os.access(path, os.R_OK):
            shutil.copyfile(path, copy)  # a link's contents, so that nothing writes through it
    return root / folder.relative_to(folder.anchor)


def _contents(source: Path, root: Path) -> Iterator[Path]:
    yield source
    for place, folders, names in os.walk(source, followlinks=True):
        here = Path(place).resolve()
        folders[:] = [
            name
            for name in folders
            if not name.startswith(".")
            and (inner := (here / name).resolve()) != root.parent
            and not here.is_relative_to(inner)
        ]
        yield from (Path(place, name) for name in (*folders, *names))


def write_library(folder: Path) -> None:
    """Save functions that must come first on the path, and in last/ those that may be missing."""
    (folder / "last").mkdir(parents=True)
    text = Path(__file__).with_name("library.m").read_text()
    for place, part in zip((folder, folder / "last"), text.split("\n% ---- ")):
        for found in re.finditer(r"^function (?:.[\w, \]]* = )?(\w+)\(.*?^end$", part, re.S | re.M):
            (place / f"{found[1]}.m").write_text(found[0] + "\n")
    bodies = dict.fromkeys(_IDLE.split(), "varargout = cell(1, nargout);")
    bodies |= dict.fromkeys(_SOLUTIONS, "nlceq_finish();")
    for name in ROOT_FINDERS:
        bodies[name] = f"[varargout{{1:max(nargout, 1)}}] = nlceq_solver('{name}', varargin{{:}});"
    for name, body in bodies.items():
        (folder / f"{name}.m").write_text(f"function varargout = {name}(varargin)\n{body}\nend\n")


class Octave:
    """A running Octave. Its script is told the paths `sending` and `hearing`."""

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline
        self._reports, sending = os.pipe()
        hearing, self._answers = os.pipe()
        self._theirs = sending, hearing
        self.sending, self.hearing = f"/dev/fd/{sending}", f"/dev/fd/{hearing}"

    @contextlib.contextmanager
    def running(self, program: str, script: Path, folder: Path) -> Iterator[Iterable[str]]:
        """Give the lines that it reports. They end in `TimeoutError` if time runs out."""
        with contextlib.ExitStack() as stack:
            stack.callback(os.close, self._reports)
            stack.callback(os.close, self._answers)
            try:
                self._process = subprocess.Popen(
                    [program, *_FLAGS, str(script)],
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    pass_fds=self._theirs,
                    start_new_session=True,
                )
            except OSError as error:
                raise InputError(f"{program} cannot be started: {error.strerror}") from None
            finally:
                for descriptor in self._theirs:
                    os.close(descriptor)
            stack.callback(self._end)
            yield self._lines()

    def _end(self) -> None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self.status = self._process.wait()

    def _lines(self) -> Iterator[str]:
        pending, total = b"", 0
        while True:
            left = self._deadline - time.monotonic()
            if left <= 0 or not select.select([self._reports], [], [], left)[0]:
                raise TimeoutError
            if not (data := os.read(self._reports, MEBIBYTE)):
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self._process.wait(1)
                return
            if (total := total + len(data)) > MAX_REPORT:
                raise InputError(f"Octave's values pass the limit of {MAX_REPORT // MEBIBYTE} MiB")
            *lines, pending = (pending + data).split(b"\n")
            yield from (line.decode(errors="replace") for line in lines)

    def answer(self, values: Floats) -> None:
        with contextlib.suppress(BrokenPipeError), open(self._answers, "wb", closefd=False) as pipe:
            pipe.write(values.astype(float).tobytes())
