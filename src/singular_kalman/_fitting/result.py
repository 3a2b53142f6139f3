"""What a fit returns, for one set of parameters or for each series' own."""

from __future__ import annotations

import collections
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._backend import Array, Record, backend, namespace, public, public_members
from .._data.subsets import picked_model
from .._extras import optional
from .._inference.results.indexing import positions_of
from .._kalman.reduction.reduced import Reduced, model_of
from .._linalg.matrices import indicator, taken
from .._model.batch_axes import select
from .._model.description import Names, description_of
from .._model.gaussians.distributions import central_interval
from .._model.model import Model, amended
from .._model.picking import Selection
from .._tables.html import html_table
from .._tables.stacked import every_pair, series_index
from .ranking import Ranking, ranking_frame

if TYPE_CHECKING:
    import pandas

_MOST_MODELS_SHOWN = 5
"""The summary of `choose` for a batch lists so many of the chosen models."""

_CELL_WIDTH = 12
"""The width of a column of numbers in the printed summary."""


@public_members
class Fit(Record):
    """A maximum-likelihood estimate; `print` it for a summary.

    Where each series has its own parameters, all but `names` gain the batch axes, and `model` is
    a batch. `message` is then a NumPy array of text. `fit[name]` or `fit[i]` is the fit of one
    series.

    Attributes
    ----------
    params : (p,)
        NaN for a series that has no likelihood at all; its model is then a placeholder, whose use
        warns.
    model : Model
        The model with these parameters.
    log_likelihood : float
        Summed over all series that share the parameters.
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
    """The names of the parameters."""
    _size: int
    """The number of steps that have data."""
    _errors: Array | None = None
    """The standard errors, where their squares may be out of the dtype's range."""
    _held: tuple[str, ...] = ()
    """What the summary lists as held fixed, such as "arima.variance = 1"."""
    _rankings: tuple[Ranking, ...] | None = None
    """What `choose` has tried, for each series of the flattened batch."""

    _aside = ("_rankings",)
    _static = ("log_likelihood", "converged", "message", "_names", "_size", "_held")
    _remedy = "Pass fit.model."

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return self._names

    @property
    def standard_errors(self) -> Array:
        """The square roots of the diagonal of `cov`, (p,)."""
        if self._errors is not None:
            return self._errors
        xp = namespace(self.cov)
        return xp.sqrt(xp.linalg.diagonal(self.cov))

    @property
    def aic(self) -> float:
        """2 p − 2 log L, as in statsmodels.

        It compares only models with the same diffuse parts. Between others, its differences
        depend on the units of the data, so use `compare`.
        """
        return 2 * self._count() - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """p log N − 2 log L, where N counts the steps that have data. See `aic` for its limits."""
        return self._count() * self._log_size() - 2 * self.log_likelihood

    @property
    def candidates(self) -> pandas.DataFrame | None:
        """All that `choose` has tried, with the chosen model first. It is None for other fits.

        It is the table of `compare`, with a column `converged`. A candidate that was ruled out has
        an infinite `aicc` and `bic`.
        """
        if self._rankings is None:
            return None
        return ranking_frame(self._rankings, tuple(self.params.shape[:-1]), _series_of(self))

    # Without this, Python would iterate over a fit by calling `__getitem__`.
    __iter__ = None

    def __getitem__(self, key: Any) -> Fit:
        raise IndexError(
            f"Only separate fits have series to pick, but this is a single fit, and got {key!r}. "
            "Fit with separately=True; for a parameter, use .params or .to_frame()."
        )

    def _count(self) -> Any:
        return len(self._names)

    def _log_size(self) -> Any:
        return math.log(self._size)

    def _to_numpy(self, x: Array) -> np.ndarray:
        return backend(self.params).to_numpy(x)

    def _index(self, pd: Any) -> Any:
        """Return the labels of the rows of `to_frame`."""
        return pd.Index(self._names, name="parameter")

    def to_frame(self, level: float = 0.95) -> pandas.DataFrame:
        """Return a row for each parameter, with its estimate, standard_error, lower and upper.

        The interval is the estimate and so many standard errors to each side. For separate fits
        the rows are pairs (series, parameter).
        """
        pd = optional("pandas", "pandas", "to_frame")
        params = self._to_numpy(self.params)
        errors = self._to_numpy(self.standard_errors)
        lower, upper = central_interval(params, errors, level)
        values = np.stack([params, errors, lower, upper], axis=-1)
        columns = ["estimate", "standard_error", "lower", "upper"]
        return pd.DataFrame(values.reshape(-1, len(columns)), self._index(pd), columns)

    def __repr__(self) -> str:
        return f"Fit(log_likelihood={self.log_likelihood:.4f}, converged={self.converged})"

    def _heading(self) -> list[str]:
        """Return the first lines of the summary."""
        chosen = []
        if self._rankings is not None:
            (ranking,) = self._rankings
            chosen = (
                [f"{ranking[0].name}, chosen from {len(ranking)} candidates"] if ranking else []
            )
        return [
            *chosen,
            f"Maximum likelihood on {self._size} steps: {self.message}",
            f"log-likelihood {self.log_likelihood:.4f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}",
        ]

    def _above_table(self) -> list[str]:
        held = [f"held fixed: {', '.join(self._held)}"] if self._held else []
        return [*self._heading(), *held]

    def _table(self) -> list[list[str]]:
        """Return the cells of the summary's table, row by row, with the header first."""
        params = self._to_numpy(self.params)
        errors = self._to_numpy(self.standard_errors)
        rows = [["parameter", "estimate", "std. error"]]
        for name, value, error in zip(self._names, params, errors, strict=True):
            shown_error = "none" if math.isnan(error) else f"{error:.4g}"
            rows.append([str(name), f"{value:.6g}", shown_error])
        return rows

    def __str__(self) -> str:
        table = self._table()
        name_width = max(len(row[0]) for row in table)
        lines = self._above_table()
        for name, *numbers in table:
            cells = [f"{number:>{_CELL_WIDTH}}" for number in numbers]
            lines.append("  ".join([f"{name:<{name_width}}", *cells]))
        if any(line.endswith(" none") for line in lines):
            lines.append("none: on a bound, or not determined by the data")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        return html_table("; ".join(self._above_table()), header, rows)


class Fits(Fit):
    """The estimates of a batch, whose `log_likelihood`, `converged` and `_size` are arrays."""

    _static = ("_names", "_held")  # type: ignore[assignment]
    # An array of text is neither hashable nor a leaf for JAX, which resets it to this default.
    _aside = ("message", "_rankings")  # type: ignore[assignment]
    message = ""

    @public
    def __getitem__(self, key: Any) -> Fit:
        """Pick series out of the batch by position, by slice, or by their column's name."""
        batch = tuple(self.params.shape[:-1])
        names = _series_of(self)
        positions = positions_of(key, batch, names)
        rows = np.arange(math.prod(batch)).reshape(batch)[positions]
        selection = Selection(batch=batch, rows=np.ravel(rows), shape=np.shape(rows))
        model = picked_model(model_of(self.model), selection)

        picked = select(self._replace(model=None), positions)
        is_unfitted = np.isnan(self._to_numpy(picked.log_likelihood))
        if is_unfitted.any():
            model = amended(model, unfitted=description_of(model_of(self.model)).unfitted)
        if names is not None and selection.shape:
            model = amended(model, series=tuple(names[row] for row in selection.rows))

        rankings = None
        if self._rankings is not None:
            rankings = tuple(self._rankings[row] for row in selection.rows)
        message = _messages_of(self)[positions]
        picked = picked._replace(model=model, message=message, _rankings=rankings)
        return picked if selection.shape else _as_single(picked)

    def _count(self) -> Any:
        """Count each series' parameters. After `choose`, it has NaN for those of the others."""
        xp = namespace(self.params)
        return xp.sum(indicator(~xp.isnan(self.params), self.params), axis=-1)

    def _log_size(self) -> Any:
        return namespace(self._size).log(self._size)

    def _index(self, pd: Any) -> Any:
        """Label the rows by series and parameter. Series without names go by their positions."""
        series = series_index(tuple(self.params.shape[:-1]), _series_of(self))
        return every_pair(series, pd.Index(self._names, name="parameter"))

    def _converged_share(self) -> str:
        converged = self._to_numpy(self.converged).sum()
        return f"{converged} of {math.prod(self.params.shape[:-1])}"

    def __repr__(self) -> str:
        return f"Fit(batch={tuple(self.params.shape[:-1])}, converged={self._converged_share()})"

    def _heading(self) -> list[str]:
        lines = [f"Maximum likelihood for each series: {self._converged_share()} converged"]
        if self._rankings is not None:
            chosen = collections.Counter(ranking[0].name for ranking in self._rankings if ranking)
            commonest = chosen.most_common(_MOST_MODELS_SHOWN)
            lines += [f"{count} chose {name}" for name, count in commonest]
            others = chosen.total() - sum(count for _, count in commonest)
            if others:
                lines.append(f"{others} chose other models")
        return lines

    def _table(self) -> list[list[str]]:
        """Show the range of each parameter over the series that have estimates."""
        p = len(self._names)
        params = self._to_numpy(self.params).reshape(-1, p)

        rows = [["parameter", "least", "median", "greatest"]]
        for name, values in zip(self._names, params.T, strict=True):
            known = values[~np.isnan(values)]
            quantiles = np.quantile(known, [0, 0.5, 1]) if len(known) else [math.nan] * 3
            rows.append([str(name), *(f"{value:.6g}" for value in quantiles)])
        return rows


def _series_of(fit: Fit) -> Names | None:
    """Return the names of the series of separate fits, if they were the columns of a table."""
    if not isinstance(fit, Fits):
        return None
    return description_of(model_of(fit.model)).series


def _messages_of(fit: Fit) -> Any:
    """Return an array with the message of each series. One that JAX has reset is empty."""
    return np.broadcast_to(np.array(fit.message, dtype="O"), tuple(fit.params.shape[:-1]))


def _as_single(picked: Fit) -> Fit:
    """Turn one series out of separate fits into a plain fit, which has only its own parameters."""
    is_own = ~np.isnan(picked._to_numpy(picked.params))
    own = np.flatnonzero(is_own) if is_own.any() else np.arange(len(is_own))
    return Fit(
        params=taken(picked.params, own, -1),
        model=picked.model,
        log_likelihood=float(picked.log_likelihood),
        cov=taken(taken(picked.cov, own, -1), own, -2),
        converged=bool(picked.converged),
        message=picked.message,
        _names=tuple(picked.names[place] for place in own),
        _size=int(picked._size),
        _errors=taken(picked.standard_errors, own, -1),
        _held=picked._held,
        _rankings=picked._rankings,
    )


class Outcomes(NamedTuple):
    """How each series' fit has ended, on the host. A single fit counts as one series."""

    log_likelihood: np.ndarray
    parameters: np.ndarray
    steps_with_data: np.ndarray
    converged: np.ndarray
    message: np.ndarray


def outcomes_of(fit: Fit, series: Names | None = None) -> Outcomes:
    """Read the outcomes of a fit. Of separate fits, take the `series` that have these names."""
    fields: tuple[Any, ...] = (fit.log_likelihood, fit._count(), fit._size, fit.converged)
    if isinstance(fit, Fits):
        fields = tuple(map(fit._to_numpy, fields))
    value, parameters, steps, converged = map(np.ravel, fields)
    message = _messages_of(fit).ravel()

    names = _series_of(fit)
    rows = np.arange(len(value))
    if names is not None and series is not None and names != series:
        rows = np.array([names.index(name) for name in series])
    return Outcomes(
        log_likelihood=value[rows].astype(float),
        parameters=parameters[rows].astype(int),
        steps_with_data=steps[rows].astype(int),
        converged=converged[rows],
        message=message[rows],
    )
