"""Run one problem with our solver and with each peer, and check that the answers agree."""

from dataclasses import dataclass

import numpy as np

from peer_cases.running import Missing, NoResult, run
from peer_cases.table import OURS, Row

LARGEST_RESIDUAL = 1e-10


@dataclass(frozen=True)
class Problem:
    """`kind` names the runners, and `peers` gives each peer's options.

    Answers may differ by `agreement`. A peer is stopped after `limit` seconds.
    """

    title: str
    kind: str
    request: dict
    peers: dict
    agreement: float
    targets: str = ""
    limit: int = 75


def compare(case, problem, wanted):
    """Yield a row for each wanted peer."""
    peers = [tool for tool in problem.peers if tool in wanted]
    if not peers:
        return
    try:
        ours = run(problem.kind, OURS, problem.request, 300)
    except NoResult as error:
        yield from (Row(case, problem.title, tool, fault=f"ours: {error}") for tool in peers)
        return
    for tool in peers:
        row = Row(case, problem.title, tool, targets=problem.targets)
        row.our_seconds, row.our_setup = ours["seconds"], ours["setup"]
        row.our_alone = ours.get("alone")
        request = problem.request | {"options": problem.peers[tool]}
        try:
            _judge(row, ours, run(problem.kind, tool, request, problem.limit), problem.agreement)
        except Missing as error:
            row.note = str(error)
        except NoResult as error:
            row.fault = str(error)
        if not ours.get("residual", 0) < LARGEST_RESIDUAL:
            row.fault = f"our residuals reach {ours['residual']:.1e}"
        yield row


def _judge(row, ours, theirs, agreement):
    row.version, row.settings = theirs["version"], theirs.get("settings", "")
    row.seconds, row.setup = theirs["seconds"], theirs["setup"]
    expected, found = np.array(ours["answers"]), np.array(theirs["answers"])
    row.difference = float(np.abs(found - expected[: len(found)]).max())
    if row.difference <= agreement:
        row.ratio = row.seconds / row.our_seconds
    else:
        row.fault = f"the answers differ by more than {agreement:g}"
    notes = []
    if "residual" in ours:
        notes.append(f"our largest residual {ours['residual']:.0e}")
    if "error" in ours:
        notes.append(f"largest error {theirs['error']:.1e}, ours {ours['error']:.1e}")
    if len(found) < len(expected):
        notes.append(f"timed on {len(found)} of {len(expected)} states")
    row.note = "; ".join(notes)
