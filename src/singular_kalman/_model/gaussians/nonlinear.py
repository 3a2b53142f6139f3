"""`Nonlinear`: a function with Gaussian noise, which stands where a `Conditional` does.

This module only checks and holds the arguments. The package `_inference/nonlinear` calls the
function and linearises it.
"""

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
"""The ways to linearise, as the class's docstring describes them."""


def _take_angles(angles: Any) -> tuple[int, ...]:
    """Read the argument `angles`, which may be one integer, or a sequence or array of them."""
    plain = angles.tolist() if hasattr(angles, "tolist") else angles
    positions = list(plain) if isinstance(plain, Iterable) else [plain]
    for position in positions:
        if isinstance(position, bool) or not isinstance(position, numbers.Integral):
            raise TypeError(
                f"angles must list the positions of outputs, but got {angles!r}. For the second "
                "output, pass angles=[1]."
            )
    return tuple(int(position) for position in positions)


def _require_functions(function: object, jacobian: object) -> None:
    if not callable(function):
        raise TypeError(
            f"function must be callable, but got {type(function).__name__}. Pass `lambda x: "
            "...`; a matrix goes in a Conditional."
        )
    if jacobian is not None and not callable(jacobian):
        raise TypeError(
            f"jacobian must be callable, but got {type(jacobian).__name__}. Pass `lambda x: "
            "...`, or leave it out."
        )


def _rows_of_noise(cov: Array | None, factor: Array | None) -> int:
    """Return how many outputs the noise is for, or 0 if there is no noise to tell."""
    given = factor if cov is None else cov
    if given is None:
        return 0
    if given.ndim == 0:
        return 1
    if given.ndim == 1:
        return int(given.shape[0])
    return int(given.shape[-2])


def _as_input_rows(inputs: Array, noise: Noise) -> Array:
    """Bring the argument `inputs` to the shape (..., time, 1, k). A flat one is a column."""
    if inputs.ndim == 0:
        inputs = inputs[None, None]
    elif inputs.ndim == 1:
        inputs = inputs[:, None]
    shapes = {"inputs": inputs.shape[:-1], "the noise": noise.given.shape[:-2]}
    common_shape(shapes, "leading axes", "They stand for (*batch, time); make them agree.")
    return inputs[..., None, :]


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
    factor : (..., rows, k) or callable, optional
        Any matrix with `factor @ factor.mT == cov`. With neither, the relation is exact. For noise
        that depends on the state or the inputs, it is a function that takes what `function` does,
        and returns such a matrix. That is called at the point of linearisation.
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
    """If no noise was given, this has no rows until the number of outputs is known."""
    _inputs: Array
    """(..., time, 1, k), or None."""
    _function: Callable[..., Array]
    _jacobian: Callable[..., Array] | None
    _factor_function: Callable[..., Array] | None
    """It gives the noise, if that depends on the state. `_noise` then has no columns."""
    _angles: tuple[int, ...]
    """The positions of the outputs that are angles. Negative ones count from the end."""
    _rule: str
    """One of `RULES`."""
    _priority: Priority
    """How far the arguments have fixed the framework and the dtype."""
    _flat_inputs: bool
    """Whether the inputs came as a flat array, which a stream's update reads as a single row."""
    _learnt: dict[Any, bool] | None = None
    """What trial calls have shown about the functions. Copies of the record share this dict."""
    _aside = ("_learnt",)
    _static = (
        "_function",
        "_jacobian",
        "_factor_function",
        "_angles",
        "_rule",
        "_priority",
        "_flat_inputs",
    )

    # These stand in for fields of `Conditional`, so that code can read them from either class.
    _offset = None
    _components = None
    _laws = None
    _origin = None
    _approximate = False

    # The functions are written for the user's framework, so the arrays are never lent to NumPy.
    _stays_for = frozenset(Role)

    # The advice in the error for a `Nonlinear` that is passed where it does not belong.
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
        _require_functions(function, jacobian)
        if not isinstance(rule, str) or rule not in RULES:
            raise ValueError(f'rule must be one of {RULES}, but got {rule!r}. "extended" is usual.')

        if callable(cov):
            raise TypeError(
                "cov must be an array, but got a function. For noise that depends on the state, "
                "pass a function as factor=, which returns a square root of the covariance."
            )
        factor_function = None
        if callable(factor):
            if cov is not None:
                raise TypeError(
                    "Noise is given by cov= or by factor=, but got both. Let the function return "
                    "further columns for the constant noise."
                )
            factor_function = factor
            factor = None

        # `like` provides a framework and a dtype even if no array is given.
        arrays, priority = gather(cov=cov, factor=factor, inputs=inputs, like=0.0)
        cov, factor, inputs, like = arrays
        rows = _rows_of_noise(cov, factor)
        noise = take_noise(cov, factor, rows, like, "the function")
        inputs_are_flat = inputs is not None and inputs.ndim < 2
        if inputs is not None:
            inputs = _as_input_rows(inputs, noise)

        super().__init__(
            _noise=noise,
            _inputs=inputs,
            _function=function,
            _jacobian=jacobian,
            _factor_function=factor_function,
            _angles=_take_angles(angles),
            _rule=rule,
            _priority=priority,
            _flat_inputs=inputs_are_flat,
            _learnt={},
        )
        if rows > 0:
            self._require_angles()

    @property
    def _rows(self) -> int:
        """The number of outputs, or 0 while it is not known."""
        return int(self._noise.given.shape[-2])

    @property
    def _batch(self) -> tuple[int, ...]:
        """The leading axes of the inputs and the noise. They include that of time."""
        return batch_shape(self._inputs, self._noise.given)

    @property
    def _has_noise(self) -> bool:
        return bool(self._noise.given.shape[-1] > 0)

    def _with_rows(self, rows: int) -> Self:
        """Set the number of outputs, unless it is known already."""
        if self._rows > 0:
            return self
        counted = self._replace(_noise=no_noise(rows, self._noise.given))
        counted._require_angles()
        return counted

    def _require_angles(self) -> None:
        """Check the positions of the angles, once the number of outputs is known."""
        if not all(-self._rows <= i < self._rows for i in self._angles):
            raise ValueError(
                f"angles must list positions among the {self._rows} outputs, but got "
                f"{list(self._angles)}. They count from 0."
            )

    def _require_inputs(self, name: str, length: int, why: str, *, is_forecast: bool) -> None:
        """Check that the inputs have one row, or one for each of `length` steps.

        `name` is "transition" or "observation". `why` tells where the length comes from.
        """
        if self._inputs is None:
            return
        found = self._inputs.shape[-3]
        if found in (1, length):
            return

        if is_forecast:
            remedy = "Give the later rows to forecast, as inputs=."
        elif name == "transition" and found == length + 1:
            remedy = "Row t leads from x_t to x_{t+1}: drop the last row, or the first."
        else:
            remedy = "Give a row for each step, or one for all as [[a, b]]."
        rows = "1 row" if length == 1 else f"1 or {length} rows"
        raise ValueError(f"The {name}'s inputs must have {rows} {why}, but have {found}. {remedy}")

    @property
    def cov(self) -> Array | None:
        """The noise's covariance, (..., rows, rows), or None unless an array was given."""
        return self._noise.covariance() if self._has_noise else None

    @property
    def factor(self) -> Array | None:
        """A factor of it, (..., rows, k), or None."""
        return self._noise.public_factor() if self._has_noise else None

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", type(self._function).__name__)
        exact = "" if self._has_noise or self._factor_function else ", exact"
        return f"Nonlinear({name}, {self._rule}{exact}, {describe(self._noise.given)})"
