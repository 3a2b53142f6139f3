"""`save` and `load`."""

from __future__ import annotations

import json
import os
import pathlib
import zoneinfo
from typing import Any

from .._backend import Array, caller, is_array, is_chunked
from .._fitting.em.learned import Learned
from .._fitting.family.family import Family
from .._fitting.result import Fit
from .._inference.stream.stream import Stream
from .._kalman.reduction.reduced import Reduced
from .._model.model import Model
from .archive import (
    VERSION,
    ForeignFile,
    NewerFile,
    Node,
    Reader,
    Writer,
    read_archive,
    unknown,
    write_archive,
)
from .fits import read_fit, read_learned, write_fit, write_learned
from .models import read_family, read_model_or_reduced, write_family, write_model_or_reduced
from .placing import placed
from .streams import read_stream, write_stream

_KINDS = "a Model, a Family, a Fit, a Learned or a Stream"


class FileTooLarge(MemoryError, ValueError):
    """A file stands for more than this machine can hold."""


def _take_path(path: Any) -> pathlib.Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path must be a string or a Path, but got {type(path).__name__}. The path comes "
            'first, as in save("model.npz", model).'
        )
    return pathlib.Path(path)


def _write(thing: Any, writer: Writer) -> Node:
    if isinstance(thing, Model | Reduced):
        return write_model_or_reduced(thing, writer)
    if isinstance(thing, Family):
        return write_family(thing, writer)
    if isinstance(thing, Fit):
        return write_fit(thing, writer)
    if isinstance(thing, Learned):
        return write_learned(thing, writer)
    if isinstance(thing, Stream):
        return write_stream(thing, writer)
    raise TypeError(
        f"thing must be {_KINDS}, but got {type(thing).__name__}. Save the model that gave it, "
        "or store its arrays with numpy.savez."
    )


def _read(node: Node, reader: Reader) -> Any:
    match node["type"]:
        case "model" | "reduced":
            return read_model_or_reduced(node, reader)
        case "family":
            return read_family(node, reader)
        case "fit" | "separate fits":
            return read_fit(node, reader)
        case "learned":
            return read_learned(node, reader)
        case "stream":
            return read_stream(node, reader)
    raise unknown("type", node["type"])


def _require_readable(content: Node, writer: Writer) -> None:
    """Read a file's content before it is written, so that no good file gives way to a bad one."""
    try:
        _read(json.loads(json.dumps(content)), Reader(writer.arrays, VERSION))
    except ValueError as error:
        raise ValueError(
            f"thing must be valid to be saved, but could not be loaded again: {error}. Check the "
            "arrays that it was made from."
        ) from error


@caller
def save(path: str | os.PathLike[str], thing: Any) -> None:
    """Write a `Model`, `Family`, `Fit`, `Learned` or `Stream` to a file that later releases open.

    The file is an `.npz` archive, under exactly the name that is given. It holds no code, and
    does not depend on the framework. A file that exists is replaced only once the new one is whole.

    Raises
    ------
    TypeError
        If the model has a `Nonlinear`, whose function cannot be stored.
    """
    path = _take_path(path)
    writer = Writer()
    content = _write(thing, writer)
    _require_readable(content, writer)
    write_archive(path, content, writer)


def _refusal(path: pathlib.Path, error: Exception) -> Exception:
    """Say what is wrong with a file, in place of what went wrong in reading it."""
    name = repr(str(path))
    cause = str(error).rstrip(". ")
    if isinstance(error, MemoryError):
        return FileTooLarge(
            f"{name} is too large to load: {cause}. If it should be small, it is damaged."
        )
    if isinstance(error, NewerFile):
        return ValueError(f"{name} is from a newer release: {cause}. Upgrade singular-kalman.")
    if isinstance(error, ForeignFile):
        return ValueError(
            f"{name} was not written by singular_kalman.save, or is damaged: {cause}. "
            "Check the path."
        )
    if isinstance(error, zoneinfo.ZoneInfoNotFoundError):
        return ValueError(f"{name} has a zone that is unknown here: {cause}. Upgrade tzdata.")
    if isinstance(error, KeyError):
        cause = f"it lacks {cause}"
    return ValueError(f"{name} is damaged: {cause}. Restore it from a copy, or save it again.")


@caller
def load(path: str | os.PathLike[str], *, like: Array = None) -> Any:
    """Read what `save` has written. Nothing in the file is unpickled or run.

    Parameters
    ----------
    like : array, optional
        The result has this array's framework and device. By default it is on NumPy. Its arrays
        keep their dtype, but a model that was built from plain numbers takes that of `like`.

    Raises
    ------
    ValueError
        If the file is damaged, was not written by `save`, or is from a newer release.
    MemoryError
        If what it holds cannot fit.
    """
    path = _take_path(path)
    if like is not None and (not is_array(like) or is_chunked(like)):
        raise TypeError(
            f"like must be a NumPy, JAX, PyTorch or CuPy array, but got {type(like).__name__}. "
            "Pass any array on the device that you want, or leave it out for NumPy."
        )
    with path.open("rb") as file:
        try:
            content, reader = read_archive(file)
            thing = _read(content, reader)
        except ImportError:  # of pandas, for a file with labels
            raise
        except Exception as error:  # damage may show as an error of any class
            raise _refusal(path, error) from error
    return thing if like is None else placed(thing, like)
