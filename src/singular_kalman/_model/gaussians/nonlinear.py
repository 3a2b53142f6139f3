"""`Nonlinear`: a function with Gaussian noise, which stands where a `Conditional` does."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable
from typing import Any, Literal, Self

from ..._backend import Array, Record, Role, batch_shape, builder, public_members
from .checks import common_shape
from .distributions import describe
from .noise import Noise, no_noise, take_noise
from .reading import Priority, gather

RULES = ("extended", "iterated", "unscented")


def _take_angles(angles: Any) -> tuple[int, ...]:
    listed = angles.tolist() if hasattr(angles, "tolist") else angles
    listed = list(listed) if isinstance(listed, Iterable) else [listed]
    if any(isinstance(i, bool) or not isinstance(i, numbers.Integral) for i in listed):
        raise TypeError(
            f"angles must list the positions of outputs, but got {angles!r}. For the second "
            "output, pass angles=[1]."
        )
    return tuple(map(int, listed))


@public_members
class Nonlinear(Record):
    """The distribution of `function(x) + factor @ z` given x, z standard normal.

    It may be a `Model`'s transition or observation. Estimates are then approximations.

    Parameters
    ----------
    function : callable
        Maps states (..., n) to (..., rows), whatever their leading axes. With `inputs` it is
        `function(x, u)`, where u is (..., k).
    jacobian : callable, optional
        Takes the same, and returns (..., rows, n). The default is the framework's autodiff, or
        central differences where there is none.
    cov : (..., rows, rows), optional
        Symmetric and positive semi-definite. It may be singular.
    factor : (..., rows, k), optional
        Any matrix with `factor @ factor.mT == cov`. With neither, the relation is exact.
    inputs : (..., time, k), optional
        One row for each step, so T − 1 for a transition, or one row for all. A flat array is a
        single column.
    angles : sequence of int
        The outputs that are angles in radians, and wrap at 2π.
    rule : {"extended", "iterated", "unscented"}
        Where to linearise: at the mean, at the updated mean (for an observation), or over
        2 n + 1 points that span the spread.
    """

    _noise: Noise
    """It has no rows while their number is open."""
    _inputs: Array
    """(..., time, 1, k), or None."""
    _function: Callable[..., Array]
    _jacobian: Callable[..., Array] | None
    _angles: tuple[int, ...]
    _rule: str
    _priority: Priority
    _flat_inputs: bool
    _learnt: dict[Any, bool] | None = None
    """What trying the functions out has shown. Copies share it."""
    _aside = ("_learnt",)
    _static = ("_function", "_jacobian", "_angles", "_rule", "_priority", "_flat_inputs")
    _offset = _components = _origin = None
    _approximate = False
    _stays_for = frozenset(Role)  # its functions are written for the user's framework
    _remedy = "A Nonlinear belongs in a Model, for filter, smooth, mode or a Stream."

    @builder
    def __init__(
        self,
        function: Callable[..., Any],
        *,
        jacobian: Callable[..., Any] | None = None,
        cov: Any = None,
        factor: Any = None,
        inputs: Any = None,
        angles: Iterable[int] = (),
        rule: Literal["extended", "iterated", "unscented"] = "extended",
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"function must be callable, but got {type(function).__name__}. Pass `lambda x: "
                "...`; a matrix goes in a Conditional."
            )
        if not (jacobian is None or callable(jacobian)):
            raise TypeError(
                f"jacobian must be callable, but got {type(jacobian).__name__}. Pass `lambda x: "
                "...`, or leave it out."
            )
        if not isinstance(rule, str) or rule not in RULES:
            raise ValueError(f'rule must be one of {RULES}, but got {rule!r}. "extended" is usual.')
        (cov, factor, inputs, like), priority = gather(
            cov=cov, factor=factor, inputs=inputs, like=0.0
        )
        given = factor if cov is None else cov
        rows = 0 if given is None else given.shape[-2 if given.ndim > 1 else 0] if given.ndim else 1
        noise, flat = take_noise(cov, factor, rows, like, "the function"), False
        if inputs is not None:
            flat = inputs.ndim < 2
            inputs = inputs[(None,) * (1 - inputs.ndim) + (..., None)] if flat else inputs
            shapes = {"inputs": inputs.shape[:-1], "the noise": noise.given.shape[:-2]}
            common_shape(shapes, "leading axes", "They stand for (*batch, time); make them agree.")
            inputs = inputs[..., None, :]
        super().__init__(
            _noise=noise,
            _inputs=inputs,
            _function=function,
            _jacobian=jacobian,
            _angles=_take_angles(angles),
            _rule=rule,
            _priority=priority,
            _flat_inputs=flat,
            _learnt={},
        )
        if rows:
            self._require_angles()

    @property
    def _rows(self) -> int:
        return int(self._noise.given.shape[-2])

    @property
    def _batch(self) -> tuple[int, ...]:
        return batch_shape(self._inputs, self._noise.given)

    def _with_rows(self, rows: int) -> Self:
        """Settle the number of outputs, if no noise has."""
        if self._rows:
            return self
        return self._replace(_noise=no_noise(rows, self._noise.given))._require_angles()

    def _require_angles(self) -> Self:
        if not all(-self._rows <= i < self._rows for i in self._angles):
            raise ValueError(
                f"angles must list positions among the {self._rows} outputs, but got "
                f"{list(self._angles)}. They count from 0."
            )
        return self

    def _require_inputs(self, name: str, length: int, why: str) -> None:
        if self._inputs is not None and (found := self._inputs.shape[-3]) not in (1, length):
            remedy = "Give a row for each step, or one for all as [[a, b]]."
            if "ahead" in why:
                remedy = "Give the later rows to forecast, as inputs=."
            elif name == "transition" and found == length + 1:
                remedy = "Row t leads from x_t to x_{t+1}: drop the last row, or the first."
            rows = "1 row" if length == 1 else f"1 or {length} rows"
            raise ValueError(
                f"The {name}'s inputs must have {rows} {why}, but have {found}. {remedy}"
            )

    @property
    def cov(self) -> Array | None:
        """The noise's covariance, (..., rows, rows), or None if none was given."""
        return self._noise.covariance() if self._noise.given.shape[-1] else None

    @property
    def factor(self) -> Array | None:
        """A factor of it, (..., rows, k), or None."""
        return self._noise.public_factor() if self._noise.given.shape[-1] else None

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", type(self._function).__name__)
        exact = "" if self._noise.given.shape[-1] else ", exact"
        return f"Nonlinear({name}, {self._rule}{exact}, {describe(self._noise.given)})"
