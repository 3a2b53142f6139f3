"""EM: single steps against the textbook's, maxima, and what stays exact."""

import numpy as np
import pytest
from support.cases import arma_case, factor_panel, noisy_walk, plain_case, random_case, real_series
from support.textbook_em import em_step

import singular_kalman as sk
from singular_kalman import parts
from singular_kalman._kalman import runs
from singular_kalman._kalman.schedule import costs

FIELDS = ["initial_mean", "initial_cov"]
FIELDS += [f"{x}_{y}" for x in ("transition", "observation") for y in ("matrix", "offset", "cov")]
DYNAMIC = FIELDS[2:]
PANEL = dict.fromkeys(DYNAMIC, True) | {"observation_cov": "diagonal"}


def field(model, name):
    part, array = name.split("_")
    part = getattr(model, part)
    return part.factor @ part.factor.mT if array == "cov" else getattr(part, array)  # never inf


def whole(size, columns):
    return [(list(range(size)), list(range(columns)), True)]


def assert_step(be, case, learn, plan, tolerance=1e-9, **options):
    model, y = case.ready(be)
    found = sk.em(model, y, learn=learn, max_iterations=1, tolerance=0, **options)
    for name, expected in em_step(case, plan).items():
        be.close(field(found.model, name), expected, tolerance)
    values = [float(be.numpy(sk.log_likelihood(x, y)).sum()) for x in (model, found.model)]
    np.testing.assert_allclose(found.history, values, rtol=1e-10)
    assert (found.log_likelihood, found.iterations) == (found.history[-1], 1)
    assert values[1] > values[0]
    return found


def batch_of(case, count, fraction):
    members = (case.simulated(len(case.y), i).with_gaps(fraction, i) for i in range(count))
    return case.but(y=np.stack([member.y for member in members]))


KINDS = {
    "plain": lambda: random_case(2, 0, 3, 15),
    "gaps": lambda: random_case(2, 0, 2, 20).with_gaps(0.4),
    "singular noises": lambda: random_case(3, 1, 2, 15, shocks=2).with_gaps(0.1),
    "diffuse": lambda: random_case(3, 1, 1, 15, flat=2, start=1).with_gaps(0.2),
    "batch": lambda: batch_of(random_case(2, 0, 2, 8), 3, 0),
    "batch with its own gaps": lambda: batch_of(random_case(2, 1, 2, 8, flat=1), 3, 0.3),
    "repeated sensor": lambda: random_case(2, 0, 2, 15).with_repeat([1.0, 2.0]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_in_every_field_is_the_textbooks(be, kind):
    case = KINDS[kind]()
    m, n = case.C.shape
    # A start that exact sensors see has no most likely mean and covariance together.
    learn = FIELDS if kind in ("plain", "gaps", "batch") else ["initial_mean", *DYNAMIC]
    plan = {"transition": whole(n, n + 1), "observation": whole(m, n + 1)}
    plan["initial"] = [(list(range(n)), [0], "initial_cov" in learn)]
    assert_step(be, case, learn, plan)


@pytest.mark.parametrize("method", ["auto", "parallel"])
def test_a_step_on_settled_factors_is_the_sequential_one(be, impatient, method):
    case, options = random_case(2, 1, 1, 400), {"max_iterations": 2, "tolerance": 0}
    fast = sk.em(*case.ready(be), learn=DYNAMIC, method=method, **options).model
    plain = sk.em(case.model(), case.y, learn=DYNAMIC, method="sequential", **options).model
    for name in DYNAMIC:
        be.close(field(fast, name), be.numpy(field(plain, name)))


def test_masks_move_their_entries_alone(be):
    case = random_case(3, 0, 5, 25)
    F = np.array([[1, 0, 0, 0], [0, 0, 0, 0], [0.5, 1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 0.5]])
    case = case.but(Q=np.diag([1.0, 0.5, 0]), F=F).simulated(25).with_gaps()
    C = np.array([[1, 0, 1], [0, 0, 0], [1, 0, 1], [0, 1, 0], [1, 1, 1]], bool)
    pair = np.array([1, 0, 1, 0, 0], bool)
    learn = {
        "transition_matrix": np.array([[True], [False], [False]]),
        "transition_offset": [False, True, False],
        "transition_cov": "diagonal",
        "observation_matrix": be.array(C, bool),
        "observation_cov": np.outer(pair, pair) | np.diag([False, False, False, True, False]),
    }
    plan = {
        "transition": [([0], [0, 1, 2], True), ([1], [3], True)],
        "observation": [([0, 2], [0, 2], True), ([3], [1], True), ([4], [0, 1, 2], False)],
    }
    found = assert_step(be, case, learn, plan).model
    assert np.array_equal(be.numpy(found.observation.matrix)[~C], case.C[~C])
    assert np.array_equal(be.numpy(found.transition.matrix)[1:], case.A[1:])
    assert not be.numpy(found.observation.cov)[1].any()


def test_constant_fields_are_learned_beside_those_that_vary(be):
    case = random_case(2, 0, 2, 15, varying=True)
    case = case.but(A=case.A[0], Q=case.Q[0], d=case.d[0], F=case.F[0]).simulated(15).with_gaps()
    learn = ["transition_matrix", "observation_offset", "observation_cov"]
    plan = {"transition": [([0, 1], [0, 1], False)], "observation": [([0, 1], [2], True)]}
    assert_step(be, case, learn, plan)


def panel_case(m, T, fraction=0.25):
    case = random_case(2, 0, m, T, seed=3)
    return case.but(F=np.diag(np.linspace(0.5, 2, m))).simulated(T).with_gaps(fraction)


@pytest.fixture
def sensors_seen(be, monkeypatch):
    """List the number of sensors in each model that the filter is run on."""
    seen, solve = [], runs._run_plan
    monkeypatch.setattr(runs, "_run_plan", lambda t, *x: seen.append(t.C.shape[-2]) or solve(t, *x))
    return seen


@pytest.mark.parametrize("fraction", [0, 0.25])
def test_many_sensors_are_summarised(be, fraction, sensors_seen, monkeypatch):
    """Beside them are an exact sensor, a correlated pair, and one that is nearly exact."""
    case = panel_case(18, 12)
    case.F[3, 3], case.F[7, 5], case.F[9, 9] = 0, 1, 1e-6
    case = batch_of(case.but(D=np.ones((2, 1))), 2, fraction)
    singles = [([i], [0, 1, 2], True) for i in range(18) if i not in (3, 5, 7)]
    plan = {"transition": whole(2, 3), "observation": [*singles, ([5, 7], [0, 1, 2], True)]}
    learn = PANEL | {"observation_cov": case.F @ case.F.T != 0}
    monkeypatch.setattr(costs, "_NUMBERS_PER_STRETCH", 1500)
    sk.em(*case.ready(be), learn=learn, max_iterations=1, tolerance=0)
    assert set(sensors_seen) == {6}
    assert_step(be, case, learn, plan, 1e-8)
    assert_step(be, case, learn, plan, 1e-8, method="sequential")
    assert 18 in sensors_seen
    assert sk.log_likelihood_gradient(*case.ready(be)).observation_cov.shape == (18, 18)


def test_sensors_that_are_not_learned_are_summarised_too(be, sensors_seen):
    assert_step(be, panel_case(16, 12), "transition_cov", {"transition": [([0, 1], [], True)]})
    assert set(sensors_seen) == {2}


@pytest.mark.parametrize("varying", [False, True])
def test_fixed_sensors_are_summarised_beside_exact_and_correlated_ones(be, varying, sensors_seen):
    case = panel_case(18, 12)
    case.F[3, 3], case.F[7, 5], case.F[9, 9] = 0, 1, 1e-6
    F = case.F * np.linspace(1, 2, 12)[:, None, None] if varying else case.F
    case = case.but(F=F).simulated(12).with_gaps()
    assert_step(be, case, DYNAMIC[:3], {"transition": whole(2, 3)}, 1e-8)
    assert set(sensors_seen) == {6}


def test_the_niles_variances_are_durbin_and_koopmans(be):
    y = be.array(real_series("nile")["volume"])
    found = sk.em(parts.noise(15e3) + parts.level(1.5e3), y, max_iterations=200, tolerance=1e-5)
    assert found.converged
    assert 0 < -633.464564 - found.log_likelihood < 1e-5
    be.close(found.model.observation.cov, [[15099]], 1e-3, 15099)
    be.close(found.model.transition.cov, [[1469.1]], 5e-3, 1469.1)
    assert np.diff(found.history).min() > 0


def test_a_large_factor_model_takes_few_passes_to_its_maximum(be):
    model, y = factor_panel(150, m := 80).ready(be)
    found = sk.em(parts.factors(y, 4), y, learn=PANEL, tolerance=1e-4)
    assert found.converged
    assert found.iterations < 30
    assert found.log_likelihood > float(sk.log_likelihood(model, y))
    g, seen = sk.log_likelihood_gradient(found.model, y), found.model.observation
    be.close(g.observation_cov * seen.cov, np.zeros((m, m)), 0.05)
    be.close(g.observation_matrix * seen.matrix, np.zeros((m, 4)), 0.2)
    # What more steps would gain lies in the first observations alone.
    further = sk.em(found.model, y, learn=PANEL, max_iterations=10, tolerance=0)
    before, after = (be.numpy(sk.filter(x.model, y).increments) for x in (found, further))
    assert np.abs(after - before)[5:].max() < 1e-3 < after[0] - before[0]


def test_an_exact_autoregression_is_least_squares_after_one_step(be):
    y = arma_case(60).y[:, 0]
    lags = np.c_[y[1:-1], y[:-2]]
    case = plain_case([[0.1, 0], [1, 0]], [[1], [0]], [[1, 0]], L0=np.zeros((2, 0)), D=np.eye(2))
    model, _ = case.ready(be)
    first = sk.Model(sk.Gaussian([y[1], y[0]]), model.transition, model.observation)
    found = sk.em(first, be.array(y[1:]), learn=DYNAMIC[::2] + DYNAMIC[3::2])
    slopes, (misfit,) = np.linalg.lstsq(lags, y[2:])[:2]
    be.close(found.model.transition.matrix, [slopes, [1, 0]])
    be.close(found.model.transition.cov, np.diag([misfit / 58, 0]))
    assert (found.converged, found.iterations) == (True, 1)


def test_what_is_exact_stays_exact(be):
    """Two noisy parts and their total, of states that keep their own sum."""
    A, Q = [[0.6, 0.2, 0.1], [0.3, 0.5, 0.2], [0.1, 0.3, 0.7]], [[1, 0], [-1, 1], [0, -1]]
    case = plain_case(A, Q, np.eye(2, 3), np.eye(2)).simulated(30).with_repeat([1.0, 1.0])
    model, y = case.but(Q=1e4 * case.Q).with_gaps(0.1).ready(be, as_cov=True)
    found = sk.em(model, y, learn=DYNAMIC, max_iterations=20, tolerance=0)
    move, see = found.model.transition, found.model.observation
    ones, total = np.ones(3), np.array([1, 1, -1])
    be.close(ones @ be.numpy(move.matrix), ones, 1e-13)
    for weights, x in ((ones, move.factor), (ones, move.offset), (total, see.matrix)):
        be.close(weights @ be.numpy(x), np.zeros(x.shape[1:]), 1e-13)
    be.close(total @ be.numpy(see.factor), np.zeros(2), 1e-13)
    assert np.diff(found.history).min() > 0


def test_units_and_level_do_not_matter(be):
    case, plain = panel_case(14, 30), dict(learn=PANEL, max_iterations=3, tolerance=0)
    expected = sk.em(case.model(), case.y, **plain)
    state, sensor = np.array([1e-40, 1e30]), 10.0 ** np.linspace(-60, 60, 14)
    found = sk.em(*case.in_units(state, sensor).ready(be), **plain)
    see = expected.model.observation
    be.close(be.numpy(found.model.observation.matrix) * state / sensor[:, None], see.matrix)
    be.close(be.numpy(found.model.observation.cov) / np.outer(sensor, sensor), see.cov)
    level = np.full(2, 1e7)
    far = case.but(m0=case.m0 + level, b=case.b + level - case.A @ level, d=case.d - case.C @ level)
    found = sk.em(*far.ready(be), **plain)
    be.close(found.model.transition.matrix, expected.model.transition.matrix, 1e-6)
    be.close(found.model.observation.matrix, see.matrix, 1e-6)


def test_float32_stays_float32_and_finds_the_same(be):
    case = panel_case(14, 60)
    learn = {"transition_matrix": True, "observation_cov": "diagonal"}
    model, y = case.ready(be, dtype=np.float32)
    found, expected = sk.em(model, y, learn=learn), sk.em(case.model(), case.y, learn=learn)
    assert found.converged
    assert found.model.transition.matrix.dtype == y.dtype
    be.close(found.model.observation.cov, expected.model.observation.cov, 1e-2)
    assert abs(found.log_likelihood - expected.log_likelihood) < 1e-2


def test_a_model_of_parts_keeps_its_components_and_takes_future_inputs(be):
    x, y = np.cos(np.arange(43.0)), noisy_walk(40) + 5
    model = parts.arima(0.5) + parts.regression(be.array(x[:40])) + parts.noise(1.0)
    learn = ["transition_cov", "observation_cov", "observation_offset"]
    found = sk.em(model, be.array(y), learn=learn, max_iterations=4, tolerance=0).model
    smoothed = sk.smooth(found, be.array(y))
    assert list(smoothed.components) == ["arima", "regression", "offset"]
    shares = sum(be.numpy(share.mean) for share in smoothed.components.values())
    be.close(smoothed.signal.mean, shares)
    C, see = be.array(np.c_[np.ones(43), x][:, None, :]), found.observation
    longer = sk.Conditional(C, cov=see.cov, offset=see.offset)
    expected = sk.forecast(sk.Model(found.initial, found.transition, longer), be.array(y), 3)
    ahead = sk.forecast(found, be.array(y), 3, inputs=x[40:].tolist())
    be.close(ahead.observations.mean, be.numpy(expected.observations.mean))
    be.close(ahead.observations.std, be.numpy(expected.observations.std))


def test_long_runs_show_progress(be, capsys):
    model = parts.noise(1.0) + parts.level(1.0)
    sk.em(model, be.array(noisy_walk(20)), max_iterations=3, tolerance=0, progress=True)
    shown = capsys.readouterr().err
    assert "3/3" in shown
    assert "log-likelihood -" in shown


@pytest.mark.only("torch")
def test_the_result_does_not_follow_parameters(be):
    import torch

    slope = torch.nn.Parameter(be.array([[0.5]]))
    model = sk.Model(sk.Gaussian(0, cov=1), sk.Conditional(slope, cov=1), sk.Conditional(1, cov=1))
    found = sk.em(model, be.array(noisy_walk(20)), max_iterations=2, tolerance=0).model
    with torch.no_grad():
        slope += 1
    assert not found.transition.matrix.requires_grad
    assert float(found.transition.matrix) == 0.5


@pytest.mark.only("torch")
def test_the_result_does_not_follow_the_data_of_a_model_of_plain_numbers(be):
    model = sk.Model(sk.Gaussian(0, cov=1), sk.Conditional(1, cov=1), sk.Conditional(1, cov=1))
    found = sk.em(model, be.array(noisy_walk(20)).requires_grad_(), max_iterations=2, tolerance=0)
    assert not found.model.observation.cov.requires_grad


@pytest.mark.only("jax")
def test_under_jit_it_says_that_it_needs_values(be):
    import jax

    with pytest.raises(TypeError, match="em must read values"):
        jax.jit(lambda y: sk.em(parts.noise(1.0) + parts.level(1.0), y))(noisy_walk(20))
