"""What a fit returns, for one set of parameters or for each series' own."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._backend import Array, Record, backend, namespace, public_members
from .._extras import optional
from .._kalman.reduction.reduced import Reduced, model_of
from .._model.description import description_of
from .._model.gaussians.distributions import central_interval
from .._model.model import Model
from .._tables.html import html_table

if TYPE_CHECKING:
    import pandas

_CELL_WIDTH = 12
"""The width of a column of numbers in the printed summary."""


@public_members
class Fit(Record):
    """A maximum-likelihood estimate; `print` it for a summary.

    Where each series has its own parameters, all but `names` gain the batch axes, and `model` is
    a batch. `message` is then a NumPy array of text.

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
        """2 p − 2 log L."""
        return 2 * len(self._names) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """p log N − 2 log L, where N counts the steps that have data."""
        return len(self._names) * self._log_size() - 2 * self.log_likelihood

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
        return [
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
    _aside = ("message",)
    message = ""

    def _log_size(self) -> Any:
        return namespace(self._size).log(self._size)

    def _index(self, pd: Any) -> Any:
        """Label the rows by series and parameter. Series without names go by their positions."""
        batch = self.params.shape[:-1]
        series = description_of(model_of(self.model)).series
        if series:
            levels = [pd.Index(series, tupleize_cols=False)]
        else:
            levels = [range(length) for length in batch]
        level_names = ["series"] if len(batch) == 1 else [None] * len(batch)
        return pd.MultiIndex.from_product([*levels, self._names], names=[*level_names, "parameter"])

    def _converged_share(self) -> str:
        converged = self._to_numpy(self.converged).sum()
        return f"{converged} of {math.prod(self.params.shape[:-1])}"

    def __repr__(self) -> str:
        return f"Fit(batch={tuple(self.params.shape[:-1])}, converged={self._converged_share()})"

    def _heading(self) -> list[str]:
        return [f"Maximum likelihood for each series: {self._converged_share()} converged"]

    def _table(self) -> list[list[str]]:
        """Show the range of each parameter over the series that have estimates."""
        p = len(self._names)
        params = self._to_numpy(self.params).reshape(-1, p)
        params = params[~np.isnan(params).any(axis=1)]
        quantiles = np.full((p, 3), math.nan)
        if len(params):
            quantiles = np.quantile(params, [0, 0.5, 1], axis=0).T

        rows = [["parameter", "least", "median", "greatest"]]
        for name, values in zip(self._names, quantiles, strict=True):
            rows.append([str(name), *(f"{value:.6g}" for value in values)])
        return rows
