"""The methods that work in rounds, and which of them takes a model."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

from nlceq_hpc.accuracy.policy_errors.estimate import is_wide
from nlceq_hpc.exceptions import InputError, NoSolution, NumericalError
from nlceq_hpc.methods.expectations.many_blocks.structure import needs_blocks
from nlceq_hpc.methods.expectations.one_block.method import OnEarlierPlan, TimeIteration
from nlceq_hpc.model.definition import Model
from nlceq_hpc.parallel import Work
from nlceq_hpc.period.blockwise.blocks import blocks_of
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.steady_state.processes import processes_of
from nlceq_hpc.steady_state.search import steady_state

_FEWEST_IN_BLOCKS = 8  # states


class RoundMethod(Protocol):
    """A method whose rounds are ever more accurate, each reusing the work of the last.

    It never reads a clock or the number of ranks. A stop or a budget leaves it by an exception,
    after which it is not called again, so a later round must not change an earlier `Result`.
    A resumed run repeats the calls, so anything slow belongs in `Work.remember`.
    """

    def solve(self) -> Result:
        """Solve the planned round, or raise `NumericalError`."""

    def improve(self, errors: dict[str, Any], shortfall: float) -> str | None:
        """Plan the next round, or say why there is none.

        `errors` are the last round's, and the largest is `shortfall` times what is aimed at.
        """


def first_round(problem: Problem, work: Work) -> tuple[str, RoundMethod, Result]:
    """Return the first method that works, with its name. If none does, the first says why."""
    failures: list[NumericalError | InputError] = []
    for name, make in _methods(problem):
        try:
            method = make(problem, work)
            return name, method, method.solve()
        except NoSolution:
            raise
        except (NumericalError, InputError) as error:
            if make is OnEarlierPlan:
                work.note(f"the start's plan does not serve here: {error}")
                continue
            failures.append(error)
            work.note(f"{name} failed: {error}")
    raise failures[0]


def _methods(problem: Problem) -> Iterator[tuple[str, Callable[[Problem, Work], RoundMethod]]]:
    """One dense block is the quickest form for a small model, and beyond a wide one."""
    model, in_rounds = problem.model, bool(problem.settings.target.tolerance)
    if problem.plan:
        yield TimeIteration.name, OnEarlierPlan
    dense = not is_wide(model) and processes_of(model).listed
    if not dense or needs_blocks(model) or (in_rounds and _falls_into_blocks(model)):
        from nlceq_hpc.methods.expectations.many_blocks.method import BlockIteration

        yield BlockIteration.name, BlockIteration
    if dense:
        yield TimeIteration.name, TimeIteration


def _falls_into_blocks(model: Model) -> bool:
    """Blocks pay once each owns what it decides, and together they have more states than splines can take."""
    if len(model.continuous_states) < _FEWEST_IN_BLOCKS or not processes_of(model).loading.size:
        return False
    return any(blocks_of(model, steady_state(model)).own)
