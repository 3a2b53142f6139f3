"""Dask arrays of series, on threads and on a local cluster."""

import contextlib
import time

import dask.array as da
import distributed
import numpy as np
import pytest
from support.cases import random_case

import singular_kalman as sk

pytestmark = pytest.mark.only("numpy")

CASE = random_case()
Y = np.stack([CASE.with_gaps(seed=seed).y for seed in range(12)])


def test_results_are_lazy_and_equal_the_eager_ones():
    calls = []
    y = da.from_array(Y, chunks=(5, 6, 1)).map_blocks(
        lambda x: calls.append(1) or x, meta=Y[:0, :0, :0]
    )
    lazy, eager = sk.smooth(sk.reduce(CASE.model()), y), sk.smooth(CASE.model(), Y)
    assert lazy.mean.chunks == ((5, 5, 2), (12,), (3,))
    assert not calls
    for name in ("mean", "std", "cov", "cross_cov", "log_likelihood"):
        np.testing.assert_allclose(getattr(lazy, name).compute(), getattr(eager, name), atol=1e-12)
    with pytest.raises(AttributeError, match="lazy result has"):
        _ = lazy.chain


def test_a_batch_of_models_is_cut_with_the_series():
    model = CASE.but(A=CASE.A * np.linspace(0, 1, 4)[:, None, None, None]).model()
    y = Y.reshape(3, 4, 12, 2)
    lazy = sk.filter(model, da.from_array(y, chunks=(2, 3, 12, 2)))
    np.testing.assert_allclose(
        lazy.increments.compute(), sk.filter(model, y).increments, atol=1e-12
    )


def test_a_cluster_finishes_after_losing_a_worker():
    def held_back(block):  # so that the run cannot end before a worker does
        distributed.Event("go").wait(60)
        return block

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        y = da.from_array(Y, chunks=(1, 12, 2)).map_blocks(held_back, meta=Y[:0, :0, :0])
        future, victim = client.compute(sk.log_likelihood(CASE.model(), y)), cluster.workers[0]
        deadline = time.monotonic() + 60
        while not client.processing().get(victim.worker_address):
            assert time.monotonic() < deadline
            time.sleep(0.05)
        cluster.sync(victim.process.process.kill)
        distributed.Event("go").set()
        np.testing.assert_allclose(
            future.result(120), sk.log_likelihood(CASE.model(), Y), atol=1e-12
        )


@pytest.mark.parametrize("on_a_cluster", [False, True])
def test_separate_fits_run_block_by_block(on_a_cluster, capsys):
    rng = np.random.default_rng(0)
    y, inputs = rng.normal(size=(2, 3, 2, 30, 1))
    family = sk.parts.regression(inputs, coefficients=sk.free()) + sk.parts.arima(
        variance=sk.free()
    )
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "processes": False,
        "protocol": "tcp://",
    }
    with distributed.Client(**options) if on_a_cluster else contextlib.nullcontext():
        found = family.fit(da.from_array(y, chunks=(2, 1, 15, 1)), separately=True, progress=True)
    slopes = np.sum(y * inputs, axis=2) / np.sum(inputs**2, axis=2)
    np.testing.assert_allclose(found.params[..., :1], slopes, atol=1e-5)
    np.testing.assert_allclose(sk.log_likelihood(found.model, y), found.log_likelihood)
    assert "6/6" in capsys.readouterr().err
    with pytest.raises(TypeError, match="separately=True"):
        family.fit(da.from_array(y))
