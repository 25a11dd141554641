import importlib.util
import io
import json
import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
WHEEL = "npil_jax-0.2.0-py3-none-any.whl"

# Each runs as a last cell.
CHECKS = {
    "1_fill_your_file": "assert npil_jax.read('filled.csv').count().sum() == readings.size",
    "2_the_paper_step_by_step": "assert core.score(result.params, test).rmse < 0.5 * result.history.rmse[0]",
    "3_compose_in_jax": "assert core.score(params, split.test).rmse < rmse_for(key[None])[0] < 0.14",
}


def code_cells(path):
    return [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[path.stem]))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert notebook.cells[-1].execution_count == sum(cell.cell_type == "code" for cell in notebook.cells)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_stored_outputs_are_small_and_name_no_machine(path):
    cells = code_cells(path)
    counts = [cell.execution_count for cell in cells]
    assert counts == list(range(1, len(cells) + 1)), "Run python tools/store_notebooks.py"
    outputs = [output for cell in cells for output in cell.outputs]
    text = json.dumps([output.get("text") or output.data["text/plain"] for output in outputs])
    assert outputs and not re.search(r"/(home|Users|root|tmp|usr|opt)/|site-packages", text)
    assert path.stat().st_size < 100_000
    assert cells[0].source == code_cells(NOTEBOOKS[0])[0].source


@pytest.fixture
def colab(monkeypatch, tmp_path):
    """Run the first cell where the package is absent, and return what it asks pip to install."""
    installed, real_run, find_spec = [], subprocess.run, importlib.util.find_spec

    def run(command, **options):
        if "pip" not in command:
            return real_run(command, **options)
        installed.append(Path(command[-1].removesuffix("[hdf5]")))
        return subprocess.CompletedProcess(command, 0, "", "")

    def first_cell(repository="", uploads=None):
        cell = code_cells(NOTEBOOKS[0])[0].source.replace('REPOSITORY = ""', f"REPOSITORY = {repository!r}")
        with monkeypatch.context() as patch:
            patch.setattr(subprocess, "run", run)
            patch.setattr(tempfile, "tempdir", str(tmp_path))
            patch.setattr(
                importlib.util, "find_spec", lambda name: None if name == "npil_jax" else find_spec(name)
            )
            patch.setitem(sys.modules, "google.colab", SimpleNamespace())
            patch.setitem(sys.modules, "google.colab.files", SimpleNamespace(upload=lambda: uploads))
            exec(cell, {})
        [source] = installed
        return source

    monkeypatch.setenv("GIT_ALLOW_PROTOCOL", "file")  # So git never opens a connection.
    return first_cell


def zipped(*names):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name in names:
            archive.writestr(name, name)
    return content.getvalue()


@pytest.mark.parametrize("top", ["", "npil-main/"])
def test_an_uploaded_zip_is_installed(colab, top):
    archive = zipped(f"{top}.venv/other/pyproject.toml", f"{top}pyproject.toml", "__MACOSX/._npil")
    source = colab(uploads={"npil-main.zip": archive})
    assert (source / "pyproject.toml").read_text() == f"{top}pyproject.toml"


@pytest.mark.parametrize("name", [WHEEL, WHEEL.replace(".whl", " (1).whl")])
def test_an_uploaded_wheel_is_installed(colab, name):
    source = colab(uploads={name: b"wheel"})
    assert (source.name, source.read_bytes()) == (WHEEL, b"wheel")


@pytest.mark.parametrize("uploads", [{}, {"meter.csv": b""}, {"meters.zip": zipped("meter.csv")}])
def test_any_other_upload_stops_the_notebook(colab, uploads):
    with pytest.raises(RuntimeError, match="neither the repository's zip nor a wheel"):
        colab(uploads=uploads)


@pytest.mark.parametrize(
    ("given", "reachable"),
    [
        ("https://example.invalid/team/npil.git", "https://example.invalid/team/npil.git"),
        ("git@example.invalid:team/npil.git", "git@example.invalid:team/npil.git"),
        ("git@example.invalid:team/npil.git", "https://example.invalid/team/npil.git"),
    ],
)
def test_a_git_address_is_cloned(colab, tmp_path, monkeypatch, given, reachable):
    origin = tmp_path / "origin"
    origin.mkdir()
    (origin / "pyproject.toml").write_text("cloned")
    for words in ("init", "add .", "-c user.name=test -c user.email=test -c commit.gpgsign=no commit -m one"):
        subprocess.run(["git", *words.split()], cwd=origin, check=True, capture_output=True)
    for name, value in {
        "COUNT": "1",
        "KEY_0": f"url.{origin.as_uri()}.insteadOf",
        "VALUE_0": reachable,
    }.items():
        monkeypatch.setenv(f"GIT_CONFIG_{name}", value)
    assert (colab(given) / "pyproject.toml").read_text() == "cloned"
