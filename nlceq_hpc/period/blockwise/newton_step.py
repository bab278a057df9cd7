"""Write one Newton step on a stage of the period in formulas: residuals, Jacobian and elimination.

The Jacobian has each term's exact slopes by its block's own choices. The effects of other choices
enter through a few directions with fixed weights, and what those leave out lags a step.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.model.calculus import SMOOTHING, gradient, rewrite, smoothed, substitute, walk
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import (
    EXOGENOUS_NOW,
    KINK,
    NOW,
    ONE,
    VARIABLE,
    VARYING,
    ZERO,
    Expr,
    apply,
    symbol,
    variable,
)
from nlceq_hpc.period.blockwise.elimination import Entry, choose_pivots, solved
from nlceq_hpc.period.blockwise.stages import Stage
from nlceq_hpc.period.post_decision import PostDecision
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import SteadyState

# The side of a kink that is not in force keeps this weight in the Jacobian, so that no pivot vanishes.
_LEAST_WEIGHT = 1e-6
_SAMPLES, _LONG = 12, 16


class NewtonSteps:
    """Writes formulas in `inputs`: (states and variables, what the fit gives, settings).

    The settings are the smoothing, the directions (rank, decided), and the terms' slopes along them
    (terms, rank). `usual` holds typical states and variables, and `terms` typical terms.
    """

    def __init__(
        self,
        model: Model,
        steady: SteadyState,
        form: PostDecision,
        own_slopes: Integers,
        rank: int,
        usual: Floats,
        terms: Floats,
    ) -> None:
        self._model, self._form, self._own_slopes, self._rank = model, form, own_slopes, rank
        scales, self._constants = Scales(model, steady), steady.constants(model)
        self.equations = scales.unit_free(form.terms.equations)
        count, decided = len(terms), len(form.decided)
        self._factors, self._warps = _settings("factor", count), _settings("warp", decided)
        self._slopes = _settings("slope", len(own_slopes))
        self._directions = _settings("direction", rank * decided)
        self._along = _settings("along", count * rank)
        self.inputs = [
            [*(state.symbol for state in model.states), *model.dated(0)],
            [*form.terms.symbols, *self._factors, *self._warps, *self._slopes],
            [SMOOTHING, *self._directions, *self._along],
        ]
        sizes = np.maximum(np.abs(usual), 0.1 * np.r_[scales.states, scales.variables])
        self._sizes, self._rng = sizes[len(model.states) :], np.random.default_rng(0)
        fitted = np.r_[terms, terms, 1 / self._sizes[form.decided], np.full(len(own_slopes), 0.3)]
        along = np.r_[0, np.full(rank * decided, 1 / max(decided, 1)), np.full(count * rank, 0.1)]
        self._samples = [
            usual + 0.01 * sizes * self._rng.uniform(0.1, 1, (_SAMPLES, len(usual))),
            *(a * self._rng.uniform(0.9, 1.1, (_SAMPLES, len(a))) for a in (fitted, along)),
        ]

    def step(self, stage: Stage, with_fit: bool) -> list[Expr]:
        """Return the step, which is to be subtracted from the stage's variables."""
        equations = [self.equations[row] for row in stage.equations]
        blended, weights = _blended(equations)
        rows, sums = _with_sums_apart(blended)
        unknowns = [*(variable(self._model.variable_names[k]) for k in stage.variables), *sums]
        place = {item: k for k, item in enumerate(unknowns)}
        place |= {
            item: len(place) + k for k, item in enumerate(self._form.terms.symbols) if with_fit
        }
        entries = {
            (row, place[by]): slope * self._factors[place[by] - len(unknowns)]
            if place[by] >= len(unknowns)
            else slope
            for row, root in enumerate(rows)
            for by, slope in gradient(root, NOW | EXOGENOUS_NOW).items()
            if by in place
        }
        entries = dict(zip(entries, substitute([*entries.values()], sums)))
        entries |= self._through_the_fit(place, len(unknowns)) if with_fit else {}
        size = len(place) + self._rank * with_fit
        pivots = self._pivots(entries, [*weights], stage, size)
        entries = dict(zip(entries, substitute([*entries.values()], weights)))
        right = [*smoothed(equations), *[ZERO] * (size - len(equations))]
        return solved(entries, right, pivots)[: len(equations)]

    def _through_the_fit(self, place: dict[Expr, int], first: int) -> dict[Entry, Expr]:
        """Rows for the changes in what is fitted, and then for those along the directions."""
        count, rank = len(self._factors), self._rank
        columns = [place.get(item) for item in self._form.arguments[: len(self._warps)]]
        entries = {(k, k): -ONE for k in range(first, first + count + rank)}
        for (term, argument), slope in zip(self._own_slopes.tolist(), self._slopes):
            if (column := columns[argument]) is not None:
                entries[first + term, column] = slope * self._warps[argument]
        for r in range(rank):
            row = first + count + r
            entries |= {(first + term, row): self._along[term * rank + r] for term in range(count)}
            for argument, column in enumerate(columns):
                if column is not None:
                    weight = self._directions[r * len(columns) + argument]
                    entries[row, column] = weight * self._warps[argument]
        return entries

    def _pivots(
        self, entries: dict[Entry, Expr], weights: list[Expr], stage: Stage, size: int
    ) -> list[Entry]:
        sides = self._rng.choice([_LEAST_WEIGHT, 1 - _LEAST_WEIGHT], (_SAMPLES, len(weights)))
        sides[:2] = [[_LEAST_WEIGHT], [1 - _LEAST_WEIGHT]]
        program = Program([*entries.values()], [*self.inputs, weights], self._constants)
        values = np.nan_to_num(program(*self._samples, sides).T, nan=1.0, posinf=1.0, neginf=1.0)
        rows, columns = np.array([*entries], dtype=int).reshape(-1, 2).T
        units = np.r_[self._sizes[stage.variables], np.ones(size - len(stage.variables))]
        values *= units[columns, None]
        values /= np.bincount(rows, np.abs(values).mean(axis=1), size)[rows, None] + 1e-300
        fixed = {entry for entry, item in entries.items() if not item.flags & VARYING}
        with np.errstate(all="ignore"):
            return choose_pivots(dict(zip(entries, values)), fixed, size)


def _settings(name: str, count: int) -> list[Expr]:
    return [symbol("setting", f"{name} {k}") for k in range(count)]


def kink_gap(item: Expr) -> Expr | None:
    """Return what is positive where a kink's first side is in force, or None for any other operation."""
    if item.op not in ("max", "min", "abs") or not item.flags & VARIABLE:
        return None
    first, last = item.args[0], item.args[-1]
    return first if item.op == "abs" else first - last if item.op == "max" else last - first


def _blended(equations: Sequence[Expr]) -> tuple[list[Expr], dict[Expr, Expr]]:
    """Write each kink as a weighted mean of its sides. Return the equations, and the weights' formulas."""
    weights: dict[Expr, Expr] = {}

    def blend(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if (gap := kink_gap(item)) is None:
            return None
        weight = symbol("setting", f"weight {len(weights)}")
        root = apply("sqrt", gap * gap + 4 * (SMOOTHING * SMOOTHING))
        weights[weight] = 0.5 + (0.5 - _LEAST_WEIGHT) * (gap / root)
        return weight * args[0] + (1 - weight) * (-args[0] if item.op == "abs" else args[1])

    return rewrite(equations, blend, KINK), weights


def _with_sums_apart(equations: list[Expr]) -> tuple[list[Expr], dict[Expr, Expr]]:
    """Give an unknown and a row to each long expression that many read, which keeps the Jacobian sparse."""
    lengths, readers = dict[Expr, int](), Counter[Expr]()
    for item in walk(equations, NOW):
        readers.update(set(item.args))
        lengths[item] = sum(lengths.get(part, 0) for part in item.args) or 1
    sums: dict[Expr, Expr] = {}
    rows = []

    def apart(item: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if readers[item] < 3 or lengths[item] <= _LONG:
            return None
        unknown = variable(f"_sum {len(sums)}")
        sums[unknown] = item
        rows.append(apply(item.op, *args) - unknown)
        return unknown

    return [*rewrite(equations, apart, NOW), *rows], sums
