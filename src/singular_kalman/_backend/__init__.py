"""The adapter: all that differs between NumPy, JAX, PyTorch and CuPy, and the two chains.

No other layer imports a framework or asks which one it has.
"""

from .array_kinds import is_array, is_chunked, making_dense
from .dispatch import (
    HOST,
    all_true,
    all_true_if_cheap,
    backend,
    compiled,
    detach,
    memoised,
    namespace,
    scan,
    snapshot,
    tracked,
    with_derivative,
)
from .portable import TINY, Shape
from .public import builder, caller, public, public_members
from .records import (
    Array,
    Closure,
    Record,
    batch_shape,
    broadcast_shapes,
    first_leaf,
    leaves,
    tree_map,
)
from .roles import Role
