"""Find the expectations that a sweep returns unchanged, on one grid."""

import graphlib
from dataclasses import dataclass, replace

import numpy as np

from nlceq_hpc.approximation import Grid, Quadrature
from nlceq_hpc.approximation.frame import Frame
from nlceq_hpc.arrays import Arrays, Booleans, Floats, Integers, finite
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.methods.expectations.one_block.fits import Fits, coding_for
from nlceq_hpc.methods.expectations.one_block.steps import Effort, Steps, WrongSign, require_enough
from nlceq_hpc.methods.expectations.one_block.sweep import ExpectationOperator, Links, Rule, Sweep
from nlceq_hpc.parallel import Work
from nlceq_hpc.policies.iterated.anchors import Anchors
from nlceq_hpc.policies.iterated.expected_fit import Coding, ExpectedFit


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
    unstable: bool = False

    def to_arrays(self) -> Arrays:
        names = "values", "usable", "steps", "change", "unstable"
        arrays = {"states": self.anchors.states, "variables": self.anchors.variables}
        arrays |= {k: np.asarray(getattr(self, k)) for k in names}
        return arrays | self.fit.to_arrays()

    @classmethod
    def restore(cls, grid: Grid, arrays: Arrays) -> "Settled":
        values, anchors = arrays["values"], Anchors(arrays["states"], arrays["variables"])
        fit = ExpectedFit.restore(arrays, grid.box.dimensions, values.shape[2], len(values))
        steps, change = int(arrays["steps"]), float(arrays["change"])
        return cls(
            grid, fit, anchors, values, arrays["usable"], steps, change, bool(arrays["unstable"])
        )


def settle(
    operator: ExpectationOperator,
    frame: Frame,
    grid: Grid,
    rule: Quadrature,
    start: Rule,
    damping: float,
    effort: Effort,
    work: Work,
    fixed: tuple[Coding, Booleans] | None = None,
) -> Settled:
    """Iterate from the expectations under `start`. The caller judges the `change` that is left.

    `fixed` gives the coding of the terms and the nodes to use, which are otherwise chosen here.
    """
    solved: list[Settled] = []

    def solve() -> Arrays:
        first = Sweep(
            operator, frame.from_unit(grid.points(0, grid.size)), operator.links(), rule, start
        )
        solved.append(_iterated(first, frame, grid, damping, effort, work, fixed))
        return solved[0].to_arrays()

    saved = work.remember("fixed point", (grid.size, len(rule.weights)), solve, in_parts=True)
    return solved[0] if solved else Settled.restore(grid, saved)


def _iterated(
    first: Sweep,
    frame: Frame,
    grid: Grid,
    damping: float,
    effort: Effort,
    work: Work,
    fixed: tuple[Coding, Booleans] | None,
) -> Settled:
    found = first.operator.run(first, work)
    terms = first.links.expect(found["terms"])
    if fixed:
        terms[~(fixed[1] & finite(fixed[0].encode(terms)))] = np.nan
    require_enough(finite(terms))
    coding = fixed[0] if fixed else coding_for(grid.points(0, grid.size), terms)
    while True:
        try:
            return _by_groups(
                Fits(frame, grid, coding, terms), first, found["variables"], damping, effort, work
            )
        except WrongSign as error:
            if fixed:
                raise NumericalError("a term that is fitted in logarithms changes sign") from None
            coding = replace(coding, logs=coding.logs & ~error.args[0])


def _by_groups(
    fits: Fits, first: Sweep, guesses: Floats, damping: float, effort: Effort, work: Work
) -> Settled:
    """Regimes that cannot come back, as earlier dates cannot, are solved after later ones."""
    steps, change, unstable, anchors = 0, 0.0, False, []
    for groups, recurrent in _latest_first(first.operator, first.links):
        state = Steps(fits, first, guesses, groups, recurrent, effort, work).run(damping)
        fits.keep(groups, state["values"], state["usable"])
        steps, change = max(steps, int(state["steps"])), max(change, float(state["change"]))
        unstable |= bool(state["unstable"])
        anchors.append((state["states"], state["variables"]))
    near = Anchors(*map(np.vstack, zip(*anchors)))
    return Settled(fits.grid, fits.current, near, fits.values, fits.usable, steps, change, unstable)


def _latest_first(operator: ExpectationOperator, links: Links) -> list[tuple[Integers, bool]]:
    """List the sets of groups that lead to one another, and whether each can follow itself."""
    count = len(links.mix)
    leads = (links.mix > 0) @ (operator.groups[links.regimes][:, None] == np.arange(count))
    reach = leads | np.eye(count, dtype=bool)
    for _ in range(count.bit_length()):
        reach = reach.astype(np.float32) @ reach > 0
    label = (reach & reach.T).argmax(axis=1)
    after = {
        int(k): set(label[leads[label == k].any(axis=0)].tolist()) - {k} for k in np.unique(label)
    }
    order = graphlib.TopologicalSorter(after).static_order()
    return [(np.flatnonzero(label == k), bool(leads[k, label == k].any())) for k in order]
