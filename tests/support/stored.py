"""Comparing what has been loaded with what was saved, and editing files as damage might."""

import json

import numpy as np

import singular_kalman as sk


def again(thing, folder, like=None):
    """Save a thing, and load it."""
    path = folder / "thing.npz"
    sk.save(path, thing)
    return sk.load(path, like=like)


def assert_same_arrays(be, found, expected):
    """Allow only for rounding, as between a model that NumPy has built and one that JAX has."""
    assert (found is None) == (expected is None)
    if found is None:
        return
    found = be.numpy(found)
    expected = be.numpy(expected)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e3 * np.finfo(found.dtype).eps * size)


def assert_same_model(be, found, expected):
    assert repr(found) == repr(expected)
    assert found._repr_html_() == expected._repr_html_()
    assert found.names == expected.names
    for name in ("mean", "cov", "diffuse"):
        assert_same_arrays(be, getattr(found.initial, name), getattr(expected.initial, name))
    for side in ("transition", "observation"):
        for name in ("matrix", "offset", "cov"):
            pair = (getattr(getattr(model, side), name) for model in (found, expected))
            assert_same_arrays(be, *pair)


def unpacked(path):
    """Return a file's description and its arrays."""
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("description").item()), arrays


def pack(path, description, arrays):
    """Write a file whose checksums are right, whatever it holds."""
    with path.open("wb") as file:
        np.savez(file, description=np.array(json.dumps(description)), **arrays)
