"""Guess the regimes' dates, solve and verify (Guerrieri and Iacoviello 2015), at many points."""

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats
from nlceq_hpc.expansions.occbin.system import Switching, Window
from nlceq_hpc.numerics.matrices import solve_each

MAX_PERIODS = 512  # within which a path must be back in the steady regime
MAX_SWITCHES = 4096  # periods times kinks
_FIRST_PERIODS = 16
_VERIFIED_PERIODS = 2048
_WORST_CONDITION = 1e9
_CHUNK = 2**18
_FEW = 2**15


class RegimeSearch:
    """Maps states (points, states) to variables, in deviations; NaN where no guess verifies."""

    def __init__(self, system: Switching, carried: list[int]) -> None:
        self._system, self._carried = system, carried
        self._windows: dict[int, Window] = {}
        self._level = system.level[: system.kinks]
        self._slack = 1e-13 + 1e-11 * np.abs(self._level)
        # The furthest that a unit of each state ever moves each margin, with no switches.
        response = system.by_state[: system.kinks]
        self._reach = np.abs(response)
        for _ in range(_VERIFIED_PERIODS if system.kinks else 0):
            response = response @ system.transition
            self._reach = np.maximum(self._reach, np.abs(response))
            if (np.abs(response) <= 1e-14 * self._reach.max(axis=0)).all():
                break

    def __call__(self, states: Floats) -> Floats:
        found = states @ self._system.rule.T
        open_ = np.flatnonzero(self._may_switch(states))
        found[open_] = np.nan
        periods = _FIRST_PERIODS
        while len(open_) and periods <= min(MAX_PERIODS, MAX_SWITCHES // self._system.kinks):
            if periods not in self._windows:
                self._windows[periods] = Window(self._system, self._carried, periods)
            window, longer = self._windows[periods], []
            step = _CHUNK // window.size
            for rows in np.split(open_, range(step, len(open_), step)):
                switches, verified, at_end = self._search(window, states[rows])
                paths = np.hstack([states[rows], switches])
                done = verified.copy()
                done[verified] = self._stays(window, paths[verified] @ window.last)
                found[rows[done]] = paths[done] @ window.first
                longer.append(rows[~done & (verified | at_end)])
            open_, periods = np.concatenate(longer), 2 * periods
        return found

    def _may_switch(self, states: Floats) -> Booleans:
        return np.asarray((np.abs(states) @ self._reach.T > self._level + self._slack).any(axis=1))

    def _search(self, window: Window, states: Floats) -> tuple[Floats, Booleans, Booleans]:
        """Return the switches, whether they verify, and whether a guess reached the last date."""
        count, first = states.shape
        margins = window.margin_level + states @ window.margins[:first]
        jumps = window.jump_level + states @ window.jumps[:first]
        slack = np.tile(self._slack, window.periods)
        switches = np.zeros(margins.shape)
        guess = margins < -slack
        verified, at_end = ~guess.any(axis=1), np.zeros(count, dtype=bool)
        rows = np.flatnonzero(~verified)
        guess = earlier = guess[rows]
        cycles = np.zeros(len(rows), dtype=int)
        for step in range(1, 64 + 2 * window.periods):
            if not len(rows):
                break
            at_end[rows] |= guess[:, -self._system.kinks :].any(axis=1)
            trial = _switches(window.jumps[first:], jumps[rows], guess)
            found = margins[rows] + trial @ window.margins[first:]
            wrong = np.where(guess, found > slack, found < -slack)
            finite, unsettled = np.isfinite(found).all(axis=1), wrong.any(axis=1)
            right = finite & ~unsettled
            switches[rows[right]], verified[rows[right]] = trial[right], True
            # Where changing every wrong date goes in circles, change only the first (Murty).
            wrong[cycles > 0] &= np.cumsum(wrong[cycles > 0], axis=1) == 1
            guess = guess ^ wrong
            repeated = (guess == earlier).all(axis=1)
            cycles += repeated
            if step & (step - 1) == 0:  # Brent's way to find a cycle of any length
                earlier = guess
            kept = finite & unsettled & (cycles < 3)
            rows, guess, earlier, cycles = rows[kept], guess[kept], earlier[kept], cycles[kept]
        return switches, verified, at_end

    def _stays(self, window: Window, states: Floats) -> Booleans:
        """Say whether the steady regime holds from these states on."""
        stays, rows, first = np.ones(len(states), bool), np.arange(len(states)), states.shape[1]
        floor = -window.margin_level - np.tile(self._slack, window.periods)
        for _ in range(_VERIFIED_PERIODS // window.periods):
            doubted = self._may_switch(states) & stays[rows]
            rows, states = rows[doubted], states[doubted]
            if not len(rows):
                break
            stays[rows] = (states @ window.margins[:first] >= floor).all(axis=1)
            states = states @ window.last[:first]
        return stays


def _switches(effects: Floats, jumps: Floats, guess: Booleans) -> Floats:
    """Solve jumps + switches @ effects = 0 at each row's guessed dates, with zero elsewhere."""
    switches, counts = np.zeros(jumps.shape), guess.sum(axis=1)
    packed = np.packbits(guess, axis=1)
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    # Systems are padded to a few sizes, or to one when calls would cost more than arithmetic.
    few = len(counts) * counts.max() ** 2 < _FEW
    widths = np.full_like(counts, counts.max()) if few else -(-counts // 4) * 4
    for width in np.unique(widths[widths > 0]):
        alike, step = np.flatnonzero(widths == width), max(8 * _CHUNK // width**2, 1)
        for start in range(0, len(alike), step):
            rows = alike[start : start + step]
            # Points with the same guess share one inverse.
            _, examples, shared = np.unique(keys[rows], return_index=True, return_inverse=True)
            dates = np.argsort(~guess[rows[examples]], axis=1, kind="stable")[:, :width]
            real = np.arange(width) < counts[rows[examples], None]
            both = real[:, :, None] & real[:, None, :]
            matrices = np.where(both, effects[dates[:, :, None], dates[:, None, :]], np.eye(width))
            inverses = _inverses(matrices) * both
            places = rows[:, None], dates[shared]
            inverses = inverses[shared] if len(examples) > 1 else inverses
            switches[places] = -(jumps[places][:, None] @ inverses)[:, 0]
    return switches


def _inverses(matrices: Floats) -> Floats:
    """Invert a stack, with NaN for those so near singular that few digits would be right."""
    inverses = solve_each(matrices, np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape))
    condition = np.einsum("pij,pji->pi", np.abs(inverses), np.abs(matrices)).max(axis=1)
    inverses[~(condition < _WORST_CONDITION)] = np.nan
    return inverses
