"""Paths that carry risk: each expected term is its value on the path, plus a fitted wedge."""

from dataclasses import dataclass

import numpy as np

from nlceq_hpc.approximation import Approximant
from nlceq_hpc.arrays import Booleans, Floats, finite
from nlceq_hpc.exceptions import NodeError
from nlceq_hpc.kernels.tape.program import Program
from nlceq_hpc.methods.nlceq.region import Region
from nlceq_hpc.model.calculus import gradient
from nlceq_hpc.model.definition import Model, describe_state
from nlceq_hpc.model.expressions import EXOGENOUS, total
from nlceq_hpc.paths.node_solver import NodeSolver, Paths
from nlceq_hpc.paths.permanent_term import permanent_effect
from nlceq_hpc.period.expected_terms import ExpectedTerms
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.steady_state.equations import equation_inputs

_MEMORY = 3
_SETTLING = 0.3  # a node whose forcing still changes by this share of the first is astray


class Forcing:
    """Turns wedges in the expected terms into terms of the equations `rows`."""

    def __init__(self, model: Model, solver: NodeSolver, terms: ExpectedTerms) -> None:
        inputs, constants = equation_inputs(model), solver.steady.constants(model)
        self.integrands = Program(terms.integrands, inputs, constants)
        expected, parts = set(terms.symbols), {}
        for row, equation in enumerate(terms.equations):
            slopes = gradient(equation, EXOGENOUS).items()
            if own := [slope * item for item, slope in slopes if item in expected]:
                parts[row] = total(own)
        self.rows = list(parts)
        self.added = Program(list(parts.values()), [*inputs[:2], terms.symbols], constants)
        # A terminal value or a pinned last period is the job's own, and is left as it is.
        self.permanent: Floats = np.zeros((len(parts), len(parts)))
        if solver.terminal == "manifold":
            self.permanent = permanent_effect(model, self.rows)


@dataclass(frozen=True)
class FittedWedge:
    """`fit` maps points of the `region` to each regime's wedges, (points, regimes * terms).
    They are kept within `limits`, (2, regimes * terms).

    A `relative` wedge is a share of its term. Forcing is frozen along the last path, so each node
    is solved again `passes` times. Paths end on the stable manifold as a permanent wedge shifts it.
    An `ending` takes the manifold's place: a policy, and the wedge that it already holds.
    """

    forcing: Forcing
    fit: Approximant
    relative: Booleans
    region: Region
    limits: Floats
    ending: "tuple[Policy, FittedWedge | None] | None" = None
    passes: int = 1

    def solve(self, solver: NodeSolver, states: Floats, strict: bool) -> tuple[Paths, Floats]:
        """Return whole paths, and the wedges of their first period, (nodes, terms)."""
        paths = solver.solve(states, solver.periods, strict=strict)
        mixer, count = _Mixer(), len(self.relative)
        for _ in range(self.passes):
            wanted = mixer(np.hstack(self._along(solver, states, paths)))
            forcing = np.zeros_like(paths.variables)
            forcing[:, :, self.forcing.rows] = wanted[:, count:].reshape(*forcing.shape[:2], -1)
            going = finite(wanted)
            rows = slice(None) if going.all() else np.flatnonzero(going)
            paths.variables[~going] = np.nan
            if going.any():
                paths.variables[rows] = solver.solve(
                    states[rows],
                    solver.periods,
                    guess=paths.variables[rows],
                    strict=strict,
                    forcing=forcing[rows],
                ).variables
        paths.variables[mixer.astray] = np.nan
        for row in np.flatnonzero(~finite(paths.variables[:, 0]))[: int(strict)]:
            where = describe_state(solver.model, states[row], solver.steady.states(solver.model))
            raise NodeError(f"the path from {where} does not settle under the terms for risk")
        return paths, wanted[:, :count]

    def _along(self, solver: NodeSolver, starts: Floats, paths: Paths) -> tuple[Floats, Floats]:
        """Return the first wedges (nodes, terms), and the forcing (nodes, periods * rows)."""
        y, z, form = paths.variables, paths.exogenous, self.forcing
        states = paths.states(solver.model, starts)
        states[:, :, len(solver.model.carried) :] = z  # chains follow their means
        sizes = form.integrands(states[:, :-1], y[:, :-1], y[:, 1:], z[:, 1:])
        wedges = self._shares(solver, starts, states[:, :-1]) * np.where(self.relative, sizes, 1.0)
        added = form.added(states[:, :-1], y[:, :-1], wedges)
        last = added[:, -1] @ form.permanent
        if self.ending:
            closing = self._closing(solver, states[:, -1], y[:, -1])
            # The policy counts less as a path's end nears the edge of its nodes.
            box = self.region.box
            reach = np.abs(box.to_unit(self.region.points(states[:, -1, : box.dimensions])))
            trust = np.clip(10 * (1 - reach.max(axis=1, initial=0)), 0, 1) * finite(closing)
            last += trust[:, None] * np.nan_to_num(closing - last, posinf=0, neginf=0)
        return wedges[:, 0], np.hstack([added.reshape(len(added), -1), last])

    def _closing(self, solver: NodeSolver, states: Floats, today: Floats) -> Floats:
        """Return the last period's forcing that puts `ending` in the place of the solver's rule."""
        assert self.ending
        model, form, (policy, held) = solver.model, self.forcing, self.ending
        z = solver.processes.path(states[:, len(model.carried) :], 1)[:, 1]
        linear = solver.ending.after(today, z)
        with np.errstate(all="ignore"):
            tomorrow = policy(np.hstack([today[:, model.carried], z]))
            wanted, given = (form.integrands(states, today, y, z) for y in (tomorrow, linear))
            new, old = (
                item._shares(solver, states, states[:, None])[:, 0]
                * np.where(item.relative, wanted, 1.0)
                if item
                else 0 * wanted
                for item in (self, held)
            )
            known = form.added(states, today, wanted + old - given)
            return known + form.added(states, today, new - old) @ form.permanent

    def _shares(self, solver: NodeSolver, starts: Floats, states: Floats) -> Floats:
        """Weigh the regimes' wedges by their chances at each date."""
        processes, (count, periods, _) = solver.processes, states.shape
        inside = self.region.points(states[:, :, : self.region.box.dimensions])
        shares = self.fit(inside.reshape(count * periods, -1))
        shares = np.clip(shares, *self.limits).reshape(count, periods, len(processes.levels), -1)
        if len(processes.levels) == 1:
            return shares[:, :, 0]
        chances = [np.eye(len(processes.levels))[processes.regimes(starts)]]
        for _ in range(periods - 1):
            chances.append(chances[-1] @ processes.transition)
        return np.einsum("tnr,ntrk->ntk", chances, shares)


class _Mixer:
    """Anderson's acceleration for each row by itself, from a first iterate of zero."""

    def __init__(self) -> None:
        self._images: list[Floats] = []
        self._misses: list[Floats] = []
        self.astray: Booleans | slice = slice(0)

    def __call__(self, image: Floats) -> Floats:
        """Take what the last iterate maps to, and return the next."""
        if not self._images:
            self._iterate, self._first = 0 * image, np.abs(image)
            # Each column counts by its own size, within reason.
            self._first += 0.01 * self._first.mean(axis=1, keepdims=True) + 1e-300
        miss = (image - self._iterate) / self._first
        self._images = [*self._images[-_MEMORY:], image]
        self._misses = [*self._misses[-_MEMORY:], miss]
        self._iterate = image
        if len(self._images) > 2:
            self.astray = np.abs(miss).mean(axis=1) > _SETTLING
            changes = np.nan_to_num(np.diff(self._misses, axis=0)).transpose(1, 0, 2)
            gram = changes @ changes.transpose(0, 2, 1)
            gram += (1e-8 * gram + 1e-20) * np.eye(gram.shape[1])
            weights = np.linalg.solve(gram, changes @ np.nan_to_num(miss)[:, :, None])[:, :, 0]
            self._iterate = image - np.einsum("nk,kni->ni", weights, np.diff(self._images, axis=0))
        return self._iterate
