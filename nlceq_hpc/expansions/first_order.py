"""The first-order solution around the steady state, with the Blanchard-Kahn conditions."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.expansions.switching import Switching
from nlceq_hpc.model.definition import Model
from nlceq_hpc.numerics.matrices import geometric_sum, powers_of_two
from nlceq_hpc.steady_state.equations import CURRENT, LAGS, LEADS, TODAY, TOMORROW, equations_of
from nlceq_hpc.steady_state.processes import law_slopes
from nlceq_hpc.steady_state.scales import Scales
from nlceq_hpc.steady_state.search import steady_state

STABLE = 1 + 1e-6  # a unit root counts as stable, as in Dynare
_LARGEST_QZ = 300


@dataclass(frozen=True)
class FirstOrder:
    """In deviations from the steady state: y = rule @ s, and s' = transition @ s + impact @ shocks.

    `s` holds all states. `roots` are the moduli of the endogenous roots, in rising order.
    With a `failure`, the Blanchard-Kahn conditions do not hold and the matrices are NaN.
    """

    rule: Floats
    transition: Floats
    impact: Floats
    roots: Floats
    failure: str | None = None

    def require(self, purpose: str) -> "FirstOrder":
        if self.failure:
            raise InputError(f"{self.failure}; {purpose} needs one stable path to the steady state")
        return self


@functools.lru_cache(maxsize=4)
def first_order(model: Model) -> FirstOrder:
    found = _at_means(model)
    if found.failure or not (failure := _under_switching(model, found)):
        return found
    return replace(
        found, rule=np.nan * found.rule, transition=np.nan * found.transition, failure=failure
    )


def _under_switching(model: Model, linear: FirstOrder) -> str | None:
    """Only many bounded solutions, shown by a linearisation that is exact, count as a failure."""
    if not model.chains:
        return None
    switching = Switching(model)
    if not (switching.chains and switching.small and switching.exact):
        return None
    radii = switching.radii(linear.rule[:, : len(model.carried)])
    if not (radii and radii.forward > STABLE and radii.backward_square < STABLE):
        return None
    return (
        f"the Blanchard-Kahn conditions fail by indeterminacy as {listing(switching.chains)} "
        f"switches (the forward roots' spectral radius is {radii.forward:.3g}, above 1)"
    )


def _at_means(model: Model) -> FirstOrder:
    """The solution with each Markov chain's coefficients held at the chain's mean."""
    steady = steady_state(model).require("a first-order solution")
    scales = Scales(model, steady)
    found = _in_units(model, scales.equations, powers_of_two(scales.variables))
    if "singular" not in (found.failure or ""):
        return found
    # A coefficient that is only rounding gives its variable a false size, so try the model's own.
    ones = np.ones(len(model.variables))
    plain = _in_units(model, ones, ones)
    return found if plain.failure else plain


def _in_units(model: Model, weights: Floats, unit: Floats) -> FirstOrder:
    """Measure each equation by its weight, and each variable by its unit."""
    steady, equations = steady_state(model), equations_of(model)
    slopes = equations.slopes(*steady.point) / weights[equations.rows]
    if not np.isfinite(slopes).all():
        name = model.equations[equations.rows[np.argmin(np.isfinite(slopes))]].name
        raise InputError(f'equation "{name}" has no finite derivative at the steady state')
    lags, current, leads, today, tomorrow = (
        equations.jacobian(slopes, group).toarray()
        for group in (LAGS, CURRENT, LEADS, TODAY, TOMORROW)
    )
    carried = model.carried
    # From here on each variable is measured in its own size, so that a test for zero has no units.
    lags, current, leads = (lags * unit)[:, carried], current * unit, leads * unit
    persistence, loading = law_slopes(model, steady.exogenous)
    impact = np.vstack([np.zeros((len(carried), len(model.shocks))), loading])
    lead_rows = np.flatnonzero(np.abs(leads).max(axis=1) > 1e-20)
    leads = leads[lead_rows]

    foresight, roots, failure = _stable_manifold(model, lags, current, leads, lead_rows)
    if failure is None:
        current[lead_rows[:, None], carried] += foresight
        spread = np.eye(len(current))[:, lead_rows]
        try:
            solved = np.linalg.solve(
                current, np.hstack([lags, today + tomorrow @ persistence, spread])
            )
        except np.linalg.LinAlgError:
            failure = "the linearised equations are singular: one of them repeats the others"
    if failure:
        size = len(model.states)
        blank = np.full((len(current), size), np.nan), np.full((size, size), np.nan)
        return FirstOrder(*blank, impact, roots, failure)
    by_state, direct, by_lead = np.split(solved, [len(carried), len(model.states)], axis=1)
    expected = geometric_sum(-leads @ by_lead, -leads @ direct @ persistence, persistence)
    rule = -np.hstack([by_state, direct + by_lead @ expected]) * unit[:, None]
    rule[:, : len(carried)] /= unit[carried]
    exogenous_rows = np.hstack([np.zeros((len(persistence), len(carried))), persistence])
    return FirstOrder(rule, np.vstack([rule[carried], exogenous_rows]), impact, roots)


def _stable_manifold(
    model: Model, lags: Floats, current: Floats, leads: Floats, lead_rows: np.ndarray
) -> tuple[Floats, Floats, str | None]:
    """Return how the lead terms `leads @ y'` follow tomorrow's endogenous states."""
    size, states, forward = len(current), lags.shape[1], len(leads)
    none = np.zeros((forward, states))
    if not states + forward:
        return none, np.zeros(0), None
    # Eliminating y leaves a pencil in only the states and the lead terms: before w = after w'.
    stacked = np.vstack([current, np.eye(size)[model.carried], leads])
    stacked = stacked / np.maximum(np.abs(stacked).max(axis=0), 1e-300)
    basis, triangle = np.linalg.qr(stacked, mode="complete")
    if np.abs(np.diag(triangle)).min() < 1e-12:
        name = model.variable_names[np.argmin(np.abs(np.diag(triangle)))]
        return none, np.zeros(0), f'the linearised equations do not determine "{name}"'
    of_equations, of_states, of_leads = np.split(basis[:, size:].T, [size, size + states], axis=1)
    before = np.hstack([of_equations @ lags, -of_leads])
    after = np.hstack([of_states, -of_equations[:, lead_rows]])
    vectors, roots = _ordered(before, after)
    if np.isnan(roots).any():
        return none, roots, "the linearised equations are singular: one of them repeats the others"
    stable = int((roots < STABLE).sum())
    count = f"stable roots: {stable}; endogenous states: {states}"
    if stable > states:
        return none, roots, f"the Blanchard-Kahn conditions fail by indeterminacy ({count})"
    if states:
        left, values, _ = np.linalg.svd(vectors[:states, : max(stable, 1)])
        if stable < states or values[-1] < 1e-11:
            name = model.states[np.argmax(np.abs(left[:, -1])) if stable else 0].name
            cause = count if stable < states else "the rank condition"
            return (
                none,
                roots,
                (
                    f'the Blanchard-Kahn conditions fail ({cause}): "{name}" has no steady state '
                    "that it returns to"
                ),
            )
    return np.linalg.solve(vectors[:states, :states].T, vectors[states:, :states].T).T, roots, None


def _ordered(before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """Return a basis with the stable directions first, and the sorted moduli of the roots."""
    import scipy.linalg

    with np.errstate(all="ignore"):
        if len(before) <= _LARGEST_QZ:
            try:
                *_, top, bottom, _, vectors = scipy.linalg.ordqz(
                    before, after, sort=lambda a, b: np.abs(a) < STABLE * np.abs(b)
                )
            except ValueError:
                return before, np.full(len(before), np.nan)
            singular = np.maximum(np.abs(top), np.abs(bottom)) < 1e-12
            return vectors, np.sort(np.where(singular, np.nan, np.abs(top) / np.abs(bottom)))
        # Cayley's transform turns the disc into a half-plane, and Schur is far faster than QZ.
        cayley = np.linalg.solve(before + STABLE * after, before - STABLE * after)
        triangle, vectors, _ = scipy.linalg.schur(cayley, sort="lhp")
        images = scipy.linalg.eigvals(triangle)
        return vectors, np.sort(STABLE * np.abs(1 + images) / np.abs(1 - images))
