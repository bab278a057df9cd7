"""The rows of the comparison: kept in a CSV file across invocations, and shown as Markdown."""

import csv
from dataclasses import asdict, dataclass, fields

OURS = "nlceq"
ALONE = 20  # the target against CasADi for a path that is solved by itself
NAMES = {OURS: "nlceq-hpc", "casadi": "CasADi", "dynare": "Dynare", "tasmanian": "Tasmanian"}


@dataclass
class Row:
    """One tool on one problem. A peer's row also holds our times from the same invocation.

    `difference` is the largest gap between the two answers. `fault` fails the command.
    """

    case: str
    problem: str
    tool: str
    version: str = ""
    settings: str = ""
    seconds: float | None = None
    setup: float | None = None
    our_seconds: float | None = None
    our_alone: float | None = None
    our_setup: float | None = None
    ratio: float | None = None
    targets: str = ""
    difference: float | None = None
    note: str = ""
    fault: str = ""


def merge(path, rows, cases):
    """Replace the stored rows that were measured again, and return all in the order of `cases`."""
    kept = {(row.case, row.problem, row.tool): row for row in [*_read(path), *rows]}
    problems = [problem for _, problem, _ in kept]
    merged = sorted(
        kept.values(),
        key=lambda row: (cases.index(row.case), problems.index(row.problem), row.tool),
    )
    path.parent.mkdir(exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, [field.name for field in fields(Row)])
        writer.writeheader()
        writer.writerows(map(asdict, merged))
    return merged


def markdown(rows):
    head = "Problem|Peer|Peer's time|Ours|Times faster|Target|Set-up: peer, ours|Gap|Notes"
    lines = [head.split("|"), ["---"] * 9]
    for row in rows:
        alone = f" ({_time(row.our_alone)} alone)" if row.our_alone else ""
        ratio = "" if row.ratio is None else _figure(row.ratio)
        if row.ratio and row.our_alone:
            ratio += f" ({_figure(row.seconds / row.our_alone)} alone)"
        lines.append(
            [
                row.problem,
                NAMES.get(row.tool, row.tool),
                _time(row.seconds),
                _time(row.our_seconds) + alone,
                ratio,
                _verdict(row),
                f"{_time(row.setup)}, {_time(row.our_setup)}" if row.setup is not None else "",
                "" if row.difference is None else f"{row.difference:.0e}",
                "; ".join(filter(None, [row.fault and f"**{row.fault}**", row.note])),
            ]
        )
    return "".join(f"| {' | '.join(c.replace('|', '/') for c in line)} |\n" for line in lines)


def _verdict(row):
    if row.ratio is None:
        return ""
    targets = {target: row.ratio >= float(target) for target in row.targets.split()}
    if row.tool == "casadi" and row.our_alone:
        targets[f"{ALONE} alone"] = row.seconds >= ALONE * row.our_alone
    return "; ".join(f"{name}: {'met' if met else '**missed**'}" for name, met in targets.items())


def _read(path):
    if not path.exists():
        return []
    texts = {field.name for field in fields(Row) if field.type is str}
    with path.open(newline="", encoding="utf-8") as file:
        return [
            Row(**{k: v if k in texts else float(v) if v else None for k, v in line.items()})
            for line in csv.DictReader(file)
        ]


def _figure(value):
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 10 else f"{value:.1f}"


def _time(seconds):
    if seconds is None:
        return ""
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{_figure(seconds * scale)} {unit}"
