"""Least squares for a block series, by normal equations that are summed over shards of the nodes.

Blocks that are not pooled have the same shared features, so that part is factorised once for all of them.
"""

import numpy as np
from scipy.linalg import solve_triangular

from nlceq_hpc.approximation.block_series.compiled import CompiledFeatures
from nlceq_hpc.approximation.block_series.features import Family, Features
from nlceq_hpc.arrays import Arrays, Floats, Integers

_ROUNDING = 1e-12  # of the largest sum of squares: the least ridge that keeps a factorisation sound


def _pairs(family: Family) -> tuple[Integers, Integers]:
    """Return the own and the shared feature of each coefficient."""
    own = np.arange(len(family.widths)).repeat(family.widths)
    return own, np.arange(len(own)) - np.cumsum([0, *family.widths])[own]


class NodeDesign:
    """The features at one shard's nodes. Values are (groups, terms, nodes), times their weights' `roots`."""

    def __init__(self, compiled: CompiledFeatures, nodes: Floats, roots: Floats) -> None:
        self._features, (shared, by_family) = compiled.features, compiled.design(nodes)
        self._shared, self._own, self._pairs = shared * roots, [], []
        for family, own in zip(self._features.families, by_family):
            p, q = _pairs(family)
            self._pairs.append((p, q))
            self._own.append(
                own.copy() if family.pooled else own[:, p[p > 0]] * self._shared[q[p > 0]]
            )

    def gram(self) -> Arrays:
        shared, found = self._shared, {}
        for k, family in enumerate(self._features.families):
            own, (p, q) = self._own[k], self._pairs[k]
            if family.pooled:
                by_node = own.transpose(2, 1, 0) @ own.transpose(2, 0, 1)
                rows = [
                    shared[:w] @ (by_node[:, i, p] * shared[q].T)
                    for i, w in enumerate(family.widths)
                ]
                found[f"own {k}"] = np.vstack(rows)[None]
            else:
                common = shared[: family.widths[0]]
                found[f"shared {k}"], found[f"cross {k}"] = common @ common.T, own @ common.T
                found[f"own {k}"] = own @ own.mT
        return found

    def fitted(self, coefficients: Floats) -> Floats:
        features, shared = self._features, self._shared
        values = np.empty((len(coefficients), len(features.scales), shared.shape[1]))
        for k, (family, c) in enumerate(zip(features.families, features.split(coefficients))):
            own, width = self._own[k], family.widths[0]
            if family.pooled:
                table = np.zeros((len(c), c.shape[2], len(family.widths), width))
                table[(..., *self._pairs[k])] = c[:, 0]
                values[:, family.terms] = np.einsum("gopn,bpn->gbon", table @ shared[:width], own)
            else:
                common = c[..., :width].reshape(-1, width) @ shared[:width]
                values[:, family.terms] = common.reshape(*c.shape[:3], -1) + c[..., width:] @ own
        return values

    def projected(self, values: Floats) -> Floats:
        """Return the features times `values`, summed over the nodes: (groups, size)."""
        parts, shared = [], self._shared
        for k, family in enumerate(self._features.families):
            own, common, some = self._own[k], shared[: family.widths[0]], values[:, family.terms]
            if family.pooled:
                table = np.einsum("gbon,bpn->gopn", some, own) @ common.T
                parts.append(table[(..., *self._pairs[k])])
            else:
                first = (some.reshape(-1, some.shape[3]) @ common.T).reshape(*some.shape[:3], -1)
                parts.append(np.concatenate([first, some @ own.mT], axis=3))
        return np.hstack([part.reshape(len(values), -1) for part in parts])


class Regression:
    """`ridges` has, for each family, the penalty on each coefficient, in units of one node's weight."""

    def __init__(self, features: Features, gram: Arrays, ridges: list[Floats]) -> None:
        self._features, self._ridges, self._factors = features, [], []
        for k, ridge in enumerate(ridges):
            own = gram[f"own {k}"]
            shared = gram.get(f"shared {k}", np.zeros((0, 0)))
            cross = gram.get(f"cross {k}", np.zeros((1, own.shape[1], 0)))
            width, largest = len(shared), max(shared.max(initial=0), own.max(initial=0))
            ridge = ridge + _ROUNDING * largest
            outer = _inverse_root(shared + np.diag(ridge[:width]))
            overlap = cross @ outer.T
            rest = own + np.diag(ridge[width:]) - overlap @ overlap.mT
            self._factors.append((outer, overlap, np.array([*map(_inverse_root, rest)])))
            self._ridges.append(ridge)

    def step(self, coefficients: Floats, projected: Floats) -> Floats:
        """Return the change that fits the residuals, as coefficients of orthonormal features."""
        found = []
        parts = zip(
            *map(self._features.split, (coefficients, projected)), self._ridges, self._factors
        )
        for now, right, ridge, (outer, overlap, inner) in parts:
            right, width = (right - ridge * now).transpose(1, 0, 2, 3), len(outer)
            right = right.reshape(len(right), -1, right.shape[3])
            first = _times(right[:, :, :width], outer.T)
            second = (right[:, :, width:] - first @ overlap.mT) @ inner.mT
            found.append(np.concatenate([first, second], axis=2).ravel())
        return np.concatenate(found)

    def by_family(self, orthonormal: Floats) -> list[Floats]:
        """Return views (fits, groups * outputs, features)."""
        families, groups = self._features.families, len(orthonormal) // self._features.size
        ends = groups * np.cumsum([np.prod(family.shape) for family in families])
        parts = np.split(orthonormal, ends[:-1])
        return [part.reshape(f.fits, -1, f.shape[2]) for part, f in zip(parts, families)]

    def coefficients(self, orthonormal: Floats) -> Floats:
        """Return (groups, size)."""
        found, groups = [], len(orthonormal) // self._features.size
        for part, (outer, overlap, inner) in zip(self.by_family(orthonormal), self._factors):
            own = part[:, :, len(outer) :] @ inner
            both = np.concatenate(
                [_times(part[:, :, : len(outer)] - own @ overlap, outer), own], axis=2
            )
            found.append(both.reshape(len(part), groups, -1).swapaxes(0, 1).reshape(groups, -1))
        return np.ascontiguousarray(np.hstack(found))


def _times(stack: Floats, matrix: Floats) -> Floats:
    """One large product is quicker than one for each block."""
    rows = stack.shape[0] * stack.shape[1]
    return (stack.reshape(rows, len(matrix)) @ matrix).reshape(stack.shape)


def _inverse_root(matrix: Floats) -> Floats:
    if not len(matrix):
        return matrix
    root = np.linalg.cholesky(matrix)
    return solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
