"""What a likelihood gains merely because two parts with diffuse starts become alike.

Let X hold, in its columns, the effect on y of each flat direction of the start. The diffuse
log-likelihood has a term like −½ log det(Xᵀ X), which has nothing to do with the values of y. It
has a pole wherever the columns become dependent: where the period of an undamped cycle meets that
of a season's harmonic, for example. Any search that comes near climbs that pole, above every true
maximum.

The *overlap* is by how much that term exceeds its least value among the candidates for a start.
Searches still climb the likelihood itself, but are compared by their *merit*, which is the
likelihood less the overlap.

A period that grows without end has such a pole too, as its wave turns into a level and a slope.
Beside a level that wanders, that pole reaches much further than the overlap shows. So a search that
ends at the longest period has a *handicap* against those that have found a maximum.
"""

from __future__ import annotations

import math

import numpy as np

from ..._backend import namespace
from ..._linalg import tolerances
from ..._linalg.matrices import eye
from ..._model.gaussians.distributions import exact_map, make_conditional, make_gaussian
from ..._model.gaussians.noise import Noise, no_noise
from ..._model.model import Model, make_model, sizes_of

_USUAL_OVERLAP = 1.0
"""So much overlap is not counted, so that maxima far from any pole compare by their likelihood.

The value is empirical.
"""


HANDICAP = 6.0
"""The pole at the longest period has rarely been worth more. The value is empirical."""

ON_THE_WAY = math.log(4)
"""A period whose logarithm is this near to the longest may well end there. It is empirical."""


def flat_directions_alone(model: Model) -> Model:
    """Return the model y = X δ + white noise, with a flat δ.

    For data of zeros, its log-likelihood is −½ log det(Xᵀ X) and a constant.
    """
    n, m = sizes_of(model)
    initial = model.initial
    A = model.transition.matrix
    zero = namespace(A).zeros_like(initial._mean)
    white = Noise(factor=eye(m, A), cov=None)
    return make_model(
        initial=make_gaussian(zero, no_noise(n, A), initial.diffuse),
        transition=exact_map(A),
        observation=make_conditional(model.observation.matrix, offset=None, noise=white),
        names=model.names,
    )


def merit(value: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """Return what points with these log-likelihoods are compared by."""
    unearned: np.ndarray = np.maximum(overlap - _USUAL_OVERLAP, 0)
    return value - unearned


def is_near_a_pole(overlap: np.ndarray) -> np.ndarray:
    """Mark the points whose likelihood owes something to a pole."""
    return overlap > _USUAL_OVERLAP


def is_on_a_pole(overlap: np.ndarray, eps: float) -> np.ndarray:
    """Mark the points that have come so near to a pole that no search returns from there."""
    return overlap > -math.log(eps**tolerances.NEWTON_POLE)
