"""Read the statements of a Dynare file, and decide which to keep, skip or refuse."""

import itertools
import re

from nlceq_hpc.model.dynare.grammar.blocks import MAX_PERIOD, Blocks
from nlceq_hpc.model.dynare.grammar.options import read_options
from nlceq_hpc.model.dynare.grammar.syntax import (
    Assignment,
    Command,
    ModFile,
    Name,
    Statement,
    Values,
)
from nlceq_hpc.model.dynare.grammar.tokens import Tokens
from nlceq_hpc.model.dynare.matlab.lines import Matlab
from nlceq_hpc.model.dynare.source import Source


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_TYPES = ("var", "varexo", "varexo_det", "parameters")
_DECLARATIONS = (*_TYPES, "model_local_variable", "trend_var", "log_trend_var")
_VALUE_BLOCKS = _words("initval endval histval homotopy_setup")
_DEFINITIONS = _VALUE_BLOCKS.union(_DECLARATIONS) | _words(
    """model predetermined_variables change_type steady_state_model occbin_constraints shocks
    mshocks estimated_params estimated_params_init"""
)
# The first of these fixes the model: what follows it is another experiment.
_SOLVERS = _words(
    """stoch_simul simul perfect_foresight_solver extended_path occbin_solver estimation osr
    perfect_foresight_with_expectation_errors_solver method_of_moments calib_smoother"""
)
_TIMED = ("periods", "simul", "perfect_foresight_setup")
_ESTIMATORS = ("estimation", "method_of_moments", "osr")
_COMMANDS = _SOLVERS | _words(
    """steady check resid model_info model_diagnostics model_options periods dsample varobs
    varexobs rplot forecast conditional_forecast plot_conditional_forecast identification
    dynare_sensitivity sensitivity dynasave dynatype perfect_foresight_setup occbin_setup
    perfect_foresight_with_expectation_errors_setup occbin_graph occbin_write_regimes osr_params
    planner_objective evaluate_planner_objective shock_decomposition plot_shock_decomposition
    realtime_shock_decomposition initial_condition_decomposition squeeze_shock_decomposition
    save_params_and_steady_state model_comparison unit_root_vars compilation_setup bvar_density
    bvar_forecast sbvar svar markov_switching ms_estimation ms_simulation ms_compute_mdd
    ms_compute_probabilities ms_irf ms_forecast ms_variance_decomposition prior_function
    posterior_function print_bytecode_dynamic_model print_bytecode_static_model set_time
    write_latex_dynamic_model write_latex_static_model write_latex_original_model
    write_latex_steady_state_model write_latex_parameter_table write_latex_definitions
    write_latex_prior_table external_function"""
)
_SKIPPED_BLOCKS = _words(
    """estimated_params_bounds estimated_params_remove
    observation_trends deterministic_trends optim_weights osr_params_bounds shock_groups
    conditional_forecast_paths irf_calibration moment_calibration matched_moments matched_irfs
    matched_irfs_weights svar_identification filter_initial_state heteroskedastic_shocks
    init2shocks epilogue generate_irfs"""
)
_LOADERS = "load_params_and_steady_state initval_file histval_file smoother2histval"
_REFUSED = {
    word: reason
    for words, reason in {
        "ramsey_model ramsey_policy ramsey_constraints discretionary_policy": (
            "write the planner's first-order conditions in the model block"
        ),
        _LOADERS: "write the values in the file",
        "model_replace model_remove var_remove": "choose between equations with @#if",
        "var_model trend_component_model var_expectation_model pac_model pac_target_info": (
            "write out the expectation in the model block"
        ),
        "heterogeneity_dimension": "a model must have finitely many variables",
    }.items()
    for word in words.split()
}
_VERBATIM_END = re.compile(r"[^\S\n]*end\s*;", re.IGNORECASE)
_BLOCK_COMMENT = re.compile(r"%([{}])[^\S\n]*$", re.MULTILINE)
_ASSIGNS = re.compile(r"\s*=(?!=)")


def parse(source: Source) -> ModFile:
    parser = _Parser(ModFile(source))
    while parser.tokens.kind != "end":
        parser.statement()
    _flag_block_comments(parser.file)
    return parser.file


def _flag_block_comments(file: ModFile) -> None:
    """MATLAB hides the lines between %{ and %}, but Dynare reads them."""
    marks = list(_BLOCK_COMMENT.finditer(file.source.text))
    for opening, closing in itertools.pairwise(marks):
        if (opening[1], closing[1]) == ("{", "}") and ";" in opening.string[
            opening.end() : closing.start()
        ]:
            message = "%{ starts no comment in Dynare, so the lines up to %} are read; use /* */"
            file.doubt(opening.start(), message)


class _Parser(Blocks):
    def __init__(self, file: ModFile) -> None:
        super().__init__(Tokens(file.source), file)
        self._matlab = Matlab(file)

    def statement(self) -> None:
        tokens, file = self.tokens, self.file
        at, name, word = tokens.at, tokens.text, tokens.text.lower()
        assigns = _ASSIGNS.match(file.source.text, tokens.stop)
        if tokens.accept(";"):
            return
        if name == "@":
            raise tokens.error("a macro directive must start its line")
        if assigns and name in file.kinds and not self._matlab.solved:
            tokens.seek(assigns.end())
            self._run(Assignment(Name(name, 0, at), self.expression()), f'"{name}" is set', at)
            tokens.expect(";")
        elif word == "verbatim":
            self._verbatim()
        elif word in _LOADERS.split() and self._matlab.solved and not assigns:
            self._skip_statement()
            file.skipped.append(Command(word, at))
        elif word in _REFUSED and not assigns:
            raise tokens.error(f"{word} is not supported; {_REFUSED[word]}")
        elif assigns and word == "sigma_e" and name[0] == "S":
            raise tokens.error("Sigma_e is not supported; write a shocks block")
        elif assigns or not (self._definition(word, at) or self._command(word, at)):
            file.skipped.append(Command("MATLAB", at))
            tokens.seek(self._matlab.line(at))

    def _definition(self, word: str, at: int) -> bool:
        """Read a statement that defines the model, if `word` starts one."""
        tokens, file = self.tokens, self.file
        if word not in _DEFINITIONS:
            return False
        tokens.advance()
        if word in _DECLARATIONS:
            self.declaration(word)
        elif word == "model":
            self.model()
        elif word == "predetermined_variables":
            file.predetermined.update(self.declared_list("var"))
        elif word == "change_type":
            kinds = self.options()
            if len(kinds) != 1 or not kinds <= set(_TYPES):
                raise file.source.error(at, f"change_type needs one of {', '.join(_TYPES)}")
            file.kinds.update(dict.fromkeys(self.declared_list(*_TYPES), kinds.pop()))
        elif word == "steady_state_model":
            file.steady_model.extend(self.assignments(word))
        elif word == "occbin_constraints":
            self.occbin_constraints()
        elif word.startswith("estimated_params"):
            self.estimated_params(overriding=word.endswith("_init"))
            file.skipped.append(Command(word, at))
        elif word in _VALUE_BLOCKS:
            self._run(Values(word, self.assignments(word), at), f"the {word} block stands", at)
        else:
            self._run(self.shocks(word, at), f"the {word} block stands", at)
        return True

    def _run(self, statement: Statement, what: str, at: int) -> None:
        if self._matlab.solved:
            self.file.doubt(at, f"ignored, as it follows the first solution: {what} here")
        elif self._matlab.depth:
            message = f"{what} inside a MATLAB `if` or loop, which is not run; use @#if or @#for"
            raise self.file.source.error(at, message)
        else:
            self.file.script.append(statement)

    def _command(self, word: str, at: int) -> bool:
        """Skip a computing command or block, if `word` starts one."""
        if word not in _COMMANDS and word not in _SKIPPED_BLOCKS:
            return False
        start = self.tokens.stop
        self._skip_statement(word in _TIMED and not self._matlab.solved)
        command = Command(word, at)
        if word == "stoch_simul":
            rest = Tokens(self.file.source, start)
            options, names = read_options(rest), []
            while rest.kind == "name":
                names.append(rest.advance())
                rest.accept(",")
            command = Command(word, at, options, tuple(names))
        while word in _SKIPPED_BLOCKS and not self.tokens.block_ends():
            self._skip_statement()
        self.file.skipped.append(Command(word, at))
        if not self._matlab.solved:
            self.file.script.append(command)
            self.file.has_path |= word == "simul" or word.startswith("perfect_foresight")
            if word in _ESTIMATORS:
                self.file.doubt(at, f"{word} is not run, so parameters keep their assigned values")
        self._matlab.solved |= word in _SOLVERS
        return True

    def _skip_statement(self, timed: bool = False) -> None:
        """Pass a command, but not a definition that a missing semicolon has joined to it."""
        tokens, depth = self.tokens, 0
        previous = tokens.advance().lower()
        is_command = previous in _COMMANDS
        while depth or not tokens.accept(";"):
            depth += (tokens.text in "([") - (tokens.text in ")]")
            joined = (
                is_command and not depth and (tokens.text == "=" or tokens.text in _DEFINITIONS)
            )
            if tokens.kind == "end" or joined:
                raise tokens.unexpected('")"' if depth else '";"')
            if timed and previous == "periods" and tokens.kind == "number":
                self.file.periods = tokens.integer()
                if not 1 <= self.file.periods <= MAX_PERIOD:
                    raise tokens.error(f"periods must be from 1 to the limit of {MAX_PERIOD:,}")
            elif (passed := tokens.advance().lower()) != "=":
                previous = passed

    def _verbatim(self) -> None:
        text, at = self.file.source.text, self.tokens.at
        self.file.skipped.append(Command("verbatim", at))
        self.tokens.advance()
        if self.tokens.text != ";":
            raise self.tokens.unexpected('";"')
        position = self.tokens.stop
        while not (end := _VERBATIM_END.match(text, position)):
            if position == len(text):
                raise self.file.source.error(at, 'this verbatim block has no "end;"')
            position = self._matlab.line(position)
        self.tokens.seek(end.end())
