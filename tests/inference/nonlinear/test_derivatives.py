"""Derivatives of nonlinear models, against differences of the textbook's filters; and compiling."""

import sys
import types

import numpy as np
import pytest
from support.differences import difference, forward, reverse
from support.nonlinear import (
    PENDULUM,
    RADAR,
    pendulum_data,
    pendulum_model,
    radar_data,
    radar_model,
    shadow,
    swing,
    textbook,
)

import singular_kalman as sk

Y = pendulum_data(8)
Y[3] = np.nan


def moved(step, rule):
    """A step moves a number in the function, the noise and the data."""
    changed = {"move": lambda x: swing(x, 1 + step), "sensor": (1 + step) * PENDULUM.sensor}
    return textbook(types.SimpleNamespace(**vars(PENDULUM) | changed), Y * (1 + step), rule)


@pytest.mark.only("jax", "torch")
@pytest.mark.parametrize("rule", ["extended", "unscented"])
def test_the_gradient_includes_the_moving_points(be, rule):
    def value(step):
        scaled = be.array(np.nan_to_num(Y)) * (1 + step) + be.array(0 * Y)
        return sk.log_likelihood(pendulum_model(be, rule, 1 + step, 1 + step), scaled)

    right = difference(lambda step: moved(step, rule).log_likelihood)
    be.close(reverse(be, value)(be.array(0.0)), right, 1e-6)


@pytest.mark.only("jax", "torch")
def test_moments_in_a_parameter_that_only_the_function_holds(be):
    def right(step):
        changed = vars(PENDULUM) | {"move": lambda x: swing(x, 1 + step)}
        return textbook(types.SimpleNamespace(**changed), Y).smoothed.mean[2, 0]

    def value(step):
        return sk.smooth(pendulum_model(be, gravity=1 + step), be.array(Y)).mean[2, 0]

    be.close(forward(be, value)(be.array(0.0)), difference(right), 1e-6)
    if be.name == "torch":  # JAX would compile for a minute
        be.close(reverse(be, reverse(be, value))(be.array(0.0)), difference(right, 2), 1e-4)


@pytest.mark.only("jax", "torch")
@pytest.mark.parametrize("kind", ["iterated", "diffuse", "stream", "mode"])
def test_what_has_no_derivative_has_nan(be, kind):
    def value(gravity):
        model, y = (
            pendulum_model(be, "iterated" if kind == "iterated" else "extended", gravity),
            be.array(Y),
        )
        if kind == "diffuse":
            model = sk.Model(sk.Gaussian([1, 0], diffuse=True), model.transition, model.observation)
        if kind == "stream":
            return sk.Stream(model).extend(y).log_likelihood
        return (
            sk.mode(model, y).smoothed if kind == "mode" else sk.filter(model, y)
        ).log_likelihood

    assert np.isnan(be.numpy(reverse(be, value)(be.array(1.0))))


@pytest.mark.only("jax", "torch")
def test_a_function_that_autodiff_cannot_follow_gets_differences(be):
    def hidden(x):
        if be.name == "torch":
            return be.array(shadow(be.numpy(x)))
        import jax

        return jax.pure_callback(shadow, x[..., :1], x, vmap_method="expand_dims")

    model = pendulum_model(be)
    model = sk.Model(model.initial, model.transition, sk.Nonlinear(hidden, factor=0.1))
    be.close(sk.filter(model, be.array(Y)).mean, textbook(PENDULUM, Y).filtered.mean, 1e-8)


@pytest.mark.only("torch")
@pytest.mark.parametrize("kind", ["in part", "through NumPy", "unscented", "Jacobian", "twice"])
def test_what_hides_from_autograd_has_the_right_value_and_a_nan_gradient(be, kind):
    import torch

    class Once(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x.sin()

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context, row):
            return row * context.saved_tensors[0].cos()

    def in_part(x):
        return (shadow(x) + shadow(x.detach())) / 2

    options = {
        "in part": {"function": in_part},
        "through NumPy": {"function": lambda x: be.array(shadow(x.cpu().numpy()))},
        "unscented": {"function": in_part, "rule": "unscented"},
        "Jacobian": {
            "function": shadow,
            "jacobian": lambda x: x[..., None, :1].detach().cos() * be.array([[1, 0]]),
        },
        "twice": {"function": lambda x: Once.apply(x[..., :1])},
    }[kind]
    rule, gravity = options.get("rule", "extended"), be.array(1.0).requires_grad_()
    model = pendulum_model(be, rule, gravity)
    model = sk.Model(model.initial, model.transition, sk.Nonlinear(factor=0.1, **options))
    value = sk.log_likelihood(model, be.array(Y))
    be.close(value, textbook(PENDULUM, Y, rule).log_likelihood, 1e-7)
    assert torch.autograd.grad(value, gravity)[0].isnan()
    if kind == "in part":
        assert torch.autograd.grad(sk.simulate(model, 4, 0)[1].sum(), gravity)[0].isnan()


@pytest.mark.only("jax", "torch")
def test_vmap_over_series(be):
    vmap = sys.modules[be.name].vmap
    found = vmap(lambda y: sk.filter(pendulum_model(be), y).mean)(be.array(np.stack([Y, -Y])))
    be.close(found[1], textbook(PENDULUM, -Y).filtered.mean, 1e-8)


@pytest.mark.only("jax")
def test_under_jit_a_function_cannot_mix_series(be):
    import jax

    def run(y):
        moving = sk.Nonlinear(
            lambda x: x.at[0].set(swing(x)[0]).at[1].set(swing(x)[1]), factor=PENDULUM.process
        )
        model = pendulum_model(be)
        return sk.log_likelihood(sk.Model(model.initial, moving, model.observation), y)

    be.close(
        jax.jit(run)(be.array(np.stack([Y] * 3))), [textbook(PENDULUM, Y).log_likelihood] * 3, 1e-8
    )


@pytest.mark.only("torch")
def test_jacobians_need_no_gradient_mode(be):
    import torch

    for context in (torch.no_grad, torch.inference_mode):
        with context():
            found = sk.filter(pendulum_model(be), be.array(Y)).mean
        be.close(found, textbook(PENDULUM, Y).filtered.mean, 1e-9)


@pytest.mark.only("jax")
def test_under_jit_the_filter_is_one_loop(be):
    import jax

    def run(y):
        return sk.filter(radar_model(be), y).mean

    y = radar_data()
    y[4, 0] = np.nan
    be.close(jax.jit(run)(be.array(y)), textbook(RADAR, y).filtered.mean, 1e-8)
    short, long = (
        str(jax.make_jaxpr(run)(be.array(np.ones((T, 2))))).count(" = ") for T in (24, 60)
    )
    assert short == long


@pytest.mark.only("jax")
def test_under_jit_nan_is_never_passed_over(be):
    import jax

    @jax.jit
    def run(floor):
        model = pendulum_model(be)
        seen = sk.Nonlinear(lambda x: shadow(x) + 0 * (x[..., :1] - floor) ** 0.5, factor=0.1)
        found = sk.filter(sk.Model(model.initial, model.transition, seen), be.array(Y))
        return found.log_likelihood, found.mean[-1, 0]

    assert np.isfinite(run(-9.0)).all()
    assert not np.isfinite(run(0.0)).any()


@pytest.mark.only("jax")
def test_a_stream_under_scan(be):
    import jax

    def step(stream, y):
        stream = stream.update(y)
        return stream, stream.filtered.mean

    first = sk.Stream(pendulum_model(be)).update(be.array(Y[0]))
    be.close(
        jax.lax.scan(step, first, be.array(Y[1:]))[1], textbook(PENDULUM, Y).filtered.mean[1:], 1e-8
    )


@pytest.mark.only("jax")
def test_what_a_function_closes_over_is_neither_stale_nor_compiled_again(be, monkeypatch):
    from singular_kalman._inference.nonlinear import collect

    held, runs = {}, []
    monkeypatch.setattr(
        collect, "Stepper", lambda *args, real=collect.Stepper: runs.append(0) or real(*args)
    )
    model = pendulum_model(be)
    moving = sk.Nonlinear(lambda x: swing(x, held["gravity"]), factor=model.transition.factor)
    model = sk.Model(model.initial, moving, model.observation)
    for gravity in (be.array(0.5), be.array(1.5), 0.5, 1.5):
        held["gravity"] = gravity
        changed = vars(PENDULUM) | {"move": lambda x, g=float(gravity): swing(x, g)}
        right = textbook(types.SimpleNamespace(**changed), Y[:5]).log_likelihood
        be.close(sk.log_likelihood(model, be.array(Y[:5])), right, 1e-8)
    assert len(runs) == 3  # a Python number is part of the program


@pytest.mark.only("jax")
def test_a_function_with_reverse_mode_alone(be):
    import jax

    see = jax.custom_vjp(shadow)
    see.defvjp(lambda x: jax.vjp(shadow, x), lambda pull, row: pull(row))
    model = pendulum_model(be)
    model = sk.Model(model.initial, model.transition, sk.Nonlinear(see, factor=0.1))
    be.close(sk.filter(model, be.array(Y)).mean, textbook(PENDULUM, Y).filtered.mean, 1e-9)
