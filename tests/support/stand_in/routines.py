"""The stand-in's decompositions, random numbers and special functions."""

import contextlib
import contextvars
import math
import types

import numpy as np
import scipy.special

from .arrays import Device, Stream, array, counts, get_current_stream, kernel

_on_failure = contextvars.ContextVar("on_failure", default="ignore")


@contextlib.contextmanager
def errstate(*, linalg):
    token = _on_failure.set(linalg)
    try:
        yield
    finally:
        _on_failure.reset(token)


def _decomposition(function, batched_up_to, after_failure):
    """Beyond a size, CuPy makes a call of cuSOLVER for each matrix of a stack."""

    @kernel
    def run(a, *args, **kwargs):
        calls = math.prod(a.shape[:-2]) if max(a.shape[-2:]) > batched_up_to else 1
        counts["calls"] += calls - 1
        counts["solver"] += calls
        counts["reads"] += _on_failure.get() == "raise"
        try:
            return function(a, *args, **kwargs)
        except np.linalg.LinAlgError:
            if _on_failure.get() == "raise":
                raise
            return function(after_failure(a), *args, **kwargs)

    return run


def _something_else(a):
    """A failure leaves finite numbers that look like an answer."""
    return np.broadcast_to(np.eye(*a.shape[-2:], dtype=a.dtype), a.shape)


@kernel
def solve_triangular(a, b, trans=0, lower=False):
    if a.shape[:-1] != b.shape[:-1] or a.shape[-2] != a.shape[-1]:
        raise ValueError("incompatible dimensions")
    if 0 in b.shape:
        raise ValueError("cuBLAS is not guarded against empty matrices")
    counts["solver"] += 1
    assert lower
    assert not trans
    x = b.astype(a.dtype)
    for i in range(a.shape[-1]):
        x[..., i, :] -= (a[..., i, None, :i] @ x[..., :i, :])[..., 0, :]
        x[..., i, :] /= a[..., i, i, None]
    return x


class Generator:
    def __init__(self, seed=None):
        self._source = np.random.default_rng(seed)

    def standard_normal(self, size=None, dtype=np.float64):
        return array(self._source.standard_normal(size, dtype))

    def poisson(self, lam, size=None):
        return kernel(self._source.poisson)(lam, size)

    def standard_gamma(self, shape, size=None):
        return kernel(self._source.standard_gamma)(shape, size)

    def binomial(self, n, p, size=None):
        return kernel(self._source.binomial)(n, p, size)


CUPY = {
    "linalg": {
        "qr": _decomposition(np.linalg.qr, 0, _something_else),
        "svd": _decomposition(np.linalg.svd, 32, _something_else),
        "eigh": _decomposition(np.linalg.eigh, math.inf, _something_else),
        "cholesky": _decomposition(np.linalg.cholesky, math.inf, _something_else),
        "lstsq": kernel(np.linalg.lstsq),
    },
    "random": {"Generator": Generator, "default_rng": lambda seed=None: Generator(seed)},
    "cuda": {
        "Device": Device,
        "Stream": Stream,
        "get_current_stream": get_current_stream,
        "runtime": types.SimpleNamespace(is_hip=False),
    },
    "fft": {"rfft": kernel(np.fft.rfft)},
}
CUPYX = {
    "cupyx": {"errstate": errstate},
    "cupyx.scipy": {},
    "cupyx.scipy.linalg": {"solve_triangular": solve_triangular},
    "cupyx.scipy.special": {
        name: kernel(getattr(scipy.special, name)) for name in ("gammaincc", "gammaln", "ndtr")
    },
}
