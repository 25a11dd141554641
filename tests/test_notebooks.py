from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"

# Each runs as a last cell.
CHECKS = {
    "1_fill_your_file": "assert npil_jax.read('filled.csv').count().sum() == readings.size",
    "2_the_paper_step_by_step": "assert core.score(result.params, test).rmse < 0.5 * result.history.rmse[0]",
    "3_compose_in_jax": "assert core.score(params, split.test).rmse < rmse_for(key[None])[0] < 0.14",
}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebook_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[path.stem]))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert notebook.cells[-1].execution_count == sum(cell.cell_type == "code" for cell in notebook.cells)
