import pytest

from npil_jax.io.reader import inspect


@pytest.fixture
def look(write):
    """Inspect a file with this content."""
    return lambda content, **options: inspect(write(content), **options)
