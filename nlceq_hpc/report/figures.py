"""The figures of a report, by the names that `plot` and saved files use."""

from matplotlib.figure import Figure

from nlceq_hpc.exceptions import InputError, suggestion
from nlceq_hpc.report import dynamics, errors, grid_and_time, long_run, policies, stoch_simul, style
from nlceq_hpc.report.subject import Subject

FIGURES = {
    "policies": policies.policies,
    "binding": policies.binding,
    "variable-errors": errors.variable_errors,
    "errors": errors.errors,
    "error-map": errors.error_map,
    "responses": dynamics.responses,
    "paths": dynamics.paths,
    "distribution": long_run.distribution,
    "stoch-simul": stoch_simul.responses,
    "grid": grid_and_time.grid,
    "timings": grid_and_time.timings,
}


def draw(subject: Subject, name: str) -> tuple[Figure, str]:
    """Return a figure and its caption. An InputError or NumericalError says why there is none."""
    if name not in FIGURES:
        hint = suggestion(name, FIGURES) or f"; there are {', '.join(FIGURES)}"
        raise InputError(f'unknown figure "{name}"{hint}')
    with style.styled():
        return FIGURES[name](subject)
