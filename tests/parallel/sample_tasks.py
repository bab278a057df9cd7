"""Tasks that workers can import."""

import os
import signal
import time

import numpy as np

from nlceq_hpc.exceptions import NumericalError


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


def blas_threads(item):
    from threadpoolctl import threadpool_info

    return {"threads": max(pool["num_threads"] for pool in threadpool_info())}


def squares(work, items, label="squares", task=None):
    results = dict(work.map(label, task or Square(), items))
    return [results[index]["square"].tolist() for index in range(len(items))]
