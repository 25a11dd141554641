import os

import pytest
from hypothesis import settings

from npil_jax.recovery.totalling.ranges import QUICK

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the commands that the tests start out of the user's own cache folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(os.environ, "XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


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


@pytest.fixture(scope="module")
def quick_summaries():
    """Rest a summary's ranges on 20 draws. The usual 100 take most of the time of a command on a few days."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("npil_jax.recovery.totalling.added.QUICK", QUICK._replace(most=20))
        yield
