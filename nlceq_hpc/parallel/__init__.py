"""Map work over MPI ranks or local processes, and checkpoint it. Knows no economics."""

from nlceq_hpc.formats.files import write_atomically
from nlceq_hpc.parallel.checkpoint.journal import discard_checkpoint, has_checkpoint
from nlceq_hpc.parallel.launch import is_leader
from nlceq_hpc.parallel.leader import group_work, lead
from nlceq_hpc.parallel.threads import usable_cores
from nlceq_hpc.parallel.work import Work

__all__ = [
    "Work",
    "discard_checkpoint",
    "group_work",
    "has_checkpoint",
    "is_leader",
    "lead",
    "usable_cores",
    "write_atomically",
]
