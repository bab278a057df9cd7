"""What a term that stays in the equations for ever does to the end of a path."""

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.expansions.first_order import first_order
from nlceq_hpc.model.definition import Model
from nlceq_hpc.steady_state.equations import CURRENT, LEADS, equations_of
from nlceq_hpc.steady_state.search import steady_state


def permanent_effect(model: Model, rows: list[int]) -> Floats:
    """Return the matrix that makes the last period's forcing of `rows` stand for all later ones.

    `rows` are the equations with leads. Use it as `forcing[:, -1, rows] @ matrix`, on a path that
    ends on the stable manifold: a constant forcing shifts that manifold, to first order.
    """
    point, equations = steady_state(model).point, equations_of(model)
    scales = equations.scales(*point)[0]
    slopes = equations.slopes(*point) / scales[equations.rows]
    current, leads = (equations.jacobian(slopes, group) for group in (CURRENT, LEADS))
    total = (current + leads).toarray()
    total[:, model.carried] += leads @ first_order(model).rule[:, : len(model.carried)]
    try:
        shifts = np.linalg.solve(total, -np.eye(len(total))[:, rows] / scales[rows])
    except np.linalg.LinAlgError:  # a forward root of one, under which the effect has no limit
        return np.eye(len(rows))
    return np.eye(len(rows)) + ((leads @ shifts)[rows] * scales[rows, None]).T
