"""Tasks that workers can import."""

import os
import signal
import time

import numpy as np

from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.parallel import group_work


class Square:
    """Squares its item, and says which process did so."""

    def __init__(self, seconds=0.0):
        self.seconds = seconds

    def __call__(self, item):
        time.sleep(self.seconds)
        return {"square": np.asarray(item) ** 2, "process": np.array(os.getpid())}


class Lookup:
    """Reads a large array, and says how this process holds it."""

    kept = None

    def __init__(self, length, keep=False):
        self.values = np.arange(length, dtype=float)
        self.keep = keep

    def __call__(self, index):
        if self.keep:
            Lookup.kept = self.values
        return {
            "value": self.values[index],
            "process": os.getpid(),
            "writeable": self.values.flags.writeable,
            "shared": in_shared_mapping(self.values),
            "kept": None if Lookup.kept is None else Lookup.kept[-1],
        }


def in_shared_mapping(array):
    with open("/proc/self/maps") as lines:
        for line in lines:
            span, rights = line.split()[:2]
            start, stop = (int(address, 16) for address in span.split("-"))
            if start <= array.ctypes.data < stop:
                return rights.endswith("s")
    return False


class Diagnosed(NumericalError):
    """An exception that pickle cannot rebuild."""

    def __init__(self, node, equation):
        super().__init__(f"node {node} fails {equation}")


class OnWorkers:
    """Misbehaves on the workers, and not on the process that made it."""

    def __init__(self, action):
        self.leader = os.getpid()
        self.action = action

    def __call__(self, item):
        if os.getpid() == self.leader:
            return {}
        if isinstance(self.action, signal.Signals):
            os.kill(os.getpid(), self.action)
            time.sleep(60)
        if self.action == "diagnosed":
            raise Diagnosed(7, "euler")
        if self.action == "unpicklable":
            return {"value": lambda: 0}
        raise self.action


def table(span, width=4096):
    """Rows that tell their own place, in arrays of several kinds."""
    rows = np.arange(*span)
    return {"odd": rows % 2 == 1, "cells": rows[:, None] - np.arange(width) / width}


def counted_table(span):
    return table(span) | {"fresh": np.full(span[1] - span[0], time.time())}


def running_sums(columns):
    if np.isnan(columns).any():
        raise NumericalError("a value is not finite")
    return columns.cumsum(axis=0)


class RowSums:
    def __init__(self, values):
        self.values = values

    def __call__(self, span):
        time.sleep(0.002)
        return {"sums": self.values[slice(*span)].sum(axis=1)}


def mapped_blocks(item):
    with open("/proc/self/maps") as lines:
        return {"blocks": sum("/nlceq-" in line and "/dev/shm" in line for line in lines)}


def in_a_group(item):
    work = group_work()
    if item == "long":
        list(work.map("long", time.sleep, [600] * 4))
    found = dict(work.map("inner", Square(0.01), [item] * 6))
    return {"square": found[0]["square"], "ranks": len({int(r["process"]) for r in found.values()})}


def blas_threads(item):
    from threadpoolctl import threadpool_info

    return {"threads": max(pool["num_threads"] for pool in threadpool_info())}


def squares(work, items, label="squares", task=None):
    results = dict(work.map(label, task or Square(), items))
    return [results[index]["square"].tolist() for index in range(len(items))]
