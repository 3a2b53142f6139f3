"""The arrays of a single step, for a stream whose model depends on that step's time or inputs.

Building the model again would check and join all its parts at each step. Instead, a part that
depends on the step declares a `StepRule`, which gives only the arrays that change. A `Template`
holds the rest of a sum of parts, and puts those arrays in their places.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from .._backend import Array, tracked
from .._linalg.matrices import block_diagonal_of, hstack, pad, plus, zeros
from .description import PART_TYPES, Clock, description_of, facts_of, ingredients
from .gaussians.reading import Priority, unify
from .model import SUM, Model, varies_in_time
from .terms import Terms, terms


class ClockRule(NamedTuple):
    """The rule of a part in continuous time, whose transition depends on the step's length."""

    clock: Clock
    transition: Callable[[float], tuple[Array, Array]]
    """Returns A and a factor of the process noise, each (*batch, 1, n, any width)."""


class InputRule(NamedTuple):
    """The rule of a regression, whose observation depends on the step's row of inputs."""

    inputs: Any
    """The part's own."""
    width: int
    """The length of a row."""
    coefficients: Array | None
    """(*batch, 1, width, 1), whose product with the row is d. If they are None, the row is C."""


StepRule = ClockRule | InputRule


class _Placed(NamedTuple):
    rule: StepRule
    before: int
    after: int
    """How many of the sum's states lie before and after those of the rule's part."""


class Template:
    """A sum of parts, with zeros for the arrays that depend on the step."""

    def __init__(
        self, whole: Terms, summands: Sequence[Terms], rules: Sequence[StepRule | None]
    ) -> None:
        sizes = [t.A.shape[-1] for t in summands]
        self.placed = [
            _Placed(rule=rule, before=sum(sizes[:i]), after=sum(sizes[i + 1 :]))
            for i, rule in enumerate(rules)
            if rule is not None
        ]
        self.rules = [x.rule for x in self.placed]
        constant_parts = [_constant_part(*x) for x in zip(summands, rules, strict=True)]
        self.constant = _added(whole, constant_parts)

    def filled(self, values: Sequence[Any]) -> Terms:
        """Return a step's terms. Each rule's value is the step's length, or a row (1, 1, width)."""
        t = self.constant
        A = t.A
        process = t.process
        C = t.C
        d = t.d
        for (rule, before, after), value in zip(self.placed, values, strict=True):
            if isinstance(rule, InputRule):
                if rule.coefficients is None:
                    C = C + pad(value, left=before, right=after)
                else:
                    d = plus(value @ rule.coefficients, d)
            elif before or after:
                own_A, own_process = rule.transition(value)
                A = A + pad(own_A, left=before, right=after, top=before, bottom=after)
                process = hstack([process, pad(own_process, top=before, bottom=after)])
            else:  # The part has all the states.
                A, process = rule.transition(value)
        return t._replace(A=A, process=process, C=C, d=d)


def _constant_part(t: Terms, rule: StepRule | None) -> Terms:
    """Put zeros for those of a summand's terms that its rule gives."""
    n = t.A.shape[-1]
    if isinstance(rule, ClockRule):
        return t._replace(A=zeros((1, n, n), t.A), process=zeros((1, n, 0), t.A))
    if isinstance(rule, InputRule):
        return t._replace(C=zeros((1, 1, n), t.A), d=None)
    return t


def _added(whole: Terms, summands: Sequence[Terms]) -> Terms:
    """Put the summands' states side by side, and add their observations. The start stays."""
    b = None
    if any(t.b is not None for t in summands):
        b = hstack([plus(zeros((1, 1, t.A.shape[-1]), t.A), t.b) for t in summands])
    offsets = [t.d for t in summands if t.d is not None]
    return whole._replace(
        A=block_diagonal_of([t.A for t in summands]),
        b=b,
        process=block_diagonal_of([t.process for t in summands]),
        C=hstack([t.C for t in summands]),
        d=functools.reduce(plus, offsets) if offsets else None,
        sensor=hstack([t.sensor for t in summands]),
    )


def _summands(model: Model) -> Iterator[Model]:
    """Take a sum apart, as far as it depends on the step and is still the sum of its parts."""
    description = description_of(model)
    if (
        description.part == SUM.name
        and not description.replaced
        and facts_of(model).depends_on_steps
    ):
        for summand in ingredients(description):
            yield from _summands(summand)
    else:
        yield model


def _maker_of_rule(summand: Model) -> Callable[..., StepRule | None] | None:
    description = description_of(summand)
    if description.part is None or description.replaced:
        return None
    return PART_TYPES[description.part].step_rule


def template_of(model: Model, like: Array) -> Template | None:
    """Return the template of a model in the form of `like`, or None if it has none.

    It has one if each summand is either constant, or a part with a rule.
    """
    summands = list(_summands(model))
    varying = [facts_of(x).depends_on_steps or varies_in_time(x) for x in summands]
    makers = [_maker_of_rule(x) for x in summands]
    lacks_a_rule = any(varies and not maker for varies, maker in zip(varying, makers, strict=True))
    if lacks_a_rule or not any(varying) or tracked(tuple(summands)):
        return None

    rules = []
    converted = []
    for summand, make_rule in zip(summands, makers, strict=True):
        rule = None
        if make_rule is not None:
            rule = make_rule(description_of(summand).arguments, like)
            if rule is None:
                return None
        rules.append(rule)
        converted.append(in_the_form_of(like, terms(summand)))
    return Template(terms(model), converted, rules)


def in_the_form_of(like: Array, tree: Any) -> Any:
    """Convert some of a model's arrays to the framework and dtype of `like`."""
    (_, converted), _ = unify({"y": (like, Priority.DTYPE), "model": (tree, Priority.NOTHING)})
    return converted
