"""A run of two dependent phases, for tests to kill: driver.py FOLDER WORKERS ITEMS SECONDS.

It has no __main__ guard, as a user's script may have none.
"""

import os
import sys
from pathlib import Path

from parallel.sample_tasks import Square, squares

from nlceq_hpc.exceptions import NlceqError
from nlceq_hpc.parallel import lead, write_atomically

folder, workers, items, seconds = Path(sys.argv[1]), *map(int, sys.argv[2:4]), float(sys.argv[4])


def main(work):
    with work.checkpoint(folder, {"model": "fourth powers"}, resume=True):
        everyone = work.map("who", Square(), range(2 * work.size), save=False)
        others = {int(result["process"]) for _, result in everyone} - {os.getpid()}
        print(os.getpid(), *others, flush=True)
        first = squares(work, range(items), "first", Square(seconds))
        second = squares(work, first, "second", Square(seconds))
        with write_atomically(folder / "result") as path:
            path.write_text(str(second))
        work.finish_checkpoint()


try:
    lead(main, workers=workers)
except NlceqError as error:
    if not getattr(error, "echo", False):
        print(error, file=sys.stderr)
    sys.exit(error.exit_code)
