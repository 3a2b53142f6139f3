"""Every part, sum, operation and result of EM survives a file, on every backend."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.cases import noisy_walk, random_case
from support.stored import again, assert_same_arrays, assert_same_model

import singular_kalman as sk
from singular_kalman import free, parts

T = 12
AHEAD = 2
DAYS = pd.date_range("2024-03-25", periods=T + AHEAD, tz="Europe/Paris")
Y = pd.Series(noisy_walk(T), DAYS[:T], name="sales")


class Source:
    """Draws the arguments of parts, as plain numbers or as arrays of a backend."""

    def __init__(self, be, draw):
        self.needs_labels = False
        self.be = be
        self.draw = draw
        self.rng = np.random.default_rng(draw(st.integers(0, 1000)))

    def choice(self, *options):
        return self.draw(st.sampled_from(options))

    def values(self, x):
        return self.be.array(x) if self.choice(True, False) else np.asarray(x).tolist()

    def share(self, *shape):
        return self.values(self.rng.uniform(0.1, 0.45, shape))

    def table(self, columns):
        values = self.rng.uniform(0.5, 2, (T + AHEAD, len(columns)))
        is_labelled = self.needs_labels or self.choice(True, False)
        return pd.DataFrame(values, DAYS, columns) if is_labelled else self.values(values)

    def times(self):
        return self.choice(
            {"times": DAYS, "unit": "D"},
            {"times": None, "unit": pd.Timedelta(hours=36)},
            {"times": DAYS.to_series(), "unit": "h"},
        )

    def start(self, n):
        return self.choice(None, sk.Gaussian(self.share(n), cov=self.values(np.eye(n))))


PARTS = {
    "level": lambda s: parts.level(s.share()),
    "trend": lambda s: parts.trend(s.share(), 0.1, damping=s.choice(None, s.share())),
    "seasonal": lambda s: parts.seasonal(4, s.share(), harmonics=s.choice(None, 1, np.int64(2))),
    "cycle": lambda s: parts.cycle(5.5, s.share(), damping=s.choice(None, s.share())),
    "arima": lambda s: parts.arima(
        s.share(2),
        [s.share()],
        differences=s.choice(0, 1),
        seasonal_ma=s.choice((), 0.3),
        period=2,
        mean=s.choice(None, s.share()),
    ),
    "var": lambda s: parts.var(s.share(2, 1, 1), s.share(1, 1), intercept=s.share(1)),
    "noise": lambda s: parts.noise(s.share(*s.choice((), (1, 1)))),
    "error_bars": lambda s: parts.error_bars(s.table(["sales"])),
    "regression": lambda s: parts.regression(
        s.table(["price", 7]), coefficients=s.choice(None, s.share(2))
    ),
    "continuous": lambda s: parts.continuous(
        s.values([[0, 1], [-1, -0.5]]), s.share(2, 1), initial=s.start(2), **s.times()
    ),
    "integrated_wiener": lambda s: parts.integrated_wiener(1, variance=s.share(), **s.times()),
    "matern": lambda s: parts.matern(1.5, lengthscale=s.share(), **s.times()),
    "factors": lambda s: parts.factors(s.choice(Y, s.be.array(Y)), 1),
}
OPERATIONS = {
    "aggregate": lambda s, model: parts.aggregate(model, how="mean", weights=s.share(2)),
    "coloured_noise": lambda s, model: parts.coloured_noise(model, s.share(), 1, ma=s.share(1)),
    "constrain": lambda s, model: parts.constrain(model, s.share(1, len(model.names))),
    "a sum": lambda s, model: PARTS[s.choice(*PARTS)](s) + model,
    "a new start": lambda s, model: sk.Model(
        sk.Gaussian(s.share(len(model.names)), cov=s.values(np.eye(len(model.names)))),
        model.transition,
        model.observation,
        names=[f"state {i}" for i in range(len(model.names))],
    ),
    "em": lambda s, model: learned(s, model).model,
}


LAWS = {
    "poisson": lambda s, model: parts.poisson(model, exposure=s.table(["sales"])),
    "negative_binomial": lambda s, model: parts.negative_binomial(model, s.share(), sensors=[0]),
    "binomial": lambda s, model: parts.binomial(model, s.choice(9, [9] * (T + AHEAD))),
    "student": lambda s, model: parts.student(model, 4, s.share()),
}


def data_for(model):
    """Return Y, and no values for any constraints."""
    extra = model.observation.matrix.shape[-2] - 1
    return Y.to_frame().reindex(columns=["sales", *range(extra)]) if extra else Y


def learned(source, model):
    fields = source.choice(["observation_cov"], ["transition_cov", "observation_cov"])
    return sk.em(model, data_for(model), learn=fields, max_iterations=1, tolerance=0)


def outcome(model):
    """Return a model's forecast as a table, and its warnings."""
    y = data_for(model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sk.forecast(model, y, AHEAD).to_frame()
    return result, [str(x.message) for x in caught]


def assert_survives(be, model):
    like = be.array(0.0)
    model = model + parts.noise(0 * be.array(np.eye(model.observation.matrix.shape[-2])))
    with tempfile.TemporaryDirectory() as folder:
        loaded = again(again(model, Path(folder)), Path(folder), like)
    assert_same_model(be, loaded, model)

    found, found_warnings = outcome(loaded)
    expected, expected_warnings = outcome(model)
    assert found_warnings == expected_warnings
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8, atol=1e-9)


def seeded(be, examples, check):
    @settings(max_examples=1 if be.traces else examples)  # each shape costs JAX a compilation
    @given(st.data())
    def run(data):
        check(Source(be, data.draw))

    run()


def test_these_are_all_the_parts():
    assert set(parts.__all__) <= {*PARTS, *OPERATIONS, *LAWS, "box_cox"}


@pytest.mark.parametrize("name", LAWS)
def test_a_law_which_must_come_last(be, name, tmp_path):
    y = pd.Series(np.arange(T) % 4, DAYS[:T])

    def check(source):
        model = LAWS[name](source, parts.level(be.array(0.1)))
        loaded = again(model, tmp_path, be.array(0.0))
        assert_same_model(be, loaded, model)
        found, expected = (sk.forecast(x, y, AHEAD).observations.std for x in (loaded, model))
        be.close(found, be.numpy(expected), 1e-12)

    seeded(be, 2, check)


def test_a_transformation_which_must_come_last(be, tmp_path):
    model = parts.box_cox(parts.level(be.array(np.eye(2))), be.array(0.5))
    assert_same_model(be, again(model, tmp_path, be.array(0.0)), model)


@pytest.mark.parametrize("name", PARTS)
def test_each_part(be, name):
    seeded(be, 5, lambda s: assert_survives(be, parts.level(0.1) + PARTS[name](s)))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of EM's single iteration
@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_on_any_part(be, name):
    def check(s):
        s.needs_labels = name == "em"  # which takes fewer rows than the forecast
        part = s.choice(*(x for x in PARTS if x not in ("error_bars", "continuous")))
        if name in ("em", "aggregate") and part in ("integrated_wiener", "matern"):
            part = "regression"  # EM learns only constants, and a total needs even steps
        model = PARTS[part](s) + parts.arima(0.5) + parts.noise(s.share())
        model = OPERATIONS[name](s, model)
        if name != "constrain":
            model = OPERATIONS[s.choice("a sum", "a new start", "coloured_noise")](s, model)
        assert_survives(be, model)

    seeded(be, 8, check)


@pytest.mark.parametrize("as_cov", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_model_of_own_arrays_keeps_its_bits(be, tmp_path, as_cov, dtype):
    model, y = random_case(T=6, varying=True, flat=1).ready(be, as_cov, dtype)
    loaded = again(model, tmp_path, be.array(0.0))
    assert_same_model(be, loaded, model)
    be.close(sk.smooth(loaded, y).mean, be.numpy(sk.smooth(model, y).mean), 0)


def test_plain_numbers_still_take_the_dtype_of_the_data(be, tmp_path):
    model = parts.level(0.1) + parts.noise(1)
    y = be.array(Y, np.float32)
    assert sk.log_likelihood(again(model, tmp_path), y).dtype == y.dtype
    assert again(model, tmp_path, y).initial.mean.dtype == y.dtype


def test_totals_by_the_calendar(be, tmp_path):
    model = parts.aggregate(parts.level(be.array(1.0)), [3, 4, 5, 2], sensors=[0])
    y = Y.where(np.isin(np.arange(T), [2, 6, 11]))
    loaded = again(model, tmp_path, be.array(0.0))
    pd.testing.assert_frame_equal(*(sk.forecast(x, y, 2).to_frame() for x in (loaded, model)))


def test_a_batch_and_a_reduced_model(be, tmp_path):
    family = parts.arima([free(), 0.1], 0.3) + parts.seasonal(3, free())
    model = family(be.array([[0.5, 1], [0.2, 2], [-0.4, 3]]))
    loaded = again(sk.reduce(model), tmp_path, be.array(0.0))
    assert loaded.n_exact == 1
    assert_same_model(be, loaded.model, model)


def test_components_and_missing_inputs(be, tmp_path):
    x = pd.DataFrame({"price": np.cos(np.arange(T))}, Y.index).mask(
        Y.index.day.to_numpy()[:, None] == 27
    )
    y = Y.mask(x["price"].isna())
    model = parts.level(be.array(0.1)) + parts.regression(x, coefficients=2) + parts.noise(1.0)
    own_arrays = sk.Model(model.initial, sk.Conditional(1.0, cov=0.2), model.observation)
    for saved in (model, own_arrays):
        found = sk.smooth(again(saved, tmp_path, be.array(0.0)), y).components
        expected = sk.smooth(saved, y).components
        assert list(found) == list(expected)
        for name in expected:
            assert_same_arrays(be, found[name].mean, expected[name].mean)


def test_the_model_of_a_mode_is_saved_as_it_is(tmp_path):
    model = parts.level(0.1) + parts.noise(1.0)
    curved = sk.Model(sk.Gaussian(0.0), model.transition, sk.Nonlinear(np.sinh, cov=1.0))
    linear = sk.mode(curved, Y).model
    assert sk.log_likelihood(again(linear, tmp_path), Y) == sk.log_likelihood(linear, Y)


def test_a_family_keeps_its_ties_and_starts(be, tmp_path):
    shared = free(start=0.3)
    family = parts.level(shared) + parts.arima([free(), 0, be.array(0.1)], free(2), shared)
    family = parts.coloured_noise(family, free(), 1.0)
    loaded = again(family, tmp_path, be.array(0.0))
    assert (repr(loaded), loaded.names) == (repr(family), family.names)
    params = be.array(np.linspace(0.1, 0.3, len(family.names)))
    assert_same_model(be, loaded(params), family(params))
    with pytest.warns(RuntimeWarning, match="converge"):
        fits = [x.fit(be.array(Y), max_iterations=1) for x in (loaded, family)]
    be.close(fits[0].params, be.numpy(fits[1].params), 1e-5)


@pytest.mark.only("torch")
def test_a_model_is_saved_with_the_parameters_that_it_follows(be, tmp_path):
    import torch

    inputs = torch.nn.Parameter(be.array(np.ones((T, 1))))
    follows = parts.regression(inputs, variance=1.0)
    derived = follows + parts.noise(1.0)
    with torch.no_grad():
        inputs += 1
    be.close(again(follows, tmp_path).observation.matrix, np.full((T, 1, 1), 2.0), 0)
    with pytest.warns(RuntimeWarning, match="old values"):
        be.close(again(derived, tmp_path).observation.matrix, np.ones((T, 1, 1)), 0)


@pytest.mark.only("jax")
def test_a_model_that_jax_has_changed_is_saved_as_it_is(be, tmp_path):
    import jax

    model = parts.arima(be.array(0.5)) + parts.noise(1.0)
    halved = jax.tree.map(lambda x: x / 2, model)
    assert_same_model(be, again(halved, tmp_path, be.array(0.0)), halved)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda x: sk.save(tmp_path / "traced.npz", parts.level(x)))(1.0)
