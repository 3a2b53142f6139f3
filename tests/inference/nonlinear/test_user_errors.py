"""What is wrong with a nonlinear model, and what cannot take one."""

import itertools

import numpy as np
import pytest
from array_api_compat import array_namespace
from support.nonlinear import PENDULUM, outputs, pendulum_data, pendulum_model, shadow, textbook

import singular_kalman as sk


def counting(be, seen, move=None):
    """A state that is about 10, 9, 8, … and 0.5 more."""
    down = sk.Conditional(be.array(np.eye(2)), offset=[-1, -1], cov=[[1e-6, 0], [0, 1e-6]])
    return sk.Model(sk.Gaussian([10.5, 10.5], cov=[[1e-6, 0], [0, 1e-6]]), move or down, seen)


def root(x):
    return array_namespace(x).sqrt(x[..., :1] - 7)


@pytest.mark.parametrize(
    ("function", "jacobian", "message"),
    [
        (
            lambda x: x,
            None,
            r"function must map .* \(\.\.\., 1\), but at step 0 it mapped \(2,\) to \(2,\)",
        ),
        (lambda x: x[..., 0], None, r"add \[\.\.\., None\]"),
        (lambda x: [x[..., 0]], None, "must return one .* array .* at step 0 returned list"),
        (shadow, lambda x: x[(0,) * (x.ndim - 1) + (None, ...)] ** 2, "jacobian must take a batch"),
        (shadow, lambda x: x, r"jacobian must map .* \(\.\.\., 1, 2\), but at step 0"),
        (lambda x: x[:1, ...], None, "must take a batch of states.* at step 0.* another shape"),
        (lambda x: x[..., :1] * float(x[1, ...] > 0), None, "must take a batch of states.* raised"),
        (
            lambda x: x[..., :1] / array_namespace(x).sum(x),
            None,
            "must take a batch.* other values",
        ),
        (
            root,
            None,
            r"function must be finite, but at step 4 it returned NaN in output 0 .* \[6.5",
        ),
        (
            shadow,
            lambda x: root(x)[..., None] * x[..., None, :],
            "jacobian must be finite, but at step 4",
        ),
    ],
)
def test_a_wrong_function_is_named_with_its_step(be, function, jacobian, message):
    model = counting(be, sk.Nonlinear(function, jacobian=jacobian, cov=100))
    with pytest.raises(ValueError, match=message):
        sk.filter(model, be.array(np.ones(8)))


def test_subtle_ways_to_mix_states_are_found(be):
    A, y = be.array([[1.0, 0.5], [0, 1]]), be.array(np.ones((2, 4, 1)))

    def run(function, y=y, **options):
        start = sk.Gaussian([0, 0], cov=[[1, 0], [0, 1]])
        sk.filter(
            sk.Model(start, sk.Nonlinear(function, **options), sk.Conditional([[1, 0]], cov=1)), y
        )

    def drag(size):
        return lambda x: x - size * x * array_namespace(x).sum(x * x) ** 0.5

    for call in (
        lambda: run(lambda x: A @ x),  # as many series as states
        lambda: run(drag(1.0), y[0, ...]),  # which is right at the start's mean
        lambda: run(lambda x, u: x + array_namespace(x).max(u), inputs=[[[1.0]], [[2.0]]][::-1]),
    ):
        with pytest.raises(ValueError, match="must take a batch"):
            call()
    with pytest.warns(RuntimeWarning, match="move a little with the others"):
        run(drag(0.01))


def test_a_function_may_close_over_a_number_for_each_series(be):
    y, gravity = np.stack([pendulum_data(6)] * 3), np.array([0.5, 1.0, 1.5])
    found = sk.smooth(pendulum_model(be, gravity=be.array(gravity)), be.array(y))
    be.close(found[1].mean, textbook(PENDULUM, y[1]).smoothed.mean, 1e-7)


def test_nan_has_its_step_in_every_call(be):
    seen, y = sk.Nonlinear(root, cov=100), be.array(np.ones((8, 1)))
    model = counting(be, seen)
    move = sk.Nonlinear(lambda x: x - 1 + 0 * root(x), factor=be.array(1e-3 * np.eye(2)))
    moving = counting(be, sk.Conditional([[1, 0]], cov=100), move)
    for call in (
        lambda: sk.log_likelihood(moving, y),
        lambda: sk.forecast(model, y[:2, :], 5),
        lambda: sk.simulate(model, 8, 0),
        lambda: sk.simulate(moving, 8, 0),
        lambda: sk.Stream(model).extend(y[:3, :]).extend(y[3:, :]),
        lambda: sk.Stream(model).extend(y[:3, :]).forecast(4),
        lambda: sk.mode(model, y, start=[[10.5 - t] * 2 for t in range(8)]),
    ):
        with pytest.raises(ValueError, match="must be finite, but at step 4 it returned NaN"):
            call()


def test_an_exception_arrives_intact_and_leaves_a_stream_good(be):
    trouble = []

    def see(x):
        if trouble:
            raise trouble[0]
        return shadow(x)

    def build(p):
        model = pendulum_model(be)
        return sk.Model(model.initial, model.transition, sk.Nonlinear(see, factor=0.1 * p))

    y = pendulum_data(4)
    stream = sk.Stream(build(1.0)).extend(be.array(y[:3]))
    trouble.append(ValueError("the sensor is away"))
    for call in (lambda: stream.update(be.array(y[3])), lambda: sk.mode(build(1.0), be.array(y))):
        with pytest.raises(ValueError, match="away") as caught:
            call()
        assert caught.value is trouble[0]
        assert str(caught.value) == "the sensor is away"
        assert caught.value.__notes__[:1] == [
            "This was raised in the observation's function at step 3, given x of shape (2,) and no "
            "inputs=."
        ]
    trouble.clear()
    be.close(
        stream.update(be.array(y[3])).filtered.mean, textbook(PENDULUM, y).filtered.mean[3], 1e-8
    )

    def build_badly(p):  # a search steps back from the errors of build, but not from this one
        trouble[:] = [ValueError("too far")] * (float(p[0]) != 1)
        return build(p)

    with pytest.raises(ValueError, match="too far"):
        sk.fit(build_badly, [1.0], be.array(y))


@pytest.mark.only("numpy", "torch")
def test_no_trial_swallows_an_exception_or_provokes_one(be):
    def run(fails_at):
        calls = itertools.count()

        def see(x):
            if next(calls) == fails_at:
                raise RuntimeError("once")
            if fails_at is None and (x < 0).any():
                raise ValueError("negative")
            return x + 1e9  # for which longer steps are tried

        model = sk.Model(sk.Gaussian(1, cov=0.1), sk.Conditional(1), sk.Nonlinear(see, cov=0.1))
        return sk.filter(model, be.array([1e9 + 2] * 8)).mean[0, :]

    be.close(run(None), [1.5], 1e-4)
    for fails_at in range(16):
        with pytest.raises(RuntimeError, match="once"):
            run(fails_at)


def test_wrong_arguments(be):
    start, y = sk.Gaussian(be.array([0.0, 0.0])), be.array(np.zeros((5, 1)))
    still, see = sk.Conditional([[1, 0], [0, 1]]), sk.Nonlinear(shadow, cov=1)

    def driven(rows):
        return sk.Model(start, sk.Nonlinear(lambda x, u: x + u, inputs=[0.0] * rows), see)

    for error, message, call in (
        (TypeError, "use Nonlinear", lambda: sk.Conditional(shadow)),
        (TypeError, "function must be callable", lambda: sk.Nonlinear([[1.0]])),
        (TypeError, "jacobian must be callable", lambda: sk.Nonlinear(shadow, jacobian=[[1.0]])),
        (ValueError, "rule must be one of", lambda: sk.Nonlinear(shadow, rule="ukf")),
        (TypeError, "angles must list the positions", lambda: sk.Nonlinear(shadow, angles=[True])),
        (ValueError, "among the 1 outputs", lambda: sk.Nonlinear(shadow, cov=1, angles=[1])),
        (
            ValueError,
            "among the 1 outputs",
            lambda: sk.filter(sk.Model(start, still, sk.Nonlinear(shadow, angles=[1])), y),
        ),
        (ValueError, "diagonal matrix", lambda: sk.Nonlinear(shadow, cov=[1, 2])),
        (ValueError, "inputs must be finite", lambda: sk.Nonlinear(shadow, inputs=[np.nan])),
        (
            ValueError,
            "for observations",
            lambda: sk.Model(start, sk.Nonlinear(shadow, rule="iterated"), see),
        ),
        (ValueError, "each of the 2 states", lambda: sk.Model(start, see, see)),
        (TypeError, r"Nonlinear\(function", lambda: sk.Model(start, still, shadow)),
        (ValueError, "must have 1 or 4 rows.* drop the last", lambda: sk.filter(driven(5), y)),
        (ValueError, "must have 1 or 6 rows.* inputs=", lambda: sk.forecast(driven(4), y, 2)),
    ):
        with pytest.raises(error, match=message):
            call()


def test_what_cannot_take_a_nonlinear_model_says_so(be):
    model, y, level = pendulum_model(be), be.array(pendulum_data(4)), sk.parts.level
    for call in (
        lambda: sk.reduce(model),
        lambda: sk.log_likelihood_gradient(model, y),
        lambda: level(1.0) + model,
        lambda: model + level(sk.free()),
        lambda: sk.parts.constrain(model, [[1, 0]]),
        lambda: sk.parts.aggregate(model, 2),
        lambda: sk.parts.coloured_noise(model, sk.free(), 1.0),
        lambda: sk.stationary(model.transition),
        lambda: sk.marginal(model.initial, model.transition),
        lambda: sk.update(model.initial, model.observation, [0.0]),
    ):
        with pytest.raises(TypeError, match="Nonlinear"):
            call()


def test_how_it_shows(be):
    model = pendulum_model(be, "unscented")
    assert "nonlinear" in repr(model)
    assert "x1" in model._repr_html_()
    assert repr(model.observation).startswith("Nonlinear(shadow, unscented, ")
    be.close(model.transition.cov, PENDULUM.process @ PENDULUM.process.T)
    assert sk.Nonlinear(outputs).cov is None
