import pytest

from npil_jax.data.reader import inspect


@pytest.fixture
def write(tmp_path):
    """Write text, bytes or lines to a file and return its path."""

    def write(content, name="meter.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if not isinstance(content, str | bytes):
            content = "".join(f"{line}\n" for line in content)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def look(write):
    """Inspect a file with this content."""
    return lambda content, **options: inspect(write(content), **options)
