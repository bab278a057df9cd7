"""The product's errors and warnings. Each error carries the exit code of the command line."""

import difflib
from collections.abc import Iterable


class NlceqError(Exception):
    """Base of every error that the product raises on purpose."""

    exit_code = 1


class InputError(NlceqError):
    """A model, job, file or argument is wrong."""

    exit_code = 2


class NumericalError(NlceqError):
    """A solver failed, or gave a number that cannot be trusted."""

    exit_code = 3


class NodeError(NumericalError):
    """The deterministic problem could not be solved from some state."""


class Stopped(NlceqError):
    """The run stopped early, and can be resumed from its checkpoint."""

    exit_code = 75


class NlceqWarning(UserWarning):
    """A result stands, but there is a reason to doubt it."""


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
