"""Write docs/api.md, the index of public names, or build the whole reference from the docstrings.

python tools/api_index.py [--html FOLDER]
"""

import argparse
import importlib
import inspect
import textwrap
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
MODULES = ["npil_jax", "npil_jax.imputer", "npil_jax.core", "npil_jax.baselines", "npil_jax.experiments"]
HEAD = """\
# Python API

These are all the public names. `help(name)` gives each one's arguments and result. To build the same
reference as web pages in `build/api`, run:

```sh
pip install ".[docs]"
python tools/api_index.py --html build/api
```

Without `--html`, that script writes this page.
"""


def section(name: str) -> str:
    module = importlib.import_module(name)
    kinds: dict[str, list[str]] = {"Functions": [], "Classes": [], "Constants": []}
    for member in module.__all__:
        value = getattr(module, member)
        kind = "Classes" if inspect.isclass(value) else "Functions" if callable(value) else "Constants"
        kinds[kind].append(f"`{member}`")
    lists = [f"- {kind}: {', '.join(members)}" for kind, members in kinds.items() if members]
    summary = inspect.getdoc(module).splitlines()[0]
    wrapped = (textwrap.fill(line, 110, subsequent_indent="  ") for line in lists)
    return "\n".join([f"## `{name}`", "", summary, "", *wrapped, ""])


def render() -> str:
    return "\n".join([HEAD, *map(section, MODULES)])


def build_pages(folder: Path) -> None:
    import pdoc

    modules = [importlib.import_module(name) for name in MODULES]
    for module in modules:
        # pdoc looks only at what a module holds, and `npil_jax` imports its names on first use.
        vars(module).update({name: getattr(module, name) for name in module.__all__})
    pdoc.render.configure(docformat="google")
    documented = {module.__name__: pdoc.doc.Module(module) for module in modules}
    folder.mkdir(parents=True, exist_ok=True)
    for module in modules:
        html = pdoc.render.html_module(documented[module.__name__], documented)
        if absent := [name for name in module.__all__ if f'id="{name}"' not in html]:
            raise SystemExit(f"The page of {module.__name__} lacks {absent}.")
        page = folder / f"{module.__name__.replace('.', '/')}.html"
        page.parent.mkdir(exist_ok=True)
        page.write_text(html, encoding="utf-8")
    (folder / "index.html").write_text(pdoc.render.html_index(documented), encoding="utf-8")
    (folder / "search.js").write_text(pdoc.render.search_index(documented), encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--html", type=Path, metavar="FOLDER", help="build the reference there")
    if folder := parser.parse_args().html:
        build_pages(folder)
    else:
        PAGE.write_text(render(), encoding="utf-8")
