"""Cluster detection is always mocked here, since the real one may ask a cloud's metadata server."""

import os
import signal
import socket
import subprocess
import sys
import warnings

import jax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax._src.distributed import global_state

from npil_jax import runtime
from npil_jax.errors import InputError
from npil_jax.runtime import Share, join_processes, use_compilation_cache

COUNT_CACHE_HITS = """
import jax
import npil_jax.cli, npil_jax.runtime
assert jax.config.jax_compilation_cache_dir is None
npil_jax.runtime.use_compilation_cache()
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
assert jax.jit(lambda x: x * 2 + 1)(3.0) == 7
print(sum(event.endswith("cache_hits") for event in events))
"""


@given(st.integers(0, 40), st.integers(1, 9))
def test_shares_hold_every_item_once_and_differ_by_at_most_one(items, count):
    shares = [Share(index, count).mine(range(items)) for index in range(count)]
    assert sorted(item for share in shares for item in share) == list(range(items))
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


@pytest.fixture
def jax_settings(monkeypatch, tmp_path):
    """Stand in for JAX's settings, so that this process's own stay as they are."""

    class Config:
        def __init__(self):
            self.values = {"jax_compilation_cache_dir": None, "jax_enable_compilation_cache": True}
            self.update = self.values.__setitem__

    monkeypatch.setattr(jax, "config", Config())
    monkeypatch.setattr(runtime.platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "cache")
    with warnings.catch_warnings():
        yield jax.config.values


def test_the_cache_is_private_to_the_user(jax_settings, tmp_path):
    use_compilation_cache()
    assert jax_settings["jax_compilation_cache_dir"] == str(tmp_path / "cache" / "jax")
    assert (tmp_path / "cache" / "jax").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    "own", [{"jax_compilation_cache_dir": "mine"}, {"jax_enable_compilation_cache": False}]
)
def test_the_users_own_setting_wins(jax_settings, tmp_path, own):
    jax_settings |= own
    before = dict(jax_settings)
    use_compilation_cache()
    assert jax_settings == before
    assert not (tmp_path / "cache").exists()


def test_a_cache_folder_that_cannot_be_made_is_harmless(jax_settings, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    use_compilation_cache()
    assert jax_settings["jax_compilation_cache_dir"] is None


def test_a_second_process_loads_from_the_cache_and_a_damaged_entry_is_harmless(tmp_path):
    env = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    env |= {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}

    def hits():
        done = subprocess.run(
            [sys.executable, "-c", COUNT_CACHE_HITS], env=env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        assert "Warning" not in done.stderr
        return int(done.stdout)

    assert hits() == 0
    entries = list(tmp_path.rglob("*-cache"))
    assert hits() == len(entries) > 0
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert hits() == 0


@pytest.fixture
def meetings(monkeypatch):
    """Mock a cluster in which this is process 2 of 3, and record the calls."""
    calls = []

    def initialize(**arguments):
        calls.append(arguments)
        global_state.process_id, global_state.num_processes = 2, 3

    monkeypatch.setattr(global_state, "process_id", 0)
    monkeypatch.setattr(global_state, "num_processes", 1)
    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setattr(jax.distributed, "shutdown", lambda: calls.append("shutdown"))
    return calls


def test_no_values_leave_the_detection_to_jax_and_the_process_then_stands_alone(meetings):
    on_terminate = signal.getsignal(signal.SIGTERM)
    assert join_processes() == Share(2, 3)
    assert meetings == [{}, "shutdown"]
    assert (global_state.process_id, global_state.num_processes) == (0, 1)
    assert signal.getsignal(signal.SIGTERM) == on_terminate


@pytest.mark.parametrize(
    ("address", "bound"),
    [("127.0.0.1:7700",) * 2, ("localhost:7700",) * 2, ("[::1]:7700",) * 2, ("node1:7700", None)],
)
def test_explicit_values_switch_detection_off_and_loopback_stays_on_loopback(meetings, address, bound):
    join_processes(address, 3, 2)
    assert meetings[0] == {
        "coordinator_address": address,
        "num_processes": 3,
        "process_id": 2,
        "cluster_detection_method": "deactivate",
        "coordinator_bind_address": bound,
    }


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (("localhost:7700", None, 0), "all or none"),
        ((None, None, 0), "all or none"),
        (("localhost", 2, 0), "HOST:PORT"),
        (("localhost:70000", 2, 0), "HOST:PORT"),
        (("localhost:7700", 0, 0), "1 or more"),
        (("localhost:7700", 2, 2), "from 0 to 1"),
    ],
)
def test_bad_values_are_refused_before_any_connection(meetings, values, cause):
    with pytest.raises(InputError, match=cause):
        join_processes(*values)
    assert meetings == []


def test_a_port_that_is_taken_is_a_clear_error(meetings):
    with socket.create_server(("127.0.0.1", 0)) as other, pytest.raises(InputError, match="cannot listen"):
        join_processes(f"127.0.0.1:{other.getsockname()[1]}", 2, 0)
    assert meetings == []


def test_no_cluster_is_a_clear_error(monkeypatch):
    def initialize():
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    with pytest.raises(InputError, match="No Slurm, Open MPI or TPU cluster"):
        join_processes()
