"""Make a solution of a method's result, with the summary that all methods share."""

from nlceq_hpc.parallel import Work
from nlceq_hpc.problem.problem import Problem, Result
from nlceq_hpc.problem.schema import plain
from nlceq_hpc.solution.solution import Solution
from nlceq_hpc.value.evaluation import give_value

SUMMARY_VERSION = 1


def solution_of(problem: Problem, result: Result, work: Work) -> Solution:
    """Its errors are not measured yet."""
    boxes = result.domain or problem.domain, result.test or problem.test
    solution = Solution(result.policy, *boxes, plain(problem.settings))
    give_value(solution.policy, solution.domain)
    solution.summary = {
        "format_version": SUMMARY_VERSION,
        "model": problem.model.name,
        "method": problem.settings.method.name,
        "states": len(problem.model.states),
        "nodes": 0,
        "ranks": work.size,
        "solved_by": {"newton": 0, "ipopt": 0},
        **result.facts,
    }
    return solution
