"""Moving what has been loaded from NumPy to the framework and the device of an array `like`.

Arrays keep their precision, where the framework has it. A model that was built from plain numbers
has none of its own, and takes that of `like`. Within a description such numbers stay as they are,
since they suit any framework.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend import Array, backend, namespace, tree_map
from .._data.times import Times
from .._fitting.family.family import Family
from .._fitting.family.tree import with_arguments
from .._inference.stream.stream import Stream
from .._kalman.reduction.reduced import Reduced, reduce
from .._model.description import Arguments, description_of
from .._model.gaussians.distributions import Gaussian
from .._model.gaussians.reading import Input, Priority
from .._model.model import Model, amended, with_priority


def _dtype_for(x: np.ndarray, like: Array) -> Any:
    ops = backend(like)
    if x.dtype.kind == "f":
        return ops.narrowed(getattr(ops.xp, x.dtype.name))
    return ops.xp.bool if x.dtype.kind == "b" else None  # the framework's own integers


def _arrays_on(tree: Any, like: Array, dtype: Any = None) -> Any:
    ops = backend(like)

    def move(x: np.ndarray) -> Array:
        own = _dtype_for(x, like) if dtype is None else dtype
        values = x.item() if own is None else np.array(x)  # a count of steps
        return ops.xp.asarray(values, dtype=own, device=ops.device(like))

    return tree_map(move, tree)


def _argument_on(value: Any, like: Array) -> Any:
    if isinstance(value, Family):
        return _family_on(value, like)
    if isinstance(value, Times):  # whose differences must be taken before any digits are lost
        return value._replace(priority=Priority.NOTHING)
    if isinstance(value, Model | Gaussian | Input):
        priority = value.priority if isinstance(value, Input) else value._priority
        if priority is Priority.NOTHING:
            return value
    if isinstance(value, Model):
        return _model_on(value, like)
    if isinstance(value, Input):
        return value._replace(array=_arrays_on(value.array, like))
    if isinstance(value, Gaussian | np.ndarray):
        return _arrays_on(value, like)
    if isinstance(value, list | tuple):
        return type(value)([_argument_on(item, like) for item in value])
    return value


def _arguments_on(source: Any, like: Array) -> Arguments:
    arguments = description_of(source).arguments
    return {name: _argument_on(value, like) for name, value in arguments.items()}


def _family_on(family: Family, like: Array) -> Family:
    moved: Family = with_arguments(family, _arguments_on(family, like))
    return moved


def _model_on(model: Model, like: Array, dtype: Any = None) -> Model:
    """Move a model. `dtype` is for one that has none, in the place of that of `like`."""
    xp = namespace(like)
    if model._priority is not Priority.NOTHING:
        dtype = None
    elif dtype is None:
        is_floating = like.dtype in (xp.float32, xp.float64)
        dtype = like.dtype if is_floating else backend(like).default_float(like)
    moved = with_priority(_arrays_on(model, like, dtype), Priority.DTYPE)
    return amended(moved, arguments=_arguments_on(model, like))


def _stream_on(stream: Stream, like: Array) -> Stream:
    if stream._progress is None:
        return stream._replace(_model=_model_on(stream._model, like))
    progress = _arrays_on(stream._progress, like)
    known = stream._known
    return stream._replace(
        _model=_model_on(stream._model, like, progress.log_density.dtype),
        _progress=progress,
        _steps=_arrays_on(stream._steps, like),
        _rejected=_arrays_on(np.asarray(stream.rejected), like),
        _known=known._replace(time=_argument_on(known.time, like)),
    )


def placed(thing: Any, like: Array) -> Any:
    """Move anything that `load` returns."""
    if isinstance(thing, Family):
        return _family_on(thing, like)
    if isinstance(thing, Model):
        return _model_on(thing, like)
    if isinstance(thing, Reduced):
        return reduce(_model_on(thing.model, like))
    if isinstance(thing, Stream):
        return _stream_on(thing, like)
    estimates = _arrays_on(thing._replace(model=None), like)  # of a `Fit` or a `Learned`
    return estimates._replace(model=placed(thing.model, like))
