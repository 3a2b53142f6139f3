"""`parts.factors`, and the labels that it and `em` keep."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from support.cases import plain_case

import singular_kalman as sk
from singular_kalman import parts

LEARN = {"observation_matrix": True, "observation_cov": "diagonal"}


def panel(fraction=0.2, T=80):
    C = np.random.default_rng(1).normal(size=(6, 2))
    return (
        plain_case(np.diag([0.8, 0.4]), np.eye(2), C, np.eye(6)).simulated(T).with_gaps(fraction).y
    )


def test_it_has_the_principal_components_and_their_yule_walker_equations(be):
    y = panel(0)
    model, z = parts.factors(be.array(y), 2, order=2), (y - y.mean(0)) / y.std(0)
    values, vectors = (x[..., :-3:-1] for x in np.linalg.eigh(np.corrcoef(y.T)))
    vectors = vectors * np.sign(vectors.sum(0))
    loadings = vectors * np.sqrt(values) * 80 / 81
    be.close(model.observation.matrix, np.pad(y.std(0)[:, None] * loadings, ((0, 0), (0, 2))))
    be.close(model.observation.offset, y.mean(0))
    f = z @ vectors / np.sqrt(values)
    be.close(model.observation.cov, np.diag(np.var(z - f @ loadings.T, 0) * y.var(0)))
    c0, c1, c2 = (f[j:].T @ f[: 80 - j] / 80 for j in range(3))
    lagged = np.block([[c0, c1], [c1.T, c0]])
    be.close(model.transition.matrix[:2, :], scipy.linalg.solve(lagged, np.hstack([c1, c2]).T).T)
    be.close(model.initial.cov, lagged)
    assert model.names == ("factor0", "factor1", "factor0.lag.1", "factor1.lag.1")


def test_units_and_levels_of_the_columns_do_not_matter(be):
    y, unit = panel(), np.array([1e-90, 1, 1e90, 3, 1e-3, 1e5])
    plain, scaled = parts.factors(y, 2), parts.factors(be.array((y + 1e4) * unit), 2)
    be.close(scaled.transition.matrix, plain.transition.matrix)
    be.close(be.numpy(scaled.observation.matrix) / unit[:, None], plain.observation.matrix)
    be.close(be.numpy(scaled.observation.cov) / np.outer(unit, unit), plain.observation.cov)
    be.close(be.numpy(scaled.observation.offset) / unit, plain.observation.offset + 1e4)


def test_every_noise_can_move_even_with_a_factor_for_each_series(be):
    y = be.array(np.stack([panel(), panel()[::-1].cumsum(axis=1)])[..., :3], np.float32)
    model = parts.factors(y, 3)
    assert model.observation.matrix.dtype == y.dtype
    assert (np.diag(be.numpy(model.observation.cov)) > 0).all()
    assert np.diff(sk.em(model, y, learn=LEARN, max_iterations=2, tolerance=0).history).min() > 0


@pytest.mark.parametrize(
    ("change", "count", "message"),
    [
        (lambda y: y, 7, "at most the number of series, 6, but got 7"),
        (lambda y: y, 0, "count must be at least 1"),
        (lambda y: y[:5], 2, "more than 5 steps with data for 2 factors"),
        (lambda y: y * [1, 1, np.nan, 1, 1, 1], 2, "column 2 is empty"),
        (lambda y: y * [1, 0, 1, 0, 1, 1] + 0.1, 2, "column 1 is constant, as are 1 more"),
        (lambda y: y * [1, 1, np.inf, 1, 1, 1], 2, "finite numbers or NaN"),
        (lambda y: y[:, [0, 1, 0, 1]] * [1, 2, 3, 4], 3, "do not repeat others, 2"),
        (lambda y: y[:0], 1, "must have shape"),
    ],
)
def test_bad_input_is_refused(be, change, count, message):
    with pytest.raises(ValueError, match=message):
        parts.factors(be.array(change(panel())), count)


def table():
    return pd.DataFrame(panel(), pd.period_range("2000-01", periods=80, freq="M"), list("abcdef"))


def learned(be, y, learn=LEARN):
    start = parts.factors(y, 2)
    initial = sk.Gaussian(be.array(start.initial.mean), cov=be.array(start.initial.cov))
    start = sk.Model(initial, start.transition, start.observation, names=start.names)
    return sk.em(start, y, learn=learn, max_iterations=2, tolerance=0)


def test_results_keep_the_tables_labels(be):
    y = table()
    found = learned(be, y)
    frame, see = found.to_frame(), found.model.observation
    assert list(frame.index) == list("abcdef")
    assert list(frame.columns) == ["factor0", "factor1", "offset", "variance"]
    be.close(see.matrix, frame.iloc[:, :2])
    be.close(see.cov, np.diag(frame["variance"]))
    assert "<td>c</td>" in found._repr_html_()
    smoothed, missing = sk.smooth(found.model, y), y["c"].isna()
    nowcast, signal = (smoothed.to_frame(of=x)["c"] for x in ("observations", "signal"))
    be.close(nowcast["mean"].to_numpy(), y["c"].fillna(signal["mean"]))
    be.close(
        nowcast["std"].to_numpy() ** 2, missing * (signal["std"] ** 2 + frame["variance"]["c"])
    )
    assert nowcast.index.equals(y.index)
    both = sk.smooth(learned(be, y, "observation_cov").model, y)
    be.close(both.observations.std[:, 2], both.to_frame(of="observations")["c", "std"])
    with pytest.raises(ValueError, match="smooth and forecast also have"):
        sk.filter(found.model, y).to_frame(of="observations")
    with pytest.raises(ValueError, match="column 'e' is empty"):
        parts.factors(y.assign(e=None), 2)


def test_later_tables_meet_the_model_by_name(be):
    y = table()
    model, turned = learned(be, y).model, y[list("fedcba")]
    expected = sk.filter(model, y)
    pd.testing.assert_frame_equal(
        sk.filter(model, turned).to_frame(of="signal"), expected.to_frame(of="signal")
    )
    be.close(sk.Stream(model).extend(turned).filtered.mean, be.numpy(expected.mean)[-1])
    with pytest.warns(RuntimeWarning, match="by position.*'g' where the model has learned 'b'"):
        sk.log_likelihood(model, y.rename(columns={"b": "g"}))
    constrained = parts.constrain(model, [[1, 1]])
    in_order = be.numpy(sk.log_likelihood(constrained, be.array(y.assign(total=0.0).to_numpy())))
    be.close(sk.log_likelihood(constrained, turned.assign(total=0.0)), in_order)
    with pytest.warns(RuntimeWarning, match="by position.*'a' where another has learned 'f'"):
        sk.log_likelihood(model + parts.factors(turned, 1), y)
    with pytest.warns(RuntimeWarning, match="The tables in y meet by position"):
        sk.log_likelihood(model, [y, turned])


def test_empty_rows_do_not_hide_the_factors_persistence(be):
    y, spread = panel(), np.full((240, 6), np.nan)
    spread[2::3] = y
    be.close(
        parts.factors(be.array(spread), 2).transition.matrix, parts.factors(y, 2).transition.matrix
    )


def test_labelled_masks_meet_by_name(be):
    y, mask = table(), np.arange(12).reshape(6, 2) % 5 > 0
    labelled = pd.DataFrame(mask, y.columns, ["factor0", "factor1"]).iloc[::-1, ::-1]
    rows = pd.Series(mask[:, 0], y.columns)[::-1]
    for plain, named in ((mask, labelled), (mask[:, :1], rows)):
        a, b = (learned(be, y, {"observation_matrix": x}).to_frame() for x in (plain, named))
        pd.testing.assert_frame_equal(a, b)
    with pytest.raises(ValueError, match="must have the labels"):
        learned(be, y, {"observation_matrix": labelled.rename(index={"a": "z"})})


def test_a_polars_table_names_the_sensors(be):
    import polars as pl

    found = learned(be, pl.DataFrame(table().to_dict("list")))
    assert list(found.to_frame().index) == list("abcdef")
