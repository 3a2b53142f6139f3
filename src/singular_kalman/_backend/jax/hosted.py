"""One primitive that runs a function of the library's on NumPy, or else traces it.

Which of the two is settled when the program is lowered, since only then is its platform known.
The results' shapes are declared, so that a CPU never pays for the tracing.
"""

from __future__ import annotations

import dataclasses
import functools
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe

from ..._warn import warn
from ..portable import Shape
from ..records import Array
from . import callback
from .meshes import call_with_varying
from .platforms import tracing_for


@dataclasses.dataclass(frozen=True)
class _Result:
    name: str
    template: int
    """Which operand has the result's batch axes, with their sharding."""
    core: tuple[int, int, int]


@dataclasses.dataclass(frozen=True)
class _Call:
    """A function with all but its arrays. The operands are its leaves, and then the templates."""

    function: Callable[..., Mapping[str, Array]]
    arguments: Any
    """Their pytree's structure."""
    options: tuple[tuple[str, Any], ...]
    results: tuple[_Result, ...]

    def __repr__(self) -> str:
        return repr((self.function.__qualname__, self.arguments, self.options, self.results))

    def evaluate(self, *operands: Array) -> list[Array]:
        """Return the results, whose axes may yet have to be broadcast."""
        arguments = self.arguments.unflatten(operands[: self.arguments.num_leaves])
        names = [result.name for result in self.results]
        found = self.function(*arguments, names=names, **dict(self.options))
        return [found[name] for name in names]

    @np.errstate(all="ignore")
    def __call__(self, operands: list[np.ndarray], buffers: list[np.ndarray]) -> None:
        for buffer, value in zip(buffers, self.evaluate(*operands), strict=True):
            buffer[...] = value


def _template(arrays: Sequence[Array]) -> Array:
    """Return zeros, (*batch, 1, 1, 1), that are mapped and sharded as these arrays jointly are.

    A sum over no steps costs nothing, and JAX's own rules give it its type.
    """
    sums = (jnp.sum(x[..., :0, :, :], axis=(-3, -2, -1), keepdims=True) for x in arrays)
    return functools.reduce(jnp.add, sums)


def bind(
    function: Callable[..., Mapping[str, Array]],
    arguments: tuple[Any, ...],
    shapes: Mapping[str, Shape],
    options: Mapping[str, Any],
) -> dict[str, Array]:
    """Do what `Backend.hosted` describes."""
    operands, structure = jax.tree.flatten(arguments)
    places: dict[int, int] = {}
    results = []
    for name, shape in shapes.items():
        if id(shape.batch_of) not in places:
            places[id(shape.batch_of)] = len(operands)
            operands.append(_template(jax.tree.leaves(shape.batch_of)))
        results.append(_Result(name, places[id(shape.batch_of)], shape.core))
    call = _Call(function, structure, tuple(options.items()), tuple(results))
    return dict(zip(shapes, _hosted.bind(*operands, call=call), strict=True))


def _types(*operands: Any, call: _Call) -> list[Any]:
    templates = [operands[result.template] for result in call.results]
    return [
        template.update(shape=(*template.shape[:-3], *result.core), weak_type=False)
        for template, result in zip(templates, call.results, strict=True)
    ]


@functools.partial(jax.jit, static_argnames="call")
def _as_a_program(*operands: Array, call: _Call) -> list[Array]:
    return _hosted.bind(*operands, call=call)


def _at_once(*operands: Array, call: _Call) -> list[Array]:
    with jax.disable_jit(False):
        return _as_a_program(*operands, call=call)


def _mapped(operands: Sequence[Array], axes: Sequence[int | None], *, call: _Call) -> Any:
    """Turn the axis of a `vmap` into a batch axis, in front of those that any operand has."""
    pairs = list(zip(operands, axes, strict=True))
    rank = max(x.ndim + 1 if axis is None else x.ndim for x, axis in pairs)

    def in_front(x: Array, axis: int) -> Array:
        return jnp.expand_dims(jnp.moveaxis(x, axis, 0), range(1, 1 + rank - x.ndim))

    lifted = [x if axis is None else in_front(x, axis) for x, axis in pairs]
    found = _hosted.bind(*lifted, call=call)
    results = []
    result_axes: list[int | None] = []
    for x, result in zip(found, call.results, strict=True):
        if axes[result.template] is None:
            results.append(x)
            result_axes.append(None)
        else:
            added = lifted[result.template].ndim - operands[result.template].ndim
            results.append(jnp.squeeze(x, tuple(range(1, 1 + added))))
            result_axes.append(0)
    return results, result_axes


def _constant(operands: Sequence[Array], tangents: Any, *, call: _Call) -> Any:
    found = _hosted.bind(*operands, call=call)
    return found, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in found]


def _without_unused_results(used: Sequence[bool], *others: Any) -> Any:
    """Spare the function what the program never reads. JAX's releases differ in the `others`."""
    (equation,) = (x for x in others if hasattr(x, "outvars"))
    if not any(used):
        return [False] * len(equation.invars), None
    call = equation.params["call"]
    kept = [i for i, is_used in enumerate(used) if is_used]
    smaller = equation.replace(
        outvars=[equation.outvars[i] for i in kept],
        params={"call": dataclasses.replace(call, results=tuple(call.results[i] for i in kept))},
    )
    return [True] * len(equation.invars), smaller


def _lower_by_tracing(context: Any, *operands: Any, call: _Call, cpu: bool) -> Any:
    def traced(*arrays: Array) -> list[Array]:
        with jax.default_matmul_precision("highest"), tracing_for(cpu=cpu):
            found = call_with_varying(call.evaluate, *arrays)
        pairs = zip(found, context.avals_out, strict=True)
        return [_spread(x, kind.shape) for x, kind in pairs]

    return mlir.lower_fun(traced)(context, *operands)


def _spread(x: Array, shape: tuple[int, ...]) -> Array:
    """Give a result its declared shape.

    The branches of traced code give even what series share a copy for each, of which one is kept.
    """
    while x.ndim > len(shape):
        x = x[0]
    x = x[tuple(slice(size) for size in shape[len(shape) - x.ndim :])]
    return jnp.broadcast_to(x, shape)


def _sees_whole_arrays(context: Any) -> bool:
    """Tell whether a program runs in this process, and on one device or wholly in `shard_map`.

    These fields are not public. Where they are missing, tracing is the safe way.
    """
    try:
        module = context.module_context
        if module.lowering_parameters.for_export:
            return False
        axes = module.axis_context
        if getattr(axes, "mesh", None) is None:
            return bool(axes.num_devices == 1)
        return all(size == 1 or x in axes.manual_axes for x, size in axes.mesh.shape.items())
    except AttributeError:
        return False


def _lower_for_cpu(context: Any, *operands: Any, call: _Call) -> Any:
    if _sees_whole_arrays(context):
        return callback.lower(context, operands, call)
    return _lower_by_tracing(context, *operands, call=call, cpu=True)


_hosted = Primitive("singular_kalman_hosted")


def _define_primitive() -> None:
    _hosted.multiple_results = True
    _hosted.def_impl(_at_once)
    _hosted.def_abstract_eval(_types)
    mlir.register_lowering(_hosted, functools.partial(_lower_by_tracing, cpu=False))
    mlir.register_lowering(_hosted, _lower_for_cpu, platform="cpu")
    batching.primitive_batchers[_hosted] = _mapped
    ad.primitive_jvps[_hosted] = _constant
    pe.dce_rules[_hosted] = _without_unused_results


def _doubled(x: Array, *, names: Sequence[str]) -> dict[str, Array]:
    if not isinstance(x, np.ndarray):
        raise RuntimeError("it was traced, and not called back")
    return dict.fromkeys(names, 2 * x)


def _set_up() -> None:
    """Register all, and run a small program that needs each of the rules."""
    _define_primitive()
    callback.register()

    def twice(x: Array) -> Array:
        shape = Shape(x, (1, 1, 3))
        return bind(_doubled, (x,), {"unused": shape, "used": shape}, {})["used"]

    x = np.arange(6, dtype=np.float32).reshape(2, 1, 1, 3)
    program = jax.jit(lambda x: jax.jvp(jax.vmap(twice), (x,), (x,))[0])
    if not np.array_equal(program(jax.device_put(x, jax.local_devices(backend="cpu")[0])), 2 * x):
        raise RuntimeError("a trial gave the wrong numbers")


class _SetUp(threading.Thread):
    """A thread of its own is outside the caller's traces and meshes, and Ctrl-C spares it."""

    def __init__(self) -> None:
        super().__init__()
        self.error: Exception | None = None
        self.finished = threading.Event()

    def run(self) -> None:
        try:
            _set_up()
        except Exception as error:
            self.error = error
        finally:
            self.finished.set()


_set_up_once = _SetUp()
_starting = threading.Lock()


@functools.cache
def _warn_once(error: Exception) -> None:
    missing = isinstance(error, ModuleNotFoundError)
    remedy = "Install singular-kalman again." if missing else "Upgrade it, or use an earlier JAX."
    warn(
        f"singular-kalman cannot be called from a program of JAX {jax.__version__} ({error!r}). "
        f"Its calls are traced instead, and take seconds to compile. {remedy}"
    )


def works() -> bool:
    """Tell whether the primitive may be used with this JAX. The first call finds out."""
    platforms = jax.config.jax_platforms
    if platforms and "cpu" not in platforms.split(","):
        return False
    with _starting:
        if _set_up_once.ident is None:
            _set_up_once.start()
    _set_up_once.finished.wait()
    if _set_up_once.error is not None:
        _warn_once(_set_up_once.error)
    return _set_up_once.error is None
