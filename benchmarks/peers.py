"""Other libraries on a `Case` without offsets.

Each function returns {label: (likelihood, smoothing)} for the settings that can run the case.
`likelihood()` gives the log-likelihood, and `smoothing()` the means and covariances.
"""

import functools

import numpy as np


def _covariances(case):
    return (x @ x.mT for x in (case.L0, case.Q, case.F))


def _is_fleet(case):
    return case.A.ndim == 4


def statsmodels(case, means_only=False, tolerances=(1e-19,)):
    from statsmodels.tsa.statespace import kalman_filter
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    if case.y.ndim > 2:
        return {}
    (P0, U, R), (m, n) = _covariances(case), case.C.shape[-2:]

    def timed(x, leads_out=False):
        x = np.concatenate([x, x[-1:]]) if leads_out and x.ndim == 3 else x
        return np.asfortranarray(np.moveaxis(x, 0, -1) if x.ndim == 3 else x)

    def label(univariate, tolerance):
        return "statsmodels" + ", univariate" * univariate + ", no steady state" * (tolerance == 0)

    def setting(univariate, tolerance):
        model = KalmanSmoother(m, n, tolerance=tolerance)
        model.bind(np.ascontiguousarray(case.y))
        model["design"], model["obs_cov"], model["selection"] = timed(case.C), timed(R), np.eye(n)
        model["transition"], model["state_cov"] = timed(case.A, True), timed(U, True)
        model.initialize_known(case.m0, P0)
        model.filter_univariate = univariate
        model.set_smoother_output(0, smoother_state=True, smoother_state_cov=not means_only)
        # Its likelihood is fastest when it stores nothing.
        lean = kalman_filter.MEMORY_CONSERVE

        def smoothing():
            result = model.smooth()
            return result.smoothed_state.T, None if means_only else result.smoothed_state_cov.T

        return lambda: model.loglike(conserve_memory=lean), smoothing

    return {
        label(univariate, tolerance): setting(univariate, tolerance)
        for univariate in (False, True)
        for tolerance in tolerances
    }


def dynamax(case, means_only=False):
    import jax
    from dynamax.linear_gaussian_ssm import inference

    if np.isnan(case.y).any():
        return {}
    P0, U, R = _covariances(case)
    arrays = [case.m0, P0, case.A, U, case.C, R]
    if _is_fleet(case):
        arrays[2:] = [x[:, 0] for x in arrays[2:]]
    elif case.A.ndim == 3:  # its entry t leads into step t
        arrays[2:4] = [np.concatenate([x[:1], x]) for x in arrays[2:4]]
    arrays, y = jax.device_put((arrays, case.y))

    def likelihood(arrays, y):
        return inference.lgssm_filter(inference.make_lgssm_params(*arrays), y).marginal_loglik

    def smoothing(arrays, y):
        result = inference.lgssm_smoother(inference.make_lgssm_params(*arrays), y)
        return result.smoothed_means, None if means_only else result.smoothed_covariances

    def compiled(function):
        if y.ndim == 3:
            function = jax.vmap(function, (0 if _is_fleet(case) else None, 0))
        function = jax.jit(function)
        return lambda: jax.block_until_ready(function(arrays, y))

    return {"dynamax": (compiled(likelihood), compiled(smoothing))}


def simdkalman(case, means_only=False):
    import simdkalman

    if case.y.ndim < 3 or _is_fleet(case):  # it takes one model
        return {}
    P0, U, R = _covariances(case)
    matrices = (case.A, U, case.C, R)
    start = {"initial_value": case.m0[..., None], "initial_covariance": P0, "observations": False}
    compute = functools.partial(simdkalman.KalmanFilter(*matrices).compute, case.y, 0, **start)
    constant = case.y[0].size * np.log(2 * np.pi) / 2  # which it leaves out

    def smoothing():
        states = compute(covariances=not means_only).smoothed.states
        return states.mean, None if means_only else states.cov

    return {
        "simdkalman": (
            lambda: (
                compute(smoothed=False, states=False, log_likelihood=True).log_likelihood - constant
            ),
            smoothing,
        )
    }


def torch_kf(case, means_only=False):
    import torch
    from torch_kf import GaussianState, KalmanFilter

    if case.y.ndim < 3:
        return {}
    P0, U, R = _covariances(case)
    model = KalmanFilter(
        *(torch.asarray(x[:, 0] if _is_fleet(case) else x) for x in (case.A, case.C, U, R))
    )
    y = torch.asarray(case.y).movedim(1, 0)[..., None].contiguous()
    mean = torch.asarray(case.m0)[..., None].expand(y.shape[1], -1, 1)
    start = GaussianState(mean, torch.asarray(P0))

    def likelihood():
        state, total = start, 0
        for now in y:
            seen = model.project(state)
            total = total + seen.log_likelihood(now)
            state = model.predict(model.update(state, now, projection=seen))
        return total

    def smoothing():
        each = GaussianState(mean, start.covariance.expand(y.shape[1], -1, -1))
        result = model.rts_smooth(model.filter(each, y, return_all=True), inplace=True)
        cov = None if means_only else result.covariance.movedim(0, 1)
        return result.mean[..., 0].movedim(0, 1), cov

    return {"torch-kf": (likelihood, smoothing)}


def pykalman(case):
    from pykalman import KalmanFilter
    from pykalman.sqrt import BiermanKalmanFilter, CholeskyKalmanFilter

    (P0, U, R), y = _covariances(case), np.ma.masked_invalid(case.y)

    def setting(kind):
        model = kind(case.A, case.C, U, R, initial_state_mean=case.m0, initial_state_covariance=P0)
        return lambda: model.loglikelihood(y), lambda: model.smooth(y)

    return {
        f"pykalman, {kind.__name__}": setting(kind)
        for kind in (KalmanFilter, CholeskyKalmanFilter, BiermanKalmanFilter)
    }


def cuthbert(case):
    import cuthbert
    import jax.numpy as jnp
    from cuthbert.gaussian import kalman

    def square(factor):
        return jnp.pad(factor, [(0, 0), (0, factor.shape[0] - factor.shape[1])])

    # Its first state is unobserved, so a step that only draws x_0 comes first.
    A, Q, L0, y, n = (
        jnp.array(case.A),
        square(case.Q),
        square(case.L0),
        jnp.array(case.y),
        len(case.m0),
    )

    def dynamics(t):
        return jnp.where(t == 0, 0, A), jnp.where(t == 0, case.m0, 0), jnp.where(t == 0, L0, Q)

    def observation(t):
        return jnp.array(case.C), jnp.zeros(len(case.C)), square(case.F), y[t]

    def filtered():
        built = kalman.build_filter(jnp.zeros(n), jnp.eye(n), dynamics, observation)
        return cuthbert.filter(built, jnp.arange(len(y)), built.init_prepare())

    def smoothing():
        result = cuthbert.smoother(kalman.build_smoother(dynamics), filtered())
        return result.mean[1:], (result.chol_cov @ result.chol_cov.mT)[1:]

    return {"cuthbert": (lambda: filtered().log_normalizing_constant[-1], smoothing)}
