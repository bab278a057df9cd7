"""`nlceq list`."""

import argparse

from nlceq_hpc.runtime.bundle import bundled_jobs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(arguments: argparse.Namespace) -> int:
    jobs = bundled_jobs()
    width = max(map(len, jobs))
    for name, path in jobs.items():
        print(name.ljust(width), path.read_text(encoding="utf-8").partition("\n")[0].lstrip("#"))
    return 0
