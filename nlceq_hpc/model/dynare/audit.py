"""Say what a file asks for that is not done, or is done otherwise than in Dynare."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.formats.text import read_text
from nlceq_hpc.model.dynare.grammar.syntax import SETUPS, SOLVERS, Command, ModFile, Native

HOW_TO_RUN = (
    'set model.matlab = "octave" to run it in Octave, '
    "or model.results to the _results.mat of your own Dynare run"
)
_MOST_LISTED = 8
_SETS = re.compile(r"set_param_value|M_\.(params|Sigma_e)[^=\n;]*=(?!=)")
# The commands whose options could change the model, its steady state or its path.
_FOLLOWED = re.compile(
    r"model|model_options|steady|simul|periods|ramsey_model|(perfect_foresight|occbin).*_s(etup|olver)"
)
_USED = re.compile(
    r"periods|datafile|(first|last)_simulation_period|endval_steady|lmmcp|linear|instruments"
    r"|planner_discount|homotopy_mode"
)
# These choose among Dynare's algorithms and displays, and leave its answer as it is.
_IDLE = re.compile(
    r"""(steady_|simul_|stack_)?(maxit|tol[fx]|solve_algo|markowitz|debug)|(no)?print|(no_)?homotopy.*
    |block.*|bytecode|use_dll|cutoff|(static_)?mfs|no_static|differentiate_forward_vars|non_zero
    |parallel_local_files|balanced_growth_test_tol|(endval_steady_)?nocheck|fsolve_options|iter_.*
    |preconditioner|gmres_restart|robust_lin_solve|minimal_solving_periods|endogenous_terminal_period
    |planner_discount_latex_name|simul_(max_)?check_ahead_periods|simul_curb_retrench
    |constant_simulation_length""",
    re.VERBOSE,
)


def remark_on_options(file: ModFile) -> None:
    for command in file.commands:
        unused = [
            key for key in command.options if not (_USED.fullmatch(key) or _IDLE.fullmatch(key))
        ]
        if unused and _FOLLOWED.fullmatch(command.name):
            file.remark(command.at, f"the option {listing(unused)} of {command.name} is not used")
        if "partial_information" in command.options:
            file.remark(command.at, "partial_information is not used: everyone sees every state")
    bounded = [item.at for item in file.equations if item.bounds]
    bounded += [item.variable.at for item in file.planner_bounds]
    if bounded and file.command(*SOLVERS) and not any(map(_honours_bounds, file.commands)):
        message = "this bound is imposed here; Dynare ignores it unless a path is solved with lmmcp"
        file.remark(bounded[0], message)
    if file.planner_bounds and not file.ramsey:
        file.remark(bounded[-1], "ramsey_constraints is not used, as there is no ramsey_model")
    tags = {"bind", "relax"}
    regimes = " ".join(text for e in file.equations for key, text in e.tags.items() if key in tags)
    for name in file.constraints.keys() - re.findall(r"[^\s,]+", regimes):
        file.remark(
            file.constraints[name].bind.at, f'no equation depends on the constraint "{name}"'
        )
    if (surprise := file.command(SETUPS[1], "simul")) and _learns(file):
        file.remark(surprise.at, "learnt_in is followed here, though Dynare needs another command")


def _honours_bounds(command: Command) -> bool:
    algorithm = command.options.get("solve_algo")
    return "lmmcp" in command.options or bool(algorithm and algorithm.value in (10, 11))


def _learns(file: ModFile) -> bool:
    return any(getattr(statement, "learnt", 1) > 1 for statement in file.script)


def first_notes(file: ModFile) -> tuple[str, ...]:
    """Word the notes as the first release did, since its checkpoints compare them."""
    notes = _skipped(file, file.skipped)
    if script := file.steady_script:
        notes.append(f"{script} is not run; any parameter that it sets keeps the file's value")
    return tuple(dict.fromkeys(notes + file.doubts))


def notes(file: ModFile) -> tuple[str, ...]:
    """One note lists what was skipped, and one more stands for each thing that may matter."""
    doubts = [doubt for doubt in file.doubts if doubt not in file.withdrawn]
    for script in filter(None, (*_setters(file), file.steady_script)):
        doubts.insert(0, f"{script} is not run; any parameter that it sets keeps the file's value")
    done = {command.at for command in file.commands if _FOLLOWED.fullmatch(command.name)}
    if shown := file.command("stoch_simul"):  # the first one chooses the output
        done.add(shown.at)
    left = [item for item in file.skipped if item.name not in file.used and item.at not in done]
    listed = _skipped(file, left)
    found = list(dict.fromkeys(listed + file.remarks + doubts))
    if file.elsewhere:
        return tuple(found)
    unrun = (k for k, note in enumerate(found) if re.search(r"(MATLAB|\.m |\(\) ).*not run", note))
    if (first := next(unrun, None)) is not None:
        found[first] += f"; {HOW_TO_RUN}"
    return tuple(found)


def _setters(file: ModFile) -> Iterator[Path]:
    """Yield the user's functions that the file calls, and that seem to set parameters."""
    lines = (line.text for line, _ in file.program if isinstance(line, Native))
    for name in dict.fromkeys(
        re.findall(r"(\w{1,63}) *\(", "" if file.elsewhere else "\n".join(lines))
    ):
        with contextlib.suppress(InputError):
            path = file.source.path.with_name(f"{name}.m")
            if _SETS.search(file.remembered(read_text, path)):
                yield path


def _skipped(file: ModFile, commands: list[Command]) -> list[str]:
    source = file.source
    lines: dict[str, dict[str, None]] = {}
    for command in sorted(commands, key=lambda command: command.at):
        lines.setdefault(command.name, {})[source.line(command.at).removeprefix("line ")] = None
    listed = []
    for name, places in lines.items():
        shown = ", ".join(list(places)[:_MOST_LISTED])
        rest = f" and {len(places) - _MOST_LISTED} more" if len(places) > _MOST_LISTED else ""
        listed.append(f"{name} (line{'s' * (len(places) > 1)} {shown}{rest})")
    return [f"{source.path}: skipped {', '.join(listed)}"] if listed else []
