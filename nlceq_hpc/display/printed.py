"""The results that `Solution` returns, which print as their tables."""

from nlceq_hpc.analysis.long_run import ergodic
from nlceq_hpc.analysis.stoch_simul import output
from nlceq_hpc.display import long_run, stoch_simul


class Ergodic(ergodic.Ergodic):
    __doc__ = ergodic.Ergodic.__doc__

    def __repr__(self) -> str:
        return long_run.as_text(self)


class StochSimul(output.StochSimul):
    __doc__ = output.StochSimul.__doc__

    def __repr__(self) -> str:
        return stoch_simul.as_text(self)
