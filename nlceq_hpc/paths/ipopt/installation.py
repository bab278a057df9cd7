"""IPOPT is optional: say whether it loads, and how to get it."""

import functools
import importlib

from nlceq_hpc.exceptions import NlceqError

HOW_TO_INSTALL = (
    "install the library (on Debian: sudo apt-get install pkg-config coinor-libipopt-dev "
    "liblapack-dev libblas-dev) and then `pip install cyipopt`, or without root "
    "`conda install -c conda-forge cyipopt`"
)


@functools.cache
def why_no_ipopt() -> str:
    """Return the end of a sentence about IPOPT, or nothing if it loads."""
    try:
        importlib.import_module("cyipopt")
    except (ImportError, OSError) as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cyipopt"
        state = "is not installed" if absent else f"does not load ({error})"
        return f"{state}. To get it, {HOW_TO_INSTALL}"
    return ""


def require_ipopt(purpose: str) -> None:
    if reason := why_no_ipopt():
        raise NlceqError(f"{purpose} needs IPOPT, which {reason}")
