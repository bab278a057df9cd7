"""A sum of sparse products of one-dimensional functions: the fit on all but multilinear grids."""

from typing import Any

import numpy as np

from nlceq_hpc.approximation.box import Box
from nlceq_hpc.approximation.interfaces import Columns, Slice, checked_points, take_columns
from nlceq_hpc.approximation.series.basis import CHEBYSHEV, Basis, chunks
from nlceq_hpc.approximation.series.compiled import steps, with_adjacent_columns
from nlceq_hpc.approximation.series.low_rank import Compressed, SingleProduct
from nlceq_hpc.approximation.series.multi_indices import dimension_of, index_of
from nlceq_hpc.arrays import Arrays, Floats

_MANY_OUTPUTS = 24  # from here on, matrix products beat the fused loop
_FEW_POINTS = 16
_TERMS, _POINTS = 2048, 1024  # the largest block of a basis that is held at once
_KEPT_COEFFICIENTS = 2**23


class Series:
    """Coefficients `(terms, outputs)` on a basis."""

    def __init__(self, box: Box, basis: Basis, coefficients: Floats) -> None:
        self.box, self.basis, self.kind = box, basis, basis.family
        self.coefficients = with_adjacent_columns(coefficients)
        self.outputs = coefficients.shape[1]
        self._gathered: dict[tuple[int, int], tuple[Floats, SingleProduct | None]] = {}
        self._compressed: dict[int, Compressed | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Series, (self.box, self.basis, self.coefficients)

    def __call__(self, points: Floats) -> Floats:
        points = checked_points(points, None, self.basis.dimensions)
        basis, coefficients, count = self.basis, self.coefficients, len(points)
        out = np.empty((self.outputs, count))
        if self.outputs < _MANY_OUTPUTS and basis.run:
            basis.evaluate(points, coefficients, out)
            return out.T
        if 1 < count <= _FEW_POINTS and basis.size <= _TERMS * _POINTS // count and basis.run:
            values, out = basis.expand(points, slice(None)), out.reshape(count, self.outputs)
            weights = coefficients, steps(coefficients)[0], self.outputs
            basis.run("weigh_rows", values, steps(values)[0], basis.size, count, *weights, out)
            return out
        with np.errstate(all="ignore"):
            for some in chunks(0, count, _POINTS):
                for part in chunks(0, basis.size, _TERMS * _POINTS // min(count, _POINTS)):
                    values = basis.expand(points[some], part)
                    if part.start:
                        out[:, some] += coefficients[part].T @ values
                    else:
                        np.matmul(coefficients[part].T, values, out=out[:, some])
        return out.T

    def select(self, columns: Columns) -> "Series":
        return Series(self.box, self.basis, take_columns(self.coefficients, columns))

    def given(self, fixed: Floats, single: bool = False) -> Slice:
        return Collapsed(self, checked_points(fixed, None, None), single)

    def to_arrays(self) -> Arrays:
        return {
            "lower": self.box.lower,
            "upper": self.box.upper,
            "slope": self.basis.slope,
            "term_dimensions": dimension_of(self.basis.terms).astype(np.int32),
            "term_indices": index_of(self.basis.terms).astype(np.int32),
            "coefficients": self.coefficients,
        }

    def shared(
        self, leading: int, part: slice, single: bool
    ) -> tuple[Floats, SingleProduct | None]:
        """Return coefficients of trailing terms that no fixed point changes; keep them if few.

        Those that are kept also get a faster product, if `single` precision will do.
        """
        key = leading, part.start
        if key in self._gathered:
            block, product = self._gathered[key]
        else:
            block, product = self.coefficients[self.basis.split(leading).trailing_rows[part]], None
            kept = sum(other.size for other, _ in self._gathered.values())
            if block.size + kept > _KEPT_COEFFICIENTS:
                return block, None
        self._gathered[key] = block, SingleProduct.of(block) if single and not product else product
        return self._gathered[key]

    def compressed(self, leading: int) -> Compressed | None:
        """Compress the trailing terms, if they are few, and the leading ones only add to them."""
        if leading not in self._compressed:
            split = self.basis.split(leading)
            simple = self.kind == CHEBYSHEV and split.own == 1 and split.trailing.size <= _TERMS
            rows = split.trailing_rows[1:]
            found = Compressed.of(split.trailing, self.coefficients[rows]) if simple else None
            self._compressed[leading] = found
        return self._compressed[leading]


class Collapsed:
    """A series in the trailing dimensions, for each of several fixed points."""

    def __init__(self, series: Series, fixed: Floats, single: bool) -> None:
        self.leading = fixed.shape[1]
        checked_points(fixed, None, min(self.leading, series.box.dimensions))
        self.series, self.single = series, single and bool(series.basis.run)
        self.split = split = series.basis.split(self.leading)
        self.owned = split.leading.collapse(
            fixed, split.edges, series.coefficients, split.leading_rows
        )

    def __call__(self, rows: slice, varying: Floats) -> Floats:
        series, split, basis = self.series, self.split, self.split.trailing
        owned = np.ascontiguousarray(self.owned[rows])
        varying = checked_points(varying, len(owned), None, basis.dimensions)
        count, draws = varying.shape[:2]
        out = np.empty((series.outputs, count, draws))
        few = series.outputs < _MANY_OUTPUTS or draws * basis.size * series.outputs < 200_000
        if few and basis.run:
            basis.evaluate(varying, series.coefficients, out, owned, split.trailing_rows)
        else:
            multiply = self._multiply_single if self.single else self._multiply
            with np.errstate(all="ignore"):
                for row in range(count):
                    for some in chunks(0, draws, _POINTS):
                        multiply(owned[row], varying[row, some], out[:, row, some])
        return out.transpose(1, 2, 0)

    @property
    def compressed(self) -> Compressed | None:
        """A short form of the series, if it has one. It is exact to single precision in the changes."""
        return self.series.compressed(self.leading)

    def levels(self, fit: Compressed, anchors: Floats) -> Floats:
        """Return the constant terms, (fixed points, outputs), that make `fit` exact at one draw each."""
        return self.owned[:, 0] + fit.basis.expand(anchors, slice(1, None)).T @ fit.rest

    def _parts(self, first: int) -> list[slice]:
        own, size = self.split.own, self.split.trailing.size
        return [*chunks(first, own, _TERMS), *chunks(own, size, _TERMS)]

    def _block(self, owned: Floats, part: slice) -> tuple[Floats, SingleProduct | None]:
        if part.start >= self.split.own:
            return self.series.shared(self.leading, part, self.single)
        return owned[part], None

    def _multiply(self, owned: Floats, points: Floats, out: Floats) -> None:
        for number, part in enumerate(self._parts(0)):
            block, values = self._block(owned, part)[0], self.split.trailing.expand(points, part)
            if number:
                out += block.T @ values
            else:
                np.matmul(block.T, values, out=out)

    def _multiply_single(self, owned: Floats, points: Floats, out: Floats) -> None:
        """Take the value at one draw in double precision, and changes from it in single."""
        basis, parts = self.split.trailing, self._parts(1)  # the constant does not change
        if not parts:
            return self._multiply(owned, points, out)
        anchor = np.where(np.isfinite(points[:1]), points[:1], 0.0)
        reference = basis.expand(anchor, slice(None))[:, 0]
        for part in parts:
            block, product = self._block(owned, part)
            product = product or SingleProduct(block)
            base = reference[part] @ block + (owned[0] if part is parts[0] else 0)
            changes = basis.changes(points, part, reference[part], product.rank)
            product(basis.run, changes, base, out, add=part is not parts[0])
        return None
