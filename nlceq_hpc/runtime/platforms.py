"""Refuse a system that the package cannot run on.

The build and `make setup` run this file before anything is installed, so it imports nothing of
the package, and any Python 3 can parse it.
"""

import sys

_SYSTEMS = ("linux", "darwin")
_OLDEST_PYTHON = (3, 11)


def objection() -> str:
    """Say why this system is not supported, or nothing if it is."""
    if sys.platform not in _SYSTEMS:
        return (
            f'nlceq-hpc needs Linux or macOS, and this system is "{sys.platform}". On Windows, '
            "run `wsl --install`, and install nlceq-hpc inside the Linux that it sets up"
        )
    if sys.version_info < _OLDEST_PYTHON:
        return f"nlceq-hpc needs Python 3.11 or later, and {sys.executable} is older"
    return ""


if __name__ == "__main__":
    sys.exit(objection() or 0)
