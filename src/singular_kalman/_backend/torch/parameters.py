"""PyTorch's parameters, into which optimisers write.

A model that holds a parameter follows its steps. One that has derived an array from it cannot, so
it keeps a stamp of the parameter, and the next call that takes the model looks at that.
"""

from __future__ import annotations

import collections
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch

from ..._warn import warn
from ..records import Array, Record, leaves

_NEAREST = 256
"""How many nodes of a user's graph are searched for parameters, and entries of each compared."""


def _root(x: Array) -> Array:
    return x if x._base is None else x._base


def share(x: Array) -> None:
    """Note that a model holds this tensor, which may be frozen for a while and trained again."""
    if _root(x).is_leaf and not is_shared(x):
        _root(x)._held_by_a_model = True


def is_shared(x: Array) -> bool:
    return isinstance(_root(x), torch.nn.Parameter) or hasattr(_root(x), "_held_by_a_model")


def _is_parameter(x: object) -> bool:
    """Tell whether `x` is a trained tensor, or a view of one."""
    if not isinstance(x, torch.Tensor):
        return False
    return bool(_root(x).is_leaf and (_root(x).requires_grad or is_shared(x)))


def _nodes(arrays: Iterable[Array]) -> Iterator[Any]:
    """Yield the nodes of the graph behind these tensors, the nearest first."""
    waiting = collections.deque(dict.fromkeys(x.grad_fn for x in arrays if x.grad_fn))
    seen = set(waiting)
    while waiting:
        yield (node := waiting.popleft())
        for parent, _ in node.next_functions:
            if parent is not None and parent not in seen:
                seen.add(parent)
                waiting.append(parent)


def parameters_behind(arrays: list[Array], limit: int | None = None) -> list[Array]:
    """List, each once, the leaves of the graph that the gradients of these tensors reach."""
    found = [x for x in arrays if x.requires_grad and x.is_leaf]
    nodes = itertools.islice(_nodes(arrays), limit)
    found += [node.variable for node in nodes if hasattr(node, "variable")]
    return list({id(x): x for x in found}.values())


class _Stamp(NamedTuple):
    """A parameter's first entries. Fused optimisers and writes to `.data` leave its version."""

    parameter: Array
    entries: Array
    version: int | None
    """This stands in for the other entries, if there are any."""


def _first_entries(x: Array, count: int) -> Array:
    return x.detach().flatten()[:count]


def _stamped(parameters: Iterable[Array], limit: int) -> dict[int, _Stamp]:
    return {
        id(x): _Stamp(
            x, _first_entries(x, limit).clone(), x._version if x.numel() > limit else None
        )
        for x in parameters
        if x.layout == torch.strided and not x.is_meta
    }


def _any_moved(stamps: Iterable[_Stamp]) -> bool:
    """Compare the parameters with their stamps, with one read from each device."""
    pairs = collections.defaultdict(list)
    for x, then, version in stamps:
        now = _first_entries(x, len(then))
        if version not in (None, x._version) or _kind(now) != _kind(then):
            return True
        pairs[x.device].append((now, then))
    return not all(torch.equal(*map(torch.cat, zip(*x, strict=True))) for x in pairs.values())


def _kind(x: Array) -> tuple[Any, ...]:
    return x.shape, x.dtype, x.device


def _has_come_apart(record: Record) -> bool:
    """Tell whether a parameter has left its model's device, or the memory of a view of it."""
    arrays = [x for x in leaves(record) if isinstance(x, torch.Tensor)]
    return len({x.device for x in arrays}) > 1 or any(
        x.untyped_storage().data_ptr() != _root(x).untyped_storage().data_ptr()
        for x in arrays
        if x._base is not None and _is_parameter(x)
    )


def _stamps(record: Record) -> dict[int, _Stamp]:
    return record.__dict__.get("_stamps", {})


def _held(given: Iterable[Any]) -> list[Array]:
    """List the parameters among arrays and records, as often as they occur."""
    return [_root(x) for x in leaves(tuple(given)) if _is_parameter(x)]


def require_current(given: Iterable[Any]) -> None:
    """Refuse a model that is partly old, and warn of one that is wholly so."""
    for record in given:
        if not isinstance(record, Record) or not vars(record):
            continue
        record = record._parameter_holder()
        if not (_any_moved(_stamps(record).values()) or _has_come_apart(record)):
            continue
        what = (
            f"This {type(record).__name__} has arrays that were derived from a parameter, which "
            "has changed since."
        )
        remedy = "Build it again after each step of the optimiser, inside the training loop."
        if _held([record]):
            raise ValueError(
                f"{what} It also holds parameters, so it is part old, part new. {remedy}"
            )
        warn(f"{what} It still stands for the old values. {remedy}")


def build(call: Callable[[], Any], given: list[Any]) -> Any:
    """Make distributions or a model, and stamp them with the parameters that they do not follow."""
    made = [x for x in given if isinstance(x, Record) and not vars(x)]  # by a constructor
    given = [x for x in given if not isinstance(x, Record) or vars(x)]
    require_current(given)
    result = call()
    made = made or list(result if isinstance(result, tuple) else [result])
    made = [x for x in made if isinstance(x, Record) and not any(x is old for old in given)]
    derived = [x for x in given if isinstance(x, torch.Tensor) and not _is_parameter(x)]
    stamps, taken = _stamped(parameters_behind(derived, _NEAREST), _NEAREST), _held(given)
    lost = collections.Counter(map(id, taken)) - collections.Counter(map(id, _held(made)))
    stamps |= _stamped((x for x in taken if id(x) in lost), sys.maxsize)
    for record in given:
        stamps |= _stamps(record) if isinstance(record, Record) else {}
    for record in made if stamps else ():
        record.__dict__["_stamps"] = stamps
        for part in vars(record).values():
            if isinstance(part, Record) and not _stamps(part) and _has_derived(part):
                part.__dict__["_stamps"] = stamps
    return result


def _has_derived(record: Record) -> bool:
    return any(getattr(x, "requires_grad", False) and not _is_parameter(x) for x in leaves(record))
