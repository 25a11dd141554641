"""Run the notebooks on this checkout, and store their outputs so that they can be read without running.

python tools/store_notebooks.py [NOTEBOOK ...]
"""

import base64
import io
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

CHECKOUT = Path(__file__).resolve().parents[1]
COLOURS = 64  # Enough for a line plot, at a third of the size.


def shrink(png: str) -> str:
    picture, smaller = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    picture.convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE).save(smaller, "PNG", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def store(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, resources=resources, record_timing=False, coalesce_streams=True).execute()
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.get("name") == "stderr":  # Warnings name this machine's files.
                print(f"{path.name}: left out: {output.text}", file=sys.stderr)
                cell.outputs.remove(output)
            data = output.get("data", {})
            data.pop("text/html", None)  # The plain text says the same.
            if "image/png" in data:
                data["image/png"] = shrink(data["image/png"])
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    os.environ["PYTHONPATH"] = str(CHECKOUT)
    for name in sys.argv[1:] or sorted(CHECKOUT.glob("notebooks/*.ipynb")):
        store(Path(name))
