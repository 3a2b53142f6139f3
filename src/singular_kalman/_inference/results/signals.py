"""The signal of any estimates, and each part's share of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from ..._extras import optional
from ..._model.components import each_component
from ..._model.gaussians.distributions import Gaussian, exact_map
from ..._model.gaussians.operations import push
from ..._model.model import Model
from .to_frame import to_frame

if TYPE_CHECKING:
    import pandas

Of: TypeAlias = Literal["states", "components", "signal", "observations"]


def signal(states: Gaussian, model: Model) -> Gaussian:
    seen = model.observation
    return push(
        states, exact_map(seen.matrix, seen._offset)._replace(_approximate=seen._approximate)
    )


def components(states: Gaussian, model: Model) -> dict[str, Gaussian]:
    return {name: push(states, x) for name, x in each_component(model.observation, model.names)}


def table(
    result: Any, of: str, level: float, index: Any, sensors: Sequence[Any]
) -> pandas.DataFrame:
    """Return a result's signal, observations or components, each for every sensor."""
    if of == "signal":
        return to_frame(result.signal, level, index, sensors)
    if of == "observations" and hasattr(result, "_each_observation"):
        return to_frame(result._each_observation(), level, index, sensors)
    if of != "components":
        raise ValueError(
            f'of must be "states", "components" or "signal", but got {of!r}. Choose one, or leave '
            'it out. The results of smooth and forecast also have "observations".'
        )
    frames = {name: to_frame(x, level, index, sensors) for name, x in result.components.items()}
    whole = optional("pandas", "pandas", "to_frame").concat(frames, axis=1)
    return whole.droplevel(1, axis=1) if len(sensors) == 1 else whole
