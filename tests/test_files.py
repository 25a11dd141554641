import os
import signal
import subprocess
import sys

import pytest

from npil_jax import files
from npil_jax.files import atomic_file, probe_folder, remove_drafts, write_text

KILLED_WHILE_WRITING = """
import os, signal, sys
from npil_jax import files
if sys.argv[2] == "named":
    files._open_unnamed = lambda folder: None
with files.atomic_file(sys.argv[1]) as file:
    file.write(b"half")
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.fixture(params=["unnamed", "named", "no links"])
def any_file_system(request, monkeypatch):
    if request.param == "named":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    if request.param == "no links":
        monkeypatch.setattr(files, "_OPEN_FILES", "/nowhere")


def kill_while_writing(path, draft):
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, path, draft])
    assert killed.returncode == -signal.SIGKILL


def test_the_old_file_stays_until_the_new_one_is_whole(tmp_path, any_file_system):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with atomic_file(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert list(tmp_path.iterdir()) == [path]


def test_an_error_leaves_the_old_file_and_no_draft(tmp_path, any_file_system):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_file(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_permissions_are_the_usual_ones_or_the_old_files(tmp_path, any_file_system):
    usual, path = tmp_path / "usual", tmp_path / "a.txt"
    usual.touch()
    write_text(path, "new")
    assert path.stat().st_mode == usual.stat().st_mode
    path.chmod(0o600)
    write_text(path, "newer")
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to("real")
    write_text(tmp_path / "link", "Zähler")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_bytes() == "Zähler".encode()


def test_the_longest_name_can_be_written(tmp_path, any_file_system):
    path = tmp_path / ("n" * 251 + ".png")
    write_text(path, "whole")
    assert path.read_text() == "whole"


def test_sigkill_leaves_nothing_where_files_can_be_unnamed(tmp_path):
    if (descriptor := files._open_unnamed(tmp_path)) is None:
        pytest.skip("this file system has no unnamed files")
    os.close(descriptor)
    kill_while_writing(tmp_path / "a.txt", "unnamed")
    assert list(tmp_path.iterdir()) == []


def test_elsewhere_the_draft_is_hidden_and_only_its_own_file_clears_it(tmp_path):
    kill_while_writing(tmp_path / "a.txt", "named")
    [draft] = tmp_path.iterdir()
    assert draft.name.startswith(".")
    remove_drafts([tmp_path / "b.txt", tmp_path / "absent" / "a.txt"])
    assert draft.exists()
    remove_drafts([tmp_path / "a.txt"])
    assert not draft.exists()


def test_a_probe_leaves_nothing_and_takes_no_for_an_answer(tmp_path, monkeypatch):
    probe_folder(tmp_path)
    assert list(tmp_path.iterdir()) == []
    attempts = []

    def refuse(path, *_, **__):  # A real read-only folder would not stop root.
        attempts.append(path)
        assert len(attempts) == 1
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(os, "open", refuse)
    with pytest.raises(PermissionError):
        probe_folder(tmp_path)
