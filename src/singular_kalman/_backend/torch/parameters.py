"""PyTorch's parameters, into which optimisers write, and the models that depend on them.

A *parameter* is a leaf of autograd's graph that is being trained. A model that *holds* a parameter,
or a view of one, follows the optimiser's steps. A model that has *derived* an array from it, such
as a Cholesky factor, cannot follow. So it keeps a *stamp* of the parameter's value, and each later
call that takes the model compares the stamp with the parameter.
"""

from __future__ import annotations

import collections
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import torch

from ..._warn import warn
from ..records import Array, Record, is_being_made, leaves

_NEAREST_NODES = 256
"""Behind an array that the user has derived, so many nodes are searched for parameters."""

_COMPARED_ENTRIES = 256
"""A parameter found there may be a large network's, so only so many entries are compared."""

_STAMPS = "_stamps"
"""The key of a record's stamps in its `__dict__`."""


# Finding parameters


def _root(x: Array) -> Array:
    """Return the tensor that `x` is a view of, or `x` itself."""
    return x if x._base is None else x._base


def share(x: Array) -> None:
    """Mark a leaf that a model holds, so that it still counts as a parameter while it is frozen."""
    root = _root(x)
    if root.is_leaf and not is_shared(root):
        root._held_by_a_model = True


def is_shared(x: Array) -> bool:
    """Tell whether `x` is a parameter or a view of one, even if it requires no gradient now."""
    root = _root(x)
    return isinstance(root, torch.nn.Parameter) or hasattr(root, "_held_by_a_model")


def is_parameter(x: object) -> bool:
    """Tell whether `x` is a parameter, or a view of one."""
    if not isinstance(x, torch.Tensor):
        return False
    root = _root(x)
    return bool(root.is_leaf and (root.requires_grad or is_shared(root)))


def _held_parameters(trees: Iterable[Any]) -> list[Array]:
    """List the parameters among arrays and records, as often as they occur."""
    return [_root(x) for x in leaves(tuple(trees)) if is_parameter(x)]


def _nodes(arrays: Iterable[Array]) -> Iterator[Any]:
    """Yield the nodes of the graph behind these tensors, each once, and the nearest first."""
    nearest = dict.fromkeys(x.grad_fn for x in arrays if x.grad_fn is not None)
    waiting = collections.deque(nearest)
    seen = set(nearest)
    while waiting:
        node = waiting.popleft()
        yield node
        for parent, _ in node.next_functions:
            if parent is not None and parent not in seen:
                seen.add(parent)
                waiting.append(parent)


def parameters_behind(arrays: list[Array], limit: int | None = None) -> list[Array]:
    """List, each once, the leaves that these tensors' gradients reach within `limit` nodes."""
    by_id = {id(x): x for x in arrays if x.requires_grad and x.is_leaf}
    for node in itertools.islice(_nodes(arrays), limit):
        if hasattr(node, "variable"):  # such a node accumulates the gradient of a leaf
            leaf = node.variable
            by_id[id(leaf)] = leaf
    return list(by_id.values())


# Stamps


class _Stamp(NamedTuple):
    """What a parameter was when a model was built.

    PyTorch counts the writes to a tensor, as its version. But fused optimisers and writes to
    `.data` leave that count as it is, so the entries themselves are compared.
    """

    parameter: Array

    entries: Array
    """A copy of the parameter's first entries, flattened."""

    version: int | None
    """It stands in for the other entries, and is None if there are no others."""


Stamps: TypeAlias = dict[int, _Stamp]
"""Stamps, by the id of their parameter."""


def _first_entries(x: Array, count: int) -> Array:
    return x.detach().flatten()[:count]


def _make_stamps(parameters: Iterable[Array], most_entries: int) -> Stamps:
    stamps = {}
    for x in parameters:
        if x.layout != torch.strided or x.is_meta:
            continue  # a sparse or a meta tensor has no plain entries to compare
        entries = _first_entries(x, most_entries).clone()
        version = x._version if x.numel() > most_entries else None
        stamps[id(x)] = _Stamp(parameter=x, entries=entries, version=version)
    return stamps


def _stamps_of(record: Record) -> Stamps:
    return record.__dict__.get(_STAMPS, {})


def _any_changed(stamps: Stamps) -> bool:
    """Compare the parameters with their stamps, with one read from each device."""
    present_by_device = collections.defaultdict(list)
    stamped_by_device = collections.defaultdict(list)
    for stamp in stamps.values():
        if stamp.version is not None and stamp.version != stamp.parameter._version:
            return True
        present = _first_entries(stamp.parameter, len(stamp.entries))
        if _kind(present) != _kind(stamp.entries):
            return True
        present_by_device[present.device].append(present)
        stamped_by_device[present.device].append(stamp.entries)
    for device, entries in present_by_device.items():
        if not torch.equal(torch.cat(entries), torch.cat(stamped_by_device[device])):
            return True
    return False


def _kind(x: Array) -> tuple[Any, ...]:
    return x.shape, x.dtype, x.device


def _has_come_apart(record: Record) -> bool:
    """Tell whether a parameter has left its model's device, or the memory of the model's view.

    Either may happen when the user moves or casts a module.
    """
    arrays = [x for x in leaves(record) if isinstance(x, torch.Tensor)]
    if len({x.device for x in arrays}) > 1:
        return True
    views = [x for x in arrays if x._base is not None and is_parameter(x)]
    return any(_storage_address(x) != _storage_address(x._base) for x in views)


def _storage_address(x: Array) -> int:
    return x.untyped_storage().data_ptr()


# Around public calls


def require_current(given: Iterable[Any]) -> None:
    """Refuse a model that is partly out of date, and warn of one that is wholly so.

    `given` lists the arrays and records among a call's arguments.
    """
    for value in given:
        if not isinstance(value, Record) or is_being_made(value):
            continue
        record = value._parameter_holder()
        if not (_any_changed(_stamps_of(record)) or _has_come_apart(record)):
            continue
        what = (
            f"This {type(record).__name__} has arrays that were derived from a parameter, which "
            "has changed since."
        )
        remedy = "Build it again after each step of the optimiser, inside the training loop."
        if _held_parameters([record]):
            raise ValueError(
                f"{what} It also holds parameters, so it is part old, part new. {remedy}"
            )
        warn(f"{what} It still stands for the old values. {remedy}")


def build(call: Callable[[], Any], given: list[Any]) -> Any:
    """Make distributions or a model, and stamp them with the parameters that they do not follow.

    `given` lists the arrays and records among the call's arguments. For a constructor, that
    includes the record which it fills.
    """
    made = [x for x in given if is_being_made(x)]
    arguments = [x for x in given if not is_being_made(x)]
    require_current(arguments)
    result = call()
    if not made:
        made = _new_records(result, arguments)
    stamps = _stamps_for(made, arguments)
    if stamps:
        for record in made:
            _attach(stamps, record)
    return result


def _new_records(result: Any, arguments: list[Any]) -> list[Record]:
    """List the records in a result, or in a tuple of results, that were not among the arguments."""
    results = result if isinstance(result, tuple) else (result,)
    records = [x for x in results if isinstance(x, Record)]
    return [x for x in records if not any(x is old for old in arguments)]


def _stamps_for(made: list[Record], arguments: list[Any]) -> Stamps:
    """Stamp every parameter that the new records depend on through a derived array."""
    # The user has derived these arguments from parameters.
    derived = [x for x in arguments if isinstance(x, torch.Tensor) and not is_parameter(x)]
    stamps = _make_stamps(parameters_behind(derived, _NEAREST_NODES), _COMPARED_ENTRIES)

    # The call has derived something from each parameter that it took more often than it kept.
    taken = _held_parameters(arguments)
    times_taken = collections.Counter(id(x) for x in taken)
    times_kept = collections.Counter(id(x) for x in _held_parameters(made))
    used_up = [x for x in taken if times_taken[id(x)] > times_kept[id(x)]]
    stamps |= _make_stamps(used_up, most_entries=sys.maxsize)

    # Earlier calls have derived arrays for the records among the arguments.
    for argument in arguments:
        if isinstance(argument, Record):
            stamps |= _stamps_of(argument)
    return stamps


def _attach(stamps: Stamps, record: Record) -> None:
    """Stamp a record, and those of its parts that have derived arrays and no stamps yet.

    A user may take such a part, as `model.transition`, into another model.
    """
    record.__dict__[_STAMPS] = stamps
    for part in vars(record).values():
        if isinstance(part, Record) and not _stamps_of(part) and _has_derived(part):
            part.__dict__[_STAMPS] = stamps


def _has_derived(record: Record) -> bool:
    """Tell whether a record has an array that requires a gradient, but is not a parameter."""
    return any(getattr(x, "requires_grad", False) and not is_parameter(x) for x in leaves(record))
