"""`nlceq init`."""

import argparse
from pathlib import Path

from nlceq_hpc.exceptions import InputError
from nlceq_hpc.formats.files import write_atomically

_MODEL = '''"""A growth model in which investment cannot be negative."""

from nlceq_hpc import log


def model(m):
    # A job, or `--set model.parameters.beta=0.95`, can change any parameter.
    alpha = m.parameter("alpha", 0.33)
    beta = m.parameter("beta", 0.96, above=0, below=1)
    delta = m.parameter("delta", 0.1)

    # States are known when a period begins.
    k = m.state("k", guess=3)
    a = m.ar1("a", rho=0.9, sigma=0.02, logs=True)

    # Controls are chosen in the period. The guesses start the search for the steady state.
    c = m.control("c", guess=1.2)
    i = m.control("i", guess=0.35, lower=0)

    # The first-order conditions are derived from these. A constraint names its multiplier.
    m.maximize(log(c), discount=beta)
    m.law(k, (1 - delta) * k + i)
    m.constraint("lam", c + i == a * k**alpha)

    m.output("y", a * k**alpha)
'''

_JOB = """# Run with: nlceq run job.toml

[model]
file = "model.py"

[model.parameters]
beta = 0.96

[target]
tolerance = 1e-3    # the largest relative error to accept
seconds = 100       # the time that the run may take to reach it
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", default=".", type=Path, metavar="DIR")


def run(arguments: argparse.Namespace) -> int:
    files = {arguments.folder / "model.py": _MODEL, arguments.folder / "job.toml": _JOB}
    for path in files:
        if path.exists():
            raise InputError(f"{path} exists; choose another folder")
    try:
        arguments.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot write: {error.strerror}") from None
    for path, text in files.items():
        with write_atomically(path) as temporary:
            temporary.write_text(text, encoding="utf-8")
    print(f"Wrote {' and '.join(map(str, files))}. Next: nlceq run {arguments.folder / 'job.toml'}")
    return 0
