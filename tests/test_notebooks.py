"""The notebooks run, and what is stored with them is fit to be read."""

import json
import os
import re
from pathlib import Path

import pytest

import setreach

FOLDER = Path(__file__).parents[1] / "notebooks"
LESSONS, SOLUTIONS = (sorted(folder.glob("*.ipynb")) for folder in (FOLDER, FOLDER / "solutions"))
each_notebook = pytest.mark.parametrize(
    "path", LESSONS + SOLUTIONS, ids=lambda path: path.relative_to(FOLDER).as_posix()[:-6]
)


def source(path, kind):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == kind)


def outputs(notebook):
    """Those of the cells, and those inside widgets, where errors do not stop a run."""
    widgets = notebook["metadata"].get("widgets", {}).values()
    models = [model["state"] for saved in widgets for model in saved["state"].values()]
    return [output for owner in notebook["cells"] + models for output in owner.get("outputs", [])]


def complaints(notebook):
    """Errors and warnings; not a progress bar, which a busy machine may bring out."""
    return [
        output
        for output in outputs(notebook)
        if output["output_type"] == "error" or "Warning: " in "".join(output.get("text", ""))
    ]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_the_parts_of_the_course_are_numbered_and_listed():
    names = [path.name for path in LESSONS]
    assert [name[0] for name in names] == list("123456789")
    assert [path.name for path in SOLUTIONS] == names
    index = (FOLDER / "README.md").read_text(encoding="utf-8")
    assert re.findall(r"\]\((\S+\.ipynb)\)", index) == names


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_each_exercise_is_solved_but_not_in_the_lesson(path):
    prose, solved = source(path, "markdown"), source(FOLDER / "solutions" / path.name, "markdown")
    assert "The question" in prose and "# Solutions" not in prose
    asked = re.findall(r"^(\d)\. ", prose.split("## Exercises")[1], re.MULTILINE)
    assert len(asked) >= 3 and re.findall(r"^\*\*(\d)\.\*\*", solved, re.MULTILINE) == asked


@each_notebook
def test_it_is_stored_with_clean_outputs(path):
    text = path.read_text(encoding="utf-8")
    notebook = json.loads(text)
    counts = [cell["execution_count"] for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert counts == list(range(1, len(counts) + 1)), "run it from top to bottom"
    assert not complaints(notebook) and (pictures(notebook) >= 3 or path in SOLUTIONS)
    assert not any(output.get("name") == "stderr" for output in outputs(notebook))
    assert len(text) < 500_000
    without_images = re.sub(r"[\w+/=]{200,}", "", text)
    assert not re.findall(r"/(?:home|root|tmp|Users|var|work)/|[A-Z]:\\\\Users", without_images)


@each_notebook
def test_its_links_work_and_it_uses_only_public_names(path):
    links = re.findall(r"\]\((\S+\.ipynb)\)", source(path, "markdown"))
    assert links and all((path.parent / link).exists() for link in links)
    assert not re.findall(r"\._\w+|setreach\.\w+", source(path, "code"))


@pytest.mark.notebooks
@pytest.mark.filterwarnings("ignore:Proactor event loop")  # ZeroMQ says so on Windows
@each_notebook
def test_it_runs(path, tmp_path, monkeypatch):
    for module in ("nbclient", "ipykernel", "ipywidgets"):
        pytest.importorskip(module, reason="needs Jupyter: pip install '.[notebooks]'")
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then draws inline
    monkeypatch.setenv("PYTHONPATH", str(Path(setreach.__file__).parents[1]), prepend=os.pathsep)
    stored, notebook = (nbformat.read(path, as_version=4) for _ in range(2))
    notebook.metadata.pop("widgets", None)
    client = nbclient.NotebookClient(
        notebook, timeout=300, resources={"metadata": {"path": str(tmp_path)}}
    )
    # nbclient's imitation of an Output widget now and then stalls the kernel until the timeout.
    # Without it, what the widget would show goes to the cell.
    client.widget_registry.clear()
    client.execute()
    assert not complaints(notebook)
    assert pictures(notebook) == pictures(stored)
    assert not list(tmp_path.iterdir()), "a notebook should leave no files behind"
