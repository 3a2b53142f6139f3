"""Read-outs of independent sensors: their values, their derivatives, and their linear memory."""

import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from support.peaks import peak_of, set_room

import singular_kalman as sk
from singular_kalman import parts

A = np.array([[0.8, 0.3], [0.0, 0.6]])
Q = np.array([[1.0, 0.2], [0.2, 0.5]])
FORMS = ("cov", "factor", "bars")


def panel(m, T, form, batch=()):
    """Return loadings, standard deviations at each step, and y with gaps. Sensor 1 is exact."""
    rng = np.random.default_rng(m)
    std = np.broadcast_to(rng.uniform(0.5, 2, m), (T, m)).copy()
    if form == "bars":
        std *= rng.uniform(0.5, 2, (T, m))
    std[:, 1] = 0
    y = rng.normal(size=(*batch, T, m))
    y[rng.random(y.shape) < 0.25] = np.nan
    return rng.normal(size=(m, 2)), std, y


def model_of(put, C, std, form, diffuse=False):
    start = sk.Gaussian(put(np.zeros(2)), cov=put(np.eye(2)), diffuse=diffuse)
    move = sk.Conditional(put(A), cov=put(Q))
    if form == "bars":
        return sk.Model(start, move, sk.Conditional(put(C))) + parts.error_bars(put(std))
    noise = {"cov": std[0] ** 2, "factor": std[0]}[form]
    return sk.Model(start, move, sk.Conditional(put(C), **{form: put(np.diag(noise))}))


def by_conditioning(C, std, y):
    """Condition the joint Gaussian of all steps. Returns means and covariances, step by step."""
    T, m = y.shape
    powers = np.block(
        [[np.linalg.matrix_power(A, max(t - s, 0)) * (s <= t) for s in range(T)] for t in range(T)]
    )
    shocks = scipy.linalg.block_diag(np.eye(2), *[np.linalg.cholesky(Q)] * (T - 1))
    signal = np.hstack([np.kron(np.eye(T), C) @ powers @ shocks, np.zeros((T * m, T * m))])
    noise = np.hstack([np.zeros((T * m, 2 * T)), np.diag(std.ravel())])
    seen = ~np.isnan(y.ravel())
    known = (signal + noise)[seen]
    mean = np.linalg.pinv(known) @ y.ravel()[seen]
    unknown = scipy.linalg.null_space(known)

    def moments(rows):
        factor = (rows @ unknown).reshape(T, m, -1)
        return (rows @ mean).reshape(T, m), factor @ factor.mT

    return {"signal": moments(signal), "noise": moments(noise), "y": moments(signal + noise)}


def assert_moments(be, found, mean, cov):
    be.close(found.mean, mean)
    be.close(found.std, np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1)), 1e-9)
    be.close(found.cov, cov)
    be.close(found.factor @ found.factor.mT, cov)


@pytest.mark.parametrize("form", FORMS)
def test_smoothed_readings_agree_with_conditioning(be, form):
    C, std, y = panel(5, 4, form, batch=(2,))
    smoothed = sk.smooth(model_of(be.array, C, std, form), be.array(y))
    first, second = (by_conditioning(C, std, series) for series in y)
    found = {
        "signal": smoothed.signal,
        "noise": smoothed.disturbances.sensor,
        "y": smoothed.observations,
    }
    for name, gaussian in found.items():
        assert_moments(be, gaussian, *map(np.stack, zip(first[name], second[name], strict=True)))
    assert not be.numpy(found["noise"].mean)[..., 1].any()
    assert not be.numpy(found["noise"].std)[..., 1].any()
    assert not be.numpy(found["y"].std)[~np.isnan(y)].any()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("moves", ["constant", "varying"])
def test_a_forecast_agrees_with_conditioning(be, form, moves):
    C, std, y = panel(34, 5, form)
    y[3:] = np.nan
    model = model_of(be.array, C, std, form)
    if moves == "varying":
        move = sk.Conditional(be.array([A] * 4), cov=be.array(Q))
        model = sk.Model(model.initial, move, model.observation)
    mean, cov = by_conditioning(C, std, y)["y"]
    assert_moments(be, sk.forecast(model, be.array(y[:3]), 2).observations, mean[3:], cov[3:])


@pytest.mark.parametrize("form", FORMS)
def test_predictions_and_their_exact_part_agree_with_conditioning(be, form):
    C, std, y = panel(4, 3, form)
    y[:, 1] = [0.3, -1.0, 0.8]
    filtered = sk.filter(sk.reduce(model_of(be.array, C, std, form)), be.array(y))
    means = []
    covs = []
    for t in range(3):
        mean, cov = by_conditioning(C, std, np.where(np.arange(3)[:, None] < t, y, np.nan))["y"]
        means.append(mean[t])
        covs.append(cov[t])
    mean, cov = np.stack(means), np.stack(covs)
    assert_moments(be, filtered.predicted_observations, mean, cov)
    exact = scipy.stats.norm.logpdf(y[:, 1], mean[:, 1], np.sqrt(cov[:, 1, 1]))
    be.close(filtered.exact_increments, exact)


@pytest.mark.filterwarnings("ignore:The data must pin down")
def test_a_gap_is_diffuse_only_if_its_sensor_sees_a_flat_direction(be):
    eye = be.array(np.eye(2))
    start = sk.Gaussian(be.array([0, 0]), diffuse=True)
    model = sk.Model(start, sk.Conditional(eye), sk.Conditional(eye, cov=eye))
    smoothed = sk.smooth(model, be.array([[3, np.nan], [np.nan, np.nan]]))
    be.close(smoothed.observations.std, [[0, np.inf], [np.sqrt(2), np.inf]])
    be.close(smoothed.disturbances.sensor.std, np.ones((2, 2)))


def test_readings_serve_as_any_other_gaussian(be):
    C, std, y = panel(3, 4, "cov")
    ahead = sk.forecast(model_of(be.array, C, std, "cov"), be.array(y), 2).observations
    assert type(ahead) is sk.Gaussian
    plain = sk.Gaussian(ahead.mean, cov=ahead.cov)
    total = sk.Conditional(be.array(np.ones((1, 3))), cov=be.array([[2.0]]))
    be.close(sk.marginal(ahead, total).std, be.numpy(sk.marginal(plain, total).std))

    still = sk.Conditional(be.array(np.eye(3)))
    data = be.array([[1.0], [2.0]])
    found, right = (sk.log_likelihood(sk.Model(x, still, total), data) for x in (ahead, plain))
    be.close(found, be.numpy(right))


@pytest.mark.parametrize("varied", ["loading", "noise"])
@pytest.mark.only("torch")
def test_readings_have_derivatives(be, varied):
    C, std, y = panel(3, 3, "cov")
    std = std[0] + 0.5
    y = np.stack([y, 1 - y])  # two series that share their covariances

    def loss(x, put):
        loading = x * put(C) if varied == "loading" else put(C)
        noise = x * put(np.diag(std)) if varied == "noise" else put(np.diag(std))
        start = sk.Gaussian(put(np.zeros(2)), cov=put(np.eye(2)))
        model = sk.Model(
            start, sk.Conditional(put(A), cov=put(Q)), sk.Conditional(loading, cov=noise)
        )
        smoothed = sk.smooth(model, put(y))
        ahead = sk.forecast(model, put(y), 2)
        gaussians = (
            smoothed.observations,
            smoothed.disturbances.sensor,
            ahead.observations,
            ahead.states,
        )
        return sum(g.mean.sum() + g.std.sum() + g.cov.sum() for g in gaussians)

    right = (loss(1.3 + 1e-6, np.asarray) - loss(1.3 - 1e-6, np.asarray)) / 2e-6
    x = be.array(1.3).requires_grad_()
    loss(x, be.array).backward()
    be.close(x.grad, right, 1e-6)


@pytest.mark.only("jax", "torch")
def test_the_signal_has_derivatives_beside_an_exact_sensor(be):
    C, std, y = panel(3, 6, "cov")
    y[:, 1] = 0.5
    y = np.stack([y, 1 - y])

    def loss(x, put):
        model = model_of(put, C, std, "cov")
        move = sk.Conditional(put(A), cov=x * put(Q))
        return sk.smooth(sk.Model(model.initial, move, model.observation), put(y)).signal.std.sum()

    right = (loss(1.3 + 1e-5, np.asarray) - loss(1.3 - 1e-5, np.asarray)) / 2e-5
    if be.name == "jax":
        import jax

        found = jax.grad(loss)(be.array(1.3), be.array)
    else:
        x = be.array(1.3).requires_grad_()
        loss(x, be.array).backward()
        found = x.grad
    be.close(found, right, 1e-6)


@functools.cache
def results(m, form):
    C, std, y = panel(m, 300, form)
    model = model_of(np.asarray, C, std, form, diffuse=True)
    return sk.filter(sk.reduce(model), y), sk.smooth(model, y), sk.forecast(model, y[:20], 280)


READ_OUTS = {
    "imputation": lambda _, smoothed, __: smoothed.observations.interval(),
    "table": lambda _, smoothed, __: smoothed.to_frame(of="observations"),
    "signal": lambda _, smoothed, __: smoothed.signal.std,
    "components": lambda _, smoothed, __: smoothed.to_frame(of="components"),
    "sensor noise": lambda _, smoothed, __: smoothed.disturbances.sensor.std,
    "process noise": lambda _, smoothed, __: smoothed.disturbances.process.std,
    "predictions": lambda filtered, _, __: filtered.predicted_observations.std,
    "exact part": lambda filtered, _, __: filtered.exact_increments,
    "innovations": lambda filtered, _, __: filtered.innovations,
    "forecast": lambda _, __, ahead: ahead.to_frame(),
    "forecast draws": lambda _, __, ahead: ahead.sample(0),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", READ_OUTS)
@pytest.mark.only("numpy")
def test_a_read_out_forms_no_matrix_of_the_sensors_for_each_step(name, form):
    m = 200
    given = results(m, form)
    # Rows of a few entries for each sensor and step are allowed, but not rows of m.
    assert peak_of(lambda: READ_OUTS[name](*given)) < 8 * 300 * m * (m // 3)


def test_only_matrices_of_the_sensors_are_refused(be, monkeypatch):
    C, std, y = panel(60, 50, "factor")
    model = model_of(be.array, C, std, "factor")
    set_room(monkeypatch, 8 * 50 * 60 * 30)
    smoothed = sk.smooth(model, be.array(y))
    ahead = sk.forecast(model, be.array(y), 50)
    for gaussian in (smoothed.observations, smoothed.disturbances.sensor, ahead.observations):
        assert gaussian.std.shape == (50, 60)
        for name in ("cov", "factor"):
            with pytest.raises(MemoryError, match=rf"^\.{name} of 60 sensors.*Read \.std"):
                getattr(gaussian, name)
