"""Maximum likelihood: `fit` and its result."""

from __future__ import annotations

import contextlib
import importlib.util
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._backend import Array, Record, backend, detach, namespace, public, public_members
from .._estimation.digits import NOISE_IS_ROUNDING
from .._estimators import Method, log_likelihood, matched
from .._extras import optional
from .._gaussians.inputs import Hold, count, gather, read, unify
from .._linalg.matrices import constant
from .._model.demands import warn_of_mismatch
from .._model.model import Model
from .._model.series import find_gaps
from .._reduction.reduced import Reduced, model_of
from .._tables.labels import labels_of
from .._warn import warn
from .objective import Build, Objective, Point
from .search import maximise


@public_members
class Fit(Record):
    """A maximum-likelihood estimate; `print` it for a summary.

    Attributes
    ----------
    params : (p,)
    model : Model
        What `build(params)` returns.
    log_likelihood : float
        Summed over all series.
    cov : (p, p)
        The inverse of the observed information. It is NaN for a parameter that sits on a
        bound, or that the data do not determine.
    converged : bool
    message : str
    """

    params: Array
    model: Model | Reduced
    log_likelihood: float
    cov: Array
    converged: bool
    message: str
    _names: tuple[str, ...]
    _size: int
    _static = ("log_likelihood", "converged", "message", "_names", "_size")

    @property
    def standard_errors(self) -> Array:
        """The square roots of the diagonal of `cov`, (p,)."""
        xp = namespace(self.cov)
        return xp.sqrt(xp.linalg.diagonal(self.cov))

    @property
    def aic(self) -> float:
        """2 p − 2 log L."""
        return 2 * len(self._names) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """p log N − 2 log L, where N counts the steps that have data."""
        return len(self._names) * math.log(self._size) - 2 * self.log_likelihood

    def __repr__(self) -> str:
        return f"Fit(log_likelihood={self.log_likelihood:.4f}, converged={self.converged})"

    def __str__(self) -> str:
        width = max(9, *map(len, self._names))
        lines = [
            f"Maximum likelihood on {self._size} steps: {self.message}",
            f"log-likelihood {self.log_likelihood:.4f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}",
            f"{'parameter':<{width}}  {'estimate':>12}  {'std. error':>12}",
        ]
        errors = self.standard_errors
        for i, name in enumerate(self._names):
            error = "none" if math.isnan(errors[i]) else f"{float(errors[i]):.4g}"
            lines.append(f"{name:<{width}}  {float(self.params[i]):>12.6g}  {error:>12}")
        if any(line.endswith(" none") for line in lines):
            lines.append("none: on a bound, or not determined by the data")
        return "\n".join(lines)


def _take_bounds(bounds: Any, start: np.ndarray) -> np.ndarray:
    limits = np.tile([-math.inf, math.inf], (len(start), 1))
    if bounds is not None:
        given, _ = read("bounds", bounds)
        if tuple(given.shape) != limits.shape:
            raise ValueError(
                f"bounds must hold a pair (low, high) for each of the {len(start)} parameters, "
                f"but has shape {tuple(given.shape)}. Write None for no bound."
            )
        given = backend(given).to_numpy(given)
        limits = np.where(np.isnan(given), limits, given)
    for i, (low, high) in enumerate(limits):
        if not low <= start[i] <= high:
            raise ValueError(
                f"start must lie within bounds, but start[{i}] = {start[i]:g} is outside "
                f"[{low:g}, {high:g}]. Move it inside."
            )
    return limits


def _smallest_root(model: Model) -> float:
    """Return the smallest modulus among the roots of the model's moving averages."""
    inverses = [np.roots([1, *backend(x).to_numpy(x)]) for x in model._averages]
    largest = max((float(np.abs(x).max()) for x in inverses), default=0.0)
    return 1 / largest if largest else math.inf


@contextlib.contextmanager
def _progress_bar(objective: Objective, wanted: bool | None) -> Iterator[None]:
    if wanted is False or (wanted is None and importlib.util.find_spec("tqdm") is None):
        yield
        return
    tqdm = optional("tqdm", "progress", "A progress bar").tqdm
    with tqdm(desc="fit", unit=" evaluations", delay=0 if wanted else 2, leave=bool(wanted)) as bar:

        def advance(value: float) -> None:
            bar.set_postfix_str(f"log-likelihood {value:.4f}", refresh=False)
            bar.update()

        objective.on_evaluation = advance
        yield


@public
def fit(
    build: Build,
    start: Any,
    y: Any,
    *,
    bounds: Sequence[tuple[float | None, float | None]] | None = None,
    names: Sequence[str] | None = None,
    max_iterations: int = 1000,
    method: Method = "auto",
    progress: bool | None = None,
) -> Fit:
    """Maximise the log-likelihood of y over the parameters of a model.

    Parameters
    ----------
    build : callable
        Maps a parameter vector, an array of the framework and dtype of y, to a `Model`. Where
        it raises `ValueError`, as `stationary` does when unstable, the search steps back.
    start : (p,)
        Parameters that give a valid model. The search is local, but first moves means and the
        common scale of the noises to the data's level and units.
    y : (*batch, T, m)
        The series of a batch share the parameters.
    bounds : sequence of (low, high), optional
        None stands for no bound.
    names : sequence of str, optional
        For the summary.
    max_iterations : int
    method : {"auto", "sequential", "parallel"}
    progress : bool, optional
        By default a bar appears after two seconds, if tqdm is installed.

    Warns
    -----
    RuntimeWarning
        If the search has not converged: that is, unless a Newton step would gain less than
        1e-6 in log-likelihood, or less than its rounding. Also if a moving average of
        `parts.arima` ends up not invertible.
    """
    if not callable(build):
        raise TypeError(
            f"build must be a function of the parameters, but got {type(build).__name__}. "
            "Pass `lambda params: Model(...)`."
        )
    (first,), hold = gather(start=start)
    if first is None or first.ndim > 1 or 0 in first.shape:
        found = None if first is None else f"shape {tuple(first.shape)}"
        raise ValueError(
            f"start must be a vector, but got {found}. Give one number for each parameter."
        )
    data, firmness = read("y", y)
    (data, _), _ = unify(
        {"y": (data, firmness), "start": (None, Hold.NOTHING) if firmness else (first, hold)}
    )
    params = np.atleast_1d(backend(first).to_numpy(first)).astype(float)
    names = tuple(f"params[{i}]" for i in range(len(params))) if names is None else tuple(names)
    if len(names) != len(params):
        raise ValueError(
            f"names must hold {len(params)} names, but got {names}. Name each parameter."
        )
    find_gaps(data, True, labels := labels_of(y))
    objective = Objective(build, detach(data), method, _take_bounds(bounds, params))
    source, series = matched(objective.source(params), objective.y, method, labels)
    warn_of_mismatch(model_of(source), series, labels)
    xp, scale = namespace(series), np.where(params == 0, 1.0, np.abs(params))
    has_data = xp.any(~xp.isnan(series), axis=-1)
    copies = math.prod(model_of(source)._joint_batch(y=series.shape[:-2])) // math.prod(
        series.shape[:-2]
    )
    if (size := int(xp.count_nonzero(has_data)) * copies) == 0:
        raise ValueError("y must hold data to fit, but it is all NaN. Check how it was loaded.")
    point = Point(params, *objective.evaluate(params, scale, central=True))
    if not (math.isfinite(point.value) and np.isfinite(point.slope).all()):
        raise ValueError(
            f"start must give a finite log-likelihood and gradient, but gives {point.value} and "
            f"{point.slope}. Start from variances above zero, and use diffuse= for a vague prior."
        )
    with _progress_bar(objective, progress):
        outcome = maximise(
            objective, point, scale, size, count("max_iterations", max_iterations, 1)
        )
    best, failure, message = (
        outcome.point,
        outcome.failure,
        f"converged in {outcome.iterations} iterations",
    )
    model, strain = objective.source(best.params), objective.strains[best.params.tobytes()]
    if strain == NOISE_IS_ROUNDING:
        failure = (
            "the model reproduces the data to within rounding, so the likelihood has no maximum; "
            "check for a constant or exactly predictable series, or subtract its level"
        )
    elif strain:
        log_likelihood(model, series, method=method)  # which warns if digits are gone
    if failure:
        message = f"NOT converged: {failure}"
        warn(f"fit has not converged: {failure}.")
    if (root := _smallest_root(model_of(model))) < 1.001:
        message += "; a moving average is not invertible"
        warn(
            f"The fitted moving average is not invertible: it has a root of modulus {root:.3f}. "
            + (
                "Start from coefficients whose roots are the inverses, or bound them: that model "
                "has the same likelihood, and shocks that past data reveal."
                if root < 0.999
                else "That is a sign of one difference too many."
            )
        )
    turn = np.eye(len(params)) + objective.shear
    cov = np.where(np.isnan(outcome.cov), math.nan, turn @ np.nan_to_num(outcome.cov) @ turn.T)
    params, cov = (constant(x.tolist(), series) for x in (objective.natural(best.params), cov))
    return Fit(params, model, best.value, cov, not failure, message, names, size)
