"""Count what passes through rank 0 at 2 to 64 ranks, and check the cost model against it.

    python benchmarks/ranks.py
    python benchmarks/ranks.py --ranks 2 8 --job irbc --set errors.points=200

Each count is of a real run, which may have more ranks than the machine has cores. Serial phases
are therefore timed by rank 0's processor time. To check the model's seconds, the job's maps are
replayed on the same ranks: each batch sleeps for its rehearsed time, and returns an array of its
true size, through the real messages, shared memory and checkpoint.
"""

import argparse
import collections
import contextlib
import functools
import json
import multiprocessing
import pickle
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from nlceq_hpc.api.solve import solve_job
from nlceq_hpc.cli import options
from nlceq_hpc.cli.mpi_probe import own_mpirun
from nlceq_hpc.exceptions import NlceqWarning
from nlceq_hpc.formats.tables import aligned
from nlceq_hpc.parallel import Work, lead
from nlceq_hpc.parallel.costs import Cluster, Run, project
from nlceq_hpc.parallel.launch import world
from nlceq_hpc.parallel.mpi.roll_call import company_of
from nlceq_hpc.parallel.rehearsal import core_seconds
from nlceq_hpc.problem.problem import Stopwatch
from nlceq_hpc.run.dry_run import rehearse

JOB = ["model.parameters.countries=60", "grid.level=2", "errors.points=1000", "errors.draws=100"]
IN_MAPS = "in maps"


def serial_seconds():
    """Return a table that will hold this process's time by phase, with that of maps apart."""
    spent, open_phases, since = collections.Counter(), ["storage and the rest"], [core_seconds()]

    def book():
        spent[open_phases[-1]] += core_seconds() - since[0]
        since[0] = core_seconds()

    @contextlib.contextmanager
    def phase(name):
        book()
        open_phases.append(name)
        yield
        book()
        open_phases.pop()

    @contextlib.contextmanager
    def timed(clock, name, plain=Stopwatch.__call__):
        with phase(name), plain(clock, name):
            yield

    Stopwatch.__call__ = timed
    for name in ("gather", "side_by_side", "by_columns"):
        setattr(Work, name, phase(IN_MAPS)(getattr(Work, name)))
    return spent, book


def private_memory():
    """Return a list that will hold the most memory that this process has had to itself."""
    most = [0]

    def watch():
        while True:
            status = Path("/proc/self/status").read_text()
            most[0] = max(most[0], 1024 * int(status.partition("RssAnon:")[2].split()[0]))
            time.sleep(0.2)

    threading.Thread(target=watch, daemon=True).start()
    return most


def asleep(seconds, width, span):
    time.sleep(seconds)
    return {"rows": np.ones((span[1] - span[0], width))}


def replay(phases, folder, work):
    with work.checkpoint(folder, {}, resume=False):
        began = time.perf_counter()
        for phase in (phase.on(work.size) for phase in phases):
            width = max(phase.results // phase.batches // 8, 1)
            task = functools.partial(asleep, phase.seconds / phase.batches, width)
            work.gather(phase.label, task, phase.batches, 1, save=phase.saved)
        return time.perf_counter() - began


def on_ranks(folder):
    job, phases = pickle.loads((folder.parent / "job.pickle").read_bytes())
    memory, (spent, book) = private_memory(), serial_seconds()
    lead(lambda work: solve_job(job, work, folder / "run"))
    book()
    found = dict(company_of(world()).ranks.traffic, serial=dict(spent))
    found["memory"] = world().allreduce(memory[0], max)
    found["replayed"] = lead(functools.partial(replay, phases, folder / "replay"))
    if world().rank == 0:
        (folder / "found.json").write_text(json.dumps(found))


def column(found, run, replayed, ranks):
    model = project(run, ranks)
    serial = {name: seconds for name, seconds in found["serial"].items() if name != IN_MAPS}
    maps = project(Run(replayed, 0.0), ranks, Cluster(launch=0, launch_a_rank=0))
    return {
        "ranks": f"{ranks}",
        "messages through rank 0": f"{found['messages']:,}",
        "  the model's": f"{model.messages:,.0f}",
        "MB through rank 0": f"{found['bytes'] / 1e6:.1f}",
        "  the model's ": f"{model.bytes / 1e6:.1f}",
        **{f"serial seconds: {name}": f"{seconds:.2f}" for name, seconds in serial.items()},
        "serial seconds in all": f"{sum(serial.values()):.2f}",
        "  the model's  ": f"{run.serial + run.stored / Cluster.copying:.2f}",
        "seconds of the replayed maps": f"{found['replayed']:.2f}",
        "  the model's   ": f"{maps.seconds:.2f}",
        "most MB private to a rank": f"{found['memory'] / 1e6:.0f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--job", help="default: 60 countries at level 2")
    options.add_job_options(parser)
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8, 16, 32, 64])
    parser.add_argument("--on-ranks", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", NlceqWarning)
    if arguments.on_ranks:
        return on_ranks(arguments.on_ranks)
    if not arguments.job:
        arguments.job, arguments.set = "rbc200", JOB + arguments.set
    job = options.job_of(arguments)
    # Fill the kernel cache in another process, so that this one pays for its imports as a run does.
    filling = multiprocessing.Process(target=rehearse, args=(job.model, job.settings, 0.01, 5))
    filling.start()
    filling.join()
    run = rehearse(job.model, job.settings, sample=float("inf"), trial=float("inf")).run
    bare = {"longest": 0.0, "start": 0.0, "body": 0, "fresh": 0, "placed": 0}
    replayed = [replace(phase, **bare) for phase in run.phases if not phase.by_columns]
    columns = []
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        Path(scratch, "job.pickle").write_bytes(pickle.dumps((job, replayed)))
        for ranks in arguments.ranks:
            folder = Path(scratch, str(ranks))
            command = [own_mpirun() or "mpirun", "-n", str(ranks), sys.executable, __file__]
            subprocess.run([*command, "--on-ranks", folder], check=True)
            found = json.loads((folder / "found.json").read_text())
            columns.append(column(found, run, replayed, ranks))
    print(f"The maps return {sum(phase.results for phase in replayed) / 1e6:.1f} MB.")
    print(aligned([[name, *(c.get(name, "") for c in columns)] for name in columns[0]]))
    return None


if __name__ == "__main__":
    main()
