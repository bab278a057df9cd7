"""The long run of a model's Markov chains. They are independent, so each is taken by itself."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from nlceq_hpc.arrays import Floats, Integers
from nlceq_hpc.exceptions import listing
from nlceq_hpc.model.definition import Chain, Model

_NEVER_SEEN = 1e-14
_MOST_LISTED = 1024


def _limit(chain: Chain) -> Floats:
    """Return the long-run shares of the chain's values, in a row for each start."""
    power = (np.array(chain.transition) + np.eye(len(chain.values))) / 2  # never a cycle
    for _ in range(40):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return power


def long_run_shares(chain: Chain) -> Floats:
    """Return the share of each value, from an even start."""
    return np.asarray(_limit(chain).mean(axis=0))


def closed_classes(chain: Chain) -> list[Integers]:
    """List the sets of values, by place, that the chain never leaves and moves all around in."""
    reach = (np.array(chain.transition) > 0) | np.eye(len(chain.values), dtype=bool)
    for _ in range(len(reach).bit_length()):
        reach = reach.astype(float) @ reach > 0
    recurrent = np.flatnonzero((reach <= reach.T).all(axis=1))
    return [np.flatnonzero(reach[k]) for k in recurrent if reach[k].argmax() == k]


def divided(model: Model) -> dict[str, list[Integers]]:
    """Return the classes of the chains that have several, so that their start is never forgotten."""
    classes = {name: closed_classes(chain) for name, chain in model.chains.items()}
    return {name: found for name, found in classes.items() if len(found) > 1}


def division(model: Model) -> str:
    """Say which chains those are, or nothing."""
    if not (found := divided(model)):
        return ""
    (name, classes), *others = found.items()
    kind = "closed sets of states"
    if all(len(places) == 1 for places in classes):
        values = ", ".join(f"{model.chains[name].values[k]:g}" for (k,) in classes[:8])
        kind = f"absorbing states ({values}{', ...' * (len(classes) > 8)})"
    count = "two" if len(classes) == 2 else f"{len(classes):,}"
    text = f'the Markov chain "{name}" has {count} {kind}'
    text += f", and there are several in {listing(dict(others))} too" * bool(others)
    return f"{text}, so the long run depends on the start"


def possible_shares(model: Model) -> list[list[Floats]]:
    """Return each chain's shares in the long run; if that depends on the start, in a few of them."""
    limits, classes = {name: _limit(chain) for name, chain in model.chains.items()}, divided(model)
    # The last case has neighbours in unlike classes, which shows what depends on their difference.
    picks = [[0] * len(limits), [-1] * len(limits), [-(k % 2) for k in range(len(limits))]]
    return [
        [
            limit[classes[name][k][0]] if name in classes else limit.mean(axis=0)
            for k, (name, limit) in zip(pick, limits.items())
        ]
        for pick in picks[: 1 + min(len(classes), 2)]
    ]


def central_levels(model: Model) -> Floats:
    """Return each chain's value nearest its long-run mean, (chains,)."""
    found = []
    for chain in model.chains.values():
        values = np.array(chain.values, dtype=float)
        gaps = (values - long_run_shares(chain) @ values) / (np.ptp(values) or 1)
        found.append(values[(gaps**2).round(9).argmin()])
    return np.array(found)


def drawn_levels(model: Model, count: int, random: np.random.Generator) -> Floats:
    """Draw (count, chains) from the long-run distribution."""
    chains = list(model.chains.values())
    shares = list(map(long_run_shares, chains))
    if math.prod(map(len, shares)) <= _MOST_LISTED:
        levels, weights = weighted_levels(chains, shares)
        return random.choice(levels, count, p=weights)
    return np.column_stack([random.choice(c.values, count, p=p) for c, p in zip(chains, shares)])


def weighted_levels(chains: Sequence[Chain], shares: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Return joint values (points, chains) and weights, to average over the chains with.

    Few are listed. Many are a Latin hypercube, reweighted to give each chain just its `shares`:
    the average is then exact for a sum of functions of one chain each.
    """
    values = [np.array(c.values, dtype=float)[p > _NEVER_SEEN] for c, p in zip(chains, shares)]
    shares = [p[p > _NEVER_SEEN] for p in shares]
    if math.prod(map(len, shares)) <= _MOST_LISTED:
        joint = np.array([math.prod(each) for each in itertools.product(*shares)], dtype=float)
        return np.array([*itertools.product(*values)]), joint
    count, random = (
        2 * sum(map(len, shares)),
        np.random.default_rng(0),
    )
    places = []
    for own in shares:  # a rare value comes up too, and gets a small weight
        edges = np.cumsum(own * (count - 2 * len(own)) + 2)
        places.append(random.permutation(edges.searchsorted(np.arange(count) + 0.5)))
    held = np.vstack([np.arange(len(own))[:, None] == at for own, at in zip(shares, places)]) * 1.0
    change = np.linalg.lstsq(held, np.concatenate(shares) - held.mean(axis=1), rcond=None)[0]
    return np.column_stack([own[at] for own, at in zip(values, places)]), 1 / count + change
