"""The adapter: all that differs between NumPy, JAX, PyTorch and CuPy.

No other package imports a framework, or asks which one it has. It calls `backend(x)` for the
`Backend` of an array, or one of the functions that are gathered here.

    records.py          immutable records of arrays, and maps over trees of them
    array_kinds.py      telling arrays from other things
    dispatch.py         finding an array's backend, and the functions that go through it
    public.py           the decorators of all that users call, with their roles in `roles.py`
    portable/           the interface `Backend`, implemented with the array API alone
    numpy_backend.py    NumPy, with its shortcuts in `numpy_lapack.py` and `numpy_namespace.py`
    gpu_backend.py      what `cupy_backend.py` and `torch/` share
    jax/                JAX
    kernel/, cuda/      the optional compiled kernels, for a CPU and for a GPU
"""

from .array_kinds import is_array, is_chunked, making_dense
from .dispatch import (
    HOST,
    all_true,
    all_true_if_cheap,
    backend,
    compiled,
    detach,
    is_memoised,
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
