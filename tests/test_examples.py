"""The example notebook is stored without outputs, and runs in a real kernel."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

TOUR = Path(__file__).parents[1] / "examples/tour.ipynb"


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_it_is_stored_without_outputs():
    cells = code_cells(nbformat.read(TOUR, 4))
    assert cells
    assert not any(cell.outputs or cell.execution_count for cell in cells)


@pytest.mark.slow
def test_it_runs_and_shows_each_result_once(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(TOUR, 4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()

    def shown(words, kind):
        cell = next(cell for cell in code_cells(notebook) if words in cell.source)
        return [output.data[kind] for output in cell.outputs if kind in output.get("data", ())]

    assert "Deal at a discount of 30%" in shown("dcr(toy)", "text/html")[0]
    assert len(shown("private.plot()", "image/png")) == 1
    assert len(shown("comparison.plot()", "image/png")) == 4
    (titles,) = shown("def diverse", "text/plain")
    plain, diverse = re.search(r"half a list +(\S+) +(\S+)", titles).groups()
    assert float(diverse) > float(plain)
