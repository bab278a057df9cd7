"""Check the arguments of a declaration, and spread them over its index sets."""

import itertools
import math
import numbers
from collections.abc import Generator, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.model.assemble import MAX_VARIABLES
from nlceq_hpc.model.definition import Interval, State
from nlceq_hpc.model.expressions import STEADY, VARYING, Expr, symbol
from nlceq_hpc.model.quantity import Index, Quantity, Relation, traced_numbers
from nlceq_hpc.model.tracing import square_root

Shape = tuple[int, ...]


Over = Index | Sequence[Index] | None


def shape_of(over: Over, limit: int = MAX_VARIABLES) -> Shape:
    sets = [] if over is None else list(over) if isinstance(over, tuple | list) else [over]
    if not all(isinstance(member, Index) for member in sets):
        raise InputError("over= takes an index set from m.index(), or a tuple of them")
    shape = tuple(len(member) for member in sets)
    if math.prod(shape) > limit:
        raise InputError(f"{math.prod(shape):,} entries are more than the limit of {limit:,}")
    return shape


def entry_labels(name: str, shape: Shape) -> list[str]:
    """Name each entry, counting from 1."""
    if not shape:
        return [str(name)]
    return [f"{name}[{','.join(str(i + 1) for i in index)}]" for index in np.ndindex(shape)]


def entry_names(name: str, shape: Shape) -> list[str]:
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
        raise InputError(f"{name!r} is no name: use letters, digits and _, and begin with a letter")
    return entry_labels(name, shape)


def symbol_array(kind: str, names: Sequence[str], shape: Shape, shift: int = 0) -> Quantity:
    leaves = [symbol(kind, name, shift) for name in names]
    return Quantity(np.array(leaves, dtype=object).reshape(shape))


def as_numbers(value: Any, shape: Shape, what: str) -> NDArray[Any]:
    """Return one traced number for each entry, from one number or a list of the right length."""
    if type(value) is float:
        return np.full(shape, value, dtype=object)
    value = value.to_numpy() if hasattr(value, "to_numpy") else value
    if not _numeric(value):
        kind = "a number, or a list of numbers" if shape else "a number"
        raise InputError(f"{what} must be {kind}, not {value!r:.60}")
    try:
        values = traced_numbers(Quantity(value))
    except OverflowError:
        raise InputError(f"{what} is too large a number") from None
    except (TypeError, ValueError):
        raise InputError(f"{what} has rows of different lengths") from None
    if values.shape not in ((), shape):
        wanted = f"one number or {' x '.join(map(str, shape))}" if shape else "one number"
        wanted += "" if shape else ", or declare it with over= an index set"
        raise InputError(f"{what} has {' x '.join(map(str, values.shape))} values; give {wanted}")
    return np.broadcast_to(values, shape)


def check_limits(name: str, value: float, above: float, below: float) -> None:
    if not above < value < below:
        raise InputError(f'parameter "{name}" is {value}; it must be in ({above}, {below})')


def moments_of(covariance: Any, size: int, what: str) -> tuple[list[float], list[tuple[Any, ...]]]:
    """Return the standard deviations, and (row, column, correlation) for the correlated pairs."""
    entries = traced_numbers(Quantity(covariance))
    if entries.size != size**2:
        raise InputError(f"{what} must be {size} by {size}")
    matrix = entries.reshape(size, size).tolist()
    if not all(map(math.isfinite, entries.flat)):
        raise InputError(f"{what} is not finite")
    variances, correlations = [matrix[k][k] for k in range(size)], []
    if any(variance < 0 for variance in variances):
        raise InputError(f"{what} is not positive semidefinite")
    for i, j in itertools.combinations(range(size), 2):
        if abs(matrix[i][j] - matrix[j][i]) > 1e-10 * abs(matrix[j][i]):
            raise InputError(f"{what} is not symmetric")
        if matrix[i][j]:
            if not (scale := square_root(variances[i] * variances[j])):
                raise InputError(f"{what} is not positive semidefinite")
            correlations.append((i, j, matrix[i][j] / scale))
    return list(map(square_root, variances)), correlations


def _numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_numeric, value))
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "iuf"
    return isinstance(value, numbers.Real | Quantity) and not isinstance(value, bool)


def state_records(name: str, shape: Shape, guess: Any, domain: Any, test: Any) -> list[State]:
    domains = _intervals(domain, shape, f'the domain of "{name}"')
    tests = _intervals(test, shape, f'the test domain of "{name}"')
    if guess is None:
        guesses = [sum(interval) / 2 if interval else 1.0 for interval in domains]
    else:
        guesses = as_numbers(guess, shape, f'the guess for "{name}"').ravel().tolist()
    rows = zip(entry_names(name, shape), guesses, domains, tests)
    return [State(label, guess=start, domain=fit, test=check) for label, start, fit, check in rows]


def _intervals(pair: Any, shape: Shape, what: str) -> Sequence[Interval | None]:
    if pair is None:
        return [None] * math.prod(shape)
    pair = pair.tolist() if isinstance(pair, np.ndarray) else pair
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        each = ", each a number or a list over the index set" if shape else ""
        raise InputError(f"{what} must be a pair (lower, upper){each}")
    lower, upper = (as_numbers(end, shape, what).ravel().tolist() for end in pair)
    return list(zip(lower, upper))


def chain_tables(
    name: str, values: Any, transition: Any, shape: Shape
) -> list[tuple[Quantity, list[Quantity]]]:
    """Return each member's values, and the rows of its transition matrix."""
    levels = _by_member(values, 1, shape, f'the values of Markov chain "{name}"')
    matrices = _by_member(transition, 2, shape, f'the transition matrix of "{name}"')
    tables = []
    for own, matrix in zip(map(Quantity, levels), matrices):
        if own.array.squeeze().ndim > 1:
            each = ", or one for each member" if shape else ", not a table"
            raise InputError(f'Markov chain "{name}" takes one list of values{each}')
        if not isinstance(matrix, Iterable) or getattr(matrix, "shape", None) == ():
            raise InputError(f'the transition matrix of "{name}" must be a list of rows')
        tables.append((own.reshape(-1), [Quantity(row).reshape(-1) for row in matrix]))
    return tables


def _by_member(table: Any, axes: int, shape: Shape, what: str) -> list[Any]:
    """Give each member its own list (one axis) or matrix (two)."""
    if not shape:
        return [table]
    try:
        whole = Quantity(table)
    except ValueError:
        whole = None
    listed = whole is not None and whole.shape[:-axes] == shape
    entries = _entries(table, axes, shape)
    if entries is not None and (whole is None or len(whole.shape) > axes):
        members = [Quantity(entries[(..., *member)]) for member in np.ndindex(shape)]
        if whole is not None and listed and whole.flat != Quantity(members).flat:
            raise InputError(
                f"{what} can be read in two ways, as there are as many members as values; "
                "give one array whose first axis runs over the members, as np.stack makes it"
            )
        return members
    if whole is not None and listed:
        return [whole[member] for member in np.ndindex(shape)]
    if whole is None or len(whole.shape) != axes:
        count = " x ".join(map(str, shape))
        raise InputError(f"{what} must be given once for all members, or for each of the {count}")
    return [whole] * math.prod(shape)


def _entries(table: Any, axes: int, shape: Shape) -> NDArray[Any] | None:
    """Stack nested lists whose entries are single values, or arrays over the members."""
    if isinstance(table, list | tuple) != bool(axes):
        return None
    if not axes:
        entry = Quantity(table).array
        return np.broadcast_to(entry, shape) if entry.shape in ((), shape) else None
    rows = [row for item in table if (row := _entries(item, axes - 1, shape)) is not None]
    regular = len(rows) == len(table) and len({row.shape for row in rows}) == 1
    return np.stack(rows) if regular else None


def spread(value: Any, shape: Shape, what: str) -> list[Expr]:
    array = Quantity(value).array
    try:
        return list(np.broadcast_to(array, shape).flat)
    except ValueError:
        raise InputError(f"{what} has the shape {array.shape}, where {shape} is needed") from None


def as_scalar(value: Any, what: str) -> Expr:
    flat = Quantity(value).flat
    if len(flat) != 1:
        raise InputError(f"{what} has {len(flat)} entries; add them up with .sum()")
    return flat[0]


def check_possible(relation: Relation, name: str) -> None:
    """Refuse a constraint with no variable in it, unless it is an inequality that holds."""
    for label, slack in zip(entry_labels(name, relation.slack.array.shape), relation.slack.flat):
        if not slack.flags & (VARYING | STEADY):
            holds = bool(Relation(Quantity(slack), relation.sense))
            if relation.sense == "==" or not holds:
                raise InputError(f'"{label}" holds no variable: it is always {holds}')


def as_relation(relation: Any, name: str) -> Relation:
    """Return the relation, or one over an index set made from a list of them."""
    if isinstance(relation, list | tuple | Generator) and (members := list(relation)):
        members = [as_relation(member, name) for member in members]
        if len({(member.sense == "==", member.slack.array.shape) for member in members}) > 1:
            raise InputError(f'"{name}" mixes shapes, or == with inequalities; split it')
        return Relation(Quantity([member.slack for member in members]), members[0].sense)
    if isinstance(relation, bool | np.bool_):
        raise InputError(f'"{name}" holds no variable: it is always {bool(relation)}')
    if not isinstance(relation, Relation) or relation.sense == "!=":
        raise InputError(f'"{name}" must compare variables with ==, >= or <=')
    return relation
