"""Solve for the variables' steady state: all at once, or else block by block."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import listing
from nlceq_hpc.kernels.newton.solver import smoothings
from nlceq_hpc.model.calculus import rewrite, walk
from nlceq_hpc.model.definition import Equation, Model
from nlceq_hpc.model.expressions import KINK, VARIABLE, Expr
from nlceq_hpc.steady_state.equations import Equations, equations_of
from nlceq_hpc.steady_state.static_system import ACCEPTED, Part, StaticSystem, least_squares
from nlceq_hpc.steady_state.typical_sizes import are_ordinary

_LARGEST_NULL_SPACE = 2000  # variables, for a dense decomposition
_OTHER_STARTS = 4
_FEW_KINKS = 3  # every regime of so many is tried


class Search:
    """`guess` holds the model's guesses, with multipliers that suit them."""

    drifts = False  # whether the search failed because a state has a trend

    def __init__(self, model: Model, exogenous: Floats) -> None:
        self._model, self._system = model, StaticSystem(model, exogenous, equations_of(model))
        self.guess = self._with_multipliers(np.array([v.guess for v in model.variables], float))

    def run(self) -> Floats | str:
        """Return the steady state, or why there is none."""
        system, whole = self._system, self._system.whole
        found = self._first(self._direct(self.guess, whole), whole)
        planner = self._model.planner
        if found is None and planner and planner.terminal is not None:
            # Such a model can do without a steady state, so the search is kept short.
            found = self._first(iter([system.trust_region(self.guess, whole)]), whole)
            if found is None:
                return self._blame(self._nearest, whole)
        if (
            found is None and planner
        ):  # unlike an equilibrium, it has no bad steady state on a bound
            found = self._first(self._by_regimes(), whole)
        if found is None:
            reached, stuck = self._by_blocks()
            if stuck is None:
                found = self._first(iter([system.newton(reached, whole)]), whole)
            if found is None and (stuck is None or len(stuck.rows) < len(reached)):
                # An earlier block may have other roots, or none that it fixes by itself.
                starts = (reached, self.guess)
                found = self._first((system.trust_region(y, whole) for y in starts), whole)
            if found is None and not planner:
                found = self._first(self._by_regimes(), whole)
            if found is None:
                return self._blame(reached, stuck or whole)
        return self._with_unit_roots_held(found)

    def _with_multipliers(self, y: Floats) -> Floats:
        """Guess the multipliers of equalities by least squares: the conditions are linear in them."""
        model, system = self._model, self._system
        constraints = model.planner.constraints if model.planner else ()
        if chosen := [model.position[c.name] for c in constraints if c.equality]:
            rows = [i for i, item in enumerate(model.variables) if item.role != "multiplier"]
            # Their own guesses are blind to the model's units, and must not weigh the equations.
            y[chosen] = are_ordinary(np.delete(y, chosen))
            system.weigh(y.copy())
            if not y[chosen].any():
                y[chosen] = system.units[chosen]
                system.weigh(y.copy(), afresh=True)
            jacobian = system.jacobian(y, Part(np.array(rows), np.array(chosen)))
            step = least_squares(jacobian, system.residuals(y)[rows], 1e-14)
            y[chosen] -= np.nan_to_num(step) * system.units[chosen]
        return y

    def _first(self, attempts: Iterator[Floats], part: Part) -> Floats | None:
        """Return the first attempt that solves the part. `_nearest` is the best of the others."""
        least = True, np.inf
        for attempt in attempts:
            y = self._system.cleaned(attempt, part, self.guess)
            error = self._system.errors(y)[part.rows].max()
            if error <= ACCEPTED and not self._ran_off(y, part):
                return y
            if (rank := (not ACCEPTED < error < np.inf, error)) <= least:
                least, self._nearest = rank, y
        return None

    def _ran_off(self, y: Floats, part: Part) -> bool:
        """Equations can also vanish, beside their terms, as a variable runs to zero or infinity."""
        system = self._system
        errors = system.errors(y)[part.rows]
        pull = abs(system.jacobian(y, Part(part.rows, system.whole.columns))).sum(axis=1)
        if ((errors > 1e-3 * pull) & (pull > 1e-14)).any():
            return True
        system.weigh(self.guess, afresh=True)
        decades = np.log10(np.abs(y) / system.units)
        shrunk = system.equations.never_zero[: len(y)] & (self.guess != 0) & (decades < -9)
        far = (decades > 9) | shrunk
        return bool(far.any()) and system.is_singular(y)

    def _direct(self, y: Floats, part: Part) -> Iterator[Floats]:
        system = self._system
        yield system.newton(y, part)
        if system.equations.kinked:
            for smoothing in smoothings(0.1, stride=2):
                y = system.newton(y, part, smoothing)
                unmet = np.abs(system.residuals(y, smoothing)[part.rows]).max()
                if smoothing < 0.1 and not unmet < 1e-6:
                    return
            yield system.newton(y, part)

    def _persistent(self, y: Floats, part: Part) -> Iterator[Floats]:
        system = self._system
        if len(part.rows) < len(y):
            yield from self._direct(y, part)
        yield system.trust_region(y, part)
        yield system.homotopy(y, part)
        system.weigh(y, afresh=True)
        units, random = system.units[part.columns], np.random.default_rng(0)
        for k in range(_OTHER_STARTS):
            start = y.copy()
            signed = np.where(y[part.columns] < 0, -units, units)
            start[part.columns] = signed * np.exp(k / 2 * random.standard_normal(len(units)) - 0.1)
            yield system.trust_region(start, part, iterations=60)

    def _by_regimes(self) -> Iterator[Floats]:
        """Impose a side of each kink: a limit that binds may lie too far off for a slope to show it."""
        model, system = self._model, self._system
        roots = [item.residual for item in model.equations]
        kinks = [k for k in walk(roots, KINK) if k.op in ("min", "max") and k.flags & VARIABLE]
        choices: Iterable[tuple[int, ...]] = itertools.product((0, 1), repeat=len(kinks))
        if len(kinks) > _FEW_KINKS:
            choices = [(side,) * len(kinks) for side in (0, 1)]
        for choice in choices if kinks else ():
            residuals = _on_sides(roots, dict(zip(kinks, choice)))
            imposed = tuple(Equation(e.name, r) for e, r in zip(model.equations, residuals))
            fixed = replace(model, equations=imposed)
            regime = StaticSystem(fixed, system.exogenous, Equations(fixed))
            for method in (regime.newton, regime.trust_region):
                yield system.newton(method(self.guess, system.whole), system.whole)

    def _by_blocks(self) -> tuple[Floats, Part | None]:
        """Return the values that were reached, and the block that stopped the search."""
        system, y = self._system, self.guess
        for level in self._levels():
            together = _joined(level)
            errors = system.errors(y)
            if errors[together.rows].max() <= ACCEPTED:
                continue
            if len(level) > 1:
                trial = system.newton(y, together)
                after, y = system.errors(trial), y.copy()
                solved = [part for part in level if after[part.rows].max() <= ACCEPTED]
                if solved and not self._ran_off(trial, _joined(solved)):
                    part = _joined(solved)
                    y[part.columns], errors[part.rows] = trial[part.columns], 0
            for part in level:
                if errors[part.rows].max() > ACCEPTED:
                    self._nearest = y
                    if (found := self._first(self._persistent(y, part), part)) is None:
                        return self._nearest, part
                    y = found
        return y, None

    def _levels(self) -> list[list[Part]]:
        """Order the smallest blocks, so that each needs only those of earlier levels."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching

        system, size = self._system, len(self.guess)
        system.weigh(self.guess, afresh=True)
        # A variable whose dates cancel, as with a unit root, is not in the static equation.
        nearby = self.guess + 0.01 * system.units * np.random.default_rng(0).random(size)
        pairs, pair = np.unique(system.rows * size + system.columns, return_inverse=True)
        entries, (rows, columns) = system.entries(nearby, 1.0), np.divmod(pairs, size)
        cancels = np.abs(np.bincount(pair, entries)) < 1e-12 * np.bincount(pair, np.abs(entries))
        try:
            costs = csr_array((1.0 + cancels, (rows, columns)), (size, size))
            row_of = np.argsort(min_weight_full_bipartite_matching(costs)[1])
        except ValueError:
            return [[system.whole]]
        users, needed = rows[~cancels], row_of[columns[~cancels]]
        graph = csr_array((np.ones(len(users)), (users, needed)), (size, size))
        count, block = connected_components(graph, connection="strong")
        across = block[users] != block[needed]
        users, needed, depth = block[users[across]], block[needed[across]], np.zeros(count, int)
        while (depth[users] <= depth[needed]).any():
            np.maximum.at(depth, users, depth[needed] + 1)
        levels: list[list[Part]] = [[] for _ in range(depth.max() + 1)]
        owner = block[row_of]
        members = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
        for number, own in enumerate(members):
            levels[depth[number]].append(Part(row_of[own], own))
        return levels

    def _with_unit_roots_held(self, y: Floats) -> Floats:
        """Of a continuum of steady states, take the one in which the states keep their guesses."""
        import scipy.linalg

        system, carried = self._system, np.array(self._model.carried, dtype=int)
        moved = (y[carried] != self.guess[carried]).any()
        if not moved or len(y) > _LARGEST_NULL_SPACE or not system.is_singular(y):
            return y
        jacobian = system.jacobian(y, system.whole)
        dense = jacobian if isinstance(jacobian, np.ndarray) else jacobian.toarray()
        _, values, directions = np.linalg.svd(dense)
        if not len(free := directions[values < 1e-8][:, carried]):
            return y
        triangle, order = scipy.linalg.qr(free, mode="r", pivoting=True)
        held = carried[order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-6)]]
        start = y.copy()
        start[held] = self.guess[held]
        rest = Part(system.whole.rows, np.setdiff1d(system.whole.columns, held))
        found = self._first(iter([system.newton(start, rest)]), rest) if len(rest.columns) else None
        return y if found is None else found

    def _blame(self, y: Floats, part: Part) -> str:
        model, system = self._model, self._system
        errors = system.errors(y)[part.rows]
        name = model.equations[part.rows[np.argmax(errors)]].name
        if errors.max() == np.inf:
            if system.errors(self.guess)[part.rows[np.argmax(errors)]] == np.inf:
                return f'equation "{name}" is not finite at the guesses; give better ones'
            if len(part.rows) < len(y):
                return f'equation "{name}" is not finite at the values that the others give'
        if not ACCEPTED < errors.max() < np.inf:
            name = model.equations[part.rows[np.argmax(system.errors(self.guess)[part.rows])]].name
            return (
                f'equation "{name}" is still off at every value that was tried, and the search ran '
                "off toward zero or infinity; give better guesses, or detrend the model"
            )
        text = f'equation "{name}" is still off by {errors.max():.2g}'
        pull = np.asarray(abs(system.jacobian(y, part)).sum(axis=0)).ravel()
        adrift = [k for k in part.columns[pull < 1e-9] if k in model.carried]
        if adrift:
            self.drifts = True
            names = listing(model.variable_names[k] for k in adrift)
            return f"{text}, whatever the level of {names}, which drifts; detrend the model"
        return f"{text}; give better guesses, or detrend the model"


def _on_sides(roots: list[Expr], sides: dict[Expr, int]) -> list[Expr]:
    return rewrite(roots, lambda item, args: args[sides[item]] if item in sides else None, KINK)


def _joined(parts: list[Part]) -> Part:
    return Part(np.concatenate([p.rows for p in parts]), np.concatenate([p.columns for p in parts]))
