"""Writing to an array after a call changes nothing that the call has returned."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support.cases import noisy_walk

import singular_kalman as sk
from singular_kalman import free, parts

T = 12
Y = noisy_walk(T)[:, None]
TIMES = np.arange(T + 2) ** 1.2
X = 1.5 + np.cos(np.arange(T + 2))[:, None]
EYE = np.eye(2)
MOVE = np.array([[0.9, 0.2], [0.0, 0.7]])
ROW = np.array([[1.0, 0.5]])


def gaussian(x):
    return [x.mean, x.cov]


def estimate(result):
    return [*gaussian(result), *gaussian(result.signal), result.log_likelihood]


def smoothed(result):
    noises = result.disturbances
    return [*estimate(result), result.observations.mean, noises.sensor.mean, noises.process.mean]


def filtered(result):
    return [*estimate(result), result.innovations, *gaussian(result.predicted)]


def ahead(result):
    return [*gaussian(result.observations), *gaussian(result.signal), result.sample(0)]


def model_of(model):
    return estimate(sk.smooth(model, Y.tolist()))


def own_arrays(a):
    return sk.Model(
        sk.Gaussian(a([1, 2]), factor=a(EYE)),
        sk.Conditional(a(MOVE), cov=a(EYE), offset=a([0.1, 0.2])),
        sk.Conditional(a(ROW), factor=a([[0.5]]), offset=a([3.0])),
    )


def along_time(a, stop=T):
    return (
        parts.matern(1.5, a(TIMES[:stop]), a(2.0), a(1.0))
        + parts.regression(a(X[:stop]), coefficients=a([0.5]))
        + parts.error_bars(a(X[:stop]))
    )


def curved(a):
    move = sk.Nonlinear(lambda x, u: x * u / 3, cov=a([[0.2]]), inputs=a(X[: T - 1]))
    return sk.Model(sk.Gaussian(a([0.5]), cov=1.0), move, sk.Conditional(1, cov=a([[1.0]])))


def timed_stream(a):
    model = parts.integrated_wiener(0, None, 1.0) + parts.regression(a(X[:1]), coefficients=1)
    stream = sk.Stream(model + parts.noise(1.0), lag=1)
    return stream.extend(a(Y[:3]), times=a(TIMES[:3]), inputs=a(X[:3]))


def routine_stream(a):
    stream = sk.Stream(own_arrays(a))
    for row in Y:
        stream = stream.update(a(row))
    return stream


def level(params):
    return parts.level(params[0] ** 2) + parts.noise(params[1] ** 2)


def fit_of(fit):
    return [fit.params, fit.standard_errors, *model_of(fit.model)]


# Each case makes something of arrays that `a` hands out, and says what to read from it afterwards.
CASES = {
    "own arrays": (own_arrays, model_of),
    "a precision": (lambda a: sk.Gaussian.from_precision(a([1, 2]), a(EYE)), gaussian),
    "diffuse directions": (
        lambda a: sk.Gaussian(a([1, 2]), cov=a(EYE), diffuse=a(ROW.T)),
        lambda x: [x.mean, x.diffuse],
    ),
    "update": (
        lambda a: sk.update(sk.Gaussian(a([1, 2]), cov=a(EYE)), sk.Conditional(a(EYE)), a([3, 4])),
        lambda x: gaussian(x[0]),
    ),
    "parts along time": (along_time, model_of),
    "lists of arrays": (
        lambda a: parts.arima([a(0.3), a(0.2)], a([0.4]), a(1.0), mean=a(2.0)),
        model_of,
    ),
    "operations on parts": (
        lambda a: parts.aggregate(
            parts.coloured_noise(parts.level(a(0.1)), a([0.5]), a(1.0)), 1, weights=a([2.0])
        ),
        model_of,
    ),
    "a family": (
        lambda a: along_time(a) + parts.arima(ar=free(1, start=a([0.5])), variance=a(0.3)),
        lambda family: fit_of(family.fit(Y.tolist())),
    ),
    "a reduction": (lambda a: sk.reduce(own_arrays(a)), model_of),
    "filter": (lambda a: sk.filter(own_arrays(a), a(Y)), filtered),
    "smooth": (lambda a: sk.smooth(along_time(a), a(Y), inputs=a(X[:T])), smoothed),
    "forecast": (
        lambda a: sk.forecast(along_time(a), a(Y), 2, times=a(TIMES[T:]), inputs=a(X[T:])),
        lambda result: [*ahead(result), np.array(result.to_frame().index)],
    ),
    "a nonlinear smoother": (lambda a: sk.smooth(curved(a), a(Y), inputs=a(X[:T])), smoothed),
    "a mode": (lambda a: sk.mode(curved(a), a(Y), start=a(Y)), lambda x: smoothed(x.smoothed)),
    "a stream's times": (
        timed_stream,
        lambda x: gaussian(x.update(1.0, time=20.0, inputs=[1.0]).lagged),
    ),
    "a routine stream": (routine_stream, lambda x: [x.log_likelihood, *ahead(x.forecast(2))]),
    "a fit": (lambda a: sk.fit(level, a([1, 1]), a(Y), max_iterations=1), fit_of),
    "a family's fit": (lambda a: (along_time(a) + parts.level(free())).fit(a(Y)), fit_of),
    "em": (lambda a: sk.em(own_arrays(a), a(Y), max_iterations=1), lambda x: model_of(x.model)),
    "factors": (
        lambda a: parts.factors(a(np.hstack([Y, X[:T], Y**2])), 1),
        lambda x: [x.observation.matrix, x.observation.offset],
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.only("numpy", "torch", "cupy", "strict")  # JAX's arrays cannot be written to.
def test_nothing_keeps_a_view_of_an_array(be, case):
    make, read = CASES[case]
    handed_out = []

    def hand_out(values):
        handed_out.append(be.array(values))
        return handed_out[-1]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(fit|em) has not converged", RuntimeWarning)
        made = make(hand_out)
        for array in handed_out:
            array[...] = -7.0
        for found, expected in zip(read(made), read(make(be.array)), strict=True):
            np.testing.assert_allclose(be.numpy(found), be.numpy(expected), rtol=1e-12)


@pytest.mark.only("torch")
def test_a_tensor_that_is_derived_from_a_parameter_is_copied(be):
    import torch

    spread = torch.tensor([[2.0]], dtype=torch.float64, requires_grad=True)
    matrix = spread / 4
    move = sk.Conditional(matrix, cov=1.0)
    matrix.mul_(3)
    be.close(move.matrix, [[0.5]])
    be.close(torch.autograd.grad(move.matrix.sum(), spread)[0], [[0.25]])


@pytest.mark.parametrize("in_arrow", [False, True])
def test_labels_are_copies(in_arrow):
    years = np.arange(2000, 2000 + T)
    index = pd.Index(years, copy=False, name="year")
    if in_arrow:
        import pyarrow

        index = pd.Index(pd.arrays.ArrowExtensionArray(pyarrow.array(years)), name="year")
    y = pd.Series(Y[:, 0], index)
    model = parts.integrated_wiener(0, None, 1.0) + parts.noise(1.0)
    results = [sk.smooth(model, y), sk.forecast(model, y, 2), sk.Stream(model).extend(y)]
    later = np.array([2020.0, 2030.0])
    results.append(sk.forecast(model, y, 2, times=pd.Index(later, copy=False)))

    years[:] = 0
    later[:] = 0
    y.index.name = "day"
    assert list(results[0].to_frame().index) == list(range(2000, 2000 + T))
    assert results[0].to_frame().index.name == "year"
    assert list(results[1].to_frame().index) == [2012, 2013]
    assert list(results[2].forecast(2).to_frame().index) == [2012, 2013]
    assert list(results[3].to_frame().index) == [2020, 2030]
