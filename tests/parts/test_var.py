"""A family of vector autoregressions, called with a batch of parameters."""

import numpy as np
import pytest

import singular_kalman as sk
from singular_kalman import free, parts


def parameters(names, batch):
    """Draw small parameters, so that each row is stable, and add 1 to each variance."""
    params = np.random.default_rng(0).uniform(-0.2, 0.2, size=(*batch, len(names)))
    return params + np.isin(names, ["var.cov", "var.cov[0, 0]", "var.cov[1, 1]"])


@pytest.mark.parametrize("batch", [(1,), (2,), (2, 3)])
@pytest.mark.parametrize(
    ("coefficients", "cov", "intercept"),
    [
        (free((2, 2, 2)), free((2, 2)), free(2)),
        (free((1, 1, 1)), free((1, 1)), free(1)),
        (free((2, 2)), [[1.0, 0.2], [0.2, 2.0]], [1.0, -2.0]),
        ([[0.5, 0.1], [0.0, 0.4]], [[1.0, 0.2], [0.2, 2.0]], free(2)),
        ([[0.5, 0.1], [0.0, 0.4]], free((2, 2)), [1.0, free()]),
    ],
    ids=["all", "one sensor", "coefficients", "intercept", "part of the intercept"],
)
def test_a_batch_of_parameters_gives_the_models_of_its_rows(
    be, batch, coefficients, cov, intercept
):
    family = parts.var(coefficients, cov, intercept=intercept)
    params = parameters(family.names, batch)
    models = family(be.array(params))
    m = models.observation.matrix.shape[-2]
    y = be.array(np.random.default_rng(1).normal(size=(6, m)))
    log_likelihoods = be.numpy(sk.log_likelihood(models, y))
    assert log_likelihoods.shape == batch

    for row in np.ndindex(batch):
        model = family(be.array(params[row]))
        assert model.names == models.names
        be.close(sk.log_likelihood(model, y), log_likelihoods[row])
        for name in ("mean", "cov"):
            be.close(getattr(model.initial, name), be.numpy(getattr(models.initial, name))[row])
        for name in ("matrix", "offset", "cov"):
            expected = be.numpy(getattr(model.transition, name))
            # What all rows share has no batch axes, and the rest has a time axis of length 1.
            stacked = be.numpy(getattr(models.transition, name))
            found = np.broadcast_to(stacked, (*batch, 1, *expected.shape))[row][0]
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)
