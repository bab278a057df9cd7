"""A solved model, and the file that stores it."""

import sys

from nlceq_hpc.analysis import simulation, table
from nlceq_hpc.display import printed

# A released manual gave the results' classes under these paths.
_RELEASED = {"table": table, "simulation": simulation}
_RELEASED |= dict.fromkeys(("long_run.ergodic", "stoch_simul.output"), printed)
sys.modules.update({f"{__name__}.{path}": module for path, module in _RELEASED.items()})
