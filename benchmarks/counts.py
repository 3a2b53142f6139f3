"""Counts, heavy tails and bounds: their cost beside Gaussian noise, and their approximations."""

import functools

import numpy as np
from scipy import special
from support import laws

import singular_kalman as sk
from singular_kalman import parts

from .report import best_times, header, row, run_tables
from .scaling import peak

SERIES = 10
STEPS = 100


def long_series(T, mean=3.0):
    """Return a random walk's model, and a signal for it."""
    return parts.level(1e-3), np.log(mean) + np.sin(np.arange(T) / 200)[:, None]


def panel(T, m):
    """Return the model of m sensors on three random walks, and a signal for it."""
    rng = np.random.default_rng(0)
    loadings = np.c_[np.ones(m), 0.3 * rng.normal(size=(m, 2))]
    model = sk.Model(
        sk.Gaussian(np.zeros(3), diffuse=True),
        sk.Conditional(np.eye(3), cov=1e-3 * np.eye(3)),
        sk.Conditional(loadings),
    )
    return model, 1 + np.sin(np.arange(T)[:, None] / [50, 70, 110]) @ loadings.T


def observed(law, signal):
    """Return a law's part, data, and the same data as Gaussian readings with their error bars."""
    rng = np.random.default_rng(1)
    if law == "student":
        y = signal + 0.3 * rng.standard_t(4, signal.shape)
        return functools.partial(parts.student, degrees=4, scale=0.3), y, y, 0.3 + 0 * y
    if law == "binomial":
        y = 1.0 * rng.binomial(10, special.expit(signal))
        bars = np.sqrt(1 / (y + 0.5) + 1 / (10.5 - y))
        return functools.partial(parts.binomial, trials=10), y, special.logit((y + 0.5) / 11), bars
    if law == "negative binomial":
        y = 1.0 * rng.negative_binomial(4, 4 / (4 + np.exp(signal)))
        part = functools.partial(parts.negative_binomial, dispersion=4)
    else:
        y = 1.0 * rng.poisson(np.exp(signal))
        part = parts.poisson
    return part, y, np.log(y + 0.5), (y + 0.5) ** -0.5


def smoothing(name, law, model, signal, missing=0.0):
    part, y, readings, bars = observed(law, signal)
    is_missing = np.random.default_rng(2).random(y.shape) < missing
    y, readings = (np.where(is_missing, np.nan, x) for x in (y, readings))
    with_law = functools.partial(sk.smooth, part(model), y)
    gaussian = functools.partial(sk.smooth, model + parts.error_bars(bars), readings)
    own, plain = best_times(with_law, gaussian)
    row(name, 1e3 * own, 1e3 * plain, own / plain, peak(with_law))


def speed():
    header("smoothing", "ms", "ms with error bars", "multiple", "peak MiB")
    smoothing("100,000 Poisson counts", "poisson", *long_series(100_000))
    smoothing("the same, 10% missing", "poisson", *long_series(100_000), missing=0.1)
    smoothing("the same, 90% zeros", "poisson", *long_series(100_000, mean=0.08))
    smoothing("the same, near a million", "poisson", *long_series(100_000, mean=1e6))
    for law in ("negative binomial", "binomial", "student"):
        smoothing(f"100,000 entries, {law}", law, *long_series(100_000))
    smoothing("200 Poisson counts", "poisson", *long_series(200))
    smoothing("150 Poisson sensors × 1,000 steps", "poisson", *panel(1000, 150))
    smoothing("the same, 10% missing", "poisson", *panel(1000, 150), missing=0.1)


def growth():
    header("Poisson smoothing", "seconds", "peak MiB")
    sizes = [(100_000, 1), (1_000_000, 1), (1000, 150), (10_000, 150), (1000, 750), (1000, 1500)]
    for T, m in sizes:
        model, signal = long_series(T) if m == 1 else panel(T, m)
        call = functools.partial(sk.smooth, parts.poisson(model), observed("poisson", signal)[1])
        row(f"{T:,} steps × {m:,}", *best_times(call, rounds=2), peak(call))


def other_calls():
    header("on a random walk", "ms")
    model, signal = long_series(200)
    _, counts, *_ = observed("poisson", signal)
    _, heavy, *_ = observed("student", signal)
    stream = sk.Stream(parts.poisson(model)).extend(counts)
    noisy = model + parts.noise(0.18)
    unknown = parts.level(sk.free())
    calls = {
        "fit of 200 Poisson counts": lambda: parts.poisson(unknown).fit(counts),
        "fit of 200 entries with Student's noise, 3 parameters": lambda: parts.student(
            unknown, sk.free(), sk.free()
        ).fit(heavy, progress=False),
        "mode of 200 steps within bounds": lambda: sk.mode(
            noisy, heavy, bounds={"level": (1.3, 1.8)}
        ),
        "a stream's update with a count": lambda: stream.update(4.0),
    }
    for name, call in calls.items():
        row(name, 1e3 * best_times(call)[0])


def errors(part, law, variance, draw, level, reach):
    """Return the errors on some random walks, against sums over a grid of their level."""
    found = []
    for seed in range(SERIES):
        rng = np.random.default_rng(seed)
        x = variance**0.5 * rng.normal(size=STEPS).cumsum()
        x += level - x.mean()
        y = 1.0 * draw(rng, x)
        narrowest = min(variance**0.5, 0.5, 2 / (1 + np.abs(y).max()) ** 0.5)
        grid = np.arange(x.min() - reach, x.max() + reach, narrowest / 4)
        exact = laws.on_a_grid(variance, y, law, grid)
        smoothed = sk.smooth(part(parts.level(variance)), y)
        filtered = sk.filter(part(parts.level(variance)), y)
        later = slice(STEPS // 2, None)
        found.append(
            (
                np.abs(smoothed.mean[:, 0] - exact.mean) / exact.std,
                smoothed.std[:, 0] / exact.std,
                abs(smoothed.log_likelihood - exact.log_likelihood),
                (np.abs(filtered.mean[:, 0] - exact.filtered_mean) / exact.filtered_std)[later],
            )
        )
    mean, std, likelihood, filtered = map(np.array, zip(*found, strict=True))
    return (
        f"{np.median(mean):.2f} / {mean.max():.2f}",
        f"{std.min():.2f} to {std.max():.2f}",
        f"{np.median(likelihood):.2f} / {likelihood.max():.2f}",
        f"{np.median(filtered):.2f} / {filtered.max():.2f}",
    )


def accuracy():
    header(
        "law",
        "step's variance",
        "mode's error",
        "std / exact",
        "likelihood's error",
        "filter's error",
    )

    def draw(rng, x):
        return rng.poisson(np.exp(x))

    for mean, variance in ((30, 0.01), (3, 0.01), (3, 0.3), (0.3, 0.01), (0.1, 0.01), (0.3, 0.3)):
        cells = errors(parts.poisson, laws.poisson(), variance, draw, np.log(mean), 12)
        row(f"Poisson, about {mean}", variance, *cells)

    def overdispersed(rng, x):
        return rng.negative_binomial(2, 2 / (2 + np.exp(x)))

    part = functools.partial(parts.negative_binomial, dispersion=2)
    row(
        "negative binomial, about 3, dispersion 2",
        0.01,
        *errors(part, laws.negative_binomial(2), 0.01, overdispersed, np.log(3), 12),
    )
    for variance in (0.01, 0.3):
        part = functools.partial(parts.binomial, trials=1)
        cells = errors(
            part,
            laws.binomial(1),
            variance,
            lambda rng, x: rng.binomial(1, special.expit(x)),
            0,
            25,
        )
        row("yes or no", variance, *cells)
    for degrees, variance in ((4, 0.01), (4, 1.0), (4, 25.0), (1.5, 1.0), (1.5, 25.0)):
        part = functools.partial(parts.student, degrees=degrees, scale=1.0)
        cells = errors(
            part,
            laws.student(degrees, 1),
            variance,
            lambda rng, x, d=degrees: x + rng.standard_t(d, len(x)),
            0,
            10 + 10 * variance**0.5,
        )
        row(f"Student, {degrees} degrees, scale 1", variance, *cells)


if __name__ == "__main__":
    run_tables(speed, growth, other_calls, accuracy)
