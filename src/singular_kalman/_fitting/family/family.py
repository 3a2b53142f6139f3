"""`Family`: a tree of parts, some of whose arguments are free."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

from ..._backend import (
    HOST,
    Array,
    Record,
    Role,
    backend,
    builder,
    is_array,
    namespace,
    public_members,
)
from ..._inference.intake import Method
from ..._model.batches import aligned
from ..._model.components import distinct
from ..._model.gaussians.reading import Priority, gather
from ..._model.model import Model, batch_of, require_summands
from ..._model.recipes import Recipe, add, is_ingredient
from ..._tables.html import html_table
from ..._tables.labels import names_along, names_of_columns, order_of
from ..fit_family import fit_family
from ..result import Fit
from .free import Entry
from .slots import Slot, neutral


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """A recipe with what its part knows about its free arguments."""

    name: str
    slots: tuple[Slot, ...]
    lags: tuple[int, ...] = ()
    """Differences at these lags take away its unit roots."""


@public_members
class Family(Record):
    """A model with unknown parameters, which a part returns when it is given a `free`.

    Families add to each other and to models, and pass through `parts.aggregate`,
    `parts.coloured_noise` and `parts.constrain`.

    Notes
    -----
    `family(params)` is the `Model` with these parameters, on their framework, and differentiable
    in them. They are in natural units, in the order of `names`. Leading axes of `params` give a
    batch of models.
    """

    _recipe: Recipe = None  # type: ignore[assignment]
    _part: Part | None = None
    _static = ("_recipe", "_part")
    _remedy = "Fit it, and pass family.fit(y).model, or call it with parameters: family(params)."
    _stays_for = frozenset({Role.BUILDS, Role.READS})  # it keeps the arrays that it was given

    def _mapped(self, function: Callable[[Any], Any]) -> Family:
        arguments = function(self._recipe.arguments)
        return self if arguments is self._recipe.arguments else self._recipe.build(**arguments)

    def _ingredients(self) -> Iterator[Any]:
        return filter(is_ingredient, self._recipe.arguments.values())

    def _parts(self) -> Iterator[Part]:
        """Yield the parts in order. Those of a model count for the primes of later ones."""
        for x in self._ingredients():
            if isinstance(x, Family):
                yield from x._parts()
            else:
                yield from (Part(share.name, ()) for share in x._components.shares)
        if self._part is not None:
            yield self._part

    @functools.cached_property
    def _slots(self) -> list[Slot]:
        return [slot for part in self._parts() for slot in part.slots]

    @functools.cached_property
    def _index(self) -> dict[Entry, int]:
        entries = (entry for slot in self._slots for entry in slot.entries.values())
        return {entry: i for i, entry in enumerate(dict.fromkeys(entries))}

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of the parts, and of each part's signature."""
        parts, found = list(self._parts()), dict[Entry, str]()
        for prefix, part in zip(distinct([x.name for x in parts]), parts, strict=True):
            for slot in part.slots:
                inputs = slot.arguments.get("inputs") if slot.name == "coefficients" else None
                labels = slot.labels(names_of_columns(inputs))
                for entry, label in zip(slot.entries.values(), labels, strict=True):
                    found.setdefault(entry, f"{prefix}.{label}")
        return tuple(distinct(list(found.values())))

    def _sample(self) -> Array | None:
        found = (
            x._sample() if isinstance(x, Record) else x if is_array(x) else None
            for x in self._recipe.arguments.values()
        )
        samples = [x for x in found if x is not None]
        return next((x for x in samples if backend(x) is not HOST), None)

    def _built(self, params: Array, priority: Priority, index: dict[Entry, int]) -> Model:
        arguments = {
            name: x._built(params, priority, index) if isinstance(x, Family) else x
            for name, x in self._recipe.arguments.items()
        }
        for slot in self._part.slots if self._part else ():
            arguments[slot.name] = slot.filled(params, priority, index)
        try:
            model: Model = self._recipe.build(**arguments)
        except ValueError as error:
            if self._part is not None:
                error.add_note(f"That is in the family's parts.{self._part.name}.")
            raise
        return model

    def _model(self, params: Array, priority: Priority = Priority.DTYPE) -> Model:
        """Do what a call does, without its checks."""
        batch = params.shape[:-1]
        if not batch or math.prod(batch) != 1:
            return self._built(params, priority, self._index)
        model = self._built(namespace(params).reshape(params, (-1,)), priority, self._index)
        return aligned(model, max(len(batch), len(batch_of(model))))

    @functools.cached_property
    def _prototype(self) -> Model:
        """A member, which shows the shapes that all have."""
        return self._model(neutral(self._slots, self._index), Priority.NOTHING)

    @builder
    def __call__(self, params: Any) -> Model:
        labels = names_along(params)
        (given,), priority = gather(params=params)
        p = len(self._index)
        if given is not None and given.ndim == 0 and p == 1:
            given = given[None]
        if given is None or given.shape[-1:] != (p,):
            raise ValueError(
                f"params must have shape (..., {p}), for {list(self.names)}, but got "
                f"{None if given is None else tuple(given.shape)}. Give them in that order."
            )
        if labels is not None and (order := order_of(labels, self.names)) is not None:
            given = given[..., order]
        return self._model(given, priority)

    @builder
    def __add__(self, other: Model | Family) -> Family:
        return _sum(self, other) if isinstance(other, Model | Family) else NotImplemented

    @builder
    def __radd__(self, other: Model | int) -> Family:
        if isinstance(other, Model):
            return _sum(other, self)
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def fit(
        self,
        y: Any,
        *,
        separately: bool = False,
        max_iterations: int = 200,
        method: Method = "auto",
        progress: bool | None = None,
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

        Warns
        -----
        RuntimeWarning
            If a search has not converged, or the data do not determine some parameters.
        """
        return fit_family(self, y, separately, max_iterations, method, progress)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(self._recipe.build, **self._recipe.arguments), ()

    def __repr__(self) -> str:
        return f"Family({', '.join(self.names)})"

    def _repr_html_(self) -> str:
        regions = {x: s.kind.region for s in reversed(self._slots) for x in s.entries.values()}
        rows = [
            [name, regions[x].words, "from the data" if x.start is None else x.start]
            for name, x in zip(self.names, self._index, strict=True)
        ]
        return html_table(f"Family(parameters={len(rows)})", ["parameter", "valid", "start"], rows)


def _sum(left: Model | Family, right: Model | Family) -> Family:
    """Whether the two fit together shows when the sum is used; see `error_bars`."""
    require_summands(left, right)
    return Family(_recipe=Recipe(add, {"left": left, "right": right}), _part=None)
