"""Finding the backend of an array, and the operations on arrays and trees that go through it.

A *tree* is an array, None, or a record or tuple of trees. All its arrays are of one framework. An
array is *tracked* if it is traced, as under `jax.jit`, or if it may be differentiated.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import array_api_compat as compat

from .array_kinds import note_array_type
from .numpy_backend import NumPyBackend
from .portable import Backend
from .records import Array, batch_shape, broadcast_shapes, first_leaf, leaves, tree_map

P = ParamSpec("P")
T = TypeVar("T")

HOST = NumPyBackend()
"""The backend that holds lists, numbers and tables until they meet an array."""

_by_namespace: dict[Any, Backend] = {}
"""The one backend of each framework. Callers compare backends by identity."""

_by_type: dict[type, Backend] = {}
"""The backend of each type of array that has been met.

The functions that are called most look here themselves, to save a call of `backend`.
"""


def _for_namespace(xp: Any) -> Backend:
    """Make the backend of a namespace. A framework is imported only once it is met."""
    if compat.is_numpy_namespace(xp):
        return HOST
    if compat.is_jax_namespace(xp):
        from .jax.backend import JaxBackend

        return JaxBackend(xp, "JAX")
    if compat.is_torch_namespace(xp):
        from .torch.backend import TorchBackend

        return TorchBackend(xp, "PyTorch")
    if compat.is_cupy_namespace(xp):
        from .cupy_backend import CuPyBackend

        return CuPyBackend(xp, "CuPy")
    return Backend(xp, xp.__name__)


def backend(x: Array) -> Backend:
    """Return the backend of the framework of `x`."""
    try:
        return _by_type[type(x)]
    except KeyError:
        xp = compat.array_namespace(x)
        # Threads that meet a framework at the same time may each make one, and all keep the first.
        ops = _by_namespace.setdefault(xp, _for_namespace(xp))
        note_array_type(type(x))
        return _by_type.setdefault(type(x), ops)


def namespace(x: Array) -> Any:
    """Return the array API namespace of `x`."""
    ops = _by_type.get(type(x)) or backend(x)
    return ops.xp


def all_true(condition: Array) -> bool | None:
    """Tell whether all of `condition` holds, or return None where values cannot be read."""
    ops = _by_type.get(type(condition)) or backend(condition)
    return ops.all_true(condition)


def all_true_if_cheap(condition: Array) -> bool | None:
    """Tell whether all of `condition` holds, from within a loop's step.

    Returns None for a framework that compiles loops, and on a GPU, where a read stalls the queue.
    """
    ops = _by_type.get(type(condition)) or backend(condition)
    if ops.compiles or not ops.on_host(condition):
        return None
    return ops.all_true(condition)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a pure function of arrays, which JAX compiles once per shape.

    Positional arguments are trees, and the first must hold an array. Keyword arguments are
    hashable options, and JAX compiles anew when they change.
    """

    @functools.wraps(function)
    def run(*args: P.args, **static: P.kwargs) -> T:
        like = first_leaf(args[0])
        result: T = backend(like).call(function, args, static, like)
        return result

    return run


def scan(
    step: Callable[..., Any],
    carry: Any,
    inputs: Sequence[Array | None],
    length: int,
    reverse: bool = False,
) -> tuple[Any, tuple[Array, ...]]:
    """Run `carry, outputs = step(carry, *inputs)` for `length` steps along axis -3.

    The carry is a tree of (*batch, rows, columns), and inputs are (*batch, time, rows, columns). An
    input that is None or of length 1 is the same at each step. Returns the last carry, and each
    output stacked in the order of time, even if `reverse` runs from the last step to the first.
    """
    carried = leaves(carry)
    ops = backend(carried[0])
    # A compiled loop needs the carry to start with the shape that it has after a step.
    batch = broadcast_shapes(batch_shape(*carried), batch_shape(*inputs, core=3))
    carry = tree_map(lambda x: ops.broadcast(x, (*batch, *x.shape[-2:])), carry)
    return ops.scan(step, carry, inputs, length, reverse)


def tracked(tree: Any) -> bool:
    """Tell whether any array of `tree` is traced or may be differentiated."""
    first = first_leaf(tree)
    if first is None or not backend(first).differentiates:  # a tree has one framework
        return False
    return any(backend(x).tracked(x) for x in leaves(tree))


def detach(tree: T) -> T:
    """Return `tree` without derivatives."""
    if not tracked(tree):
        return tree
    result: T = tree_map(lambda x: backend(x).detach(x), tree)
    return result


def snapshot(tree: T) -> T:
    """Return `tree` as it is now, whatever an optimiser does later. It keeps its derivatives."""
    if not tracked(tree):
        return tree
    result: T = tree_map(lambda x: backend(x).snapshot(x), tree)
    return result


def with_derivative(
    value: T, twin: Callable[[T, Any], Any], inputs: Any, if_nan: str | None = None
) -> T:
    """Return `value`, with the derivatives that `twin(value, inputs)` has in `inputs`.

    The twin is a second computation of the value, which is safe to differentiate. It runs only
    where a derivative may be taken, and must close over no array. A twin that cannot give the
    derivatives is NaN. An eager backward pass through it then warns with the message `if_nan`.
    """
    if not tracked(inputs):
        return value
    result: T = backend(first_leaf(inputs)).with_derivative(detach(value), twin, inputs, if_nan)
    return result


def _memo_key(method: Callable[[Any], Any]) -> str:
    return f"_memo_{method.__name__}"


def is_memoised(record: Any, method: Callable[[Any], Any]) -> bool:
    """Tell whether a record keeps the result of a `memoised` method."""
    return _memo_key(method) in record.__dict__


def memoised(method: Callable[[Any], T]) -> Callable[[Any], T]:
    """Keep what a record's method returns, in the record's `__dict__`.

    A result that is tracked, or whose record is, belongs to one trace or graph and is not kept.
    """
    key = _memo_key(method)

    @functools.wraps(method)
    def run(self: Any) -> T:
        if key in self.__dict__:
            kept: T = self.__dict__[key]
            return kept
        result = method(self)
        if not tracked((self, result)):
            self.__dict__[key] = result
        return result

    return run
