"""The command line: choose a command, and turn errors into messages and exit codes."""

import argparse
import atexit
import errno
import gc
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from nlceq_hpc import __version__
from nlceq_hpc.cli.streams import ReaderGone, guarded_streams
from nlceq_hpc.exceptions import InputError, NlceqError, Stopped, suggestion
from nlceq_hpc.runtime.platforms import objection

# Each command's module in this package has `add_arguments(parser)` and `run(arguments) -> int`.
# Only the chosen one is imported.
COMMANDS = {
    "run": ("run", "solve a job, fit its policies and measure their errors"),
    "sweep": ("sweep", "solve a job at many values of its parameters, into one table and plot"),
    "check": ("check", "show a model's states, steady state, residuals and roots"),
    "path": ("path", "solve the deterministic problem from given states"),
    "eval": ("evaluate", "print a solution's policies at given states"),
    "errors": ("errors", "measure a solution's errors anew"),
    "bounds": ("bounds", "bound a solution's errors from below"),
    "simulate": ("simulate", "simulate paths, their moments and binding constraints"),
    "irf": ("irf", "print the response to a shock"),
    "moments": ("moments", "print the stochastic steady state, ergodic moments and risk premia"),
    "export": ("export", "write moments and impulse responses to a .mat file, as Dynare does"),
    "compare": ("compare", "solve a job by several methods, and set their accuracy side by side"),
    "report": ("report", "write one HTML page on a run or a comparison"),
    "reproduce": ("reproduce", "recompute published tables, and print them side by side"),
    "list": ("listing", "list the bundled jobs"),
    "init": ("init", "write a small model and job to start from"),
    "slurm": ("slurm", "write a SLURM script for a job"),
    "doctor": ("doctor", "check MPI, Tasmanian, IPOPT, Octave, the compiler and threads"),
}
_BAD_PATH = (
    errno.ENAMETOOLONG,
    errno.EACCES,
    errno.ENOENT,
    errno.ENOTDIR,
    errno.EISDIR,
    errno.ELOOP,
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


@guarded_streams()
def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if refusal := objection():
        print(f"nlceq: error: {refusal}", file=sys.stderr)
        return NlceqError.exit_code
    if argv is None:  # the process is ours; searching a wide model's graphs for garbage takes long
        gc.set_threshold(1_000_000)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                return _dispatch(words)
            finally:  # after --help too, and before the exit code is settled
                sys.stdout.flush()
    except NlceqError as error:
        from nlceq_hpc.parallel import is_leader

        if is_leader() and not getattr(error, "echo", False):
            label = "" if isinstance(error, Stopped) else "error: "
            print(f"nlceq: {label}{error}", file=sys.stderr)
        return error.exit_code
    except MemoryError:
        print(
            "nlceq: error: out of memory; `run --dry-run` shows what a job needs", file=sys.stderr
        )
        return NlceqError.exit_code
    except KeyboardInterrupt:
        print("nlceq: stopped by Ctrl-C", file=sys.stderr)
        return Stopped.exit_code
    except ReaderGone:
        return 0
    except OSError as error:  # even asking whether a path exists can fail, as for a name too long
        if error.filename is None:
            raise
        print(f"nlceq: error: {error.filename!s:.300}: {error.strerror}", file=sys.stderr)
        return InputError.exit_code if error.errno in _BAD_PATH else NlceqError.exit_code


def _dispatch(words: list[str]) -> int:
    parser = _Parser(prog="nlceq", description="Global solutions of large dynamic economic models.")
    parser.add_argument("--version", action="version", version=f"nlceq-hpc {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    parsers = {
        n: commands.add_parser(n, help=text, description=text) for n, (_, text) in COMMANDS.items()
    }
    if not words:
        parser.print_help()
        return InputError.exit_code
    if words[0] not in COMMANDS:
        if words[0].startswith("-"):
            parser.parse_args(words)
        parser.error(f'unknown command "{words[0]}"{suggestion(words[0], COMMANDS)}')
    module = importlib.import_module(f"nlceq_hpc.cli.{COMMANDS[words[0]][0]}")
    module.add_arguments(parsers[words[0]])
    return int(module.run(parsers[words[0]].parse_intermixed_args(words[1:])))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
