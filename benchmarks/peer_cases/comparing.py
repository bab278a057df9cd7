"""Run one problem with our solver and with each peer, and check that the answers agree."""

import json
from dataclasses import dataclass

import numpy as np

from peer_cases.running import Missing, NoResult, run
from peer_cases.table import OURS, Row

LARGEST_RESIDUAL = 1e-10


@dataclass(frozen=True)
class Problem:
    """`kind` names the runners, and `peers` gives each peer's options.

    Answers may differ by `agreement`. Global solutions must both reach `accuracy`. A peer is
    stopped after `limit` seconds.
    """

    title: str
    kind: str
    request: dict
    peers: dict
    agreement: float
    targets: str = ""
    limit: int = 75
    accuracy: float | None = None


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
            _judge(row, ours, run(problem.kind, tool, request, problem.limit), problem)
        except Missing as error:
            row.note = str(error)
        except NoResult as error:
            row.fault = str(error)
        if not ours.get("residual", 0) < LARGEST_RESIDUAL:
            row.fault = f"our residuals reach {ours['residual']:.1e}"
        if row.fault:
            row.ratio = None
        yield row


def _judge(row, ours, theirs, problem):
    row.version, row.settings = theirs["version"], json.dumps(problem.peers[row.tool])
    row.seconds, row.setup = theirs["seconds"], theirs["setup"]
    expected, found = np.array(ours["answers"]), np.array(theirs["answers"])
    row.difference = float(np.abs(found - expected[: len(found)]).max())
    row.ratio, notes = row.seconds / row.our_seconds, []
    if "with_reading" in theirs:
        reading = f"{row.ratio:.1f} times from loaded models"
        row.seconds, row.our_seconds = theirs["with_reading"], ours["with_reading"]
        row.ratio = row.seconds / row.our_seconds
    elif "with_reading" in ours:
        reading = f"{row.seconds / ours['with_reading']:.1f} times if we read the model too"
    if not row.difference <= problem.agreement:
        row.fault = f"the answers differ by more than {problem.agreement:g}"
    if "residual" in ours:
        notes.append(f"our largest residual {ours['residual']:.0e}")
    if problem.accuracy:
        notes.append(f"largest error {theirs['error']:.1e}, ours {ours['error']:.1e}")
        notes.append(reading)
        if not np.max([ours["error"], theirs["error"]]) <= problem.accuracy:
            row.fault = f"an error is above {problem.accuracy:g}"
    if "with_blas" in theirs:
        ratio = theirs["with_blas"] / row.our_seconds
        notes.append(f"{ratio:.0f} times against its basis with NumPy's BLAS")
    if len(found) < len(expected):
        notes.append(f"timed on {len(found)} of {len(expected)} states")
    row.note = "; ".join(notes)
