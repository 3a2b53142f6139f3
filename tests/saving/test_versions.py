"""Files of every released version of the format still load, and mean what they meant.

Never write a stored file again. For a new version, or a new kind of content, add a folder or a
file: `PYTHONPATH=tests python tests/saving/test_versions.py` writes what is missing.

The expected numbers lie in `answers.json` beside the files. They were found without any file, by
the release that wrote them. So a part whose meaning changes fails here, however it is built.
"""

import json
import pathlib

import numpy as np
import pandas as pd
import pytest
from support.labels import INDEXES, LABELS

import singular_kalman as sk
from singular_kalman import free, parts
from singular_kalman._backend import namespace
from singular_kalman._model.description import facts_of
from singular_kalman._saving.archive import VERSION

HERE = pathlib.Path(__file__).parent
DAYS = pd.date_range("2024-03-20", periods=24, tz="Europe/Paris", name="day")
STEPS = np.arange(24.0)
X = pd.DataFrame({"price": np.cos(STEPS**2), "open": STEPS % 7 > 1}, DAYS)
Y = pd.Series(np.sin(STEPS / 4) + np.cos(STEPS**3) / 2 + 2 * X["price"], name="sales")
PAIR = pd.DataFrame({"north": Y, "south": np.sin(STEPS / 4) + np.sin(STEPS**3)})
UNLIKE = PAIR[:20].assign(south=np.exp(STEPS % 3 + STEPS / 4 + np.sin(STEPS**3) / 9)[:20])
MONTHS = pd.period_range("2020-01", periods=24, freq="M")


def structural():
    seasons = parts.seasonal(3, 0.1) + parts.seasonal(5.5, harmonics=1)
    signal = parts.trend(0.1, np.array(0.01)) + seasons + parts.cycle(6, 0.2, damping=0.8)
    return signal + parts.regression(X, variance=0.01) + parts.error_bars(X["price"].abs() + 1)


def autoregressive():
    seasonal = {"seasonal_ar": 0.2, "seasonal_ma": [0.1], "seasonal_differences": 1, "period": 2}
    arima = parts.arima([0.5, -0.1], 0.3, 2.0, differences=1, mean=0.1, **seasonal)
    known = parts.regression(X, coefficients=pd.Series({"open": 1.0, "price": 2.0}))
    model = arima + parts.var([[[0.5]], [[0.2]]], [[1.0]], intercept=[1]) + known
    return parts.coloured_noise(model, 0.4, 0.5, ma=[0.2], sensor=0)


def continuous():
    start = sk.Gaussian([1.0, 0.0], cov=np.eye(2))
    spring = parts.continuous(
        [[0, 1], [-1, -0.5]], [[0], [1]], DAYS, observed=[[1, 0.5]], initial=start, unit="D"
    )
    spline = parts.integrated_wiener(1, None, 0.1, unit=pd.Timedelta(hours=36))
    return spring + spline + parts.matern(1.5, DAYS.to_series(), 30.0, unit="h") + parts.noise(0.5)


def totals():
    monthly = parts.level(0.1) + parts.regression(X["price"].set_axis(MONTHS)) + parts.noise(1.0)
    window = parts.aggregate(monthly, 3, how="mean", weights=[1, 2, 1], sensors=[0])
    return parts.constrain(window, np.eye(1, 5)), parts.aggregate(monthly, [6, 6, 6, 6])


def own_arrays():
    initial = sk.Gaussian([1, 2], factor=[[0], [1]], diffuse=[[1], [0]])
    transition = sk.Conditional([[1, 0.5], [0, 0.8]], cov=np.float32([[1, 1], [1, 1]]))
    observation = sk.Conditional(np.float32(np.eye(2)), offset=[0, 1], factor=[[0], [2]])
    return sk.Model(initial, transition, observation, names=["höhe", "rate"])


def family():
    tied = free(start=0.5)
    return parts.level(tied) + parts.arima([free(), 0.1], free(2), tied) + parts.regression(X)


def shop():
    return parts.level(0.1) + parts.regression(X) + parts.noise(free())


def restarted():
    model = shop()([0.5])
    return sk.Model(sk.Gaussian([0, 1, 2], cov=np.eye(3)), model.transition, model.observation)


def powers():
    trend = parts.trend(free(), 0.1, damping=free(bounds=(0.8, None)))
    return parts.box_cox(trend + parts.regression(X, variance=np.diag([0.1, 0.2])), free())


def transformed_arrays():
    logs = parts.box_cox(parts.level(1.0), 0)
    return sk.Model(logs.initial, sk.Conditional(0.9, cov=0.1), logs.observation)


def gated_counts():
    """A stream whose model has each law as a part, and that has just rejected a series."""
    four = sk.Model(sk.Gaussian(0, cov=1), sk.Conditional(0.9, cov=0.1), sk.Conditional([[1]] * 4))
    counts = parts.binomial(parts.poisson(four, exposure=3, sensors=[2]), 8, sensors=[0])
    model = parts.student(parts.negative_binomial(counts, 2.5, sensors=[3]), 4, 0.5)
    return sk.Stream(model).update([[4, 0.1, 3, 1], [0, 0.1, 900, 1]], gate=5)


def arrays_with_laws():
    model = gated_counts()._model
    return sk.Model(model.initial, sk.Conditional(0.5, cov=0.2), model.observation)


def of_counts(source):
    stream = source if isinstance(source, sk.Stream) else sk.Stream(source).update([4, 0.1, 3, 1])
    table = stream.forecast(2).to_frame()
    has_rejected = bool(namespace(stream.rejected).any(stream.rejected))
    return [str(has_rejected)], table.to_numpy().ravel().tolist()


def diffuse_stream():
    """Its start is not yet determined, so that it has all that a stream can have."""
    model = parts.seasonal(6) + shop()([0.5])
    return sk.Stream(model, lag=2).extend(Y[:3]).pin().update(Y.iloc[3])


def timed_stream():
    model = parts.matern(0.5, None, 2.0, unit="D")
    return sk.Stream(model).extend(Y[:4]).update(Y.iloc[3], time=DAYS[3])


def all_labels():
    columns = pd.Index(LABELS, dtype=object, tupleize_cols=False)
    tables = [pd.DataFrame(np.ones((4, len(LABELS))), columns=columns)]
    tables += [pd.Series(1.0, index) for index in INDEXES.values()]
    return sum(parts.regression(table) for table in tables)


def numbers(*arrays):
    return [float(x[i]) for x in arrays for i in np.ndindex(x.shape)]


def read_out(forecast):
    """Return the states' names and the steps' labels of a forecast, and its means and spreads."""
    table = forecast.to_frame(of="states")
    words = [*table.columns.unique(0), *map(str, table.index)]
    moments = (forecast.states, forecast.observations)
    return words, numbers(*(x.mean for x in moments), *(x.std for x in moments))


def forecast(model, y=Y):
    words, values = read_out(sk.forecast(model, y[:20], 2))
    return words, values + numbers(sk.log_likelihood(model, y[:20]))


def at_ends(period):
    return Y.set_axis(MONTHS).where(np.arange(1, 25) % period == 0)


def estimates(stream):
    stream = stream.extend(Y[4:20])
    words, values = read_out(stream.forecast(2))
    return words, values + numbers(stream.log_likelihood, stream.lagged.mean)


def pinned(stream):
    words, values = estimates(stream)
    return words, values + numbers(stream.extend(Y[4:20]).pinned.mean)


WITH_ANSWERS = {
    "structural": (structural, forecast),
    "autoregressive": (autoregressive, forecast),
    "continuous": (continuous, forecast),
    "constrained": (
        lambda: totals()[0],
        lambda model: forecast(model, at_ends(3).to_frame().assign(level=np.nan)),
    ),
    "calendar": (lambda: totals()[1], lambda model: forecast(model, at_ends(6))),
    "own_arrays": (own_arrays, lambda model: forecast(model, PAIR)),
    "reduced": (lambda: sk.reduce(own_arrays()), lambda model: forecast(model, PAIR)),
    "restarted": (restarted, forecast),
    "family": (family, lambda family: forecast(family([0.5, 0.2, 0.3, 0.1]))),
    "powers": (powers, lambda family: forecast(family([0.5, 0.9, 0.3]), Y + 9)),
    "transformed_arrays": (transformed_arrays, lambda model: forecast(model, Y + 9)),
    "gated_counts": (gated_counts, of_counts),
    "arrays_with_laws": (arrays_with_laws, of_counts),
    "new_stream": (lambda: sk.Stream(shop()([0.5])), estimates),
    "diffuse_stream": (diffuse_stream, pinned),
    "timed_stream": (timed_stream, estimates),
}
FITTED = {
    "fit": lambda: shop().fit(Y[:20]),
    "separate_fits": lambda: (parts.level(0.1) + parts.noise(free())).fit(PAIR, separately=True),
    "chosen": lambda: sk.choose(UNLIKE, period=3, inputs=X, separately=True),
    "learned_factors": lambda: sk.em(parts.factors(PAIR, 1), PAIR, max_iterations=3, tolerance=0),
    "learned_parts": lambda: sk.em(shop()([0.5]), Y[:20], max_iterations=3, tolerance=0),
}


def stored(name):
    return sorted(HERE.glob(f"version_*/{name}.npz"))


def test_each_version_has_files_and_each_file_a_test():
    assert {x.parent.name for x in stored("*")} == {f"version_{i + 1}" for i in range(VERSION)}
    assert {x.stem for x in stored("*")} == {*WITH_ANSWERS, *FITTED, "labels"}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", WITH_ANSWERS)
def test_a_stored_thing_gives_the_stored_answers(be, name):
    _, answers = WITH_ANSWERS[name]
    tolerance = 1e-4 if name in ("own_arrays", "reduced") else 1e-8  # those are in float32
    for path in stored(name):
        words, values = json.loads(path.with_name("answers.json").read_text())[name]
        found_words, found_values = answers(sk.load(path, like=be.array(0.0)))
        assert found_words == words
        np.testing.assert_allclose(found_values, values, rtol=tolerance, atol=tolerance)


def test_stored_labels():
    for path in stored("labels"):
        first, *others = facts_of(sk.load(path)).inputs
        assert first.columns == tuple(LABELS[: len(first.columns)])
        for labels, index in zip(others, INDEXES.values(), strict=False):
            assert (list(labels.index), labels.index.names) == (list(index), index.names)


@pytest.mark.parametrize(
    ("name", "y"),
    [
        ("fit", Y[:20]),
        ("separate_fits", PAIR[["south", "north"]]),
        ("chosen", UNLIKE),
        ("learned_factors", PAIR[["south", "north"]]),
        ("learned_parts", Y[:20]),
    ],
    ids=FITTED,
)
def test_a_stored_fit_has_the_likelihood_that_it_states(name, y):
    for path in stored(name):
        fit = sk.load(path)
        assert sk.log_likelihood(fit.model, y) == pytest.approx(fit.log_likelihood, abs=1e-9)
        assert np.isfinite(sk.forecast(fit.model, y, 2).observations.mean).all()


def test_a_stored_fit_has_its_whole_summary():
    assert str(sk.load(HERE / "version_1" / "fit.npz")).splitlines() == [
        "Maximum likelihood on 20 steps: converged in 4 iterations",
        "log-likelihood -12.7120   AIC 27.42   BIC 28.42",
        "parameter           estimate    std. error",
        "noise.variance     0.0257304       0.02622",
    ]


def write_what_is_missing():
    folder = HERE / f"version_{VERSION}"
    folder.mkdir(exist_ok=True)
    makers = {name: make for name, (make, _) in WITH_ANSWERS.items()}
    for name, make in (makers | FITTED | {"labels": all_labels}).items():
        if not (folder / f"{name}.npz").exists():
            sk.save(folder / f"{name}.npz", make())

    path = folder / "answers.json"
    old = json.loads(path.read_text()) if path.exists() else {}
    new = {name: answers(make()) for name, (make, answers) in WITH_ANSWERS.items()}
    lines = [f'"{name}": {json.dumps(x)}' for name, x in (new | old).items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write_what_is_missing()
