"""The methods that work in rounds, and which of them takes a model."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

from nlceq_hpc.accuracy.policy_errors.estimate import is_wide
from nlceq_hpc.exceptions import InputError, NoSolution, NumericalError
from nlceq_hpc.methods.expectations.one_block.method import OnEarlierPlan, TimeIteration
from nlceq_hpc.methods.nlceq.rounds import Rounds
from nlceq_hpc.parallel import Work
from nlceq_hpc.problem.domain import has_trend
from nlceq_hpc.problem.problem import Problem, Result

_MOST_STATES = 45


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
    """Time iteration solves each period with a dense matrix, which a wide model cannot afford."""
    model = problem.model
    if problem.plan:
        yield TimeIteration.name, OnEarlierPlan
    if is_wide(model) or len(model.continuous_states) > _MOST_STATES or has_trend(model):
        yield Rounds.name, _Wedge
    if not is_wide(model):
        yield TimeIteration.name, TimeIteration


class _Wedge:
    """The wedge's rounds plan for a time, which is what is left of the budget."""

    def __init__(self, problem: Problem, work: Work) -> None:
        self._rounds, self._problem = Rounds(problem, work), problem
        self._began = problem.clock.total

    def solve(self) -> Result:
        return self._rounds.solve()

    def improve(self, errors: dict[str, Any], shortfall: float) -> str | None:
        now, budget = self._problem.clock.total, self._problem.settings.target.seconds or 0
        room, self._began = (0.8 * budget - now) / (now - self._began), now
        return self._rounds.improve(errors, shortfall, min(room, 30))
