"""The noises of a model given all data, which is known as disturbance smoothing.

In the model

    x_{t+1} = A x_t + b + η_t,      y_t = C x_t + d + ε_t,

η is the process noise and ε the sensor noise. ε follows from the smoothed states, as
`imputation.py` describes. η comes from a second run of the smoother, on a model that carries it
among its states.
"""

from __future__ import annotations

from ..._backend import (
    Array,
    Record,
    memoised,
    namespace,
    public_members,
    tracked,
    tree_map,
)
from ..._kalman.solver import solve_quietly
from ..._kalman.tasks import Smooth, Task
from ..._linalg.matrices import eye, pad, row_norms, vstack, zeros
from ..._model.batch_axes import aligned, with_rank
from ..._model.gaussians.distributions import Gaussian, exact_map, make_conditional, make_gaussian
from ..._model.gaussians.noise import Noise, mix
from ..._model.gaussians.operations import push
from ..._model.model import Model, make_model, require_gaussian, state_count
from ..._model.series import in_any_series
from ..._model.time_axis import during
from ..sizes import surely_fits, task_that_fits
from .base import Estimate
from .imputation import sensor_noise, zero_where_noiseless


@public_members
class Disturbances(Record):
    """The model's noises given all the data, as Gaussians.

    A large process noise points to a structural break, and a large sensor noise to an outlier.
    """

    _result: Estimate
    """The smoother's result."""

    @property
    @memoised
    def process(self) -> Gaussian:
        """The process noise: x_{t+1} less its prediction from x_t.

        The mean is (*batch, T − 1, n). It is in the coordinates of the state, and so corresponds
        to `selection @ smoothed_state_disturbance` in statsmodels. Reading it runs the smoother
        once more, on a larger model.
        """
        self._result._require_room_for_matrices("disturbances")
        return _smoothed_process_noise(self._result)

    @property
    @memoised
    def sensor(self) -> Gaussian:
        """The sensor noise: y_t less its signal. The mean is (*batch, T, m).

        Where y is missing, the noise keeps its prior distribution, unless it is correlated with
        the noise of sensors that were observed at the same step.
        """
        result = self._result
        require_gaussian(
            result._given_model,
            ".disturbances.sensor",
            "For Student's noise, take y less .signal.mean. For counts, read the filter's "
            ".innovations.",
        )
        return sensor_noise(result._states("disturbances"), result._model, result._y)

    def __repr__(self) -> str:
        return f"Disturbances({self._result!r})"


def _smoothed_process_noise(result: Estimate) -> Gaussian:
    """Return p(η_t | all data) for the T − 1 transitions of a smoothed result.

    Differences of the smoothed states would be cheaper. But they would lose the noise in the
    rounding of a large level, and along a direction that the data never determine.
    """
    model = result._model
    y = result._y
    T = y.shape[-2]
    if T == 1:
        empty = (*result.mean.shape[:-2], 0, state_count(model))
        return make_gaussian(zeros(empty, y), Noise(factor=zeros((*empty, 0), y), cov=None))

    augmented, to_noise = _with_noise_as_states(model)
    task: Task = Smooth()
    if not surely_fits(augmented, y):
        task = task_that_fits(
            task, augmented, y, result._gaps, result._method, result._limit, ".disturbances.process"
        )
    solution = solve_quietly(augmented, y, task, result._method, result._gaps)
    batch_rank = y.ndim - 2
    smoothed = result._replace(
        _solution=with_rank(solution, batch_rank + 3), _model=aligned(augmented, batch_rank)
    )
    # No diffuse direction reaches the added states. Step t + 1 holds η_t, so step 0 is dropped.
    states = during(smoothed._states("disturbances")._replace(_diffuse=None), 1, T)
    estimate = push(states, exact_map(to_noise))
    return zero_where_noiseless(estimate, model.transition._noise)


def _with_noise_as_states(model: Model) -> tuple[Model, Array]:
    """Append to each state the process noise that led to it.

    With P, (k, n), picking the k entries of η that are not always zero, the new transition is

        | x_{t+1} |   | A  0 | | x_t       |   | b |   | I |
        | P η_t   | = | 0  0 | | P η_{t−1} | + | 0 | + | P | η_t.

    Returns the augmented model, and the matrix [0  Pᵀ], which maps its state to η.
    """
    transition = model.transition
    observation = model.observation
    xp = namespace(transition.matrix)
    n = state_count(model)
    P = eye(n, transition.matrix)
    # A traced model must keep its shapes, and even a noise of zero may have derivatives.
    if not tracked(model):
        has_noise = in_any_series(row_norms(transition._noise.root()) > 0, 2)
        noisy_rows = xp.nonzero(xp.reshape(has_noise, (n,)))[0]
        P = xp.take(P, noisy_rows, axis=0)
    k = P.shape[0]

    initial = push(model.initial, exact_map(eye(n + k, P, n)))
    A = pad(transition.matrix, right=k, bottom=k)
    b = tree_map(lambda offset: pad(offset[..., None], bottom=k)[..., 0], transition._offset)
    process_noise = mix([(vstack([eye(n, P), P]), transition._noise)])
    C = pad(observation.matrix, right=k)
    augmented = make_model(
        initial,
        make_conditional(A, b, process_noise),
        make_conditional(C, observation._offset, observation._noise),
        (),
    )
    return augmented, pad(P.mT, left=n)
