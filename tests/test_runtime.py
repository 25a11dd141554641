"""JAX's cluster detection is always mocked here, since the real one may ask a cloud's metadata server."""

import atexit
import os
import socket
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest
from hypothesis import given
from hypothesis import strategies as st

from npil_jax.errors import InputError
from npil_jax.runtime import Share, cache, processes, take_share, use_compilation_cache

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

MEET_ON_LOOPBACK = """
import functools, jax
jax.distributed.initialize = functools.partial(
    jax.distributed.initialize, "{address}", 2, {index},
    cluster_detection_method="deactivate", coordinator_bind_address="{address}", initialization_timeout=120,
)
"""

OPEN_MPI_5 = {"OMPI_COMM_WORLD_RANK": "5", "OMPI_COMM_WORLD_SIZE": "8", "OMPI_COMM_WORLD_LOCAL_RANK": "1"}
SLURM_BATCH = {"SLURM_JOB_ID": "7", "SLURM_PROCID": "2", "SLURM_NTASKS": "3", "SLURM_LOCALID": "0"}
SLURM_STEP = SLURM_BATCH | {"SLURM_STEP_NODELIST": "node[1-3]"}
ASK_JAX = processes._ASK_JAX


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
            self.values = {
                "jax_compilation_cache_dir": None,
                "jax_enable_compilation_cache": True,
                "jax_compilation_cache_max_size": -1,
            }
            self.update = self.values.__setitem__

    monkeypatch.setattr(jax, "config", Config())
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "cache")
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


@pytest.mark.parametrize(("asked", "kept"), [(None, "cd"), (350, "bcd"), (0, ""), (-1, "abcd")])
def test_the_entries_used_longest_ago_go_when_the_command_ends(jax_settings, monkeypatch, asked, kept):
    at_exit = []
    monkeypatch.setattr(atexit, "register", lambda *call: at_exit.append(call))
    monkeypatch.setattr(cache, "DEFAULT_LIMIT", 200)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_MAX_SIZE", raising=False)
    if asked is not None:
        monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", str(asked))
        jax_settings["jax_compilation_cache_max_size"] = asked
    use_compilation_cache()
    folder = cache._own_folder()
    for name, read_and_written in {"a": (2, 2), "b": (3, 3), "c": (4, 4), "d": (5, 1)}.items():
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, read_and_written)
    for function, *arguments in at_exit:
        function(*arguments)
    assert "".join(sorted(os.listdir(folder))) == kept


def test_other_warnings_and_those_of_a_users_own_cache_are_shown(jax_settings):
    shown, trouble = [], "Error reading persistent compilation cache entry for 'jit_f': damaged"
    use_compilation_cache()
    show = cache.healing_cache(shown.append)
    show(trouble)
    show("something else")
    jax_settings["jax_compilation_cache_dir"] = "mine"
    show(trouble)
    assert shown == ["something else", trouble]


def test_a_damaged_entry_heals_and_a_size_limit_leaves_the_cache_on(tmp_path):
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
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    entries[0].with_name("jit_older-0-cache").write_text("stored when there was no limit")
    env["JAX_COMPILATION_CACHE_MAX_SIZE"] = "10000000"
    assert hits() == 0
    assert hits() == len(entries) > 0


@pytest.fixture
def machine(monkeypatch, jax_settings):
    """Mock a machine with two GPUs that is in no cluster, and return its environment."""
    ours = ("OMPI_", "SLURM_", "XLA_", "JAX_")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(jax, "local_devices", lambda: ["gpu 0", "gpu 1"])
    monkeypatch.setattr(processes, "_ASK_JAX", "raise ValueError('coordinator_address should be defined.')")
    monkeypatch.setattr(processes.importlib.util, "find_spec", lambda name: None)
    return environment


@pytest.mark.parametrize(
    ("variables", "given", "share", "device"),
    [
        (OPEN_MPI_5, (), Share(5, 8), "gpu 1"),
        (SLURM_STEP, (), Share(2, 3), "gpu 0"),
        (SLURM_STEP | OPEN_MPI_5, (), Share(5, 8), "gpu 1"),
        (SLURM_STEP, (4, 3), Share(3, 4), "gpu 1"),
    ],
)
def test_a_process_finds_its_share_and_its_device(machine, jax_settings, variables, given, share, device):
    machine |= variables
    assert take_share(*given) == share
    assert jax_settings["jax_default_device"] == device


@pytest.mark.parametrize(
    ("count", "own", "preallocate"),
    [
        (2, {}, "false"),
        (1, {}, None),
        (2, {"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}, "true"),
        (2, {"XLA_PYTHON_CLIENT_MEM_FRACTION": ".4"}, None),
    ],
)
def test_processes_reserve_no_gpu_memory_unless_the_user_asks(machine, count, own, preallocate):
    machine |= own
    take_share(count, 0)
    assert machine.get("XLA_PYTHON_CLIENT_PREALLOCATE") == preallocate


def test_processes_keep_off_a_tpu_unless_the_user_asks(machine, jax_settings, monkeypatch):
    monkeypatch.setattr(processes.importlib.util, "find_spec", lambda name: name == "libtpu")
    machine["JAX_PLATFORMS"] = "tpu"
    take_share(2, 0)
    assert "jax_platforms" not in jax_settings
    del machine["JAX_PLATFORMS"]
    with pytest.warns(UserWarning, match="JAX_PLATFORMS=tpu"):
        take_share(2, 0)
    assert jax_settings["jax_platforms"] == "cpu"


@pytest.mark.parametrize(
    ("variables", "given", "cause"),
    [
        ({}, (None, 0), "go together"),
        ({}, (2, None), "go together"),
        ({}, (0, 0), "1 or more"),
        ({}, (2, 2), "from 0 to 1"),
        ({}, (), "No Slurm.*coordinator_address should be defined"),
        (SLURM_BATCH, (), "No Slurm"),  # Without srun, the other shares would never be done.
        (OPEN_MPI_5 | {"OMPI_COMM_WORLD_RANK": ""}, (), "not all numbers"),
    ],
)
def test_an_unknown_or_impossible_share_is_refused(machine, variables, given, cause):
    machine |= variables
    with pytest.raises(InputError, match=cause):
        take_share(*given)


def test_any_other_cluster_is_left_to_jax_in_a_child(machine, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    # In place of detection, each child is told who it is. The meeting itself is real.
    preambles, run = [MEET_ON_LOOPBACK.format(address=address, index=at) for at in (0, 1)], subprocess.run
    monkeypatch.setattr(
        subprocess, "run", lambda words, **more: run([*words[:-1], preambles.pop() + ASK_JAX], **more)
    )
    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(lambda _: take_share(), range(2))) == [Share(0, 2), Share(1, 2)]
    assert not jax.distributed.is_initialized()
