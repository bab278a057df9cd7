"""Derive the conditions of a planner who commits to a policy: Dynare's `ramsey_model`.

The Lagrangian is the discounted sum of U + MULT_i f_i, where f_i is the left side of equation i less
its right. A lead in f_i is a promise, and so brings yesterday's multiplier in as a state.
"""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from nlceq_hpc.exceptions import listing
from nlceq_hpc.model.calculus import evaluate, gradient, shifted, symbols
from nlceq_hpc.model.dynare.grammar.syntax import DISCOUNT, Name
from nlceq_hpc.model.dynare.translate.equations import Condition, ModelBlock
from nlceq_hpc.model.dynare.translate.guesses import Guesses
from nlceq_hpc.model.expressions import KINK, VARIABLE, VARYING, ZERO, Expr, total, variable


class Ramsey:
    """`multipliers` names those that can matter, and `conditions` has one for each choice."""

    def __init__(self, block: ModelBlock, constraints: list[Condition]) -> None:
        file, command = block.file, block.file.ramsey
        assert command
        if file.objective is None:
            raise block.error(command.at, f"{command.name} needs a planner_objective")
        self._file, self._at = file, command.at
        self.objective = block.as_reported(file.objective)
        if retimed := sorted(
            file.predetermined & {x.name for x in symbols([self.objective], VARIABLE)}
        ):
            message = (
                "as in Dynare, predetermined_variables does not apply to planner_objective: "
                f"there {listing(retimed)} is the value that is chosen today"
            )
            file.remark(file.objective.at, message)
        self._bounds: dict[str, dict[str, Expr]] = defaultdict(dict)
        for bound in file.planner_bounds:
            sides = {"bounded": bound.variable, "lower": bound.lower, "upper": bound.upper}
            given = {key: block.as_reported(node) for key, node in sides.items() if node}
            self._bounds[bound.variable.name] |= given
        names = [*file.names("var"), *(item.name for item in block.expectations)]
        self._check_instruments(len(names) - len(constraints))
        rows, choices = _open_to_choice(constraints, names)
        if beyond := [name for name in self._bounds if name not in choices]:
            raise block.error(command.at, f"the planner cannot move {listing(beyond)} to a bound")
        valued = {leaf.name for leaf in symbols([self.objective], VARIABLE)}
        if not valued.intersection(choices):
            raise block.error(command.at, "no instrument can move the planner's objective")
        rows, choices = _priced(constraints, rows, choices, valued | set(self._bounds))
        for row in rows:
            if constraints[row].bounded or constraints[row].residual.flags & KINK:
                message = (
                    "a planner's constraint may have no kink; put bounds in ramsey_constraints"
                )
                raise block.error(constraints[row].at, message)

        self.multipliers = [f"MULT_{row + 1}" for row in rows]
        priced = [variable(n) * constraints[row].residual for n, row in zip(self.multipliers, rows)]
        discount = block.name(Name(DISCOUNT, 0, command.at))
        slopes: dict[str, list[Expr]] = defaultdict(list)
        for part in (self.objective, *priced):
            for leaf, slope in gradient(part).items():
                # Today's choice is another period's lead or lag.
                moved = shifted([slope], -leaf.shift)[0]
                slopes[leaf.name].append(moved * discount ** float(-leaf.shift))
        self.conditions = [
            Condition(f"optimality of {name}", total(slopes[name]), command.at) for name in choices
        ]
        self._choices = choices

    def _check_instruments(self, count: int) -> None:
        file, command = self._file, self._file.ramsey
        assert command
        if count < 1:
            message = "the equations leave the planner nothing to choose; take out the policy rule"
            raise file.source.error(self._at, message)
        given = command.options.get("instruments")
        value = given.value if given else []
        listed = list(map(str, value if isinstance(value, list) else [value]))
        if unknown := [name for name in listed if file.kinds.get(name) != "var"]:
            raise file.source.error(self._at, f"the instrument {listing(unknown)} is no variable")
        if listed and len(listed) != count:
            message = f"there are {len(listed)} instrument(s), but the equations leave {count} free"
            file.remark(self._at, f"{message}, and the planner chooses all that are free")

    def with_bounds(self, guesses: Guesses) -> list[Condition]:
        """At a lower bound, the planner would gain from less."""
        sign = 1.0 if self._bounds and self._is_loss(guesses) else -1.0
        return [
            replace(item, residual=sign * item.residual, **self._bounds[name])  # type: ignore[arg-type]
            if name in self._bounds
            else item
            for name, item in zip(self._choices, self.conditions)
        ]

    def _is_loss(self, guesses: Guesses) -> bool:
        """Files often give a quadratic loss, since only a bound tells a minimum from a maximum."""
        slopes = gradient(self.objective)
        entries = [gradient(slope).get(by, ZERO) for slope in slopes.values() for by in slopes]
        if any(entry.flags & VARYING for entry in entries):
            return False
        roots = np.linalg.eigvalsh(np.reshape(evaluate(entries, guesses), (len(slopes), -1)))
        if loss := bool(roots[-1] > 0 and roots[0] >= -1e-12 * roots[-1]):
            self._file.remark(self._at, "the objective is a quadratic loss, so it is minimised")
        return loss

    def guess_multipliers(self, guesses: Guesses) -> None:
        """The conditions are linear in the multipliers, so least squares gives the best guess."""
        guesses.levels |= dict.fromkeys(self.multipliers, 0.0)
        place = {name: column for column, name in enumerate(self.multipliers)}
        matrix = np.zeros((len(self.conditions), len(place)))
        for row, condition in enumerate(self.conditions):
            for leaf, slope in gradient(condition.residual).items():
                if leaf.name in place:
                    matrix[row, place[leaf.name]] += float(guesses.of(slope))
        gaps = np.array([float(guesses.of(condition.residual)) for condition in self.conditions])
        if np.isfinite(matrix).all() and np.isfinite(gaps).all():
            guesses.levels |= zip(place, np.linalg.lstsq(matrix, -gaps)[0].tolist())


def _open_to_choice(constraints: list[Condition], names: list[str]) -> tuple[list[int], list[str]]:
    """Leave out the equations, such as shocks' laws, that fix their variables whatever the policy.

    What remains is the underdetermined part of Dulmage and Mendelsohn's decomposition.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    place = {name: column for column, name in enumerate(names)}
    pairs = [
        (place[leaf.name], row)
        for row, item in enumerate(constraints)
        for leaf in symbols(item.parts, VARIABLE)
    ]
    where = tuple(np.array(pairs, dtype=np.int32).T)
    pattern = csr_array((np.ones(len(pairs)), where), shape=(len(names), len(constraints)))
    fixes = maximum_bipartite_matching(pattern, perm_type="row").tolist()
    moved = sorted(set(range(len(names))) - set(fixes))
    rows: set[int] = set()
    for column in moved:
        fresh = set(pattern.indices[slice(*pattern.indptr[column : column + 2])].tolist()) - rows
        rows |= fresh
        moved += [fixes[row] for row in fresh]
    return sorted(rows), [names[column] for column in sorted(set(moved))]


def _priced(
    constraints: list[Condition], rows: list[int], choices: list[str], valued: set[str]
) -> tuple[list[int], list[str]]:
    """Leave out each equation that only defines a variable of its own: its multiplier is zero."""
    leaves = {row: symbols(constraints[row].parts, VARIABLE) for row in rows}
    left = dict.fromkeys(choices)
    while True:
        uses = Counter(name for part in leaves.values() for name in {leaf.name for leaf in part})
        count = len(leaves)
        for row, part in list(leaves.items()):
            lagged = {leaf.name for leaf in part if leaf.shift < 0}
            own = [leaf.name for leaf in part if not leaf.shift and uses[leaf.name] == 1]
            if free := [name for name in own if name in left and name not in valued | lagged]:
                del leaves[row], left[free[0]]
        if len(leaves) == count:
            return list(leaves), list(left)
