"""A damaged, foreign, newer or oversized file is refused, and a failed save loses nothing."""

import contextlib
import io
import json
import os
import pickle
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import TESTS
from support.stored import pack, unpacked

import singular_kalman as sk
from singular_kalman import free, parts

STORED = sorted((TESTS / "saving" / "version_1").glob("*.npz"))
MODEL = parts.level(0.1) + parts.regression(pd.Series([1.0, 2.0])) + parts.noise(1.0)


@pytest.fixture
def path(tmp_path):
    sk.save(tmp_path / "model.npz", MODEL)
    return tmp_path / "model.npz"


def loaded_or_refused(path):
    """Return what the file holds, or None after an error that names it."""
    try:
        return sk.load(path)
    except (ValueError, MemoryError) as error:
        message = str(error)
    assert message.startswith(repr(str(path)))
    return None


def content_of(thing, path):
    sk.save(path, thing)
    description, arrays = unpacked(path)
    return description, {name: (x.shape, x.dtype, x.tobytes()) for name, x in arrays.items()}


@settings(max_examples=300)
@given(st.sampled_from(STORED), st.data())
def test_damaged_bytes_are_refused_or_change_nothing(tmp_path, source, data):
    content = bytearray(source.read_bytes())
    near_the_directory = st.integers(len(content) - 300, len(content) - 1)
    start = data.draw(st.integers(0, len(content) - 1) | near_the_directory)
    match data.draw(st.sampled_from(["flip", "zero", "cut", "drop", "insert"])):
        case "flip":
            content[start] ^= 1 << data.draw(st.integers(0, 7))
        case "zero":
            content[start : start + 512] = bytes(512)
        case "cut":
            del content[start:]
        case "drop":
            del content[start : start + data.draw(st.integers(1, 64))]
        case "insert":
            content[start:start] = data.draw(st.binary(min_size=1, max_size=8))

    path = tmp_path / "damaged.npz"
    path.write_bytes(content)
    thing = loaded_or_refused(path)
    if thing is not None:
        assert content_of(thing, path) == content_of(sk.load(source), path)


def places_in(node):
    """Yield each container of a JSON tree with each of its keys."""
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from places_in(node[key])


WRONG_NODES = [None, True, -1, 0, 3, 10**12, 0.5, "", "array_0", "level", [], [[1]], {}]
WRONG_ARRAYS = [
    lambda x: x[..., None],
    lambda x: x.reshape(-1),
    lambda x: x.reshape(-1)[:0],
    lambda x: np.concatenate([np.atleast_1d(x)] * 2, axis=-1),
    lambda x: np.full(x.shape, np.nan),
    lambda x: np.zeros(x.shape, np.float32),
    lambda x: np.full(x.shape, -1),
    lambda x: np.full(x.shape, "text"),
]


def use(thing):
    """Do what a user would do first."""
    str(thing)
    if isinstance(thing, sk.Stream):
        thing.update(None).forecast(1)
    elif isinstance(thing, sk.Model):
        sk.smooth(thing, np.full((3, thing.observation.matrix.shape[-2]), np.nan))
    elif isinstance(thing, sk.Fit | sk.Learned):
        thing.to_frame()


@settings(max_examples=600)
@given(st.sampled_from(STORED), st.data())
def test_wrong_content_with_right_checksums_is_refused_or_can_be_used(tmp_path, source, data):
    description, arrays = unpacked(source)
    if arrays and data.draw(st.booleans()):
        name = data.draw(st.sampled_from(sorted(arrays)))
        arrays[name] = data.draw(st.sampled_from(WRONG_ARRAYS))(arrays[name])
    else:
        places = list(places_in(description))
        container, key = places[data.draw(st.integers(0, len(places) - 1))]
        container[key] = data.draw(st.sampled_from(WRONG_NODES))
        if data.draw(st.integers(0, 7)) == 7:
            del container[key]

    path = tmp_path / "edited.npz"
    pack(path, description, arrays)
    with warnings.catch_warnings(action="ignore"):
        thing = loaded_or_refused(path)
        with contextlib.suppress(ValueError, OverflowError):  # it may now need other data
            use(thing)


def saved_by_numpy(save, *args, **arrays):
    file = io.BytesIO()
    save(file, *args, **arrays)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"date,sales\n",
        pickle.dumps([1.0]),
        saved_by_numpy(np.save, np.ones(3)),
        saved_by_numpy(np.savez, mean=np.ones(3)),
        saved_by_numpy(np.savez, description=np.array("my notes")),
        saved_by_numpy(np.savez, description=np.array('{"format": "other", "version": 1}')),
    ],
    ids=["empty", "text", "pickle", "npy", "npz", "notes", "other format"],
)
def test_a_foreign_file(path, content):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"model.npz' was not written by singular_kalman.save"):
        sk.load(path)


class Telltale:
    """Unpickling this makes a folder."""

    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return os.mkdir, (self.folder,)


def test_nothing_is_unpickled_and_only_parts_are_called(path):
    description, arrays = unpacked(path)
    folder = path.with_name("ran")
    pack(path, description, arrays | {"array_0": np.array([Telltale(str(folder))])})
    with pytest.raises(ValueError, match="holds object"):
        sk.load(path)
    description["content"] |= {"part": "os.mkdir", "arguments": {"path": str(folder)}}
    pack(path, description, arrays)
    with pytest.raises(ValueError, match="does not know"):
        sk.load(path)
    assert not folder.exists()


def test_a_newer_file(path):
    description, arrays = unpacked(path)
    pack(path, description | {"version": 2, "content": "anything"}, arrays)
    with pytest.raises(ValueError, match=r"model.npz' is from a newer release.*version 2.*Upgrade"):
        sk.load(path)


@pytest.mark.parametrize(
    "change",
    [
        {"part": "damped_trend"},
        {"arguments": {"variance": 1, "damping": 0.5}},
        {"arguments": {"variance": {"type": "prior"}}},
        {"replaced": {"bounds": None}},
        {"sensor_names": [{"type": "colour"}]},
        {"type": "backtest"},
    ],
    ids=str,
)
def test_what_only_a_later_release_knows(path, change):
    sk.save(path, parts.level(1))
    description, arrays = unpacked(path)
    description["content"] |= change
    pack(path, description, arrays)
    with pytest.raises(ValueError, match=r"from a newer release.*does not know"):
        sk.load(path)


def test_what_could_not_be_loaded_is_not_saved(path):
    old = path.read_bytes()
    initial = sk.Gaussian(0.0)._replace(_mean=np.array([np.nan]))
    with pytest.raises(ValueError, match="could not be loaded again"):
        sk.save(path, sk.Model(initial, sk.Conditional(1.0), sk.Conditional(1.0)))
    assert path.read_bytes() == old


def test_the_example_of_the_manual(path):
    text = (TESTS.parent / "docs" / "file-format.md").read_text()
    pack(path, json.loads(text.split("```json")[1].split("```")[0]), {})
    assert sk.load(path).transition.cov.item() == pytest.approx(0.25)


def test_an_array_that_claims_a_huge_shape(path):
    with zipfile.ZipFile(path, "a") as archive, archive.open("huge.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**8, 10**8)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match=r"huge.npy is not of the size"):
        sk.load(path)


def test_an_archive_that_unpacks_to_more_than_the_memory(path):
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("huge.npy", b"")
        archive.getinfo("huge.npy").file_size = 2**55
    with pytest.raises(MemoryError, match=r"model.npz' is too large"):
        sk.load(path)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (parts.seasonal(7), "period"),
        (parts.seasonal(7, harmonics=1), "harmonics"),
        (parts.arima(), "differences"),
        (parts.arima(free(), seasonal_differences=1, period=4), "seasonal_differences"),
        (parts.arima(seasonal_ar=0.5, period=4), "period"),
        (parts.integrated_wiener(1, None), "order"),
        (parts.aggregate(parts.level(1), 3), "steps"),
    ],
)
def test_a_part_that_cannot_fit(path, model, name):
    sk.save(path, model)
    description, arrays = unpacked(path)
    description["content"]["arguments"][name] = 10**9
    pack(path, description, arrays)
    with pytest.raises(MemoryError, match=f"model.npz' is too large.*{name}=1000000000"):
        sk.load(path)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    old = path.read_bytes()
    curved = sk.Model(sk.Gaussian(0.0), sk.Nonlinear(np.sin, cov=1.0), sk.Conditional(1.0))
    with pytest.raises(TypeError, match="no function"):
        sk.save(path, sk.Stream(curved))
    with pytest.raises(TypeError, match=r"thing must be a Model.*Smoothed"):
        sk.save(path, sk.smooth(MODEL, [1.0, 2.0]))

    def run_out_of_space(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", run_out_of_space)
    with pytest.raises(OSError, match="No space"):
        sk.save(path, parts.level(1.0))
    assert path.read_bytes() == old
    assert list(path.parent.iterdir()) == [path]


def test_a_save_keeps_the_name_the_permissions_and_any_link(tmp_path):
    target = tmp_path / "private"
    sk.save(str(target), MODEL)
    target.chmod(0o600)
    link = tmp_path / "latest"
    link.symlink_to(target)
    sk.save(link, parts.trend(1, 1))
    assert sk.load(target).names == ("level", "slope")
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o600


def test_bad_arguments(path):
    with pytest.raises(TypeError, match="path must be a string or a Path, but got Model"):
        sk.save(MODEL, path)
    with pytest.raises(FileNotFoundError, match="Make the folder first"):
        sk.save(path.parent / "absent" / "model.npz", MODEL)
    with pytest.raises(ValueError, match="path must name a file"):
        sk.save(path.parent, MODEL)
    with pytest.raises(FileNotFoundError, match=r"absent.npz"):
        sk.load(path.parent / "absent.npz")
    with pytest.raises(TypeError, match="like must be a NumPy"):
        sk.load(path, like="jax")
