"""Rounds of time iteration for a wide model: find where the economy goes, then enrich the plan."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from nlceq_hpc.arrays import Arrays
from nlceq_hpc.exceptions import NumericalError
from nlceq_hpc.expansions.first_order import first_order
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.methods.expectations.many_blocks import survey
from nlceq_hpc.methods.expectations.many_blocks.diagnosis import where_it_fails
from nlceq_hpc.methods.expectations.many_blocks.draws import FEW_SHOCKS, DrawRule
from nlceq_hpc.methods.expectations.many_blocks.fixed_point import (
    Aim,
    Collapsing,
    Unsolved,
    fixed_point,
)
from nlceq_hpc.methods.expectations.many_blocks.pilot import Pilot
from nlceq_hpc.methods.expectations.many_blocks.planning import propose
from nlceq_hpc.methods.expectations.many_blocks.selection import FIRST_SURCHARGES, rebalanced
from nlceq_hpc.methods.expectations.many_blocks.setting import Setting
from nlceq_hpc.methods.expectations.many_blocks.start import PathStart, start_for
from nlceq_hpc.methods.expectations.many_blocks.structure import listed_chains, needs_blocks
from nlceq_hpc.methods.expectations.many_blocks.sweep import Terms
from nlceq_hpc.methods.expectations.one_block.start import has_unit_root, rests_on_a_constraint
from nlceq_hpc.parallel import Work
from nlceq_hpc.parallel.threads import core_share, limited_threads
from nlceq_hpc.period.blockwise.blocks import blocks_of
from nlceq_hpc.period.blockwise.motion import Motion
from nlceq_hpc.period.post_decision import post_decision
from nlceq_hpc.policies.blockwise import BlockPolicy, series_from
from nlceq_hpc.problem.domain import has_trend
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.steady_state.search import steady_state

_PASSES = 24  # of solving and simulating in turn
_FIRST_SIZES = (24, 40)  # features a term: without kinks, and with
_GROWTH, _GROWTH_WITH_DRAWS = 2.6, 1.9
_PROJECTED, _CONVERGED = Aim(1.0, 1, 1.0), Aim(0.004, 200)
_PASS = Aim(0.05, 24, 3.0)  # its sweeps and its reach grow while the economy stays among the nodes
_HORIZON = 192  # periods that are covered where there is no long run
_FIRST_PERIODS = 128  # the most at a time under a rough policy, whose errors would build up
_PROBES = 16
_ROUNDS_AS_GIVEN = 3


class BlockIteration:
    """`solve` gives a round's result, and `improve` plans the next."""

    name = "time iteration by blocks"

    def __init__(self, problem: Problem, work: Work) -> None:
        self._problem, self._work, self._threads = problem, work, core_share()
        model, risk = problem.model, problem.settings.risk
        with problem.clock("setup"), limited_threads(1), np.errstate(all="ignore"):
            steady = steady_state(model)
            failure = steady.failure or first_order(model).failure or ""
            if "indeterminacy" in failure and not rests_on_a_constraint(model):
                first_order(model).require("a unique solution")
            form, blocks = post_decision(model, steady), blocks_of(model, steady)
            motion = Motion(model, steady, listed_chains(model, form, blocks))
            start = start_for(problem, steady, motion)
            first = start.sample()
            drifting = has_trend(model) or (has_unit_root(model) and not model.kinked)
            horizon = start.periods if isinstance(start, PathStart) else _HORIZON * drifting
            self._pilot = Pilot(problem, steady, motion, first, horizon)
            self._in_levels = np.zeros(len(form.terms.symbols), dtype=bool)
            coding = survey.coding_for(start.terms, first, (), self._in_levels)
            slopes = survey.mean_slopes(
                start.terms, first, self._pilot.region(None, [], True).scaling, coding
            )
            self._setting = Setting.of(
                model, steady, motion, blocks, slopes, first[:, 0], coding.scales
            )
        shocks, earlier = motion.processes.loading.shape[1], problem.start
        given = (
            quadrature(model, risk.rule, risk.nodes).rule
            if risk.rule != "auto" or risk.nodes
            else None
        )
        evenly, owners = np.ones(shocks) / np.sqrt(shocks or 1), self._setting.chain_owners
        self._draws = DrawRule(
            motion, evenly, model.kinked, owners, len(self._in_levels), given=given
        )
        self._start: Terms = start.terms
        if isinstance(earlier, BlockPolicy) and earlier.shape == (
            *motion.columns,
            *motion.mix.shape,
            len(coding.logs),
        ):
            self._start = earlier.series.terms
        self._policy: BlockPolicy | None = None
        self._size, self._plans, self._sweeps = float(_FIRST_SIZES[model.kinked]), 0, 0
        self._found: Arrays = {}
        self._surcharges, self._longest = FIRST_SURCHARGES, _FIRST_PERIODS

    def solve(self) -> Result:
        with self._problem.clock("risk"), limited_threads(1), np.errstate(all="ignore"):
            try:
                if self._policy:
                    self._step(self._policy.series.terms, self._size, _CONVERGED)
                else:
                    self._settle()
                    if not self._problem.settings.target.tolerance:
                        self._refine_as_given()
            except np.linalg.LinAlgError:
                raise NumericalError(
                    "time iteration did not converge: the nodes are degenerate"
                ) from None
            return self._result()

    def improve(self, errors: dict[str, Any], shortfall: float) -> str | None:
        """Add features, draws or both, whichever limit the fit at its nodes."""
        found, draws = self._found, self._draws
        noise, kept = found["quadrature"]
        fit = np.sqrt(max(found["miss"] ** 2 - noise**2, (found["miss"] / 4) ** 2))
        finer = bool(kept > fit / 3) and not draws.given
        growth = _GROWTH if not finer else _GROWTH_WITH_DRAWS if fit > kept / 2 else 1.0
        if found["nodes"] * growth > (most := self._problem.settings.target.max_nodes):
            return f"a richer plan would pass the budget of {most:,} nodes"
        self._size, self._draws = growth * self._size, replace(draws, level=draws.level + finer)
        self._longest *= 2
        # At a kink the dearest coefficients say little of what is left to gain.
        if not found["features/bends"].any():
            self._surcharges = rebalanced(self._surcharges, found["gains"])
        return None

    def _settle(self) -> None:
        """Solve and simulate in turn, until the economy stays among the nodes.

        Far beyond a kink a fit is a poor guide, and may lead to a bubble. So a wider region begins anew.
        """
        self._step(self._start, 1, _PROJECTED)
        terms, aim = self._start, _PASS
        for _ in range(_PASSES):
            self._step(terms, self._size, aim)
            found = self._found
            assert self._policy
            if not found["stayed"]:
                bent = self._policy.series.features.bends.any()
                terms, aim = self._start if bent else self._policy.series.terms, _PASS
            elif found["change"] <= 2 * aim.share * found["miss"] + 1e-10:
                return
            else:
                terms, aim = (
                    self._policy.series.terms,
                    Aim(aim.share, min(2 * aim.sweeps, 200), 4 * aim.reach),
                )
        if not found["stayed"]:
            raise NumericalError(
                "the simulated economy leaves every domain, as with an unstable state"
            )
        raise NumericalError(
            f"time iteration did not converge: a sweep still changes it by {found['change']:.1e}"
        )

    def _refine_as_given(self) -> None:
        self._work.note(
            "a wide model with risk takes its nodes from a simulation, and not from the job's grid"
        )
        for _ in range(_ROUNDS_AS_GIVEN - 1):
            if not self.improve({}, 1.0):
                assert self._policy
                self._step(self._policy.series.terms, self._size, _CONVERGED)

    def _step(self, terms: Terms, size: float, aim: Aim) -> None:
        """Solve one plan, and follow its policy. A resumed run takes both from the checkpoint."""
        self._plans += 1
        solve = functools.partial(self._solved, terms, size, aim)
        found = self._work.remember("plan of blocks", (self._plans, size), solve)
        self._policy, self._found = self._policy_from(found), found
        self._pilot.resume(found)
        self._in_levels, self._sweeps = found["in_levels"], self._sweeps + int(found["sweeps"])
        self._draws = replace(self._draws, direction=found["direction"])

    def _solved(self, terms: Terms, size: float, aim: Aim) -> Arrays:
        setting, pilot, draws, in_levels = self._setting, self._pilot, self._draws, self._in_levels
        if self._policy and len(draws.direction) > FEW_SHOCKS:
            draws = replace(draws, direction=survey.main_direction(self._policy, draws.direction))
        pilot.reseed(self._plans)
        region = pilot.region(self._policy, setting.kinds, setting.coupled)
        typical = np.ascontiguousarray(pilot.visited[:, :-17:-1])
        while True:
            plan = propose(
                setting, region, terms, draws, in_levels, size, self._surcharges, self._plans
            )
            try:
                found = fixed_point(
                    plan, setting.period, terms, typical, aim, self._work, self._threads
                )
                break
            except Collapsing as error:
                in_levels = in_levels | error.terms
            except Unsolved as error:
                nodes = region.nodes(64, np.random.default_rng(0))[0]
                raise NumericalError(
                    f"{error}{where_it_fails(setting, error.series, nodes)}"
                ) from None
        found |= {f"features/{k}": array for k, array in plan.compiled.features.to_arrays().items()}
        found |= {"typical": typical, "in_levels": in_levels, "direction": draws.direction}
        policy, rng = self._policy_from(found), np.random.default_rng([self._plans, 2**31 + 11])
        found["stayed"] = np.array(
            pilot.follow(policy, self._longest if aim is not _PROJECTED else _FIRST_PERIODS // 4)
        )
        found["quadrature"], finer = np.zeros(2), replace(draws, level=draws.level + 1)
        last = aim is _CONVERGED or (found["stayed"] and aim is not _PROJECTED)
        if last and len(finer) > len(draws):
            probes = region.nodes(_PROBES, rng)[0]
            found["quadrature"] += survey.quadrature_errors(policy, probes, (draws, finer), rng)
        return (
            found | pilot.state() | {"nodes": np.array(plan.nodes), "draws": np.array(len(draws))}
        )

    def _policy_from(self, found: Arrays) -> BlockPolicy:
        setting = self._setting
        series = series_from(found, setting.period.rank)
        return BlockPolicy(
            setting.model, setting.steady, series, setting.period, setting.motion, found["typical"]
        )

    def _result(self) -> Result:
        policy, found, setting = self._policy, self._found, self._setting
        assert policy
        visited = self._pilot.visited[: setting.motion.states].T
        policy.direction = self._draws.direction
        policy.visited = visited[:: -(-len(visited) // 256)].copy()
        families, regimes = policy.series.features.families, len(setting.motion.levels)
        sweeps, nodes, draws = (
            int(found["sweeps"]),
            int(found["nodes"]) * regimes,
            int(found["draws"]),
        )
        facts = {
            "method": self.name,
            "iterations": sweeps,
            "sweeps": self._sweeps,
            "change": float(found["change"]),
            "arguments": len(setting.used),
            "draws": draws,
            "reach": 1.0,
            "grid": "blocks",
            "failed_nodes": int(found["failed"][1]) * regimes,
            "blocks": sum(len(family.terms) for family in families),
            "features": int(max(family.widths.sum() for family in families)),
            "points": nodes,
            "degree": int(
                max(family.runs[family.runs[:, 4] == 0, 3].max(initial=1) for family in families)
            ),
            "passes": self._plans,
            "quadrature_error": float(found["quadrature"][1]),
        }
        # A wide model's horizon is a number in every release. Each sweep looks one period further.
        horizon = self._sweeps if needs_blocks(setting.model) else "infinite"
        summary = {"nodes": nodes, "grid": "blocks", "horizon": horizon, "risk": facts}
        domain, test = self._pilot.boxes()
        cost = sweeps * nodes * draws * len(setting.model.variables)
        return Result(policy, summary, domain=domain, test=test, cost=cost)
