"""The five figures of Cai, Judd and Steinbuks (2017), drawn from our own solutions."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nlceq_hpc.accuracy.equation_errors import equation_errors
from nlceq_hpc.analysis.simulation import Histories, Simulation
from nlceq_hpc.analysis.table import Table
from nlceq_hpc.arrays import Floats
from nlceq_hpc.integration.expectations import quadrature
from nlceq_hpc.parallel import Work
from nlceq_hpc.report.style import legend, line, panels, powers_of_ten
from nlceq_hpc.reproduction.exhibit import solved
from nlceq_hpc.reproduction.food_energy import exact_paths
from nlceq_hpc.reproduction.investment_floor import chebyshev
from nlceq_hpc.reproduction.perturbation import perturbed
from nlceq_hpc.solution.solution import Solution

_UNMEASURED = {"errors.points": 0}


def floor_errors(work: Work) -> Figure:
    solutions = {
        "NLCEQ, degree 100": solved("investment_floor", _UNMEASURED | chebyshev(100), work),
        "log-linearisation": perturbed("investment_floor", 1, work),
    }
    return _errors(solutions, "capital", "productivity", (0.7, 1.0, 1.3), work)


def investment(work: Work) -> Figure:
    solution = solved("investment_floor", _UNMEASURED, work)
    figure, ((axes,),) = panels(1, height=3.6)
    steady = solution.evaluate(solution.starting_state())["i"][0]
    for number, productivity in enumerate((1.3, 1.15, 1.0, 0.85)):
        states = _slice(solution, productivity)
        axes.plot(
            states[:, 0] / solution.starting_state()[0, 0],
            solution.evaluate(states)["i"] / steady,
            label=f"productivity {productivity}",
            **line(number),
        )
    axes.set(xlabel="capital / steady state", ylabel="investment / steady state")
    figure.legend(loc="outside upper center", ncols=2)
    return figure


def resources(work: Work) -> Figure:
    solution = solved("food_energy", _UNMEASURED | {"grid.degree": 20}, work)
    start = np.array([[1.0, 1.0, 0.0]])
    paths = {
        "exact": exact_paths(start, True, work),
        "NLCEQ, degree 20": _without_shocks(solution, start, 200),
    }
    figure, (row,) = panels(2, height=3.0)
    for axes, name in zip(row, ("oil", "pollution")):
        for number, (label, path) in enumerate(paths.items()):
            axes.plot(path["period"], path[name], label=label, **line(number))
        axes.set(xlabel="period", title=f"{name}, before tipping")
    return _with_legend(figure, row[0])


def zero_bound_errors(work: Work) -> Figure:
    solutions = {
        "NLCEQ, degree 10": solved("nk_zlb", _UNMEASURED, work),
        "linearisation": perturbed("nk_zlb", 1, work),
    }
    return _errors(solutions, "price dispersion", "discount factor", (0.96, 0.994, 1.03), work)


def responses(work: Work) -> Figure:
    # A bilinear fit keeps the kink sharp.
    solution = solved("nk_zlb", _UNMEASURED | {"grid.kind": "multilinear", "grid.points": 51}, work)
    steady = solution.evaluate(solution.starting_state())["y"][0]
    figure, (row,) = panels(2, height=3.0)
    for axes, beta in zip(row, (1.03, 0.96)):
        path = _without_shocks(solution, solution.starting_state({"beta": beta}), 30)
        series = {
            "interest rate": path["r"],
            "inflation": path["pi"] - 1,
            "output, from its steady state": path["y"] / steady - 1,
        }
        for number, (label, values) in enumerate(series.items()):
            axes.plot(path["period"] + 1, 100 * values, label=label, **line(number))
        axes.set(xlabel="quarter", ylabel="per cent", title=f"discount factor starts at {beta}")
    return _with_legend(figure, row[0])


def _errors(
    solutions: Mapping[str, Solution], across: str, held: str, levels: Sequence[float], work: Work
) -> Figure:
    figure, (row,) = panels(len(levels), height=3.0)
    for axes, level in zip(row, levels):
        for number, (label, solution) in enumerate(solutions.items()):
            states, draws = _slice(solution, level), quadrature(solution.model)
            errors = equation_errors(solution.policy, states, draws, work=work).errors
            axes.semilogy(states[:, 0], errors.max(axis=1), label=label, **line(number))
        axes.set(xlabel=across, title=f"{held} {level}")
    limits = np.array([axes.get_ylim() for axes in row])
    for axes in row:
        axes.set_ylim(limits.min(), limits.max())
        powers_of_ten(axes.yaxis)
    row[0].set_ylabel("global error")
    return _with_legend(figure, row[0])


def _slice(solution: Solution, level: float) -> Floats:
    """Run the first state across its test domain, and hold the second."""
    first = np.linspace(solution.test.lower[0], solution.test.upper[0], 201)
    return np.column_stack([first, np.full_like(first, level)])


def _without_shocks(solution: Solution, start: Floats, periods: int) -> Table:
    history = Histories(solution.policy, start, periods, seed=None).run(1)
    return Simulation(solution.policy, *history, None).paths


def _with_legend(figure: Figure, axes: Axes) -> Figure:
    legend(figure, {str(curve.get_label()): curve for curve in axes.lines})
    return figure
