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
    _size: int
    _errors: Array | None = None
    """The standard errors, where their squares may be out of the dtype's range."""
    _static = ("log_likelihood", "converged", "message", "_names", "_size")
    _remedy = "Pass fit.model."

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return self._names

    @property
    def standard_errors(self) -> Array:
        """The square roots of the diagonal of `cov`, (p,)."""
        xp = namespace(self.cov)
        return xp.sqrt(xp.linalg.diagonal(self.cov)) if self._errors is None else self._errors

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

    def _on_host(self) -> tuple[np.ndarray, np.ndarray]:
        to_numpy = backend(self.params).to_numpy
        return to_numpy(self.params), to_numpy(self.standard_errors)

    def _index(self, pd: Any) -> Any:
        return pd.Index(self._names, name="parameter")

    def to_frame(self, level: float = 0.95) -> pandas.DataFrame:
        """Return a row for each parameter, with its estimate, standard_error, lower and upper.

        The interval is the estimate and so many standard errors to each side. For separate fits
        the rows are pairs (series, parameter).
        """
        pd, (params, errors) = optional("pandas", "pandas", "to_frame"), self._on_host()
        values = np.stack([params, errors, *central_interval(params, errors, level)], axis=-1)
        columns = ["estimate", "standard_error", "lower", "upper"]
        return pd.DataFrame(values.reshape(-1, 4), self._index(pd), columns)

    def __repr__(self) -> str:
        return f"Fit(log_likelihood={self.log_likelihood:.4f}, converged={self.converged})"

    def _heading(self) -> list[str]:
        return [
            f"Maximum likelihood on {self._size} steps: {self.message}",
            f"log-likelihood {self.log_likelihood:.4f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}",
        ]

    def _table(self) -> list[list[str]]:
        rows = zip(self._names, *self._on_host(), strict=True)
        return [
            ["parameter", "estimate", "std. error"],
            *([x, f"{value:.6g}", "none" if math.isnan(e) else f"{e:.4g}"] for x, value, e in rows),
        ]

    def __str__(self) -> str:
        width, lines = max(9, *map(len, self._names)), self._heading()
        for name, *cells in self._table():
            lines.append("  ".join([f"{name:<{width}}", *(f"{x:>12}" for x in cells)]))
        if any(line.endswith(" none") for line in lines):
            lines.append("none: on a bound, or not determined by the data")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        return html_table("; ".join(self._heading()), header, rows)


class Fits(Fit):
    """The estimates of a batch, whose `log_likelihood`, `converged` and `_size` are arrays."""

    _static = ("_names",)  # type: ignore[assignment]
    _aside = ("message",)
    message = ""

    def _log_size(self) -> Any:
        return namespace(self._size).log(self._size)

    def _index(self, pd: Any) -> Any:
        batch, series = self.params.shape[:-1], description_of(model_of(self.model)).series
        levels = [pd.Index(series, tupleize_cols=False)] if series else list(map(range, batch))
        names = ["series"] if len(batch) == 1 else [None] * len(batch)
        return pd.MultiIndex.from_product([*levels, self._names], names=[*names, "parameter"])

    def _converged(self) -> str:
        done = backend(self.params).to_numpy(self.converged).sum()
        return f"{done} of {math.prod(self.params.shape[:-1])}"

    def __repr__(self) -> str:
        return f"Fit(batch={tuple(self.params.shape[:-1])}, converged={self._converged()})"

    def _heading(self) -> list[str]:
        return [f"Maximum likelihood for each series: {self._converged()} converged"]

    def _table(self) -> list[list[str]]:
        params = self._on_host()[0].reshape(-1, len(self._names))
        params = params[~np.isnan(params).any(axis=1)]
        spread = (
            np.quantile(params, [0, 0.5, 1], axis=0).T
            if len(params)
            else [[math.nan] * 3] * len(self._names)
        )
        rows = (
            [name, *(f"{x:.6g}" for x in row)]
            for name, row in zip(self._names, spread, strict=True)
        )
        return [["parameter", "least", "median", "greatest"], *rows]
