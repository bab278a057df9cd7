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


def describe():
    return {
        "names": dict(item for package in PACKAGES for item in _exports(package)),
        "commands": {name: _flags(module) for name, (module, _) in COMMANDS.items()},
        "keys": _keys(),
        "jobs": list(bundled_jobs()),
    }


def _exports(package):
    module = importlib.import_module(package)
    for name in module.__all__:
        item = getattr(module, name)
        yield f"{package}.{name}", _signature(item)
        if inspect.isclass(item) and item.__module__.startswith(nlceq_hpc.__name__):
            for member in dir(item):
                if not member.startswith("_") and not hasattr(BaseException, member):
                    yield f"{package}.{name}.{member}", _signature(getattr(item, member))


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
