"""Every public name is explained and is in the reference, and its examples give what they show."""

import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import nlceq_hpc
from nlceq_hpc.model.quantity import parameter_values

REFERENCE = (Path(__file__).parents[1] / "docs" / "python.md").read_text()
LISTED = re.findall(r"^\.\. auto\w+:: ([\w.]+)", REFERENCE, re.MULTILINE)
INTERNAL = ", ".join(re.findall(r":exclude-members: (.*)", REFERENCE)).split(", ")


def documented():
    for path in LISTED:
        item = pkgutil.resolve_name(path)
        yield item.__name__, item
        for name, member in vars(item).items() if inspect.isclass(item) else ():
            is_public = not name.startswith("_") and name not in INTERNAL
            if is_public and (inspect.isfunction(member) or isinstance(member, property)):
                yield f"{item.__name__}.{name}", member


PUBLIC = dict(documented())
SLOW = ("compare", "write_report")


@pytest.fixture(scope="module")
def solution():
    return nlceq_hpc.solve("growth")


def test_the_reference_lists_every_export():
    assert {f"nlceq_hpc.{name}" for name in nlceq_hpc.__all__} <= set(LISTED)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in PUBLIC]
)
def test_a_docstring_explains_each_argument_and_its_example_runs(
    name, solution, tmp_path, monkeypatch
):
    item, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert text
    if inspect.isfunction(item):
        for argument in set(inspect.signature(item).parameters) - {"self"}:
            assert re.search(rf"`{argument}`|^    {argument}: ", text, re.MULTILINE), argument
        assert ">>>" in text or "." in name, "a function needs an example"

    monkeypatch.chdir(tmp_path)
    m = nlceq_hpc.Builder("example", {})
    scope = {export: getattr(nlceq_hpc, export) for export in nlceq_hpc.__all__}
    scope |= {"nlceq_hpc": nlceq_hpc, "m": m, "solution": solution}
    token = parameter_values.set(m.values)
    try:
        example = doctest.DocTestParser().get_doctest(text, scope, name, None, 0)
        assert not doctest.DocTestRunner(verbose=False).run(example).failed
    finally:
        parameter_values.reset(token)
