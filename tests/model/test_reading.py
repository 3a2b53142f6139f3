"""Input as people hold it, and the errors for input that is wrong."""

import numpy as np
import pandas as pd
import pytest
from support.cases import plain_case, random_case
from support.exact import exact_answers

import singular_kalman as sk

VALUES = [3, None, 5, 4, 7]
CLEAN = np.array(VALUES, dtype=float)
EXPECTED = exact_answers(
    plain_case([[1]], [[2]], [[1]], [[3]]).but(y=CLEAN[:, None])
).log_likelihood


def level(wrap=lambda x: x):
    return sk.Model(
        sk.Gaussian(wrap(0), cov=1), sk.Conditional(1, cov=4), sk.Conditional([[1]], cov=9.0)
    )


@pytest.mark.parametrize(
    "y",
    [
        VALUES,
        [[value] for value in VALUES],
        pd.Series(VALUES, dtype="Int64"),
        pd.Series([3, pd.NA, 5, 4, 7]),
        pd.DataFrame({"a": pd.array(VALUES, dtype="Float64")}),
    ],
    ids=["list", "nested", "nullable", "objects", "frame"],
)
def test_lists_and_tables_adopt_the_models_framework(be, y):
    found = sk.log_likelihood(level(be.array), y)
    be.close(found, EXPECTED)
    assert type(found[None]) is type(be.array([0]))


@pytest.mark.parametrize(
    "y",
    [
        np.ma.masked_equal([3, -1, 5, 4, 7], -1),
        np.repeat(CLEAN, 2)[::2],
        np.broadcast_to(CLEAN, (5,)),
        CLEAN.astype(">f8"),
        np.array(VALUES),
    ],
    ids=["masked", "strided", "read-only", "big-endian", "objects"],
)
@pytest.mark.only("numpy")
def test_numpy_arrays_of_every_kind(y):
    assert sk.log_likelihood(level(), y) == pytest.approx(EXPECTED, abs=1e-12)


def test_a_model_of_numbers_adopts_the_framework_and_dtype_of_y(be):
    for model in (level(), sk.reduce(level())):
        found = be.numpy(sk.log_likelihood(model, be.array(CLEAN, np.float32)))
        assert found.dtype == np.float32
        assert found == pytest.approx(EXPECTED, abs=1e-5)


def test_integer_arrays_and_lists_that_hold_arrays(be):
    be.close(sk.Conditional([[be.array(0.5), 1], [0, 0]]).matrix, [[0.5, 1], [0, 0]], 0)
    whole = sk.log_likelihood(level(be.array), be.array([3, 1, 5, 4, 7], np.int64))
    be.close(whole, sk.log_likelihood(level(), [3.0, 1.0, 5.0, 4.0, 7.0]))


@pytest.mark.parametrize("scale", [1e-18, 1.0, 1e18])
def test_covariances_are_judged_at_their_own_scale(be, scale):
    def attempt(cov):
        return sk.Gaussian([0, 0], cov=be.array(scale * np.array(cov)))

    for fine in ([[1, 1 + 2e-16], [1, 1 - 2e-16]], [[1, 0], [0, -1e-17]]):
        be.close(
            attempt(fine).factor @ attempt(fine).factor.mT, scale * np.array(fine), 1e-14, scale
        )
    with pytest.raises(ValueError, match="cov is not symmetric"):
        attempt([[1, 0.5], [0.4, 1]])
    for indefinite in (
        [[1, 1.001], [1.001, 1]],
        [[1e12, 2], [2, 1e-12]],
        [[1, 0], [0, -1e-9]],
        [[0, 1], [1, 0]],
    ):
        with pytest.raises(ValueError, match="cov has a negative eigenvalue"):
            attempt(indefinite)


BAD_MODELS = [
    ({"A": np.full((3, 3), np.nan)}, r"matrix must be finite.*matrix\[0, 0\] is nan"),
    ({"m0": np.array([0, np.inf, 0])}, r"mean\[1\] is inf"),
    ({"A": np.ones((3, 2))}, r"transition must have a matrix of shape \(\.\.\., 3, 3\)"),
    ({"C": np.ones((2, 2))}, r"observation must have a matrix of shape \(\.\.\., m, 3\)"),
    ({"Q": np.ones((2, 2))}, r"factor must have shape \(\.\.\., 3, k\)"),
    ({"Q": np.ones(3)}, "factor must be a matrix.*diagonal"),
    ({"Q": np.array(1.0)}, "factor must have shape.*eye"),
    ({"b": np.ones(2)}, r"offset must have shape \(\.\.\., 3\)"),
    ({"D": np.ones((2, 1))}, "diffuse must have shape"),
    ({"A": np.ones((12, 3, 3))}, "1 or 11 entries.*drop the last"),
    ({"C": np.ones((5, 2, 3))}, "1 or 12 entries.*B, 1"),
    ({"m0": np.ones((4, 3)), "y": np.ones((5, 12, 2))}, "batch axes must broadcast"),
    ({"y": np.ones((2, 12))}, "transposed"),
    ({"y": np.ones(12)}, r"y must have shape \(\.\.\., T, 2\), but got \(12,\)"),
    ({"y": np.ones((0, 2))}, "empty"),
    ({"y": np.array([[1, 1], [1, -np.inf]])}, r"y\[1, 1\] is -inf"),
]


@pytest.mark.parametrize(("changes", "message"), BAD_MODELS)
def test_wrong_shapes_and_values(be, changes, message):
    with pytest.raises(ValueError, match=message):
        sk.filter(*random_case().but(**changes).ready(be))


def test_wrong_types(be):
    wrong = [
        ["1", "2"],
        [1.0, "a"],
        [1j, 2],
        pd.Series(["1", "2"]),
        be.array([1, 2], np.complex128),
    ]
    for y in wrong + ([] if be.name == "strict" else [be.array([1, 2], np.float16)]):
        with pytest.raises(TypeError, match="y must hold real numbers"):
            sk.log_likelihood(level(be.array), y)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: sk.filter(level(), [[1], [1, 2]]), ValueError, "rectangular"),
        (lambda: sk.filter(level(), VALUES, method="fast"), ValueError, "method must be one of"),
        (lambda: sk.filter(level(), VALUES, gaps=False), ValueError, "promises"),
        (lambda: sk.filter(VALUES, level()), TypeError, "model must be a Model"),
        (lambda: sk.Gaussian(0, cov=1, factor=1), TypeError, "both"),
        (lambda: sk.Model(1, 2, 3), TypeError, "initial must be a Gaussian"),
        (lambda: sk.simulate(level(), 0, 0), ValueError, "T must be at least 1"),
        (lambda: sk.simulate(level(), 3, "seed"), TypeError, "rng must be"),
        (lambda: sk.simulate(sk.parts.level(1), 3, 0), ValueError, "diffuse"),
        (lambda: sk.forecast(level(), VALUES, 1.5), TypeError, "steps must be an integer"),
    ],
)
def test_wrong_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_numpy_arrays_mix_with_jax_alone(be):
    if be.name in ("numpy", "jax"):
        be.close(sk.log_likelihood(level(be.array), CLEAN), EXPECTED)
        return
    with pytest.raises(TypeError, match=r"y must be a .* array like the model, but got a NumPy"):
        sk.filter(level(be.array), CLEAN)


def test_a_result_that_cannot_fit_is_refused_at_once():
    endless = np.broadcast_to(0.0, (10**13, 1))
    with pytest.raises(
        MemoryError, match=r"needs at least 145\.5 TiB.*log_likelihood.*memory_limit"
    ):
        sk.smooth(level(), endless)
    case = random_case(T=100)
    result = sk.filter(case.model(), case.y, memory_limit=5000)
    assert result.std.shape == (100, 3)
    with pytest.raises(MemoryError, match=r"\.cov needs at least 7\.0 KiB.*\.std"):
        _ = result.cov
