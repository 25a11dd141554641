import json
import pickle

import jax
import numpy as np
import pytest

from npil_jax import InputError, imputer, load_imputer, save_imputer


@pytest.fixture
def saved(model, tmp_path):
    save_imputer(model, tmp_path / "model.npz")
    return tmp_path / "model.npz"


def rewrite(path, about=(), **arrays):
    with np.load(path) as archive:
        content = dict(archive)
    content["about"] = json.dumps(json.loads(content["about"].item()) | dict(about))
    np.savez(path, **{name: each for name, each in (content | arrays).items() if each is not None})


def test_a_model_comes_back_the_same(table, model, saved):
    loaded = load_imputer(saved)
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    np.testing.assert_array_equal(imputer.predict(loaded, *table), imputer.predict(model, *table))


def test_one_channel_of_jax_arrays_under_any_name(make_table, tmp_path):
    table = make_table(days=3, channels=1)
    model = imputer.fit(jax.random.key(0), *table, stages=imputer.Stages(network=False))
    save_imputer(jax.device_put(model), str(tmp_path / "home"))
    loaded = load_imputer(str(tmp_path / "home"))
    np.testing.assert_array_equal(imputer.predict(loaded, *table), imputer.predict(model, *table))


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "no such file"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-99]), "damaged"),
        (lambda path: path.write_bytes(pickle.dumps({})), "not a saved imputer"),
        (flip_a_byte, "damaged"),
        (lambda path: rewrite(path, {"format_version": 2}), "newer than this release"),
        (lambda path: rewrite(path, {"format_version": None}), "no format version"),
        (lambda path: rewrite(path, {"slots": 0}), "damaged"),
        (lambda path: rewrite(path, {"slots": 48}), "damaged"),
        (lambda path: rewrite(path, slopes=None), "damaged.*slopes"),
        (lambda path: rewrite(path, slopes=np.zeros(3)), "damaged.*slopes"),
        (lambda path: rewrite(path, slopes=np.array([{}])), "damaged"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(saved, spoil, cause):
    spoil(saved)
    with pytest.raises(InputError, match=f"model.npz: .*{cause}"):
        load_imputer(saved)


def test_only_one_model_can_be_saved_and_only_where_there_is_a_folder(model, tmp_path):
    with pytest.raises(InputError, match="not a str"):
        save_imputer("model.npz", model)
    with pytest.raises(InputError, match="batch of models"):
        save_imputer(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), model), tmp_path / "model.npz")
    with pytest.raises(InputError, match="cannot be written"):
        save_imputer(model, tmp_path / "absent" / "model.npz")
    assert not list(tmp_path.iterdir())
