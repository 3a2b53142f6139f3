"""The adapter: all that differs between NumPy, JAX, PyTorch and CuPy, and the two chains.

No other layer imports a framework or asks which one it has.
"""

from .chains import STEPWISE, Chains, Triangles
from .dispatch import (
    HOST,
    backend,
    compiled,
    detach,
    is_array,
    is_chunked,
    known,
    memoised,
    namespace,
    scan,
    tracked,
    with_derivative,
)
from .host_chains import KERNEL, kernel_takes, uses_kernel
from .portable import TINY
from .records import (
    Array,
    Record,
    batch_shape,
    broadcast_shapes,
    first_leaf,
    leaves,
    tree_map,
    with_leaves,
)

__all__ = [
    "HOST",
    "KERNEL",
    "STEPWISE",
    "TINY",
    "Array",
    "Chains",
    "Record",
    "Triangles",
    "backend",
    "batch_shape",
    "broadcast_shapes",
    "compiled",
    "detach",
    "first_leaf",
    "is_array",
    "is_chunked",
    "kernel_takes",
    "known",
    "leaves",
    "memoised",
    "namespace",
    "scan",
    "tracked",
    "tree_map",
    "uses_kernel",
    "with_derivative",
    "with_leaves",
]
