"""A stream of several series whose batch changes."""

import numpy as np
import pytest

import singular_kalman as sk
from singular_kalman import parts

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

Y = np.arange(12.0).reshape(4, 3, 1) % 5


@pytest.fixture
def stream(be):
    return sk.Stream(parts.level(0.5) + parts.noise(1.0)).extend(be.array(Y))


@pytest.mark.parametrize("count", [2, 5])
def test_another_number_of_series_is_named(be, stream, count):
    with pytest.raises(ValueError, match=f"the stream's 4 series, but has {count}.*with NaN"):
        stream.update(be.array(np.ones((count, 1))))


def test_a_last_series_does_not_stand_for_all_in_silence(be, stream):
    with pytest.warns(RuntimeWarning, match="one series, and each of the stream's 4"):
        warned = stream.update(be.array([[2.0]]))
    be.close(warned.filtered.mean, be.numpy(stream.update(be.array([2.0])).filtered.mean))
    be.close(stream.update(be.array([[np.nan]])).filtered.mean, be.numpy(stream.filtered.mean))


def test_a_batch_of_models_shares_its_data(be):
    model = parts.level(be.array(np.reshape([0.1, 1.0], (2, 1, 1, 1)))) + parts.noise(1.0)
    stream = sk.Stream(model).extend(be.array(Y[:1, :2])).update(be.array(Y[:1, 2]))
    be.close(stream.log_likelihood, be.numpy(sk.log_likelihood(model, be.array(Y[0]))))
