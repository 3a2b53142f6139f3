"""One batch of models that differ in their states: a model of its own for each series.

The batch has every state that any member has, by name. In a member that lacks it, a state is 0 and
stays so. With the matrix P that puts a member's states in their places, the member becomes

    mean = P mean,    A = P A Pᵀ,    noise = P noise,    C = C Pᵀ.

The members are constant in time, and have one sensor. What all series share, which is the effect of
their inputs, is added to the batch as a whole. It is the part that is built again for other steps.
"""

from __future__ import annotations

import collections
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._backend import Array, builder, leaves, namespace, tree_map
from .._linalg.matrices import constant, mm, of_one_width, plus, taken, zeros
from .components import Component, Components, distinct
from .description import (
    PART_TYPES,
    Arguments,
    Description,
    PartType,
    description_of,
    with_ingredients,
)
from .gaussians.box_cox import BoxCox
from .gaussians.distributions import make_conditional, make_gaussian
from .gaussians.noise import Noise
from .gaussians.reading import Priority, unify
from .model import (
    Model,
    batch_of,
    components_in,
    make_model,
    sensor_count,
    transform_of,
    varies_in_time,
    with_description,
    with_transform,
)
from .picking import Selection
from .terms import Terms, terms


class _Layout:
    """The components of the batch, each with the states that it has in any member.

    A component whose states are among those of another joins that one, as a level joins a trend.
    """

    def __init__(self, members: Iterable[Model]) -> None:
        found: dict[str, dict[str, None]] = collections.defaultdict(dict)
        for member in members:
            for own in components_in(member).parts:
                found[own.name] |= dict.fromkeys(member.names[own.start : own.stop])

        self.home = {}
        """The batch's component for each of the members'."""
        for name, states in found.items():
            larger = (other for other in found if states and states.keys() < found[other].keys())
            self.home[name] = max(larger, key=lambda other: len(found[other]), default=name)

        self.states = {name: list(found[name]) for name in self.home.values()}
        pairs = [(name, state) for name, states in self.states.items() for state in states]
        self.names = distinct([state for _, state in pairs])
        self._place_of = {pair: place for place, pair in enumerate(pairs)}

    def places(self, member: Model) -> tuple[int, ...]:
        """Return where each of a member's states stands in the batch."""
        return tuple(
            self._place_of[self.home[own.name], state]
            for own in components_in(member).parts
            for state in member.names[own.start : own.stop]
        )


def _complete_terms(member: Model) -> Terms:
    """Return a member's terms, with zeros in the place of None."""
    t = terms(member)
    n = t.A.shape[-1]
    return t._replace(
        diffuse=zeros((1, n, 0), t.A) if t.diffuse is None else t.diffuse,
        b=plus(zeros((1, 1, n), t.A), t.b),
        d=plus(zeros((1, 1, 1), t.A), t.d),
    )


def _embedded(alike: Sequence[Terms], places: tuple[int, ...], n: int) -> Terms:
    """Stack members of one form, and put their states at these places among n."""
    xp = namespace(alike[0].A)
    t: Terms = tree_map(lambda *x: xp.stack(x), *alike)
    P = constant(np.eye(n)[:, list(places)], t.A)
    return t._replace(
        mean=mm(t.mean, P.mT),
        diffuse=mm(P, t.diffuse),
        start=mm(P, t.start),
        A=mm(P, t.A, P.mT),
        b=mm(t.b, P.mT),
        process=mm(P, t.process),
        C=mm(t.C, P.mT),
    )


def _stacked_terms(members: Sequence[Model], layout: _Layout) -> Terms:
    """Return the terms of the batch, (members, 1, rows, columns)."""
    n = len(layout.names)
    all_terms = [_complete_terms(member) for member in members]
    rows_by_form = collections.defaultdict(list)
    for row, (member, t) in enumerate(zip(members, all_terms, strict=True)):
        widths = tuple(x.shape[-1] for x in leaves(t))
        rows_by_form[layout.places(member), widths].append(row)

    groups = [
        _embedded([all_terms[row] for row in rows], places, n)
        for (places, _), rows in rows_by_form.items()
    ]
    order = np.argsort(np.concatenate(list(rows_by_form.values())))
    stacked: Terms = tree_map(
        lambda *x: taken(namespace(x[0]).concat(of_one_width(x), axis=0), order, 0), *groups
    )
    return stacked


def _components(members: Sequence[Model], layout: _Layout, like: Array) -> Components:
    """Return the components of the batch, whose offsets are (members, 1, 1, 1)."""
    xp = namespace(like)
    nothing = zeros((1, 1), like)
    offsets = [
        {layout.home[x.name]: x.offset for x in components_in(member).parts} for member in members
    ]

    parts = []
    start = 0
    for name, own in layout.states.items():
        own_offsets = [by_name.get(name) for by_name in offsets]
        offset = None
        if any(x is not None for x in own_offsets):
            offset = xp.stack([xp.reshape(plus(nothing, x), (1, 1, 1)) for x in own_offsets])
        parts.append(Component(name=name, start=start, stop=start + len(own), offset=offset))
        start += len(own)
    return Components(parts=tuple(parts))


def _transform(members: Sequence[Model], like: Array) -> BoxCox | None:
    """Return the transformations of the members, (members, 1, 1, 1), or None if none has one."""
    transforms = [transform_of(member) for member in members]
    if all(x is None for x in transforms):
        return None
    nothing = zeros((1, 1), like)
    powers = [nothing if x is None else x.power for x in transforms]
    applies = constant([[[[0.0 if x is None else 1.0]]] for x in transforms], like)
    return BoxCox(power=namespace(like).stack(powers)[:, None, ...], applies=applies)


def _require_members(members: Sequence[Model], shape: tuple[int, ...]) -> None:
    """Check what only a damaged file could get wrong."""
    is_plain = (sensor_count(x) == 1 and not batch_of(x) and not varies_in_time(x) for x in members)
    if not shape or math.prod(shape) != len(members) or not all(is_plain):
        raise ValueError(f"a batch of shape {shape} needs a constant model for each series")


def _make(members: Sequence[Model], shape: Sequence[int], effect: Model | None = None) -> Model:
    """Return the batch of this shape. `effect` has no states, and adds to the transformed y."""
    shape = tuple(shape)
    _require_members(members, shape)
    arguments = {"members": tuple(members), "shape": shape, "effect": effect}
    members, priority = unify({f"series {i}": (x, x._priority) for i, x in enumerate(members)})

    layout = _Layout(members)
    flat_terms = _stacked_terms(members, layout)
    like = flat_terms.A
    t, components, transform = tree_map(
        lambda x: namespace(x).reshape(x, (*shape, *x.shape[1:])),
        (flat_terms, _components(members, layout, like), _transform(members, like)),
    )

    def noise(factor: Array) -> Noise:
        return Noise(factor=factor, cov=None)

    diffuse = t.diffuse[..., 0, :, :] if t.diffuse.shape[-1] else None
    observation = make_conditional(t.C, t.d[..., 0, :], noise(t.sensor), priority)
    batch = make_model(
        make_gaussian(t.mean[..., 0, 0, :], noise(t.start[..., 0, :, :]), diffuse, priority),
        make_conditional(t.A, t.b[..., 0, :], noise(t.process), priority),
        observation._replace(_components=components),
        layout.names,
    )
    if effect is not None:
        batch = batch + effect
        (batch, transform), _ = unify(
            {"model": (batch, batch._priority), "power": (transform, Priority.NOTHING)}
        )
    description = Description(part=UNLIKE.name, arguments=arguments)
    return with_description(with_transform(batch, transform), description)


def with_effect(member: Model, effect: Model | None) -> Model:
    """Add an effect to one member, beneath any transformation."""
    if effect is None:
        return member
    if transform_of(member) is None:
        return member + effect
    description = description_of(member)
    assert description.part is not None
    arguments = with_ingredients(description, lambda within: within + effect)
    made: Model = PART_TYPES[description.part].make(**arguments)
    return made


def _for_selection(arguments: Arguments, selection: Selection, picked: Any) -> Model:
    def select(members: Sequence[Model], shape: Any, effect: Model | None) -> Model:
        own = [members[row] for row in selection.rows]
        own_effect = None if effect is None else picked(effect)
        if not selection.shape:
            return with_effect(own[0], own_effect)
        return _make(own, selection.shape, own_effect)

    return select(**arguments)


unlike_models = builder(_make)

UNLIKE = PartType(
    name="unlike",
    call=_make,
    make=unlike_models,
    for_selection=_for_selection,
    facts=lambda arguments, facts: facts._replace(is_chosen=True),
)
PART_TYPES[UNLIKE.name] = UNLIKE
