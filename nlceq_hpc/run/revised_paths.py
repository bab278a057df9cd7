"""Follow a scenario in which news surprises everyone: a new path starts each time that it comes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nlceq_hpc.analysis.simulation import MAX_NUMBERS
from nlceq_hpc.analysis.table import Table
from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.definition import Model, News, Scenario


def revised_path(model: Model, solve: Callable[[Model], Table]) -> Table:
    """Join the paths that `solve` gives for each belief, as far as that belief lasts."""
    scenario = model.scenario
    assert scenario and scenario.news
    last, total = scenario.news[-1].period, scenario.periods
    if total and last >= total:
        raise InputError(f"news comes in Dynare's period {last + 1}, but the path has {total}")
    if (last + 1) * len(model.variables) > MAX_NUMBERS:
        raise InputError(f"the paths would pass the limit of {MAX_NUMBERS:,} numbers")
    beliefs = [News(0, scenario.shocks, scenario.permanent), *scenario.news]
    initial, pieces = scenario.initial, []
    for belief, end in zip(beliefs, [*(news.period for news in scenario.news), None]):
        shocks = tuple((name, t - belief.period, value) for name, t, value in belief.shocks)
        if end is not None:  # so that a default horizon reaches past the next news
            name, wait = model.shocks[0], end - belief.period - 1
            shocks = ((name, wait, belief.permanent.get(name, 0.0)), *shocks)
        stage = Scenario(initial, shocks, belief.permanent, total)
        table = solve(replace(model, scenario=stage, notes=()))
        rows = np.column_stack([table[name] for name in table.names])
        kept = (end or total or belief.period + len(rows)) - belief.period
        pieces.append(rows[:kept])
        if end is not None:
            # Exogenous states are given before the period's shocks.
            initial = {s.name: table[s.name][kept if s.lag_of else kept - 1] for s in model.states}
    rows = np.vstack(pieces)
    rows[:, table.names.index("period")] = np.arange(len(rows))
    return Table(table.names, rows)
