"""`Family`: what users call on a model with unknown parameters."""

from __future__ import annotations

from typing import Any

from ..._backend import builder, public_members
from ..._inference.intake import Method
from ..._linalg.matrices import taken
from ..._model.gaussians.reading import gather
from ..._model.model import Model, require_summands, sum_of
from ..._tables.html import html_table
from ..._tables.labels import names_along
from ..fit_family import fit_family
from ..result import Fit
from .free import Entry
from .labels import order_by_label
from .regions import Region
from .tree import FamilyTree, member, parameter_index, parameter_names, slots_of


@public_members
class Family(FamilyTree):
    """A model with unknown parameters, which a part returns when it is given a `free`.

    Families add to each other and to models, and pass through `parts.aggregate`,
    `parts.coloured_noise` and `parts.constrain`.

    Notes
    -----
    `family(params)` is the `Model` with these parameters, on their framework, and differentiable
    in them. They are in natural units, in the order of `names`. Leading axes of `params` give a
    batch of models.
    """

    _remedy = "Fit it, and pass family.fit(y).model, or call it with parameters: family(params)."

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of the parts, and of each part's signature."""
        return parameter_names(self)

    @builder
    def __call__(self, params: Any) -> Model:
        (vector,), priority = gather(params=params)
        p = len(parameter_index(self))
        if vector is not None and vector.ndim == 0 and p == 1:
            vector = vector[None]  # A single parameter may come as a plain number.

        # Parameters that come with labels, as in a pandas Series, may be in any order.
        labels = names_along(params)
        order = None if labels is None else order_by_label("params", labels, self.names)
        if vector is None or vector.shape[-1:] != (p,):
            shape = None if vector is None else tuple(vector.shape)
            raise ValueError(
                f"params must have shape (..., {p}), for {list(self.names)}, but got {shape}. "
                "Give them in that order."
            )
        if 0 in vector.shape[:-1]:
            raise ValueError(
                f"params must hold at least one set of parameters, but its batch is empty: it has "
                f"shape {tuple(vector.shape)}. Check the selection that it comes from."
            )
        if order is not None:
            vector = taken(vector, order, -1)
        return member(self, vector, priority)

    @builder
    def __add__(self, other: Model | Family) -> Family:
        if not isinstance(other, Model | Family):
            return NotImplemented
        return _sum(self, other)

    @builder
    def __radd__(self, other: Model | int) -> Family:
        if isinstance(other, Model):
            return _sum(other, self)
        if isinstance(other, int) and other == 0:  # Python's sum() begins with 0.
            return self
        return NotImplemented

    def fit(
        self,
        y: Any,
        *,
        separately: bool = False,
        max_iterations: int = 200,
        method: Method = "auto",
        progress: bool | None = None,
        start: Any = None,
    ) -> Fit:
        """Maximise the log-likelihood of y, from starts that the parts take from the data.

        Parameters
        ----------
        y : (*batch, T, m)
            Unless `separately`, the series of a batch share the parameters.
        separately : bool
            Give each series its own parameters. y may then be a table with a series in each
            column, or a Dask array, which is fitted block by block. The result has the batch
            axes. A series that fails stops no other, and is marked in `converged` and `message`.
        max_iterations : int
        method : {"auto", "sequential", "parallel"}
        progress : bool, optional
            By default a bar appears after two seconds, if tqdm is installed.
        start : Fit, (*batch, p) or dict, optional
            Earlier estimates, from which alone the search then climbs. That is quicker, as after a
            few more observations, but finds only the nearest maximum. Labels are met by name, both
            those of parameters and those of series. A series gets the usual starts if its estimates
            are absent, all NaN, or give it no likelihood.

        Warns
        -----
        RuntimeWarning
            If a search has not converged, or the data do not determine some parameters. Also if
            a root ends on the unit circle, or a variance has been left at its default of 1.
        """
        return fit_family(
            self,
            y,
            start=start,
            separately=separately,
            max_iterations=max_iterations,
            method=method,
            progress=progress,
        )

    def __repr__(self) -> str:
        return f"Family({', '.join(self.names)})"

    def _repr_html_(self) -> str:
        # A parameter that stands in several arguments is shown with the region of the first.
        regions: dict[Entry, Region] = {}
        for slot in slots_of(self):
            for entry in slot.entries.values():
                regions.setdefault(entry, slot.kind.region)
        rows = []
        for name, entry in zip(self.names, parameter_index(self), strict=True):
            start = "from the data" if entry.start is None else entry.start
            valid = regions[entry].words
            if entry.is_bounded:
                valid += f", within [{entry.low:g}, {entry.high:g}]"
            rows.append([name, valid, start])
        return html_table(f"Family(parameters={len(rows)})", ["parameter", "valid", "start"], rows)


def _sum(left: Model | Family, right: Model | Family) -> Family:
    """Describe a sum. Whether the two fit together shows only when it is used.

    Error bars with a column for each of many series, for example, fit once y is known.
    """
    require_summands(left, right)
    return Family(_description=sum_of(left, right), _part=None)
