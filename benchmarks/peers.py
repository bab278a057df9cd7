"""Time nlceq-hpc beside its peers on one core, and check that they agree. See docs/peers.md."""

import argparse
import sys

from peer_cases.comparing import compare
from peer_cases.problems import CASES
from peer_cases.running import BENCHMARKS, PEERS
from peer_cases.table import markdown, merge


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--peers", metavar="LIST", default=",".join(PEERS), help="%(default)s")
    options = parser.parse_args()
    cases, peers = options.cases or list(CASES), options.peers.lower().split(",")
    for noun, given, known in (("case", cases, CASES), ("peer", peers, PEERS)):
        for name in given:
            if name not in known:
                parser.error(f'unknown {noun} "{name}"; choose from {", ".join(known)}')
    return cases, peers


def main():
    cases, peers = arguments()
    out, measured = BENCHMARKS / "out", []
    for case in cases:
        for problem in CASES[case]():
            for row in compare(case, problem, peers):
                measured.append(row)
                table = markdown(merge(out / "peers.csv", [row], list(CASES)))
                (out / "peers.md").write_text(table, encoding="utf-8")
                print(markdown([row]).splitlines()[-1], file=sys.stderr)
    if not measured:
        sys.exit(f"none of {', '.join(peers)} takes part in {', '.join(cases)}")
    print(table, end="")
    if faults := [f"{row.problem}, {row.tool}: {row.fault}" for row in measured if row.fault]:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
