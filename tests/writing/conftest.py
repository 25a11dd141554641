import warnings

import pytest

import npil_jax
from npil_jax.cli import main, one_record


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(one_record, "use_compilation_cache", lambda: None)


@pytest.fixture
def npil(capsys):
    """Run `npil recover`, by default with straight lines. Return what it said on standard error."""

    def run(line, *more, status=0):
        with warnings.catch_warnings():
            warnings.simplefilter("default")
            ended = main(["recover", "--method", "linear", *line.split(), *more])
        said = capsys.readouterr().err
        assert ended == status, said
        return said

    return run


@pytest.fixture
def refused(npil, monkeypatch, tmp_path):
    """Return the error of a command that must stop before any fitting, and write nothing."""

    def run(line, *more):
        before = set(tmp_path.rglob("*"))
        with monkeypatch.context() as patch:
            patch.setattr(f"{npil_jax.recover.__module__}.recover", lambda *_, **__: pytest.fail("It fitted"))
            said = npil(line, *more, status=1)
        assert set(tmp_path.rglob("*")) == before
        return said.splitlines()[-1]

    return run
