"""The signal of estimated states, and each part's contribution to it.

For the observation y = C x + d + noise, the signal is C x + d. A component is the term of that sum
which comes from one part of the model, such as its trend.
"""

from __future__ import annotations

from ..._model.components import each_component
from ..._model.gaussians.distributions import Gaussian, exact_map
from ..._model.model import Model
from .readings import readings


def signal_from(states: Gaussian, model: Model) -> Gaussian:
    """Return the distribution of C x + d. The last batch axis of `states` is time."""
    observation = model.observation
    noiseless = exact_map(observation.matrix, observation._offset)
    # How accurate C is decides whether a diffuse direction counts as reaching the signal.
    return readings(states, noiseless._replace(_approximate=observation._approximate))


def components_from(states: Gaussian, model: Model) -> dict[str, Gaussian]:
    """Return the distribution of each component, by the name of its part."""
    maps = each_component(model.observation, model.names)
    return {name: readings(states, to_component) for name, to_component in maps}
