"""Gather a solution's figures and the first-order ones, for a file's variables and options."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlceq_hpc.analysis.columns import quantities
from nlceq_hpc.analysis.long_run.responses import orthogonal_impulses
from nlceq_hpc.analysis.long_run.settling import first_states
from nlceq_hpc.analysis.stoch_simul.figures import Figures
from nlceq_hpc.analysis.stoch_simul.options import read_options
from nlceq_hpc.analysis.stoch_simul.simulated import RELATIVE_SHOCK, Simulator
from nlceq_hpc.analysis.stoch_simul.theory import Linear
from nlceq_hpc.analysis.table import Table
from nlceq_hpc.approximation import Box
from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, NumericalError, listing
from nlceq_hpc.expansions.lagged_form import lagged_form
from nlceq_hpc.expansions.linearised import linearised
from nlceq_hpc.expansions.moments import moments
from nlceq_hpc.expansions.pruned_moments import pruned_moments
from nlceq_hpc.expansions.second_order import second_order
from nlceq_hpc.model.calculus import gradient
from nlceq_hpc.model.definition import Model, find_names
from nlceq_hpc.model.expressions import VARYING, Expr, apply
from nlceq_hpc.policies.base import Policy
from nlceq_hpc.policies.perturbed import PerturbedPolicy

MOST_VARIABLES, MOST_NUMBERS = 200, 50_000_000


def has_command(model: Model) -> bool:
    return model.dynare is not None and model.dynare.options is not None


def declared(policy: Policy) -> list[str]:
    """Return a Dynare file's variables in its order, or what users see of another model."""
    known, file = quantities(policy.model, policy.steady), policy.model.dynare
    return [name for name in file.variables if name in known] if file else list(known)


def expressions(policy: Policy, names: Sequence[str], logs: bool) -> dict[str, Expr]:
    known = {state.name: state.symbol for state in policy.model.states}
    known |= quantities(policy.model, policy.steady)
    return {name: apply("log", known[name]) if logs else known[name] for name in names}


def _above_first_order(policy: Policy) -> bool:
    """A global solution takes the order of the file's command, whose scale its scripts expect."""
    model = policy.model
    order = (model.dynare.options or {}).get("order", 2) if model.dynare else 1
    if isinstance(policy, PerturbedPolicy):
        order = len(policy.polynomial.terms)
    formulas = [e.residual for e in model.equations] + [s.law for s in model.states if s.law]
    slopes = (slope for item in formulas for slope in gradient(item, VARYING).values())
    # Dynare solves a linear model at first order, whatever the command says.
    return order != 1 and any(slope.flags & VARYING for slope in slopes)


class StochSimul:
    """`own` has the solution's figures for `names`, and `first_order` those that Dynare would give.

    Without a first-order solution that is None, and `notes` say why. `shocks` are those with
    impulse responses, and `method` says where the solution's moments come from. `random` has the
    places of the model's shocks other than a Dynare file's `varexo_det`.
    """

    def __init__(
        self,
        policy: Policy,
        domain: Box | None,
        variables: Sequence[str] = (),
        options: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> None:
        self.policy, model = policy, policy.model
        self.options, unused = read_options(model, options or {})
        self.notes = [f"The option {listing(unused)} of stoch_simul is not used."] * bool(unused)
        self.names = self._chosen([variables] if isinstance(variables, str) else variables)
        self._own_sizes = orthogonal_impulses(model).diagonal()
        foreseen = model.dynare.deterministic if model.dynare else ()
        self.random = [k for k, name in enumerate(model.shocks) if name not in foreseen]
        self.small_shocks = self.options.relative_irf and _above_first_order(policy)
        self._small_responses: Floats | None = None
        wanted = self.options.irf_shocks or model.shocks
        self.shocks = [name for name in wanted if self._own_sizes[model.shocks.index(name)]]
        if not self._own_sizes.any() and not model.chains:
            raise InputError("no shock has a variance, so the model has no moments or responses")
        if seed < 0:
            raise InputError("the seed must be 0 or more")
        first_states(policy)  # refuses a finite horizon
        horizons = self.options.conditional_variance_decomposition
        periods = max([self.options.irf, *horizons])
        if periods * len(model.shocks) * len(self.names) > MOST_NUMBERS:
            raise InputError(f"the responses would pass the limit of {MOST_NUMBERS:,} numbers")
        self.first_order: Figures | None = None
        control, shown = None, expressions(self.policy, self.names, self.options.loglinear)
        try:
            linear = Linear(model, linearised(model, "first order"), shown)
            self.first_order = linear.figures(self.options, periods)
            control = linear, self.first_order
        except (InputError, NumericalError) as error:
            self.notes.append(f"There are no first-order figures: {error}.")
        self.order = 0  # of a perturbation in levels
        if isinstance(policy, PerturbedPolicy) and not policy.logs.any():
            self.order = len(policy.polynomial.terms)
        if self.first_order and self.order == 1:
            self.own, self.method, self.simulator = self.first_order, "first order", None
            return
        self.simulator = Simulator(policy, domain, self.names, self.options, control, seed)
        places = [k for k, name in enumerate(model.shocks) if horizons or name in self.shocks]
        if self.small_shocks:
            self._small_responses = self.simulator.responses(
                self.options.irf, places, relative=True
            )
        plain = self.order == 2 and not self.options.pruning
        if self.first_order and (plain or self.simulator.briefly):
            responses = self.simulator.responses(periods, places)
            self.own = replace(self.first_order, mean=self._second_means(), responses=responses)
            self.method = "second order" if plain else "unit root"
            return
        self.own, self.method = self.simulator.figures(periods, places), "simulation"
        if isinstance(policy, PerturbedPolicy) and self.order and not self.options.filter_name:
            form = lagged_form(model, policy.polynomial, shown)
            if exact := pruned_moments(form, model.covariance, self.options.ar):
                moves = np.outer(self.own.sd > 0, self.own.sd > 0)
                errors = {k: x for k, x in self.own.standard_errors.items() if k == "decomposition"}
                self.own = replace(
                    self.own,
                    mean=exact[0],
                    autocovariances=exact[1] * moves,
                    standard_errors=errors,
                )
                self.method = "pruning"

    def responses(self, figures: Figures, shock: str) -> Floats:
        """Return the responses (periods, names) to a `shock`, from one set of `figures`.

        Under the option `relative_irf`, they are 100 times those to a shock of size one at first
        order, and those to a shock of 0.01 above it.
        """
        place = find_names(shock, self.shocks, "shock with responses:")[0]
        place = self.policy.model.shocks.index(self.shocks[place])
        if figures is self.own and self._small_responses is not None:
            return np.asarray(self._small_responses[place])
        scale = 1.0
        if self.options.relative_irf:
            scale = (RELATIVE_SHOCK if self.small_shocks else 100) / self._own_sizes[place]
        return scale * figures.responses[place, : self.options.irf]

    def irf(self, shock: str) -> Table:
        """Return the solution's responses to one standard deviation of an orthogonalised `shock`."""
        return Table(self.names, self.responses(self.own, shock))

    def _chosen(self, variables: Sequence[str]) -> list[str]:
        model, every = self.policy.model, declared(self.policy)
        known = list(dict.fromkeys([*every, *quantities(model, self.policy.steady)]))
        known += [name for name in model.state_names if name not in known]
        asked = variables or (model.dynare.shown if model.dynare else ())
        names = [known[k] for name in asked for k in find_names(name, known, "variable")]
        names = list(dict.fromkeys(names)) or every
        if len(names) > MOST_VARIABLES:
            self.notes.append(
                f"These are the first {MOST_VARIABLES} of {len(names):,} variables; name others "
                "to see them."
            )
        return names[:MOST_VARIABLES]

    def _second_means(self) -> Floats:
        model = self.policy.model
        linear = linearised(model, "second order")
        found = moments(
            model,
            expressions(self.policy, self.names, self.options.loglinear),
            linear,
            second_order(model, linear),
        )
        return np.array([found[name]["mean"] for name in self.names], dtype=float)
