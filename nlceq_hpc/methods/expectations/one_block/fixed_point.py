"""Find the expectations that a sweep returns unchanged, on one grid."""

import graphlib
from dataclasses import dataclass, replace

import numpy as np

from nlceq_hpc.approximation import Grid, Quadrature
from nlceq_hpc.approximation.frame import Frame
from nlceq_hpc.arrays import Booleans, Floats, Integers, finite
from nlceq_hpc.methods.expectations.one_block.fits import Fits, coding_for
from nlceq_hpc.methods.expectations.one_block.steps import Effort, Steps, WrongSign, require_enough
from nlceq_hpc.methods.expectations.one_block.sweep import Links, Rule, Sweep, Sweeper
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.iterated.anchors import Anchors
from nlceq_hpc.policies.iterated.expected_fit import ExpectedFit


@dataclass(frozen=True)
class Settled:
    """`values` (groups, nodes, terms) is what was fitted, where `usable` (groups, nodes)."""

    grid: Grid
    fit: ExpectedFit
    anchors: Anchors
    values: Floats
    usable: Booleans
    steps: int
    change: float


def settle(
    sweeper: Sweeper,
    frame: Frame,
    grid: Grid,
    rule: Quadrature,
    start: Rule,
    damping: float,
    effort: Effort,
    work: Work,
) -> Settled:
    """Iterate from the expectations under `start`. The caller judges the `change` that is left."""
    unit, links = grid.points(0, grid.size), sweeper.links()
    first = Sweep(sweeper, frame.from_unit(unit), links, rule, start)
    found = sweeper.run(first, work)
    terms = links.expect(found["terms"])
    require_enough(finite(terms))
    coding = coding_for(unit, terms)
    while True:
        try:
            return _by_groups(
                Fits(frame, grid, coding, terms), first, found["variables"], damping, effort, work
            )
        except WrongSign as error:
            coding = replace(coding, logs=coding.logs & ~error.args[0])


def _by_groups(
    fits: Fits, first: Sweep, guesses: Floats, damping: float, effort: Effort, work: Work
) -> Settled:
    """Regimes that cannot come back, as earlier dates cannot, are solved after later ones."""
    steps, change, anchors = 0, 0.0, []
    for groups, recurrent in _latest_first(first.sweeper, first.links):
        state = Steps(fits, first, guesses, groups, recurrent, effort, work).run(damping)
        fits.keep(groups, state["values"], state["usable"])
        steps, change = max(steps, int(state["steps"])), max(change, float(state["change"]))
        anchors.append((state["states"], state["variables"]))
    near = Anchors(*map(np.vstack, zip(*anchors)))
    return Settled(fits.grid, fits.current, near, fits.values, fits.usable, steps, change)


def _latest_first(sweeper: Sweeper, links: Links) -> list[tuple[Integers, bool]]:
    """List the sets of groups that lead to one another, and whether each can follow itself."""
    count = len(links.mix)
    leads = (links.mix > 0) @ (sweeper.groups[links.regimes][:, None] == np.arange(count))
    reach = leads | np.eye(count, dtype=bool)
    for _ in range(count.bit_length()):
        reach = reach.astype(np.float32) @ reach > 0
    label = (reach & reach.T).argmax(axis=1)
    after = {
        int(k): set(label[leads[label == k].any(axis=0)].tolist()) - {k} for k in np.unique(label)
    }
    order = graphlib.TopologicalSorter(after).static_order()
    return [(np.flatnonzero(label == k), bool(leads[k, label == k].any())) for k in order]
