"""Find a model's blocks from its equations: what each expected term owns, and which terms are alike.

Blocks meet only in *hubs*, which are symbols that many equations read, and in long sums.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from nlceq_hpc.model.calculus import evaluate, symbols, walk
from nlceq_hpc.model.definition import Model
from nlceq_hpc.model.expressions import (
    EXOGENOUS_NOW,
    KINK,
    ONE,
    VARYING,
    Expr,
    apply,
    exogenous,
    variable,
)
from nlceq_hpc.period.caching import once_each
from nlceq_hpc.period.post_decision import PostDecision, post_decision
from nlceq_hpc.steady_state.search import SteadyState

_CROWDS = (10**9, 96, 48, 24, 14, 9, 6, 4)  # how many readers make a hub, and terms a long sum


@dataclass(frozen=True)
class Blocks:
    """Each list has an entry for each expected term.

    `own` gives the places, among the arguments and then the chains, of what its block reads tomorrow,
    and `kinks` the equations of that block which have one. Terms with equal `likeness` are one function
    of their own arguments. Blocks are `coupled` unless all that they share is exogenous.
    """

    own: list[tuple[int, ...]]
    kinks: list[list[int]]
    likeness: list[Hashable]
    coupled: bool


@once_each
def blocks_of(model: Model, steady: SteadyState) -> Blocks:
    """Cut the fewest hubs and sums that leave small blocks. If none do, no term owns anything."""
    form = post_decision(model, steady)
    count, size = len(form.terms.symbols), len(form.arguments) + len(model.chains)
    for crowd in _CROWDS:
        try:
            graph = _Graph(model, form, crowd)
        except RecursionError:
            break
        own, kinks = graph.ownership()
        covered = len({place for places in own for place in places})
        if len(set(own) - {()}) >= 3 and 3 * max(map(len, own)) <= size <= 2 * covered:
            return Blocks(own, kinks, graph.likeness(steady), graph.coupled)
    kinked = [row for row, item in enumerate(form.terms.equations) if item.flags & KINK]
    return Blocks([()] * count, [kinked] * count, [*range(count)], True)


class _Groups(dict[Hashable, Hashable]):
    """Disjoint sets."""

    def root(self, item: Hashable) -> Hashable:
        while (parent := self.setdefault(item, item)) != item:
            self[item], item = self[parent], parent
        return item

    def join(self, items: Iterable[Hashable]) -> None:
        first = None
        for item in items:
            root = self.root(item)
            first = root if first is None else first
            self[item] = self[root] = first


class _Graph:
    def __init__(self, model: Model, form: PostDecision, crowd: int) -> None:
        self._model, self._form, self._crowd = model, form, crowd
        self._read: dict[Expr, frozenset[Expr]] = {}
        self._sums: dict[Expr, list[Expr]] = {}
        self._laws = {s.name: s.law for s in model.exogenous_states if s.law}
        contexts = {*map(self._reads, form.terms.equations)}
        self._period_parts = [part for parts in self._sums.values() for part in parts]
        contexts |= {*map(self._reads, self._period_parts)}
        readers = Counter(item for context in contexts for item in context)
        self._hubs = {_name(item) for item, count in readers.items() if count > crowd}
        # What only tomorrow's side or the laws of motion read may be a hub too.
        for roots, most in ((form.terms.integrands, crowd), (self._laws.values(), min(_CROWDS))):
            names = Counter(name for root in roots for name in {*map(_name, self._reads(root))})
            self._hubs |= {name for name, count in names.items() if count > most}
        self.coupled = bool(self._sums) or any(op == "variable" for op, _ in self._hubs)

    def _reads(self, item: Expr) -> frozenset[Expr]:
        """Return the symbols that stand outside long sums."""
        if not item.flags & VARYING:
            return frozenset()
        if not item.args:
            return frozenset([item])
        if item not in self._read:
            parts = self._parts(item) if item.op == "add" else list(item.args)
            found = [self._reads(part) for part in parts]
            if item.op == "add" and len(set(found) - {frozenset()}) > self._crowd:
                self._sums[item], found = parts, []
            self._read[item] = frozenset().union(*found)
        return self._read[item]

    def _parts(self, root: Expr) -> list[Expr]:
        """Flatten a sum that was written out term by term, but keep a long one inside it whole."""
        found, pending = [], [(ONE, item) for item in root.args]
        while pending:
            factor, item = pending.pop()
            if item.op == "add" and len(item.args) <= self._crowd and item.flags & VARYING:
                pending += [(factor, part) for part in item.args]
            elif item.op == "neg":
                pending.append((-factor, item.args[0]))
            else:
                found.append(apply("mul", factor, item))
        return found

    def _local(self, root: Expr) -> list[Expr]:
        return [item for item in self._reads(root) if _name(item) not in self._hubs]

    def ownership(self) -> tuple[list[tuple[int, ...]], list[list[int]]]:
        model, form, groups = self._model, self._form, _Groups()
        for root in (*form.terms.equations, *self._period_parts):
            groups.join(self._local(root))
        place = {item: k for k, item in enumerate([*form.arguments, *map(exogenous, model.chains)])}
        owned: defaultdict[object, set[int]] = defaultdict(set)
        kinks = defaultdict(list)
        for state in model.states:
            before = symbols([state.law], EXOGENOUS_NOW) if state.law else [_today(state.symbol)]
            owned[groups.root(state.symbol)] |= {place[item] for item in before if item in place}
        for row, root in enumerate(form.terms.equations):
            for item in self._local(root)[: bool(root.flags & KINK)]:
                kinks[groups.root(item)].append(row)
        own, rows = [], []
        for integrand in form.terms.integrands:
            local = self._local(integrand)
            roots = {groups.root(_a_period_later(item)) for item in local}
            direct = {place[item] for item in local if item in place}
            own.append(tuple(sorted(direct.union(*(owned[root] for root in roots)))))
            rows.append(sorted(row for root in roots for row in kinks[root]))
        return own, rows

    def likeness(self, steady: SteadyState) -> list[Hashable]:
        """Two blocks are alike if to swap them changes no equation, law or sum."""
        model, terms, groups = self._model, self._form.terms, _Groups()
        if model.correlations:
            return [*range(len(terms.symbols))]
        named: list[tuple[Expr | None, Expr]] = [(None, root) for root in terms.equations]
        named += [*zip(terms.symbols, terms.integrands)]
        named += [(exogenous(name), law) for name, law in self._laws.items()]
        rooted: list[tuple[Expr | None, Expr | None, Expr]] = [(None, *pair) for pair in named]
        rooted += [(whole, None, part) for whole, parts in self._sums.items() for part in parts]
        members = []
        for _, left, root in rooted:
            members.append([*map(_name, self._local(root) + (self._local(left) if left else []))])
            groups.join(members[-1])
        facts: dict[Hashable, Any] = {
            ("shock", n): d for n, d in zip(model.shocks, model.deviations)
        }
        facts |= {("exogenous", name): chain for name, chain in model.chains.items()}
        ranks, sizes = {}, Counter[Hashable]()
        every = [*model.dated(0), *model.dated_exogenous(0), *terms.symbols]
        for name in [*map(_name, every), *(("shock", name) for name in model.shocks)]:
            if name not in self._hubs:
                ranks[name] = sizes[groups.root(name)], facts.get(name)
                sizes[groups.root(name)] += 1
        codes = self._codes([e for _, *pair in rooted for e in pair if e], ranks, steady)
        signatures = defaultdict(list)
        for (whole, left, root), names in zip(rooted, members):
            if names:
                signatures[groups.root(names[0])].append(
                    (id(whole), left and codes[left], codes[root])
                )
        kinds = {root: frozenset(Counter(parts).items()) for root, parts in signatures.items()}
        return [
            (kinds[groups.root(name)], ranks[name][0]) if name in ranks else name
            for name in map(_name, terms.symbols)
        ]

    def _codes(
        self, roots: list[Expr], ranks: dict[Any, Any], steady: SteadyState
    ) -> dict[Expr, int]:
        """Number expressions, so that those which differ only in their block get one number."""
        varying = walk(roots, VARYING)
        fixed = [a for item in varying for a in item.args if not a.flags & VARYING]
        fixed = [*dict.fromkeys(fixed + [root for root in roots if not root.flags & VARYING])]
        numbers: dict[Hashable, int] = {}
        values = evaluate(fixed, steady.constants(self._model))
        codes = {a: numbers.setdefault(f"{x:.12g}", len(numbers)) for a, x in zip(fixed, values)}
        for item in varying:
            key: Hashable = item
            if not item.args and _name(item) in ranks:
                key = item.op, item.shift, ranks[_name(item)]
            elif item.args and item not in self._sums:
                key = item.op, *(codes[part] for part in item.args)
            codes[item] = numbers.setdefault(key, len(numbers))
        return codes


def _name(item: Expr) -> tuple[str, str]:
    return item.op, item.name


def _today(item: Expr) -> Expr:
    return variable(item.name) if item.op == "variable" else item


def _a_period_later(item: Expr) -> Expr:
    """Return what a symbol of an integrand is called in tomorrow's own equations."""
    return variable(item.name, item.shift - 1) if item.op == "variable" else exogenous(item.name)
