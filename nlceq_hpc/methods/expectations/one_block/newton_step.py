"""Solve ((1 + damping) I - J) step = residual, where J is the Jacobian of one sweep."""

import functools
from collections.abc import Callable

import numpy as np

from nlceq_hpc.approximation import Approximant
from nlceq_hpc.approximation.extrapolation import extended
from nlceq_hpc.approximation.series.series import Series
from nlceq_hpc.arrays import Arrays, Booleans, Floats, Integers
from nlceq_hpc.numerics.krylov import gmres
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.iterated.expected_fit import ExpectedFit

Operator = Callable[[Floats], Floats]

_MOST_DENSE, _MOST_DENSE_PRODUCTS = 400, 3_000_000  # unknowns, and multiplications to form J
_MOST_COARSE, _MOST_COARSE_WORK = 500, 1e9  # terms in all groups, and their cube times the outputs
_WEAK = 0.2  # a direction that passes on less of itself needs no preconditioning
_ITERATIONS = 100
_SPLIT_BYTES, _BATCH_BYTES = 2**25, 2**21  # of reactions; a smaller product is quicker on one rank


def _products(
    fit: ExpectedFit, reads: Floats, reactions: Floats, places: Integers, span: tuple[int, int]
) -> Arrays:
    """Return how a range of nodes react to `fit`, (nodes, links, terms)."""
    own = reads[slice(*span)].transpose(2, 1, 0, 3)
    read = fit.fitted(own.reshape(len(own), -1).T, places.repeat(own[0, 0].size))
    read = read.T.reshape(-1, *own.shape[1:])
    return {"moved": np.einsum("nlijq,jlnq->nli", reactions[slice(*span)], read)}


class Jacobian:
    """J acts on (groups, nodes, terms): it fits them, reads the fits tomorrow, and reacts.

    `reads` is (nodes, links, arguments, draws), and `reactions` (nodes, links, terms, terms, draws).
    A link reads the group in `places`, and `mix` (groups, links) weighs it. `scale` turns the
    terms into what is fitted, and is zero at a failed node. `fit` takes the `usable` nodes' values.
    Large products are split by nodes over the ranks of `work`, whose machines hold those arrays.
    """

    def __init__(
        self,
        like: ExpectedFit,
        fit: Callable[[Floats, Booleans], Approximant],
        usable: Booleans,
        nodes: Floats,
        weights: Floats,
        *,
        reads: Floats,
        reactions: Floats,
        places: Integers,
        mix: Floats,
        scale: Floats,
        work: Work | None = None,
    ) -> None:
        self._fit, self._usable, self._nodes, self._weights = fit, usable, nodes, weights
        self._places, self._mix, self._scale = places, mix, scale
        self._shape = len(places), len(nodes), len(weights)
        points, terms = np.prod(self._shape), scale.shape[2]
        self._unit = reads.transpose(2, 1, 0, 3).reshape(reads.shape[2], points).T
        self._by_node = reads, reactions
        large = reads.size and reactions.nbytes >= _SPLIT_BYTES
        self._work = work if work and large and work.splits(reactions) else None
        self._groups = places.repeat(len(nodes) * len(weights))
        self._moved = ExpectedFit(like.frame, like.coding, self._fits(0 * scale))
        self._small = scale.size <= _MOST_DENSE
        self._small &= points * len(nodes) * terms**2 <= _MOST_DENSE_PRODUCTS

    def solve(self, residual: Floats, damping: float, precision: float) -> Floats:
        shift = 1 + damping
        if self._small:
            try:
                matrix = shift * np.eye(residual.size) - self._dense
                return np.linalg.solve(matrix, residual.ravel()).reshape(residual.shape)
            except np.linalg.LinAlgError:
                pass
        step, wanted = np.zeros_like(residual), precision * float(np.linalg.norm(residual))
        first, then = self._preconditioners(shift)
        for before, iterations in ((first, _ITERATIONS // 2), (then, _ITERATIONS)):

            def product(x: Floats, before: Operator = before) -> Floats:
                x = before(x)
                return shift * x - self._times(x)

            found, residual = gmres(product, residual, wanted, iterations)
            step += before(found) if found.any() else 0
        return step

    def _fits(self, move: Floats) -> list[Approximant]:
        return [self._fit(*pair) for pair in zip(move, self._usable)]

    @functools.cached_property
    def _reactions(self) -> Floats:
        terms = self._scale.shape[2]
        return self._by_node[1].transpose(2, 3, 1, 0, 4).reshape(terms, terms, len(self._unit))

    def _times(self, move: Floats) -> Floats:
        fit = self._moved.refitted(self._fits(move))
        if self._work:
            task = functools.partial(_products, fit, *self._by_node, self._places)
            size = max(_BATCH_BYTES // self._by_node[1][0].nbytes, 1)
            found = self._work.gather("products", task, move.shape[1], size, save=False, quiet=True)
            return np.tensordot(self._mix, found["moved"], (1, 1)) * self._scale
        moved = np.einsum("ijp,jp->ip", self._reactions, fit.fitted(self._unit, self._groups).T)
        return self._expected(moved) * self._scale

    def _expected(self, by_point: Floats) -> Floats:
        """Add (things, points) up over draws and links, into (groups, nodes, things)."""
        links, nodes, draws = self._shape
        by_link = by_point.reshape(-1, draws) @ np.ones(draws) if draws > 1 else by_point
        return (self._mix @ by_link.reshape(-1, links, nodes)).transpose(1, 2, 0)

    @functools.cached_property
    def _dense(self) -> Floats:
        (links, nodes, draws), (groups, _, terms) = self._shape, self._scale.shape
        cardinal = [self._fit(np.eye(nodes), usable) for usable in self._usable]
        reactions = self._reactions.reshape(terms**2, links, nodes, draws).transpose(1, 2, 0, 3)
        matrix = np.zeros((groups, nodes, terms, groups, nodes, terms))
        for link, place in enumerate(self._places):
            points = self._unit[link * nodes * draws : (link + 1) * nodes * draws]
            read = extended(cardinal[place], points).reshape(nodes, draws, nodes)
            block = (reactions[link] @ read).reshape(nodes, terms, terms, nodes).swapaxes(2, 3)
            for group in np.flatnonzero(self._mix[:, link]):
                matrix[group, :, :, place] += self._mix[group, link] * block
        return matrix.reshape(self._scale.size, -1) * self._scale.reshape(-1, 1)

    def _preconditioners(self, shift: float) -> tuple[Operator, Operator]:
        """Return one to try first, and one that is safer."""

        def plain_steps(x: Floats) -> Floats:
            """Where a product is cheap, several to each basis vector keep the basis short."""
            total = x
            for _ in range(4 if len(self._unit) <= 6 * self._usable.size else 0):
                total = x + self._times(total) / shift
            return total

        if not isinstance(self._moved.approximants[0], Series):
            return plain_steps, plain_steps
        return self._coarse.inverse(shift), lambda x: x

    @functools.cached_property
    def _coarse(self) -> "_Coarse":
        (links, nodes, draws), (groups, _, terms) = self._shape, self._scale.shape
        series = self._moved.approximants[0]
        assert isinstance(series, Series)
        most = min(_MOST_COARSE, (_MOST_COARSE_WORK / terms) ** (1 / 3))
        low = slice(0, count := min(series.basis.size, max(int(most / groups), 1)))

        def design(points: Floats) -> Floats:
            return series.basis.expand(points, low).T

        def coefficients(values: Floats, group: int) -> Floats:
            fit = self._fit(values, self._usable[group])
            assert isinstance(fit, Series)
            return fit.coefficients[low]

        # One draw at a time keeps the design small.
        points = self._unit.reshape(links, nodes, draws, self._unit.shape[1])
        onward = np.zeros((groups, nodes, groups, count))
        for link, place in enumerate(self._places):
            mean = sum(
                w * extended(design, points[link, :, k]) for k, w in enumerate(self._weights)
            )
            onward[:, :, place] += self._mix[:, link, None, None] * mean
        moves = np.vstack([coefficients(v.reshape(nodes, -1), g) for g, v in enumerate(onward)])
        reactions = np.tensordot(self._mix, self._by_node[1].sum(axis=4), (1, 1))
        reactions = reactions.reshape(-1, terms, terms) * self._scale.reshape(-1, terms, 1)
        usual = np.median(reactions[self._scale.any(axis=2).ravel()], axis=0)
        return _Coarse(moves, usual, coefficients, design(self._nodes), self._scale != 0)


class _Coarse:
    """J on the lowest terms, if every node reacted as the `usual` one does: C goes to moves C usual'.

    That is a Sylvester equation, which the Schur form of `usual` splits into one system a term.
    """

    def __init__(
        self,
        moves: Floats,
        usual: Floats,
        coefficients: Callable[[Floats, int], Floats],
        design: Floats,
        kept: Booleans,
    ) -> None:
        from scipy.linalg import rsf2csf, schur

        self._moves, self._coefficients = np.nan_to_num(moves), coefficients
        self._design, self._kept = design, kept
        self._upper, self._axes = rsf2csf(*schur(np.nan_to_num(usual)))

    def inverse(self, shift: float) -> Operator:
        from scipy.linalg import get_lapack_funcs

        moves, upper, axes = self._moves, self._upper, self._axes
        factor, solve = get_lapack_funcs(("getrf", "getrs"), (upper,))
        factors = {
            k: factor(shift * np.eye(len(moves)) - root * moves)
            for k, root in enumerate(np.diag(upper))
            if abs(root) > _WEAK
        }

        def apply(x: Floats) -> Floats:
            start = np.vstack([self._coefficients(own, group) for group, own in enumerate(x)])
            found = axes.conj().T @ start.T
            for k in reversed(range(len(found))):
                later = upper[k, k + 1 :] @ found[k + 1 :]
                found[k] += moves @ later.real + 1j * (moves @ later.imag)
                regular = k in factors and not factors[k][2]
                found[k] = solve(*factors[k][:2], found[k])[0] if regular else found[k] / shift
            change = shift * (axes @ found).real.T - start
            return x + self._kept * (self._design @ change.reshape(len(x), -1, x.shape[2]))

        return apply
