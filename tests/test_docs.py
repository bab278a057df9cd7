"""The manual's examples run as they are written, and its links and job keys are real."""

import dataclasses
import re
import shlex
from pathlib import Path

import pytest

from nlceq_hpc.cli.main import COMMANDS
from nlceq_hpc.problem.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GALLERY = sorted(page for page in (ROOT / "docs/gallery").glob("*.md") if page.stem != "index")
RUNNABLE = [
    "README.md",
    *(f"docs/{name}.md" for name in ("tutorial", "how-to", "models", "python")),
    *(f"docs/gallery/{page.name}" for page in GALLERY),
]


@pytest.mark.filterwarnings("ignore::nlceq_hpc.NlceqWarning")
@pytest.mark.parametrize("page", RUNNABLE)
def test_examples_run(page, nlceq):
    """A block that begins with a file's name is saved as that file.

    The gallery's pictures are those that its pages draw here: `--basetemp` keeps them.
    """
    ran = 0
    for language, text in re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        if named := re.match(r"(?:#|//) (\w+\.\w+)\n", text):
            Path(named[1]).write_text(text[named.end() :])
        elif language == "python":
            exec(compile(text, page, "exec"), {"__name__": "example"})
            ran += 1
        elif language == "bash":
            for line in re.findall(r"^nlceq (.*)", text, re.MULTILINE):
                done = nlceq(*shlex.split(line, comments=True))
                assert done.status == 0, (line, done.err)
                ran += 1
    assert ran


def test_the_notebook_runs_in_a_kernel(tmp_path):
    import nbclient  # here, since the check of versions runs this file without Jupyter
    import nbformat

    notebook = nbformat.read(ROOT / "docs/gallery/risk-premium.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path)
    shown = [item.get("data", {}) for cell in notebook.cells for item in cell.get("outputs", [])]
    assert any("Very accurate" in item.get("text/html", "") for item in shown)
    assert any("image/png" in item for item in shown)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http|\+1)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_command_and_job_key_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    for command in COMMANDS:
        assert f"`{command}" in (ROOT / "docs" / "commands.md").read_text()
    for table in dataclasses.fields(Settings):
        for key in dataclasses.fields(table.default):
            assert re.search(rf"`({table.name}\.)?{key.name}\b", manual), (table.name, key.name)
