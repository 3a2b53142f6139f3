"""The file itself: an `.npz` archive that holds a JSON description and arrays."""

from __future__ import annotations

import json
import math
import os
import pathlib
import secrets
import shutil
import zipfile
from typing import IO, Any, TypeAlias

import numpy as np

from .._backend import Array, backend, detach
from .._linalg.memory import require_bytes

FORMAT = "singular-kalman"
VERSION = 1

_DESCRIPTION = "description"
_ARRAY_KINDS = "biufmMU"
"""Booleans, numbers, durations, dates and text: nothing that NumPy would have to unpickle."""

Node: TypeAlias = Any
"""What JSON can hold."""


class ForeignFile(ValueError):
    """The file was not written by `save`."""


class NewerFile(ValueError):
    """The file was written by a later release."""


def unknown(kind: str, name: object) -> NewerFile:
    """Return the error for a name that only a later release can have written."""
    return NewerFile(f"it has the {kind} {name!r}, which this release does not know")


class Writer:
    """Collects the arrays that the nodes of one file refer to."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.free_numbers: dict[Any, int] = {}
        """The number of each `free()`, since one that stands twice is one parameter."""

    def array(self, x: Array | None) -> str | None:
        """Store an array of any framework, and return its name in the archive."""
        if x is None:
            return None
        if not backend(x).readable(x):
            raise TypeError(
                "thing must have values to be saved, but its arrays are traced. Save it outside "
                "jit and vmap."
            )
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = backend(x).to_numpy(detach(x))
        return name


class Reader:
    """Hands out the arrays of one file."""

    def __init__(self, arrays: dict[str, np.ndarray], version: int) -> None:
        self._arrays = dict(arrays)
        self.version = version
        """That of the file, by which a later release can tell old forms of nodes from new ones."""
        self.frees: dict[int, Any] = {}
        """Each `free()` that has been read, by its number."""

    def array(self, name: str) -> np.ndarray:
        """Return an array, once: a small file must not stand for many copies of a large one."""
        return self._arrays.pop(name)

    def floats(self, name: str) -> np.ndarray:
        array = self.array(name)
        if array.dtype not in (np.float32, np.float64):
            raise ValueError(f"{name} holds {array.dtype}, and not float32 or float64")
        return array

    def floats_or_none(self, name: str | None) -> np.ndarray | None:
        return None if name is None else self.floats(name)


def checked(node: Node, *types: type) -> Any:
    """Return a node that is of one of Python's plain types, as the format says that it must be."""
    if type(node) not in types:
        raise ValueError(f"it has a {type(node).__name__} in the place of a {types[0].__name__}")
    return node


# Writing


def write_archive(path: pathlib.Path, content: Node, writer: Writer) -> None:
    """Write beside the target and then rename, so that a failure leaves an old file whole."""
    text = json.dumps({"format": FORMAT, "version": VERSION, "content": content}, allow_nan=False)
    members: dict[str, Any] = {_DESCRIPTION: np.array(text), **writer.arrays}

    target = path.resolve()  # so that a link goes on pointing at the file
    if target.exists() and not target.is_file():
        raise ValueError(f"path must name a file, but {str(path)!r} is none. Add a file's name.")
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"path must lie in a folder that exists, but is {str(path)!r}. Make the folder first."
        )
    temporary = target.with_name(f".singular-kalman-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


# Reading


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """Read an array whose header agrees with its size, so that nothing larger is allocated."""
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.kind not in _ARRAY_KINDS:
            raise ValueError(f"{member.filename} holds {dtype}, which is never stored")
        if file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} is not of the size that its shape {shape} needs")
    with archive.open(member) as file:  # reading to its end also compares its checksum
        array = np.lib.format.read_array(file, allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _read_description(archive: zipfile.ZipFile) -> tuple[int, Node]:
    """Return the version and the content."""
    if f"{_DESCRIPTION}.npy" not in archive.namelist():
        raise ForeignFile("it is an archive without a description")
    text = _read_member(archive, archive.getinfo(f"{_DESCRIPTION}.npy"))
    try:
        description = json.loads(text.item())
    except (TypeError, ValueError):
        raise ForeignFile("its description is not JSON") from None
    if not isinstance(description, dict) or description.get("format") != FORMAT:
        raise ForeignFile("its description names another format")

    version = checked(description["version"], int)
    if version > VERSION:
        raise NewerFile(f"it has version {version} of the format, and this release reads {VERSION}")
    if version < 1:
        raise ValueError(f"it has the version {version}")
    return version, description["content"]


def read_archive(file: IO[bytes]) -> tuple[Node, Reader]:
    """Return the content of an open file, and its arrays."""
    beginning = file.read(2)
    if beginning != b"PK":
        raise ForeignFile("it is no .npz archive" if beginning else "it is empty")
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        size = sum(member.file_size for member in members)  # once unpacked
        require_bytes("Its content", size, "")
        version, content = _read_description(archive)
        arrays = {
            member.filename.removesuffix(".npy"): _read_member(archive, member)
            for member in members
            if member.filename != f"{_DESCRIPTION}.npy"
        }
    return content, Reader(arrays, version)
