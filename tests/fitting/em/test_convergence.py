"""When EM stops, and whether it may call that converged."""

import numpy as np
import pytest
from support.cases import FACTOR_FIELDS, noisy_walk, plain_case, random_case
from support.exact import exact_answers

import singular_kalman as sk
from singular_kalman import parts
from singular_kalman._fitting.em import iteration


@pytest.mark.parametrize(("level", "unit"), [(1e-9, 1), (1, 1e-12), (1, 1e12)])
def test_a_start_that_is_far_too_small_or_large_does_not_pass_for_converged(be, level, unit):
    case = plain_case([[1]], [[1]], np.ones((3, 1)), 0.3 * np.eye(3), D=np.eye(1)).simulated(40)
    best = sk.fit(lambda p: case.but(Q=p[:1, None], F=np.diag(p[1:])).model(), [1] * 4, case.y)
    model, y = case.but(Q=level * case.Q, y=unit * case.y).ready(be)
    found = sk.em(model, y, learn=dict.fromkeys(["transition_cov", "observation_cov"], "diagonal"))
    assert found.converged
    assert 0 < best.log_likelihood - 119 * np.log(unit) - found.log_likelihood < 1e-3


def best_noise(case, basis):
    """The greatest likelihood among process noises in the range of a basis, found without EM."""
    rows, columns = np.tril_indices(r := basis.shape[1])

    def model(p):
        mix = np.zeros((r, r))
        mix[rows, columns] = p
        return case.but(Q=basis @ mix).model()

    return sk.fit(model, np.eye(r)[rows, columns], case.y).log_likelihood


MIXED = plain_case(
    0.8 * np.eye(2), [[1, 0], [0.3, 0.8]], [[1, 0.5], [0, 1], [1, -1]], np.eye(3, 2, -1) / 3
).simulated(60)


@pytest.mark.parametrize("size", [1e-3, 1e-5])
def test_a_noise_that_is_too_small_in_a_mix_of_rows_is_widened(be, size):
    """The exact sensor makes one mix of the shocks grow at once, and leaves the other behind."""
    found = sk.em(*MIXED.but(Q=size * np.eye(2)).ready(be), learn="transition_cov")
    assert found.converged
    assert 0 < best_noise(MIXED, np.eye(2)) - found.log_likelihood < 1e-3
    assert np.diff(found.history).min() > 0


@pytest.mark.parametrize(("basis", "size"), [(np.eye(2), 1e8), (np.array([[1], [0.5]]), 1e4)])
def test_a_noise_that_is_far_too_large_keeps_its_rank(be, basis, size):
    case = MIXED.but(Q=basis).simulated(60)
    found = sk.em(*case.but(Q=size * basis).ready(be), learn="transition_cov")
    assert found.converged
    assert abs(best_noise(case, basis) - found.log_likelihood) < 1e-3


@pytest.mark.parametrize("level", [1, 300])
def test_a_level_ends_in_the_offsets_and_not_in_a_factor(be, level):
    """From offsets of zero, plain EM hands the level to the factor, as a unit root."""
    case = plain_case([[0.5]], [[1]], np.linspace(-1, 2, 16)[:, None], np.eye(16)).simulated(100)
    learn = FACTOR_FIELDS | {"observation_offset": True}
    del learn["transition_cov"]  # which fixes the factor's scale, and so makes the maximum unique
    expected = sk.em(case.model(), case.y, learn=learn).model
    found = sk.em(*case.but(C=np.ones((16, 1)), y=case.y + level).ready(be), learn=learn)
    assert found.converged
    be.close(found.model.transition.matrix, expected.transition.matrix, 0.01)
    be.close(found.model.observation.offset - level, expected.observation.offset, 0.01)


def test_offsets_and_the_starts_mean_are_those_of_least_squares(be):
    case = plain_case([[0.9]], [[0.01]], [[1], [2]], np.eye(2), L0=[[0.01]])
    case = case.but(m0=np.array([50.0]), b=np.ones(1), d=np.array([3.0, 0])).simulated(30)
    case = case.with_gaps()
    learn = {"initial_mean": True, "transition_offset": True, "observation_offset": [True, False]}

    def at(p):
        return case.but(m0=p[:1], b=p[1:2], d=p[2] * np.array([1, 0]))

    best = sk.fit(lambda p: at(p).model(), [50, 1, 3], case.y)
    found = sk.em(*at(np.zeros(3)).ready(be), learn=learn)
    assert found.converged
    assert abs(best.log_likelihood - found.log_likelihood) < 1e-3
    assert float(found.model.observation.offset[1]) == 0


def test_steps_below_an_offsets_rounding_are_convergence(be):
    case = plain_case([[0.5]], [[1]], [[1]], [[1]]).simulated(100)
    best = sk.fit(lambda p: case.but(d=p).model(), [0], case.y)
    far = case.but(y=case.y + 3e4).ready(be, dtype=np.float32)
    found = sk.em(*far, learn="observation_offset")
    assert found.converged
    assert abs(float(found.model.observation.offset[0]) - 3e4 - best.params[0]) < 0.01


def test_a_combination_of_rows_without_noise_keeps_its_offset(be):
    case = plain_case([[0.5]], [[1]], [[1], [2]], [[1], [1]]).but(d=np.array([4.0, 3]))
    case = case.simulated(40)
    best = sk.fit(lambda p: case.but(d=p + np.array([2.0, 0])).model(), [0], case.y)
    found = sk.em(*case.but(d=np.array([2.0, 0])).ready(be), learn="observation_offset")
    assert found.converged
    be.close(found.model.observation.offset, best.params + np.array([2, 0]), 0.01)


def test_a_matrix_that_is_stuck_behind_a_tiny_noise_is_reported(be):
    case = plain_case([[0.95]], [[1e-8]], [[1]], [[0.1]]).but(m0=np.array([5.0])).simulated(40)
    with pytest.warns(RuntimeWarning, match="not converged.*so little noise.*use fit"):
        found = sk.em(*case.but(A=np.array([[0.8]])).ready(be), learn="transition_matrix")
    assert not found.converged
    assert found.log_likelihood < exact_answers(case).log_likelihood - 100


def test_stopping_early_warns_unless_the_tolerance_is_zero(be):
    model, y = parts.noise(5.0) + parts.level(5.0), be.array(noisy_walk(50))
    with pytest.warns(RuntimeWarning, match="not converged.*3 iterations; raise max_iterations"):
        short = sk.em(model, y, max_iterations=3)
    fixed = sk.em(model, y, max_iterations=3, tolerance=0)
    assert not short.converged
    assert (fixed.iterations, len(fixed.history), fixed.converged) == (3, 4, False)
    assert np.array_equal(short.history, fixed.history)
    assert "NOT converged" in str(short)


def test_a_likelihood_without_a_maximum_is_reported(be):
    y = np.repeat(noisy_walk(30)[:, None], 2, axis=1)
    case = plain_case([[1]], [[1]], [[1], [1]], np.eye(2)).but(y=y)
    with pytest.warns(RuntimeWarning, match="not converged.*(no maximum|going to zero)"):
        found = sk.em(*case.ready(be), learn={"observation_cov": "diagonal"}, max_iterations=500)
    assert not found.converged
    assert np.isfinite(found.history).all()


def test_a_matrix_that_shrinks_a_diffuse_start_unseen_has_no_maximum(be):
    case = plain_case([[0.5]], [[1]], [[1]], [[1]], D=np.eye(1)).simulated(50)
    case.y[:20] = np.nan
    with pytest.warns(RuntimeWarning, match="not converged: y begins with an empty row"):
        found = sk.em(*case.ready(be), learn="transition_matrix", max_iterations=1, tolerance=1)
    assert not found.converged


def test_a_diffuse_lag_that_the_matrix_hides_is_named_as_a_cause(be):
    case = plain_case([[0.5, 0.1], [1, 0]], [[1], [0]], [[1, 0]], [[1]], D=np.eye(2)).simulated(30)
    with pytest.warns(RuntimeWarning, match="not converged.*proper start: hiding a diffuse state"):
        found = sk.em(*case.ready(be), learn="transition_matrix", max_iterations=30)
    assert abs(float(found.model.transition.matrix[0, 1])) < 1e-3


def test_a_likelihood_that_falls_is_a_failure(be, monkeypatch):
    def too_far(equation, sums, maximise=iteration.maximise):
        moved, gain = maximise(equation, sums)
        return moved._replace(stacks=tuple(x._replace(mix=30 * x.mix) for x in moved.stacks)), gain

    monkeypatch.setattr(iteration, "maximise", too_far)
    case = random_case(2, 0, 2, 20)
    with pytest.warns(RuntimeWarning, match="would lower the log-likelihood"):
        found = sk.em(*case.ready(be), tolerance=0)
    assert (found.converged, found.iterations) == (False, 0)
    assert found.log_likelihood == pytest.approx(exact_answers(case).log_likelihood)
    be.close(found.model.transition.cov, case.Q @ case.Q.T)
