import ast
from pathlib import Path

import pytest

from npil_jax import core


def public(body):
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
            yield node
            if isinstance(node, ast.ClassDef):
                yield from public(node.body)


@pytest.mark.parametrize("path", sorted(Path(core.__file__).parent.glob("*.py")), ids=lambda path: path.stem)
def test_public_names_document_their_arguments_fields_and_results(path):
    for node in public(ast.parse(path.read_text()).body):
        text = ast.get_docstring(node)
        assert text, node.name
        if isinstance(node, ast.ClassDef):
            names = [field.target.id for field in node.body if isinstance(field, ast.AnnAssign)]
        else:
            names = [arg.arg for arg in ast.walk(node.args) if isinstance(arg, ast.arg)]
            names = [name for name in names if name not in ("self", "cls")]
            assert "Returns:" in text or not names or ast.unparse(node.returns) == "None", node.name
        assert [name for name in names if f"{name}:" not in text] == [], node.name
