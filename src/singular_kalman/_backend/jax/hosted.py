"""One primitive that runs a function of the library's on NumPy, or else traces it.

Which of the two is settled when the program is lowered, since only then is its platform known.
The results' shapes are declared, so that a CPU never pays for the tracing.

The primitive's operands are the leaves of the function's arguments, and then the *templates*. A
template is an array of zeros, (*batch, 1, 1, 1), that shows the batch axes of some results. JAX
maps and shards it like any other operand, and those results follow it.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe

from ..portable import Shape
from ..records import Array
from . import callback
from .meshes import call_with_varying
from .platforms import tracing_for

_hosted = Primitive("singular_kalman_hosted")


@dataclasses.dataclass(frozen=True)
class _HostedResult:
    """The declaration of one result."""

    name: str
    template: int
    """The index of the operand that has the result's batch axes, with their sharding."""
    core: tuple[int, int, int]
    """The result's time, rows and columns."""


@dataclasses.dataclass(frozen=True)
class _HostedCall:
    """The primitive's one parameter: a call of a function, with all but its arrays."""

    function: Callable[..., Mapping[str, Array]]
    structure: Any
    """The structure of the arguments, as a pytree."""
    options: tuple[tuple[str, Any], ...]
    results: tuple[_HostedResult, ...]

    def __repr__(self) -> str:
        """Leave out the function's address. This text names the callback, in every process."""
        return repr((self.function.__qualname__, self.structure, self.options, self.results))

    def evaluate(self, *operands: Array) -> list[Array]:
        """Return the results, whose axes may yet have to be broadcast."""
        arguments = self.structure.unflatten(operands[: self.structure.num_leaves])
        names = [result.name for result in self.results]
        values = self.function(*arguments, names=names, **dict(self.options))
        return [values[name] for name in names]

    @np.errstate(all="ignore")
    def __call__(self, operands: list[np.ndarray], buffers: list[np.ndarray]) -> None:
        """Fill XLA's buffers with the results, as a `Callback` does."""
        for buffer, value in zip(buffers, self.evaluate(*operands), strict=True):
            buffer[...] = value


def bind(
    function: Callable[..., Mapping[str, Array]],
    arguments: tuple[Any, ...],
    shapes: Mapping[str, Shape],
    options: Mapping[str, Any],
) -> dict[str, Array]:
    """Put a call of `function` into the present trace. `Backend.hosted` explains the arguments."""
    operands, structure = jax.tree.flatten(arguments)
    template_of: dict[int, int] = {}  # results with the same `batch_of` share a template
    results = []
    for name, shape in shapes.items():
        key = id(shape.batch_of)
        if key not in template_of:
            template_of[key] = len(operands)
            operands.append(_template(jax.tree.leaves(shape.batch_of)))
        results.append(_HostedResult(name=name, template=template_of[key], core=shape.core))
    call = _HostedCall(
        function=function,
        structure=structure,
        options=tuple(options.items()),
        results=tuple(results),
    )
    return dict(zip(shapes, _hosted.bind(*operands, call=call), strict=True))


def _template(arrays: Sequence[Array]) -> Array:
    """Return zeros, (*batch, 1, 1, 1), that are mapped and sharded as these arrays jointly are.

    A sum over no steps costs nothing, and JAX's own rules give it its type.
    """
    sums = (jnp.sum(x[..., :0, :, :], axis=(-3, -2, -1), keepdims=True) for x in arrays)
    return functools.reduce(jnp.add, sums)


# The primitive's rules


def define_rules() -> None:
    """Tell JAX how to evaluate, map, differentiate, prune and lower the primitive.

    A release of JAX may lack some of these hooks, so this is not done on import.
    """
    _hosted.multiple_results = True
    _hosted.def_impl(_evaluate_now)
    _hosted.def_abstract_eval(_result_types)
    mlir.register_lowering(_hosted, functools.partial(_lower_by_tracing, cpu=False))
    mlir.register_lowering(_hosted, _lower_for_cpu, platform="cpu")
    batching.primitive_batchers[_hosted] = _vmap_rule
    ad.primitive_jvps[_hosted] = _jvp_rule
    pe.dce_rules[_hosted] = _without_unused_results


def _result_types(*operand_types: Any, call: _HostedCall) -> list[Any]:
    """Give each result its template's type, with its own last three axes."""
    types = []
    for result in call.results:
        template = operand_types[result.template]
        shape = (*template.shape[:-3], *result.core)
        types.append(template.update(shape=shape, weak_type=False))
    return types


@functools.partial(jax.jit, static_argnames="call")
def _as_a_program(*operands: Array, call: _HostedCall) -> list[Array]:
    return _hosted.bind(*operands, call=call)


def _evaluate_now(*operands: Array, call: _HostedCall) -> list[Array]:
    """Evaluate the primitive outside `jit`, as a program of its own."""
    with jax.disable_jit(False):  # or else the primitive would come back here without end
        return _as_a_program(*operands, call=call)


def _vmap_rule(operands: Sequence[Array], axes: Sequence[int | None], *, call: _HostedCall) -> Any:
    """Turn the axis of a `vmap` into a batch axis, in front of those that any operand has.

    `axes` has each operand's mapped axis, or None. Returns the results, and their mapped axes.
    """
    pairs = list(zip(operands, axes, strict=True))
    rank = max(x.ndim + 1 if axis is None else x.ndim for x, axis in pairs)
    aligned = []
    for x, axis in pairs:
        if axis is None:
            aligned.append(x)
        else:
            padding = range(1, 1 + rank - x.ndim)
            aligned.append(jnp.expand_dims(jnp.moveaxis(x, axis, 0), padding))

    values = []
    value_axes: list[int | None] = []
    for x, result in zip(_hosted.bind(*aligned, call=call), call.results, strict=True):
        if axes[result.template] is None:
            values.append(x)
            value_axes.append(None)
        else:
            added = aligned[result.template].ndim - operands[result.template].ndim
            values.append(jnp.squeeze(x, tuple(range(1, 1 + added))))
            value_axes.append(0)
    return values, value_axes


def _jvp_rule(operands: Sequence[Array], tangents: Any, *, call: _HostedCall) -> Any:
    """The results are constants to autodiff. Their derivatives are attached afterwards."""
    values = _hosted.bind(*operands, call=call)
    return values, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in values]


def _without_unused_results(used: Sequence[bool], *others: Any) -> Any:
    """Spare the function the results that the program never reads.

    Returns which operands are needed, and the smaller equation. JAX's releases differ in the
    `others`, of which one is the equation.
    """
    (equation,) = [x for x in others if hasattr(x, "outvars")]
    operand_count = len(equation.invars)
    if not any(used):
        return [False] * operand_count, None
    call = equation.params["call"]
    kept = [i for i, is_used in enumerate(used) if is_used]
    smaller_call = dataclasses.replace(call, results=tuple(call.results[i] for i in kept))
    outvars = [equation.outvars[i] for i in kept]
    return [True] * operand_count, equation.replace(outvars=outvars, params={"call": smaller_call})


# Lowering


def _lower_for_cpu(context: Any, *operands: Any, call: _HostedCall) -> Any:
    if _sees_whole_arrays(context):
        return callback.lower(context, operands, call)
    return _lower_by_tracing(context, *operands, call=call, cpu=True)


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
        return all(size == 1 or name in axes.manual_axes for name, size in axes.mesh.shape.items())
    except AttributeError:
        return False


def _lower_by_tracing(context: Any, *operands: Any, call: _HostedCall, cpu: bool) -> Any:
    """Put the function's own operations in the primitive's place."""

    def traced(*arrays: Array) -> list[Array]:
        with jax.default_matmul_precision("highest"), tracing_for(cpu=cpu):
            values = call_with_varying(call.evaluate, *arrays)
        pairs = zip(values, context.avals_out, strict=True)
        return [_with_shape(x, declared.shape) for x, declared in pairs]

    return mlir.lower_fun(traced)(context, *operands)


def _with_shape(x: Array, shape: tuple[int, ...]) -> Array:
    """Give a traced result its declared shape.

    The branches of traced code give each series a copy even of what all share. So an axis may be
    longer than was declared, or be extra. Only its first entry is then kept.
    """
    while x.ndim > len(shape):
        x = x[0]
    trailing_sizes = shape[len(shape) - x.ndim :]
    x = x[tuple(slice(size) for size in trailing_sizes)]
    return jnp.broadcast_to(x, shape)
