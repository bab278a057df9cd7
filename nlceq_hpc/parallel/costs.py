"""Project a run to any number of ranks, from what its maps cost on one.

`benchmarks/ranks.py` checks this model against real runs. docs/scaling.md explains it.
"""

import collections
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from nlceq_hpc.parallel.dispatch import LEADER_WORKS_UP_TO, finer_batch
from nlceq_hpc.parallel.local_rows import POOLED_BYTES
from nlceq_hpc.parallel.protocol import BROADCAST_BYTES

GIBIBYTE = 2**30
_ITEM_BYTES, _REPLY_BYTES, _NOTICE_BYTES = 60, 240, 30
_STEPS = {"publish": 6, "send": 5, "join": 7, "columns": 13}  # collectives in each operation
_WORTH_DOUBLING, _LEAST_EFFICIENCY = 10.0, 0.7  # seconds saved by twice the ranks
_LAPTOP_CORES, _MOST_RANKS = 8, 2**14


@dataclass(frozen=True)
class Cluster:
    """Times are in seconds, and rates in bytes a second."""

    # Assumed: an ordinary cluster with a 100 Gbit/s network and a parallel file system.
    machine_cores: int = 64
    launch: float = 2.0
    launch_a_rank: float = 4e-3
    network: float = 5e9
    machine_disk: float = 5e8
    all_disks: float = 5e9
    # Measured, and rounded up.
    message: float = 5e-5  # of rank 0's time
    collective: float = 4e-3  # ranks that wait take naps
    copying: float = 1e9  # into fresh memory, or with a checksum


@dataclass(frozen=True)
class Phase:
    """One map. `seconds` are those of all its batches, and each rank spends `start` first.

    Its task is a `body` and large arrays, which are `fresh` or are `placed` on the machines already.
    Its `results` pass through rank 0 unless they are `gathered` and large. `written` is what the
    batches themselves store. A phase `by_columns` is a fit, of `results` bytes. One that is
    `spread` has that many rows, and a row takes `alone` seconds in a batch of its own.
    """

    label: str
    batches: int
    seconds: float
    longest: float = 0.0
    start: float = 0.0
    body: int = 0
    fresh: int = 0
    placed: int = 0
    results: int = 0
    written: int = 0
    gathered: bool = False
    saved: bool = False
    by_columns: bool = False
    spread: int = 0
    alone: float = 0.0

    def on(self, ranks: int) -> "Phase":
        size = math.ceil(self.spread / self.batches)
        if not self.spread or (finer := finer_batch(self.spread, size, ranks)) == size:
            return self
        each = self.alone + (self.seconds / self.batches - self.alone) * (finer - 1) / (size - 1)
        batches = math.ceil(self.spread / finer)
        return replace(self, batches=batches, seconds=each * batches, longest=each)

    @property
    def pooled(self) -> bool:
        return self.gathered and self.batches > 1 and self.results >= POOLED_BYTES


@dataclass(frozen=True)
class Run:
    """`serial` seconds lie outside the phases, and `stored` bytes are written at the end."""

    phases: Sequence[Phase]
    serial: float
    stored: int = 0


@dataclass(frozen=True)
class Projection:
    """`parts` are seconds by cause. `messages` and `bytes` are those that pass through rank 0."""

    ranks: int
    parts: collections.defaultdict[str, float]
    messages: float
    bytes: float

    @property
    def seconds(self) -> float:
        return sum(self.parts.values())


_ORDINARY = Cluster()


def project(run: Run, ranks: int, cluster: Cluster = _ORDINARY) -> Projection:
    parts: collections.defaultdict[str, float] = collections.defaultdict(float)
    parts["launch"] = cluster.launch + cluster.launch_a_rank * ranks
    parts["serial"] = run.serial
    parts["storage"] = run.stored / min(cluster.copying, cluster.machine_disk)
    messages = 3.0 * (ranks - 1)  # to end the run
    size = messages * _NOTICE_BYTES
    for phase in (phase.on(ranks) for phase in run.phases):
        if ranks == 1 or (phase.batches == 1 and not phase.by_columns):
            parts["serial" if phase.batches == 1 else "work"] += phase.seconds + phase.start
            parts["storage"] += (phase.written + phase.saved * phase.results) / cluster.machine_disk
        else:
            more, more_size = _add(parts, phase, ranks, cluster)
            messages, size = messages + more, size + more_size
    return Projection(ranks, parts, messages, size)


def efficiency(run: Run, ranks: int, cluster: Cluster = _ORDINARY) -> float:
    return project(run, 1, cluster).seconds / (ranks * project(run, ranks, cluster).seconds)


def _add(
    parts: dict[str, float], phase: Phase, ranks: int, cluster: Cluster
) -> tuple[float, float]:
    """Add a phase's seconds to `parts`, and return its messages and bytes through rank 0."""
    workers, machines = ranks - 1, math.ceil(ranks / cluster.machine_cores)
    sharers = min(ranks, cluster.machine_cores)
    crossing = (machines > 1) / cluster.network  # seconds a byte

    if phase.by_columns or phase.fresh or phase.placed or phase.body * workers > BROADCAST_BYTES:
        steps = _STEPS["columns" if phase.by_columns else "publish"] + _STEPS["send"] * bool(
            phase.fresh
        )
        direct, size = workers, workers * _NOTICE_BYTES + phase.body + phase.fresh
        moving = phase.body * math.log2(ranks) / cluster.network
        moving += phase.fresh * (1 / cluster.copying + 2 * crossing)
        moving += (machines > 1) * phase.placed / cluster.copying / sharers  # to compare the copies
    else:
        steps, direct = 0, min(workers, phase.batches)
        size = direct * phase.body
        moving = size / cluster.network
    if phase.pooled:
        steps, direct, size = (
            steps + _STEPS["join"],
            direct + workers,
            size + workers * _NOTICE_BYTES,
        )
        moving += phase.results * (1 / cluster.copying + 2 * crossing)
    parts["network"] += moving + direct * cluster.message + steps * cluster.collective
    if phase.by_columns:
        copies = 2 * phase.results / cluster.copying
        parts["fit"] += phase.start + (phase.seconds + copies) / min(sharers, phase.batches)
        return direct + steps, size

    takers = ranks if ranks <= LEADER_WORKS_UP_TO else workers
    sent = phase.batches * workers / takers
    through = 0 if phase.pooled else phase.results * workers / takers
    mean = phase.seconds / phase.batches
    longest, even = max(phase.longest, mean), phase.seconds / takers
    # Whole rounds and then a slow batch; but batches handed out as ranks come free do no worse
    # than Graham's (1966) bound.
    busy = min(math.ceil(phase.batches / takers) * mean + longest - mean, even + longest)
    handing_out = 2 * sent * cluster.message + through / cluster.copying
    parts["work"] += even
    parts["start of each rank"] += phase.start
    parts["uneven batches"] += busy - even
    parts["handing out"] += max(handing_out - busy, 0) if takers < ranks else handing_out / ranks
    disks = min(machines * cluster.machine_disk, cluster.all_disks)
    parts["storage"] += phase.written / disks
    parts["storage"] += (
        phase.saved * phase.results / (disks if phase.pooled else cluster.machine_disk)
    )
    return direct + steps + 2 * sent, size + sent * (_ITEM_BYTES + _REPLY_BYTES) + through


def suggested_ranks(run: Run) -> int:
    """Double the ranks while that saves a noticeable time and wastes few that are paid for."""
    ranks = 1
    while ranks < _MOST_RANKS:
        saved = project(run, ranks).seconds - project(run, 2 * ranks).seconds
        wasteful = 2 * ranks > _LAPTOP_CORES and efficiency(run, 2 * ranks) < _LEAST_EFFICIENCY
        if saved < _WORTH_DOUBLING or wasteful:
            break
        ranks *= 2
    return ranks


def advice(run: Run, at_least: bool = False) -> list[list[str]]:
    """Return rows of text: where to run it, and how long it would take there."""
    ranks, bound = suggested_ranks(run), "at least " * at_least
    place = "one machine" if ranks <= _ORDINARY.machine_cores else "a cluster"
    return [
        ["time on one core, projected", f"{bound}{project(run, 1).seconds:,.1f} s"],
        ["suggested ranks", f"{bound}{ranks:,}"],
        ["time on those ranks, projected", f"{bound}{project(run, ranks).seconds:,.1f} s"],
        ["efficiency there, projected", f"{efficiency(run, ranks):.0%}"],
        ["where to run it", bound + ("a laptop" if ranks <= _LAPTOP_CORES else place)],
    ]
