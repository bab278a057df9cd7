"""Measure rank 0's cost a batch on a real job, and project the job to many ranks.

    mpirun -n 2 python benchmarks/projection.py rbc200 --set grid.level=2 --max-seconds 60

The arguments are those of `nlceq run`. Rank 0 only dispatches, as it does on a cluster. With
--max-seconds, the projection covers only the phases that the run reached. It assumes equal
batches, and leaves out the network, and the time to start many ranks and send them each task.
"""

import math
import sys
import tempfile
import time
from dataclasses import dataclass

from nlceq_hpc.cli.main import main as command_line
from nlceq_hpc.parallel import Work, dispatch, is_leader, mpi_ranks
from nlceq_hpc.parallel.launch import world

RANK_COUNTS = (32, 128, 512, 2048)


@dataclass
class Phase:
    """One map, from its first result. `leader` is the part of `seconds` not spent waiting."""

    label: str
    batches: int
    done: int = 0
    seconds: float = 0.0
    leader: float = 0.0

    def projected(self, ranks):
        """The slower of the workers and rank 0, and then one batch of the faster."""
        work, leader = self.seconds / self.done, self.leader / self.done
        if ranks == 1:
            return self.batches * work
        rounds = math.ceil(self.batches / (ranks - 1))
        return max(rounds * work + leader, self.batches * leader + work)


class Recorder:
    """Times every map, and rank 0's waits inside it."""

    def __init__(self):
        self.phases = []
        self.waited = 0.0
        self.idle_since = None
        plain_map, plain_wait = Work.map, mpi_ranks.Ranks.wait

        def timed_wait(ranks, ready, seconds=math.inf):
            # Rank 0's loop between a wait that timed out and the next is idle too.
            start = self.idle_since or time.perf_counter()
            arrived = plain_wait(ranks, ready, seconds)
            now = time.perf_counter()
            self.waited += now - start
            self.idle_since = now if not arrived and (seconds or self.idle_since) else None
            return arrived

        def timed_map(work, label, task, items, **options):
            phase = Phase(label, len(items))
            if len(items) > 1:  # one item runs on rank 0, so it is serial time
                self.phases.append(phase)
            for count, result in enumerate(plain_map(work, label, task, items, **options)):
                yield result
                if count == 0:  # what came before is paid once a map, not once a batch
                    start, waited = time.perf_counter(), self.waited
                phase.done = count
                phase.seconds = time.perf_counter() - start
                phase.leader = phase.seconds - (self.waited - waited)

        Work.map, mpi_ranks.Ranks.wait = timed_map, timed_wait


def report(phases, serial, whole):
    print("\nMeasured, for each batch:")
    for phase in phases:
        print(
            f"  {phase.label}: {1e3 * phase.seconds / phase.done:.1f} ms on a worker, "
            f"{1e3 * phase.leader / phase.done:.2f} ms on rank 0 "
            f"({phase.done:,} of {phase.batches:,} batches timed)"
        )
    print(f"  serial, with the start of each map: {serial:.1f} s{'' if whole else ' so far'}")
    print("\nPROJECTION, not a measurement:")
    print(f"  {'ranks':>5} {'maps (s)':>10} {'efficiency':>11} {'run (s)':>10} {'efficiency':>11}")
    alone = sum(phase.projected(1) for phase in phases)
    for ranks in (1, *RANK_COUNTS):
        maps = sum(phase.projected(ranks) for phase in phases)
        line = f"  {ranks:>5} {maps:>10.2f} {alone / (ranks * maps):>11.1%}"
        if whole:
            line += f" {maps + serial:>10.2f} {(alone + serial) / (ranks * (maps + serial)):>11.1%}"
        print(line)


def main():
    if world() is None or world().size != 2:
        sys.exit(__doc__)
    dispatch.LEADER_WORKS_UP_TO = 1
    recorder = Recorder()
    with tempfile.TemporaryDirectory(dir=".") as folder:
        start = time.perf_counter()
        code = command_line(["run", *sys.argv[1:], "--out", folder])
        seconds = time.perf_counter() - start
    if code not in (0, 75):
        sys.exit(code)
    if is_leader():
        phases = [phase for phase in recorder.phases if phase.done]
        if not phases:
            sys.exit("No batch reached the worker; use a larger job or more seconds.")
        in_batches = sum(phase.seconds * (phase.done + 1) / phase.done for phase in phases)
        report(phases, seconds - in_batches, whole=code == 0)


if __name__ == "__main__":
    main()
