"""The product's errors and warnings. Each error carries the exit code of the command line."""

import difflib
from collections.abc import Iterable


class NlceqError(Exception):
    """The base of every error that is raised on purpose.

    Its own instances mean that the machine failed, as with no compiler or a full disk.
    """

    exit_code = 1


class InputError(NlceqError):
    """A model, job, file or argument is wrong. The message names the place and the cause.

    Example:
        >>> try:
        ...     nlceq_hpc.solve("growth", parameters={"bta": 0.9})
        ... except nlceq_hpc.InputError as error:
        ...     print(str(error).split(": ")[-1])
        unknown parameter "bta"; did you mean "beta"?
    """

    exit_code = 2


class NumericalError(NlceqError):
    """A solver failed, or gave a number that cannot be trusted."""

    exit_code = 3


class NodeError(NumericalError):
    """The deterministic problem could not be solved from some state."""


class Stopped(NlceqError):
    """The run stopped early, and can be resumed from its checkpoint."""

    exit_code = 75


class StoppedByKeyboard(Stopped):
    """Ctrl-C stopped the run. A Python caller gets a `KeyboardInterrupt` in its place."""


class ToleranceMissed(NlceqError):
    """A run with `--strict` has stored its best solution, which does not meet the tolerance."""

    exit_code = 4


class NlceqWarning(UserWarning):
    """A result stands, but there is a reason to doubt it, such as a point outside the domain.

    `warnings.simplefilter("error", nlceq_hpc.NlceqWarning)` turns every such doubt into an error.
    """


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return `; did you mean "x"?` for the nearest known word, or nothing."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f'; did you mean "{by_lower_case[nearest[0]]}"?' if nearest else ""


def listing(names: Iterable[str], most: int = 6) -> str:
    """Quote the first few names, and count the rest."""
    quoted = [f'"{name}"' for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


class NoSolution(NumericalError):
    """The model itself has no solution, as when a price is infinite."""
