"""Describe the public interface as plain data: names, signatures, commands, flags and job keys."""

import argparse
import dataclasses
import importlib
import inspect
import typing

import nlceq_hpc
from nlceq_hpc.cli.main import COMMANDS
from nlceq_hpc.jobs import bundled_jobs, find_job

PACKAGES = ("nlceq_hpc", "nlceq_hpc.approximation", "nlceq_hpc.parallel")
# The classes of results, where the manual of release 30c79f2 placed them.
CLASSES = (
    "nlceq_hpc.solution.table.Table",
    "nlceq_hpc.solution.simulation.Simulation",
    "nlceq_hpc.solution.long_run.ergodic.Ergodic",
    "nlceq_hpc.solution.stoch_simul.output.StochSimul",
    "nlceq_hpc.report.comparison_folder.Comparison",
    "nlceq_hpc.accuracy.bounds.lower_bounds.LowerBounds",
)


def describe():
    paths = [
        f"{name}.{item}" for name in PACKAGES for item in importlib.import_module(name).__all__
    ]
    names = dict(item for path in paths for item in _members(path))
    # Users are given the results, and never make them.
    names |= {k: x for path in CLASSES for k, x in _members(path) if k != path}
    return {
        "names": names,
        "commands": {name: _flags(module) for name, (module, _) in COMMANDS.items()},
        "keys": _keys(),
        "jobs": list(bundled_jobs()),
    }


def named(path):
    module, name = path.rsplit(".", 1)
    return getattr(importlib.import_module(module), name)


def _members(path):
    item = named(path)
    yield path, _signature(item)
    if inspect.isclass(item) and item.__module__.startswith(nlceq_hpc.__name__):
        for member in dir(item):
            if not member.startswith("_") and not hasattr(BaseException, member):
                yield f"{path}.{member}", _signature(getattr(item, member))


def _signature(item):
    """Return [name, kind, default] for each argument, with None where there is no default."""
    if not (inspect.isfunction(item) or inspect.isclass(item)):
        return []
    try:
        arguments = inspect.signature(item).parameters.values()
    except ValueError:
        return []
    return [
        [a.name, a.kind.name, None if a.default is a.empty else repr(a.default)] for a in arguments
    ]


def _flags(module):
    parser = argparse.ArgumentParser()
    importlib.import_module(f"nlceq_hpc.cli.{module}").add_arguments(parser)
    return {
        flag: sorted(map(str, action.choices or ()))
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def _keys():
    """Map each job key to the words that it takes, if it takes only certain words."""
    settings, keys = find_job("growth").settings, {}
    for table in dataclasses.fields(settings):
        kinds = typing.get_type_hints(type(getattr(settings, table.name)))
        keys |= {f"{table.name}.{key}": sorted(_words(kind)) for key, kind in kinds.items()}
    return keys


def _words(kind):
    if typing.get_origin(kind) is typing.Literal:
        return list(typing.get_args(kind))
    return [word for member in typing.get_args(kind) for word in _words(member)]
