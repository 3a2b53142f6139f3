"""A model for the logs of y, or for another of its powers."""

from __future__ import annotations

from typing import Any

from .._fitting.family import regions
from .._fitting.family.slots import Kind
from .._model.description import Arguments, Facts
from .._model.gaussians.box_cox import BoxCox
from .._model.gaussians.reading import gather, unify
from .._model.model import Model, batch_of, with_priority, with_transform
from ._arguments import DISTRIBUTION
from ._checks import expect_model, number
from ._guesses import for_all_series
from ._making import Fitting, part

_POWERS = regions.Between(-1.0, 2.0)
"""The powers that a fit searches: from reciprocals to squares."""


def _fitting(arguments: Arguments) -> Fitting:
    # `_fitting/powers.py` tries the whole region, so any guess will do.
    power = Kind(rank=0, region=_POWERS, guess=lambda slot, data: for_all_series([0.0], data))
    return Fitting(kinds={"power": power})


def _facts(arguments: Arguments, facts: Facts) -> Facts:
    return facts._replace(is_transformed=True)


@part(
    _fitting,
    arguments={"model": DISTRIBUTION},
    is_component=False,
    facts=_facts,
    usage="For logs, pass the power 0.",
    has_timeless_start=True,
)
def box_cox(model: Model, power: Any) -> Model:
    """Let a model hold for (y^power − 1) / power, which for the power 0 is log y.

    y must be positive, and is passed as it is. The likelihood is that of y itself, so that
    `compare` can rank powers. The `observations` of results, their tables and plots, and draws of y
    have the units of y. States, signals and components stay transformed.

    The power applies to all sensors. A `free()` one is sought from −1 to 2. Apply this part last,
    since its result can neither be added to nor be given to another part.
    """
    expect_model(model)
    (power,), priority = gather(power=power)
    transform = BoxCox(power=number("power", power))
    (model, transform), priority = unify(
        {"model": (model, model._priority), "power": (transform, priority)}
    )

    transformed = with_transform(with_priority(model, priority), transform)
    batch_of(transformed)
    return transformed
