"""What must not change an answer, on random models with unit roots, repeats and gaps."""

import numpy as np
import pytest
from support.cases import random_case

import singular_kalman as sk

T = 14


def drawn(seed):
    """Its first state is a diffuse level. All have the same shapes, which JAX compiles once."""
    rng, case = np.random.default_rng(seed), random_case(T=T, flat=3, seed=seed)
    A = np.triu(case.A) / 2 + np.diag([0, *rng.choice([0.5, -0.5], 2)])
    A[0, 0] = 1
    case = case.but(A=A, D=np.eye(3)).simulated(T, seed).with_repeat(rng.normal(size=2))
    return case.with_gaps(0.15, seed), rng


@pytest.fixture
def cases(be):
    return [drawn(seed) for seed in range(10 if be.name == "numpy" else 3)]


def answers(be, case, estimator=sk.smooth):
    found = estimator(*case.ready(be))
    return [be.numpy(x) for x in (found.mean, found.std, found.log_likelihood)]


def assert_same(be, found, expected, tolerance=1e-8):
    """Compare means, stds and perhaps likelihoods. A mean of infinite spread says nothing."""
    known = np.isfinite(expected[1])
    np.testing.assert_array_equal(np.isfinite(found[1]), known)
    for a, b in zip(found[:2], expected[:2], strict=True):
        be.close(a[known], b[known], tolerance, 1 + expected[1][known])
    for a, b in zip(found[2:], expected[2:], strict=True):
        be.close(a, b, tolerance)


def test_units(be, cases):
    for case, rng in cases:
        state, sensor = 10 ** rng.uniform(-12, 12, 3), 10 ** rng.uniform(-12, 12, 3)
        mean, std, _ = answers(be, case.in_units(state, sensor))
        assert_same(be, (mean / state, std / state), answers(be, case)[:2])


def test_the_level(be, cases):
    for case, rng in cases:
        shift = np.array([10 ** rng.uniform(3, 6), 0, 0])
        mean, std, value = answers(be, case.but(y=case.y + case.C @ shift))
        assert_same(be, (mean - shift, std, value), answers(be, case), 1e-13 * shift[0])


def test_leading_gaps(be, cases):
    for case, _ in cases:
        late = case.but(y=np.vstack([np.full((40, 3), np.nan), case.y]))
        mean, std, value = answers(be, late)
        volume = 40 * np.log(abs(np.linalg.det(case.A)))  # by which the flat prior shrinks
        assert_same(be, (mean[40:], std[40:], value + volume), answers(be, case))


@pytest.mark.filterwarnings("ignore:.*rounding alone moves the log-likelihood by [^ ]* Causes")
def test_later_data_and_inputs(be, cases):
    """The later steps are so far out of scale that the whole likelihood may lose digits."""
    for case, rng in cases:
        case = case.but(C=np.tile(case.C, (T, 1, 1)))
        size = np.where(np.arange(T) < 9, 1, 10 ** rng.uniform(-9, 9))[:, None]
        other = case.but(C=case.C * size[..., None], y=(case.y - case.d) * size + case.d)
        other.y[9:, 2] = np.nan
        found, expected = ([x[:9] for x in answers(be, c, sk.filter)[:2]] for c in (other, case))
        assert_same(be, found, expected)


def in_time(case):
    """Write out the observation's arrays for each step."""
    return case.but(**{x: np.repeat(getattr(case, x)[None], T, axis=0) for x in "CdF"})


def streamed(be, case, explicit=False):
    """Return each step's mean and std, and the likelihood.

    An `explicit` stream has an ordinary observation of its own, and is passed the case's.
    """
    model, y = case.ready(be)
    if explicit:
        plain = case.but(C=case.C[0], d=case.d[0], F=np.eye(2))
        model, _ = plain.ready(be)
    stream = sk.Stream(model)
    moments = []
    for t in range(T):
        sensors = case.but(C=case.C[t], d=case.d[t], F=case.F[t]).ready(be)[0].observation
        stream = stream.update(y[t, :], observation=sensors if explicit else None)
        moments.append([be.numpy(stream.filtered.mean), be.numpy(stream.filtered.std)])
    return [*np.swapaxes(moments, 0, 1), stream.log_likelihood]


@pytest.mark.parametrize("field", "CdF")
def test_what_stands_at_the_gaps(be, cases, field):
    for case, rng in cases:
        case = in_time(case)
        case.y[: rng.integers(5)] = np.nan
        missing = np.isnan(case.y)
        x = getattr(case, field).copy()
        x[missing] = rng.choice([1e20, -1e100, 1e-30, 0])
        filled = case.but(**{field: x})
        assert_same(be, answers(be, filled), answers(be, case))
        assert_same(be, streamed(be, filled), answers(be, case, sk.filter))


def test_worthless_rows_in_place_of_gaps(be, cases):
    for case, rng in cases:
        case = in_time(case.but(C=case.C[:2], d=case.d[:2], F=np.eye(2), y=case.y[:, :2]))
        worthless = (np.arange(T) < rng.integers(1, 5))[:, None] | (rng.random((T, 2)) < 0.15)
        sizes = np.where(worthless, 10 ** rng.uniform(15, 60, (T, 2)), 1)
        noisy = case.but(F=case.F * sizes[..., None])
        absent = case.but(y=np.where(worthless, np.nan, case.y))
        assert_same(be, answers(be, noisy)[:2], answers(be, absent)[:2])
        at_the_end = [x[-1:] for x in answers(be, absent)[:2]]
        for explicit in (False, True):
            assert_same(be, [x[-1:] for x in streamed(be, noisy, explicit)[:2]], at_the_end)


def test_the_order_of_sensors(be, cases):
    for case, rng in cases:
        order = rng.permutation(3)
        other = case.but(C=case.C[order], d=case.d[order], F=case.F[order], y=case.y[:, order])
        assert_same(be, answers(be, other)[:2], answers(be, case)[:2])


def test_splitting_a_batch(be, cases):
    fields = {name: np.stack([vars(case)[name] for case, _ in cases]) for name in vars(cases[0][0])}
    fields |= {name: fields[name][:, None] for name in "AbQCdF"}
    together = answers(be, cases[0][0].but(**fields))
    for i, (case, _) in enumerate(cases):
        assert_same(be, [x[i] for x in together], answers(be, case))


def test_a_stream_in_place_of_the_filter(be, cases):
    for case, _ in cases:
        model, y = case.ready(be)
        streams = [sk.Stream(model).update(y[0, :])]
        for t in range(1, T):
            streams.append(streams[-1].update(y[t, :]))
        found = [
            np.stack([be.numpy(getattr(s.filtered, x)) for s in streams]) for x in ("mean", "std")
        ]
        assert_same(be, [*found, streams[-1].log_likelihood], answers(be, case, sk.filter))
