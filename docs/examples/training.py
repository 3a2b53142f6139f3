"""Train one model by gradient descent with PyTorch and with JAX. The model code is the same."""

import jax
import matplotlib.pyplot as plt
import torch

import singular_kalman as sk
from singular_kalman import parts

jax.config.update("jax_enable_x64", True)
_, y = sk.simulate(parts.arima(ar=0.7, ma=0.4, variance=2.0), 500, rng=0)
START, RATE, STEPS = [0.0, 0.0, 2.0], 0.2, 40


def loss(params, y):
    model = parts.arima(ar=params[0], ma=params[1], variance=params[2] ** 2)
    return -sk.log_likelihood(model, y) / len(y)


def with_torch():
    params = torch.tensor(START, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.SGD([params], lr=RATE)
    for _ in range(STEPS):
        optimiser.zero_grad()
        value = loss(params, torch.asarray(y))
        value.backward()
        optimiser.step()
        yield value.item()
    print("PyTorch:", params.detach().numpy())


def with_jax():
    params, step = jax.numpy.array(START), jax.jit(jax.value_and_grad(loss))
    for _ in range(STEPS):
        value, slope = step(params, jax.numpy.asarray(y))
        params -= RATE * slope
        yield value.item()
    print("JAX:    ", params)


_, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(list(with_torch()), label="PyTorch")
ax.plot(list(with_jax()), ".", label="JAX")
ax.set(title="One model, two frameworks", xlabel="step", ylabel="−log-likelihood a point")
ax.legend()
plt.savefig("training.png")
