"""Carry the residuals back along random histories, to find the error of the expected terms today.

To first order that error is e = r + M e', where r is the residual, and M says how today's terms move
with tomorrow's. M is never formed: tomorrow is solved again with its terms shifted.
"""

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.period.blockwise.solver import CHOSEN
from nlceq_hpc.policies.blockwise import BlockPolicy

DATES = (0, 1, 2, 4, 8, 16, 32)  # residuals are measured at these, and interpolated between
_PERIODS = 48
_MOST_PERSISTENT = 0.98  # over the last stretch of a history, which stands for all later time
_NUDGE, _CLOSE = 1e-4, 1e-8


class Histories:
    """One from each column of solved `data`. `failed` counts the periods that had no solution."""

    def __init__(self, policy: BlockPolicy, data: Floats, rng: np.random.Generator) -> None:
        self._policy, self.data, self.failed = policy, [data], 0
        for _ in range(_PERIODS):
            today = self.data[-1]
            later = policy.solved(policy.motion.drawn_once(today, rng), today, _CLOSE)
            lost = ~np.isfinite(later[policy.period.carried].sum(axis=0))
            later[:, lost], self.failed = today[:, lost], self.failed + int(lost.sum())
            self.data.append(later)

    def errors(self, residuals: Floats) -> tuple[Floats, float]:
        """Map (dates, terms, histories) to today's errors (terms, histories).

        Also return the factor by which an error a period later counts today.
        """
        spread = np.transpose(
            [np.interp(range(_PERIODS), DATES, row) for row in np.eye(len(DATES))]
        )
        own = np.tensordot(spread, residuals, 1)
        # By the last date a history has forgotten its start, so what all of them share is what lasts.
        first = self._back(own[DATES[-1] :].mean(axis=2, keepdims=True), 0 * own[0], DATES[-1])
        again = self._back(0 * own[DATES[-1] :], first, DATES[-1]).mean(axis=1, keepdims=True)
        first = first.mean(axis=1, keepdims=True)
        kept = float(np.linalg.norm(again) / (np.linalg.norm(first) + 1e-300))
        beyond = first + again / (1 - min(kept, _MOST_PERSISTENT))
        return self._back(own, beyond + 0 * own[0], 0), kept ** (1 / (_PERIODS - DATES[-1]))

    def _back(self, own: Floats, errors: Floats, first: int) -> Floats:
        for period in reversed(range(first, _PERIODS)):
            errors = own[period - first] + self._passed(period, errors)
        return errors

    def _passed(self, period: int, errors: Floats) -> Floats:
        """Return M e', at the tomorrow that the history took."""
        if not errors.any():
            return errors
        policy, today, later = self._policy, *self.data[period : period + 2]
        motion, features = policy.motion, policy.series.features
        scale = _NUDGE / (np.abs(errors).max(axis=0) + 1e-300)
        moved = policy.solved(later[: motion.states], later, _CLOSE, CHOSEN, errors * scale)
        change = motion.integrands(moved, today) - motion.integrands(later, today)
        terms = policy.series.terms(today)[
            motion.groups_at(today[: motion.states]), :, np.arange(len(scale))
        ]
        passed = (
            change / np.where(features.logs[:, None], terms.T, features.scales[:, None]) / scale
        )
        # Where that cannot be found, the error is taken to pass on whole.
        return np.where(np.isfinite(passed), passed, errors)
