"""Find the independent blocks of a system, and the narrow border that ties them together."""

import functools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from nlceq_hpc.model.calculus import terms, walk
from nlceq_hpc.model.expressions import LAG, VARIABLE, ZERO, Expr, total

LARGEST_BLOCK = 1500
LARGEST_FACTORS = 50_000_000  # numbers for one node; the kernel holds up to eight nodes
LARGEST_BORDER = 3000  # border variables times periods


@dataclass(frozen=True, eq=False)
class System:
    """Square equations for each period, in unknowns dated -1, 0 and +1, and known `inputs`.

    `equations`, `objective` and `monitors` each hold two forms: for the last period, second.
    The objective is summed over periods; a monitor raises a flag by being positive.
    Systems that differ only in `constants` are equal, so that they share their analysis.
    """

    unknowns: Sequence[str]
    inputs: Sequence[str]
    equations: tuple[Sequence[Expr], Sequence[Expr]]
    constants: Mapping[Expr, float]
    positive: frozenset[str] = frozenset()
    objective: tuple[Expr, Expr] = (ZERO, ZERO)
    monitors: tuple[Sequence[Expr], Sequence[Expr]] = ((), ())

    @functools.cached_property
    def _form(self) -> tuple[object, ...]:
        lists = (self.unknowns, self.inputs, *self.equations, self.objective, *self.monitors)
        return self.positive, *map(tuple, lists)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and self._form == other._form

    def __hash__(self) -> int:
        return hash(self._form)


@dataclass(eq=False)
class Block:
    """Unknowns, their own equations, and their shares of what is summed over blocks.

    `shares` maps a border equation, or -1 for the objective, to its terms in the two forms.
    """

    unknowns: list[int] = field(default_factory=list)
    equations: list[int] = field(default_factory=list)
    shares: dict[int, tuple[list[Expr], list[Expr]]] = field(default_factory=dict)
    monitors: tuple[list[Expr], list[Expr]] = field(default_factory=lambda: ([], []))

    def share(self, row: int, form: int) -> Expr:
        return total(self.shares[row][form]) if row in self.shares else ZERO


@dataclass(frozen=True)
class Structure:
    """The last block has no unknowns: it holds terms in the border's unknowns alone."""

    blocks: tuple[Block, ...]
    border_unknowns: tuple[int, ...]
    border_equations: tuple[int, ...]
    fully_monitored: bool


def structures(system: System, periods: int) -> Iterator[Structure]:
    """Yield the ways to split the system that fit the limits, cheapest first."""
    graph = _graph_of(system)
    costed = [(graph.cost(owner, periods), owner, rows) for owner, rows in graph.splits]
    for cost, owner, rows in sorted(costed):
        if cost < float("inf"):
            if tuple(owner) not in graph.structures:
                graph.structures[tuple(owner)] = graph.structure(owner, rows)
            yield graph.structures[tuple(owner)]


@functools.lru_cache(maxsize=8)
def _graph_of(system: System) -> "_Graph":
    return _Graph(system)


class _Graph:
    def __init__(self, system: System) -> None:
        self.system = system
        self.size = len(system.unknowns)
        self.place = {name: index for index, name in enumerate(system.unknowns)}
        self._uses: dict[Expr, list[int]] = {}
        self.rows = [self.uses(*forms) for forms in zip(*system.equations)]
        self.degree = Counter(unknown for row in self.rows for unknown in row)
        lags = walk([*system.equations[0], *system.equations[1]], LAG)
        self.states = {self.place[item.name] for item in lags if not item.args}
        splits = map(self.split, self.thresholds())
        self.splits = list({tuple(owner): (owner, rows) for owner, rows in splits}.values())
        self.structures: dict[tuple[int, ...], Structure] = {}

    def uses(self, *roots: Expr) -> list[int]:
        for root in roots:
            if root not in self._uses:
                leaves = walk([root], VARIABLE)
                self._uses[root] = [self.place[item.name] for item in leaves if not item.args]
        return sorted({unknown for root in roots for unknown in self._uses[root]})

    def thresholds(self) -> list[int]:
        """Degrees to cut above: none at all, and each place where the degrees jump."""
        degrees = sorted({*self.degree.values(), *map(len, self.rows)}, reverse=True)
        jumps = [low for high, low in zip(degrees, degrees[1:]) if high >= 1.3 * low and high > 5]
        return [*degrees[:1], *jumps[:5]]

    def split(self, threshold: int) -> tuple[list[int], list[int]]:
        """Return the block of each unknown and of each equation, with -1 for the border."""
        parent = list(range(self.size))

        def find(i: int) -> int:
            while parent[i] != i:
                parent[i] = i = parent[parent[i]]
            return i

        def join(unknowns: list[int]) -> int:
            inside = [find(i) for i in unknowns if self.degree[i] <= threshold]
            for other in inside[1:]:
                parent[find(other)] = find(inside[0])
            return inside[0] if inside else -1

        anchors = []
        for row, forms in zip(self.rows, zip(*self.system.equations)):
            anchors.append(join(row) if len(row) <= threshold else -1)
            if len(row) > threshold:
                for term in (term for form in dict.fromkeys(forms) for term in terms(form)):
                    join(self.uses(term))
        for term in (term for form in self.system.objective for term in terms(form)):
            join(self.uses(term))
        owner = [find(i) if self.degree[i] <= threshold else -1 for i in range(self.size)]
        rows = [find(anchor) if anchor >= 0 else -1 for anchor in anchors]
        # A group that is not square cannot be solved by itself, so it joins the border.
        unknown_count, row_count = Counter(owner), Counter(rows)
        number: dict[int, int] = {}
        for group in unknown_count:
            if group >= 0 and unknown_count[group] == row_count[group]:
                number[group] = len(number)
        return [number.get(group, -1) for group in owner], [number.get(row, -1) for row in rows]

    def cost(self, owner: list[int], periods: int) -> float:
        """Count roughly the arithmetic of one Newton step."""
        sizes, states = Counter(owner), Counter(owner[i] for i in self.states)
        border = sizes.pop(-1, 0) * periods
        factors = periods * sum(size * states[block] for block, size in sizes.items())
        largest = max(sizes.values(), default=0)
        if border > LARGEST_BORDER or largest > LARGEST_BLOCK or factors > LARGEST_FACTORS:
            return float("inf")
        cost = border**3 / 3
        for block, size in sizes.items():
            cost += periods * (size**2 * (size / 3 + states[block]) + 20)
            cost += periods * border * (2 * states[block] + 1) * states[block] * 2
        return cost

    def structure(self, owner: list[int], rows: list[int]) -> Structure:
        blocks = [Block() for _ in range(max(owner, default=-1) + 2)]
        for unknown, block in enumerate(owner):
            blocks[block].unknowns.append(unknown)
        for row, block in enumerate(rows):
            blocks[block].equations.append(row)
        rest = blocks[-1]
        border_unknowns, border_equations = rest.unknowns, rest.equations
        rest.unknowns, rest.equations = [], []
        monitored = True
        for form in (0, 1):
            summed = [self.system.equations[form][row] for row in border_equations]
            for row, whole in [*enumerate(summed), (-1, self.system.objective[form])]:
                for term in terms(whole):
                    block = max((owner[i] for i in self.uses(term)), default=-1)
                    blocks[block].shares.setdefault(row, ([], []))[form].append(term)
            for monitor in self.system.monitors[form]:
                touched = {owner[i] for i in self.uses(monitor)} - {-1}
                if len(touched) > 1:
                    monitored = False
                else:
                    blocks[max(touched, default=-1)].monitors[form].append(monitor)
        return Structure(tuple(blocks), tuple(border_unknowns), tuple(border_equations), monitored)
