"""Choose the coordinates of the fit: a few directions that all blocks share, and each block's own.

Each has a *cost*, in tenths of a degree. A coordinate that moves the terms five times less costs one
degree more, since that is about how fast a smooth function's coefficients fall.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from nlceq_hpc.arrays import Booleans, Floats, Integers
from nlceq_hpc.methods.expectations.many_blocks.structure import Kind, pooled_classes

DEGREE, BENT_DEGREE, DECAY = 10, 6, 5.0
_MOST_SHARED, _DEAREST = 14, 60
_FEW_OWN = 3  # more own arguments than this are turned toward the directions that matter
_AS_ONE = 0.8  # a correlation
_RARE = 0.003  # a kink that is met less often is not worth a spline
_SHARPEST = 60.0  # the most that a kink's index may spread, in widths of the kink


@dataclass(frozen=True)
class OwnCoordinates:
    """`weights` (blocks, coordinates, sources) act on one, the arguments and the shared directions.

    With `bends` (blocks, 2), coordinate 0 is the index of a kink, bent by asinh. `degrees` caps a chain's.
    """

    kind: Kind
    weights: Floats
    bends: Floats | None
    costs: Integers
    degrees: Integers


@dataclass(frozen=True)
class Coordinates:
    """`shared` (directions, 1 + arguments) has their weights on one and the standardised arguments.

    `linking` is the cost of the cheapest through which blocks act on one another, and `linear` lists the
    arguments that every term takes linearly. Kinks are `smoothed` if there are normal shocks.
    """

    shared: Floats
    costs: Integers
    linking: int
    linear: Integers
    own: list[OwnCoordinates]
    smoothed: bool


def choose_coordinates(
    kinds: list[Kind],
    x: Floats,
    slopes: Floats,
    used: Integers,
    decided: int,
    degrees: Integers,
    sides: list[list[Booleans]],
    coupled: bool,
    smoothed: bool,
) -> Coordinates:
    """`x` (arguments, points) is a sample, and `slopes` (terms, arguments) those of the fitted terms.

    `sides` says for each kind and block which side of its kinks is in force tomorrow, (kinks, points).
    """
    others, owned = slopes.copy(), np.zeros(len(x), dtype=bool)
    for kind in kinds:
        others[kind.terms[:, :, None], kind.own[:, None]] = 0
        owned[kind.own] = True
    gaps, classes = x - x.mean(axis=1, keepdims=True), pooled_classes(kinds) if coupled else []
    apart = np.concatenate([[], *classes]) if coupled else np.flatnonzero(owned)
    linear = np.setdiff1d(used, apart).astype(np.int64)
    whole = all(kind.own.shape[1] == len(used) for kind in kinds)
    found = [] if whole else _shared_directions(gaps, others, classes, linear, owned, decided)
    top = max([_size((slopes - others) @ gaps), *(effect for effect, _ in found), 1e-100])
    # A mean is all that the fit knows of its class, so it is kept however little it seems to matter.
    least = [_size(row @ gaps) and 1e-3 * top for _, row in found[: len(classes)]]
    found[: len(least)] = [(max(effect, floor), row) for (effect, row), floor in zip(found, least)]
    kept = _independent(found, gaps, top, _MOST_SHARED + len(classes))
    shared = np.array([np.r_[0, row] for _, row in kept]).reshape(-1, 1 + len(x))
    sources = np.vstack([np.ones(x.shape[1]), x])
    shared = _on_unit_interval(shared, shared @ sources)
    sources = np.vstack([sources, shared @ sources])
    costs = np.array([cost for cost, _ in kept], int)
    linking = costs[shared[:, 1:][:, owned].any(axis=1)].min(initial=10 * _DEAREST)
    own = [
        part
        for kind, side in zip(kinds, sides)
        for part in _own_coordinates(kind, sources, slopes, others, top, degrees, side)
    ]
    return Coordinates(shared, costs, int(linking), linear[: 0 if whole else None], own, smoothed)


Direction = tuple[float, Floats]  # how much it moves the terms, and its weights on the arguments


def _size(values: Floats) -> float:
    return float(np.sqrt((values**2).mean())) if values.size else 0.0


def _cost(effect: float, top: float) -> int:
    return round(
        DEGREE * (1 + 0.75 * np.log(top / max(effect, 1e-30 * top)).clip(0) / np.log(DECAY))
    )


def _shared_directions(
    gaps: Floats,
    others: Floats,
    classes: list[Integers],
    linear: Integers,
    owned: Booleans,
    decided: int,
) -> list[Direction]:
    """A class of alike arguments acts through its mean. The others act through what their slopes say."""
    found: list[Direction] = []
    for members in classes:
        row = np.isin(np.arange(len(gaps)), members) / len(members)
        found.append((_size(others[:, members].sum(axis=1)) * _size(row @ gaps), row))
    sorts = 2 * (linear < decided) + owned[linear]
    for sort in np.unique(sorts):
        found += _effective(gaps, others, linear[sorts == sort])
    largest = max((effect for effect, _ in found), default=0.0)
    linked = linear[np.abs(others[:, linear]).max(axis=0) > 1e-4 * np.abs(others).max(initial=0)]
    return found + [(0.2 * largest * share, row) for share, row in _principal(gaps, linked)]


def _effective(gaps: Floats, slopes: Floats, among: Integers) -> list[Direction]:
    """Return the combinations of some arguments that move the terms most over the sample."""
    own = slopes[:, among]
    moves = own @ gaps[among]
    squares, axes = np.linalg.eigh(moves @ moves.T / moves.size)
    rows = np.zeros((min(len(axes), len(among), 2 * _MOST_SHARED), len(gaps)))
    rows[:, among] = axes.T[::-1][: len(rows)] @ own
    return [*zip(np.sqrt(squares[::-1].clip(0)).tolist(), rows)]


def _principal(gaps: Floats, among: Integers) -> list[Direction]:
    """Return the sample's principal axes, with their spreads as shares of the first."""
    squares, axes = np.linalg.eigh(gaps[among] @ gaps[among].T)
    rows = np.zeros((min(len(among), 2 * _MOST_SHARED), len(gaps)))
    rows[:, among] = axes.T[::-1][: len(rows)]
    return [*zip(np.sqrt(squares[::-1].clip(0) / squares.max(initial=1e-300)).tolist(), rows)]


def _independent(
    found: list[Direction], gaps: Floats, top: float, most: int, dearest: int = _DEAREST
) -> list[tuple[int, Floats]]:
    """Take the directions in order of effect, each less what the earlier ones explain. Give their costs."""
    kept: list[tuple[int, Floats]] = []
    rows, values = np.array([row for _, row in found]), np.array([row @ gaps for _, row in found])
    effects = np.array([effect / (_size(own) or 1) for (effect, _), own in zip(found, values)])
    while found and len(kept) < most:
        sizes = np.sqrt((values**2).mean(axis=1))
        best = int(np.argmax(effects * sizes))
        if (cost := _cost(effects[best] * sizes[best], top)) > dearest or sizes[best] < 1e-9:
            break
        row, unit = rows[best] / sizes[best], values[best] / sizes[best]
        kept.append((cost, row * np.sign(row @ np.sqrt(np.arange(2, len(row) + 2)))))
        shares = values @ unit / len(unit)
        rows, values = rows - np.outer(shares, row), values - np.outer(shares, unit)
    return kept


def _on_unit_interval(weights: Floats, values: Floats, pooled: bool = False) -> Floats:
    """Scale rows of weights (..., sources) so that their values (..., points) fill [-1, 1]."""
    middle, radius = middle_and_radius(values, pooled)
    weights = weights.copy()
    weights[..., 0] -= middle
    return weights / radius[..., None]


def middle_and_radius(values: Floats, pooled: bool = False) -> tuple[Floats, Floats]:
    least, most = values.min(axis=-1), values.max(axis=-1)
    if pooled:
        least[:], most[:] = least.min(axis=0), most.max(axis=0)
    return (least + most) / 2, np.maximum(most - least, 1e-9) / 2


def _own_coordinates(
    kind: Kind,
    sources: Floats,
    slopes: Floats,
    others: Floats,
    top: float,
    degrees: Integers,
    sides: list[Booleans],
) -> list[OwnCoordinates]:
    """Blocks that meet a kink get other features than those that do not, so a kind may be split."""
    (blocks, count), arguments = kind.own.shape, slopes.shape[1]
    gaps = sources[1 : 1 + arguments] - sources[1 : 1 + arguments].mean(axis=1, keepdims=True)
    weights, costs = np.zeros((blocks, count, len(sources))), np.full((blocks, count), DEGREE)
    weights[np.arange(blocks)[:, None], np.arange(count), 1 + kind.own] = 1
    caps = degrees[kind.own].max(axis=0)
    if count > _FEW_OWN and not kind.pooled:
        caps[:] = degrees.max()
        for block, own in enumerate(kind.own):
            found = _effective(gaps, slopes[kind.terms[block]], own)
            found += [(0.3 * found[0][0] * share, row) for share, row in _principal(gaps, own)]
            for k, (cost, row) in enumerate(
                _independent(found, gaps, found[0][0] + 1e-100, count, 10**6)
            ):
                weights[block, k, 1 : 1 + arguments], costs[block, k] = row, min(cost, 3 * DEGREE)
    mean_costs = costs.mean(axis=0).round().astype(int)
    if not kind.pooled and len(sources) > 1 + count:
        rows, effects = _neighbours(kind, sources, others)
        if (cost := _cost(_size(effects), top)) <= _DEAREST:
            weights = np.concatenate([weights, rows[:, None]], axis=1)
            mean_costs, caps = np.r_[mean_costs, cost], np.r_[caps, degrees.max()]
    plain = OwnCoordinates(kind, weights, None, mean_costs, caps)
    shares = [side.mean(axis=1) for side in sides]
    evenness = [np.minimum(share, 1 - share) for share in shares]
    if kind.pooled:
        evenness = [np.mean(evenness, axis=0)] * blocks
    met = np.array([count > 0 and even.max(initial=0) >= _RARE for even in evenness])
    parts = []
    for chosen in map(np.flatnonzero, (~met, met)):
        if len(chosen):
            part = replace(plain, kind=kind.only(chosen), weights=weights[chosen])
            if met[chosen[0]]:
                binds = np.array([sides[block][evenness[block].argmax()] for block in chosen])
                part = _along_the_kink(part, sources, arguments, binds)
            parts.append(_normalised(part, sources))
    return parts


def _neighbours(kind: Kind, sources: Floats, others: Floats) -> tuple[Floats, Floats]:
    """Return each block's sum over the others, as far as nothing else tells it, and that sum's effect."""
    arguments = others.shape[1]
    rows, effects = np.zeros((len(kind.own), len(sources))), np.zeros(len(kind.own))
    for block, own in enumerate(kind.own):
        moves = others[kind.terms[block]] @ sources[1 : 1 + arguments]
        known = np.r_[0, 1 + own, 1 + arguments : min(len(sources), 4 + arguments)]
        explained = np.linalg.lstsq(sources[known].T, moves.T)[0].T
        rest = moves - explained @ sources[known]
        squares, axes = np.linalg.eigh(rest @ rest.T / rest.size)
        rows[block, 1 : 1 + arguments] = axes[:, -1] @ others[kind.terms[block]]
        rows[block, known] -= axes[:, -1] @ explained
        effects[block] = np.sqrt(max(squares[-1], 0))
    return rows, effects


def _along_the_kink(
    part: OwnCoordinates, sources: Floats, arguments: int, binds: Booleans
) -> OwnCoordinates:
    """Lead with the index that best foretells tomorrow's side of the kink, in place of a like coordinate."""
    weights, (blocks, count) = part.weights, part.kind.own.shape
    shared = np.eye(len(sources))[1 + arguments : 4 + arguments]
    rows = np.concatenate(
        [weights[:, :count], np.broadcast_to(shared, (blocks, *shared.shape))], axis=1
    )
    values = rows @ sources
    axes = (0, 2) if part.kind.pooled else 2
    means, spreads = (
        values.mean(axis=axes, keepdims=True),
        values.std(axis=axes, keepdims=True) + 1e-300,
    )
    values, rows = (values - means) / spreads, rows / spreads
    rows[:, :, 0] -= (means / spreads)[:, :, 0]
    if part.kind.pooled:
        found = np.tile(_logit(np.hstack([*values]), binds.ravel()), (blocks, 1))
    else:
        found = np.array([_logit(*pair) for pair in zip(values, binds)])
    index = np.einsum("bk,bks->bs", found[:, 1:], rows)
    index[:, 0] += found[:, 0]
    continuous = part.degrees[:count] == part.degrees.max()
    replaced = (np.abs(found[:, 1 : 1 + count]) * (continuous + 1e-6)).argmax(axis=1)
    order = np.array([np.delete(np.arange(weights.shape[1]), k) for k in replaced])
    rest = np.take_along_axis(weights, order[:, :, None], axis=1)
    costs = np.r_[BENT_DEGREE, part.costs[order].mean(axis=0).round().astype(int)]
    degrees = np.r_[part.degrees.max(), part.degrees[order].max(axis=0)]
    return OwnCoordinates(
        part.kind, np.concatenate([index[:, None], rest], 1), index[:, :2], costs, degrees
    )


def _logit(values: Floats, outcomes: Booleans) -> Floats:
    """Return the constant and slopes of a logistic regression, in widths of the kink."""
    design = np.vstack([np.ones(len(outcomes)), values])
    found, ridge = np.zeros(len(design)), np.diag(np.r_[1e-9, np.full(len(values), 0.02)])
    for _ in range(12):
        chances = (1 + np.tanh(found @ design / 2)) / 2
        curvature = design * (chances * (1 - chances)) @ design.T + ridge
        found += np.linalg.solve(curvature, design @ (outcomes - chances) - ridge @ found)
    spread = (found @ design).std() + 1e-12
    return found * np.clip(spread / 3, 0.5, _SHARPEST) / spread


def _normalised(part: OwnCoordinates, sources: Floats) -> OwnCoordinates:
    """Of coordinates that move nearly as one, the later keeps its own part, so the box fits the cloud."""
    weights, pooled = part.weights.copy(), part.kind.pooled
    values, axes = weights @ sources, (0, 1) if pooled else 1
    free = np.flatnonzero(part.degrees == part.degrees.max(initial=0)).tolist()
    for earlier, later in itertools.combinations(free, 2):
        a, b = (
            values[:, k] - values[:, k].mean(axis=axes, keepdims=True) for k in (earlier, later)
        )
        aa, ab, bb = (
            (u * v).mean(axis=axes, keepdims=True) + 1e-100 for u, v in ((a, a), (a, b), (b, b))
        )
        share = np.where(ab * ab > _AS_ONE**2 * aa * bb, ab / aa, 0.0)
        weights[:, later] -= share * weights[:, earlier]
        values[:, later] -= share * values[:, earlier]
    weights = _on_unit_interval(weights, values, pooled)
    if part.bends is None:
        return replace(part, weights=weights)
    middle, radius = middle_and_radius(np.arcsinh(values[:, 0]), pooled)
    weights[:, 0] = part.weights[:, 0]
    return replace(part, weights=weights, bends=np.column_stack([1 / radius, -middle / radius]))
