"""The notebooks run, and are stored with clean outputs."""

import json
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell["outputs"]]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def complaints(notebook):
    return [out["text"] for out in outputs(notebook) if out.get("name") == "stderr"]


@each_notebook
def test_stored_outputs_come_from_one_clean_run(path):
    notebook = json.loads(path.read_text("utf-8"))
    counts = [cell["execution_count"] for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert not [out for out in outputs(notebook) if out.get("name") == "stderr" or "ename" in out]
    assert not any(cell["metadata"] for cell in notebook["cells"])
    assert pictures(notebook)
    assert path.stat().st_size < 400_000


@pytest.mark.slow
@each_notebook
def test_notebook_runs(path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then draws into the notebook
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    nbclient.NotebookClient(notebook, timeout=600).execute()
    assert not complaints(notebook)
    assert pictures(notebook) == stored
