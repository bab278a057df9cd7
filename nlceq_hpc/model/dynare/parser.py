"""Read the statements of a Dynare file, and decide which to keep, skip or refuse."""

import itertools
import re

from nlceq_hpc.exceptions import InputError, listing
from nlceq_hpc.model.dynare.data.listed import read_listed
from nlceq_hpc.model.dynare.grammar.experiments import Experiments
from nlceq_hpc.model.dynare.grammar.expressions import Grammar
from nlceq_hpc.model.dynare.grammar.options import Option, read_options
from nlceq_hpc.model.dynare.grammar.syntax import (
    COMPUTING,
    DISCOUNT,
    SHOCK_KINDS,
    SOLVERS,
    TIMED,
    Assignment,
    Command,
    ModFile,
    Name,
    Node,
    Number,
    Statement,
    Step,
    Unfollowed,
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
    mshocks estimated_params estimated_params_init model_replace model_remove var_remove
    ramsey_constraints load_params_and_steady_state"""
)
_ESTIMATORS = ("estimation", "method_of_moments", "osr")
_COMMANDS = COMPUTING | _words(
    """resid model_info model_diagnostics model_options periods dsample varobs
    varexobs rplot forecast conditional_forecast plot_conditional_forecast
    dynasave dynatype perfect_foresight_setup occbin_setup
    perfect_foresight_with_expectation_errors_setup occbin_graph occbin_write_regimes osr_params
    planner_objective evaluate_planner_objective shock_decomposition plot_shock_decomposition
    realtime_shock_decomposition initial_condition_decomposition squeeze_shock_decomposition
    save_params_and_steady_state model_comparison unit_root_vars compilation_setup bvar_density
    bvar_forecast sbvar svar markov_switching ms_estimation ms_simulation ms_compute_mdd
    ms_compute_probabilities ms_irf ms_forecast ms_variance_decomposition prior_function
    posterior_function print_bytecode_dynamic_model print_bytecode_static_model set_time
    write_latex_dynamic_model write_latex_static_model write_latex_original_model
    write_latex_steady_state_model write_latex_parameter_table write_latex_definitions
    write_latex_prior_table external_function initval_file histval_file smoother2histval
    ramsey_model"""
)
_SKIPPED_BLOCKS = _words(
    """estimated_params_bounds estimated_params_remove
    observation_trends deterministic_trends optim_weights osr_params_bounds shock_groups
    conditional_forecast_paths irf_calibration moment_calibration matched_moments matched_irfs
    matched_irfs_weights svar_identification filter_initial_state heteroskedastic_shocks
    init2shocks epilogue generate_irfs shock_paths perfect_foresight_controlled_paths"""
)
_REFUSED = {
    word: reason
    for words, reason in {
        "discretionary_policy": (
            "a planner who cannot commit has no first-order conditions of this form; "
            "ramsey_model gives the policy under commitment"
        ),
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
    parser = _Parser(ModFile(source, remarks=list(source.notes)))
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


class _Parser(Experiments):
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
            file.script.append(Command(word, at, read_options(tokens)))
            self.model()
        elif word == "model_replace":
            self.remove_equations()
            self.model()
        elif word == "model_remove":
            self.model_remove()
        elif word == "var_remove":
            file.kinds.update(dict.fromkeys(self.declared_list(*_TYPES), "removed"))
        elif word == "ramsey_constraints":
            self.ramsey_constraints()
        elif word == "load_params_and_steady_state":
            self._load_values(word, at)
        elif word == "predetermined_variables":
            file.predetermined.update(self.declared_list("var"))
        elif word == "change_type":
            kinds = set(read_options(tokens))
            if len(kinds) != 1 or not kinds <= set(_TYPES):
                raise file.source.error(at, f"change_type needs one of {', '.join(_TYPES)}")
            file.kinds.update(dict.fromkeys(self.declared_list(*_TYPES), kinds.pop()))
        elif word == "steady_state_model":
            self.steady_state_model()
        elif word == "occbin_constraints":
            self.occbin_constraints()
        elif word.startswith("estimated_params"):
            self.estimated_params(overriding=word.endswith("_init"))
            file.skipped.append(Command(word, at))
        elif word in _VALUE_BLOCKS:
            self._run(self.values(word, at), f"the {word} block stands", at)
        else:
            self._run(self.shocks(word, at), f"the {word} block stands", at)
        return True

    def _run(self, statement: Statement, what: str, at: int) -> None:
        file, matlab = self.file, self._matlab
        if not matlab.finished:
            file.program.append(Step(statement, matlab.depth))
        if matlab.solved:
            file.doubt(at, f"ignored, as it follows the first solution: {what} here")
        elif not matlab.depth:
            file.script.append(statement)
        elif isinstance(statement, Assignment):
            file.script.append(Assignment(statement.target, None))
        else:
            file.script.append(Unfollowed(f"{what} inside a MATLAB `if` or loop", at))

    def _load_values(self, word: str, at: int) -> None:
        """Dynare reads this file as it parses, so its values are as good as written here."""
        tokens, file = self.tokens, self.file
        tokens.expect("(")
        name = ""
        while tokens.kind != "end" and tokens.text not in (")", ";"):
            name += tokens.advance().strip("'\"")
        tokens.expect(")")
        tokens.expect(";")
        if self._matlab.solved:
            file.skipped.append(Command(word, at))
            return
        try:
            values = read_listed(file.source.path.parent / name.replace("\\", "/"))
        except InputError as error:
            raise file.source.error(at, str(error)) from None
        levels: list[tuple[Name, Node]] = []
        for key, value in values.items():
            target, number = Name(key, 0, at), Number(value, at)
            if file.kinds.get(key) == "parameters":
                self._run(Assignment(target, number), f'"{key}" is set', at)
            elif file.kinds.get(key) in ("var", *SHOCK_KINDS):
                levels.append((target, number))
        self._run(Values("initval", levels, at), f"{word} stands", at)
        if unknown := [key for key in values if key not in file.kinds]:
            file.remark(at, f"{name} gives {listing(unknown)}, which the model does not declare")

    def _command(self, word: str, at: int) -> bool:
        """Pass a computing command or block, if `word` starts one."""
        file, matlab, start = self.file, self._matlab, self.tokens.stop
        if word not in _COMMANDS and word not in _SKIPPED_BLOCKS:
            return False
        self._skip_statement()
        while word in _SKIPPED_BLOCKS and not self.tokens.block_ends():
            self._skip_statement()
        file.skipped.append(Command(word, at))
        if word == "planner_objective":
            file.objective = self._within(start, None, ";")
            return True
        if matlab.finished and not word.startswith("ramsey"):
            return True
        command = self._arguments_of(word, at, Tokens(file.source, start))
        if word.startswith("ramsey") and not file.ramsey:
            self._ramsey(command)
        if not matlab.finished:
            file.program.append(Step(command, matlab.depth))
        if not matlab.solved:
            file.script.append(command)
            if word in _ESTIMATORS:
                file.doubt(at, f"{word} is not run, so parameters keep their assigned values")
            if word in SOLVERS and matlab.depth:
                file.remark(
                    at, f"{word} stands in a MATLAB `if` or loop; only its first run counts"
                )
        matlab.solved |= word in SOLVERS
        matlab.finished |= word in SOLVERS and not matlab.depth
        return True

    def _arguments_of(self, word: str, at: int, rest: Tokens) -> Command:
        if word == "periods":
            rest.accept("=")
            return Command(word, at, self.timed({word: Option(rest.text, rest.at)}))
        options, names = read_options(rest), []
        while rest.kind == "name":
            names.append(rest.advance())
            rest.accept(",")
        return Command(word, at, self.timed(options) if word in TIMED else options, tuple(names))

    def _within(self, start: int, limit: int | None, closing: str) -> Node:
        """Read an expression from a command that has been passed."""
        tokens = Tokens(self.file.source, start, limit)
        node = Grammar(tokens, self.file).expression()
        if tokens.text != closing:
            raise tokens.unexpected("the end of the expression")
        return node

    def _ramsey(self, command: Command) -> None:
        file, at = self.file, command.at
        file.ramsey = command
        file.used |= {"ramsey_model", "ramsey_policy", "planner_objective"}
        given = command.options.get("planner_discount")
        if given or DISCOUNT not in file.kinds:
            file.declare(DISCOUNT, "parameters", at)
            value = self._within(given.at, given.at + len(given.text), "") if given else None
            statement = Assignment(Name(DISCOUNT, 0, at), value or Number(1.0, at))
            file.script.append(statement)
            file.program.append(Step(statement, self._matlab.depth))
            if not given:
                file.remark(at, "with no planner_discount, the planner's discount factor is 1")

    def _skip_statement(self) -> None:
        """Pass a command, but not a definition that a missing semicolon has joined to it."""
        tokens, depth = self.tokens, 0
        word = tokens.advance().lower()
        is_command = word in _COMMANDS
        if word == "periods":
            tokens.accept("=")
        while depth or not tokens.accept(";"):
            depth += (tokens.text in "([") - (tokens.text in ")]")
            joined = (
                is_command and not depth and (tokens.text == "=" or tokens.text in _DEFINITIONS)
            )
            if tokens.kind == "end" or joined:
                raise tokens.unexpected('")"' if depth else '";"')
            tokens.advance()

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
