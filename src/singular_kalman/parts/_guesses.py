"""What each part knows of its parameters: where they are valid, and where a fit should start."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._backend import backend, namespace
from .._data.times import intervals
from .._fitting.family import regions
from .._fitting.family.free import Entry, as_cells
from .._fitting.family.slots import Kind, Slot
from .._fitting.starts.statistics import Summary, prominence
from .._fitting.starts.whittle import whittle
from .._linalg.matrices import to_host, zero_for_nan
from .._model.gaussians.reading import gather, read

Arguments = dict[str, Any]
Guess = Callable[[Slot, Summary], np.ndarray]

_VARIANCE, _COVARIANCE, _MEANS = regions.Variance(), regions.Covariance(), regions.Means()
_POLYNOMIALS = ("ar", "ma", "seasonal_ar", "seasonal_ma")
_STATIONARY, _INVERTIBLE = regions.Stationary(), regions.Invertible()


class Known(NamedTuple):
    kinds: dict[str, Kind]
    lags: tuple[int, ...] = ()
    """Differences at these lags take away the part's unit roots."""
    fixed: Mapping[str, str] = {}
    """The remedies for arguments that cannot be free."""


def _spread(slot: Slot, data: Summary) -> np.ndarray:
    return data.spread[:, [slot.arguments.get("sensor", 0)]]


def _variance(share: Callable[[Slot], float] = lambda slot: 1.0) -> Kind:
    """`share` is the variance at which the part would make up about all of the data's spread."""
    return Kind(0, _VARIANCE, lambda slot, data: share(slot) * _spread(slot, data))


def _alike(options: Any, data: Summary) -> np.ndarray:
    return np.broadcast_to(options, (data.series, *np.shape(options)))


def _diagonal(slot: Slot, data: Summary) -> np.ndarray:
    return data.spread[:, None, : slot.shape[0], None] * np.eye(slot.shape[0])


def _weights(value: Callable[[tuple[int, ...]], np.ndarray]) -> Guess:
    return lambda slot, data: _alike(value(slot.shape)[None], data)


def noise(arguments: Arguments) -> Known:
    is_matrix = as_cells("variance", arguments["variance"]).size > 1
    return Known({"variance": Kind(2, _COVARIANCE, _diagonal) if is_matrix else _variance()})


def error_bars(arguments: Arguments) -> Known:
    return Known({}, fixed={"std": "For a noise of unknown size, use noise(free())."})


def level(arguments: Arguments) -> Known:
    return Known({"variance": _variance()}, (1,))


def trend(arguments: Arguments) -> Known:
    kinds = {"level_variance": _variance(), "slope_variance": _variance(lambda slot: 0.05)}
    return Known(kinds, (1,))


def _periods(slot: Slot, data: Summary) -> np.ndarray:
    """Return the periods of the periodogram's highest peaks, and a spread of others."""
    frequencies, power = data.periodogram(0)
    harmonics = slot.arguments.get("harmonics") or 1
    least = 2.02 * harmonics
    gain = math.prod(np.sin(lag * frequencies / 2) ** 2 + 1e-3 for lag in data.lags)
    found = []
    for x, count in ((prominence(power), 3), (power, 1), (power / gain, 2)):  # last, undifferenced
        left, right = (np.pad(x, ((0, 0), (1, 1)))[:, j : j + x.shape[1]] for j in (0, 2))
        peaks = np.where((x >= left) & (x >= right), x, 0)
        best = np.argsort(-peaks, axis=1, kind="stable")[:, :count]
        below, top, above = (np.sqrt(np.take_along_axis(z, best, 1)) for z in (left, x, right))
        nearer = np.maximum(below, above)  # a wave between two frequencies shares itself out
        shift = np.sign(above - below) * nearer / np.maximum(top + nearer, 1e-300)
        found.append(2 * math.pi / (frequencies[best] + shift * (frequencies[1] - frequencies[0])))
    # A peak may be a harmonic.
    found += [j * np.hstack(found)[:, :4] for j in range(2, min(harmonics, 4) + 1)]
    others = np.geomspace(2 * least, max(data.steps / 3, 4 * least), 5)
    return np.maximum(np.hstack([*found, _alike(others, data)]), least)


def seasonal(arguments: Arguments) -> Known:
    period, harmonics = arguments["period"], arguments["harmonics"]
    kinds = {"variance": _variance(lambda slot: 0.1 / (harmonics or 1) ** 2)}
    if isinstance(harmonics, int | np.integer):
        kinds["period"] = Kind(0, regions.Above(2 * harmonics, 2, 0.1), _periods)
    fixed = {"period": "Only with harmonics= is the period continuous, so that it can be fitted."}
    return Known(kinds, (int(period),) if isinstance(period, int | np.integer) else (), fixed)


def cycle(arguments: Arguments) -> Known:
    # An undamped wave that is much longer than the series is no different from a trend.
    spans = 2 if arguments["damping"] is None else 1000
    return Known(
        {
            "period": Kind(0, regions.Above(2, spans, 0.3), _periods),
            "variance": _variance(lambda slot: 0.3),
            "damping": Kind(
                0, regions.Damping(0.5), lambda _, data: _alike([0.9, 0.7, 0.98], data)
            ),
        }
    )


def _per_input(slot: Slot) -> float:
    inputs = zero_for_nan(gather(["inputs"], inputs=slot.arguments["inputs"])[0][0])
    squares = float(to_host(namespace(inputs).sum(inputs * inputs)))
    return math.prod(inputs.shape) / squares if squares else 1.0


def _effects(slot: Slot, data: Summary) -> np.ndarray:
    return data.effects[:, None, data.columns[id(slot.arguments)]][..., : slot.shape[0]]


def regression(arguments: Arguments) -> Known:
    drifting = {"variance": _variance(_per_input)} if arguments["coefficients"] is None else {}
    fixed = {"variance": "Coefficients drift only if they are states: leave coefficients= out."}
    return Known({"coefficients": Kind(1, _MEANS, _effects)} | drifting, fixed=fixed)


def _polynomial(slot: Slot, data: Summary) -> np.ndarray:
    """Return Whittle's maxima, and then no correlation at all, and ever longer memories."""
    arguments = slot.arguments
    if (key := id(arguments)) not in data.memo:
        orders = tuple(as_cells(x, arguments.get(x, ())).size for x in _POLYNOMIALS)
        spectrum = data.periodogram(arguments.get("sensor", 0))
        found = whittle(*spectrum, orders, arguments.get("period") or 1)
        plain = [np.zeros((4, order)) for order in orders]
        plain[0][1:, :1] = [[0.9], [0.995], [0.9]]
        plain[0][3:, :2] = [1.5, -0.6] if orders[0] > 1 else -0.7
        options = (
            np.concatenate([a, _alike(b, data)], axis=1) for a, b in zip(found, plain, strict=True)
        )
        data.memo[key] = dict(zip(_POLYNOMIALS, options, strict=True))
    guess: np.ndarray = data.memo[key][slot.name]
    return guess


_ARMA = {
    name: Kind(1, _INVERTIBLE if name.endswith("ma") else _STATIONARY, _polynomial, "arma")
    for name in _POLYNOMIALS
} | {"variance": _variance()}


def _size(slot: Slot, data: Summary) -> np.ndarray:
    return np.sqrt(data.spread[:, : slot.shape[0]] if slot.shape else data.spread[:, 0])


def arima(arguments: Arguments) -> Known:
    mean = Kind(0, _MEANS, lambda slot, data: data.centre[:, :1], size=_size)
    d, D, period = (arguments[x] for x in ("differences", "seasonal_differences", "period"))
    whole = all(isinstance(x, int | np.integer) for x in (d, D))  # or the part will refuse them
    return Known(_ARMA | {"mean": mean}, (1,) * d + (period,) * D if whole else ())


def coloured_noise(arguments: Arguments) -> Known:
    return Known({name: _ARMA[name] for name in ("ar", "variance", "ma")})


def _ratios(slot: Slot, data: Summary) -> np.ndarray:
    std = np.sqrt(data.spread[:, : slot.shape[-1]])
    return (std[:, :, None] / std[:, None, :])[:, None]


def _yule_walker(slot: Slot, data: Summary) -> np.ndarray:
    """Return the coefficients that match the data's correlations, and some that are plainer."""
    p, m, _ = slot.shape
    found = data.autocorrelations(p)[..., :m, :m]
    past = np.block(
        [[found[:, j - i] if j >= i else found[:, i - j].mT for j in range(p)] for i in range(p)]
    )
    top = np.concatenate(np.moveaxis(found[:, 1:], 1, 0), axis=-1) @ np.linalg.pinv(
        past, 64 * data.eps
    )
    fitted = np.moveaxis(top.reshape(-1, m, p, m), 2, 1) * _ratios(slot, data)
    plain = np.array([0, 0.9])[:, None, None, None] * np.eye(p, 1)[..., None] * np.eye(m)
    return np.concatenate([fitted[:, None], _alike(plain, data)], axis=1)


def var(arguments: Arguments) -> Known:
    def means(slot: Slot, data: Summary) -> np.ndarray:
        return data.centre[:, None, : slot.shape[0]]

    return Known(
        {
            "coefficients": Kind(3, regions.StationaryMatrices(), _yule_walker, size=_ratios),
            "cov": Kind(2, _COVARIANCE, _diagonal),
            "intercept": Kind(1, _MEANS, means, size=_size),
        }
    )


def _interval(arguments: Arguments) -> float:
    """Return the mean time between steps, or 1 where that is not known."""
    if arguments["times"] is None:
        return 1.0
    steps = gather(times=intervals(arguments["times"], arguments["unit"]))[0][0]
    span = namespace(steps).sum(steps)
    return float(to_host(span)) / steps.shape[0] or 1.0 if backend(span).readable(span) else 1.0


def _scales(slot: Slot, data: Summary) -> np.ndarray:
    """Return times from a third of a step to the whole series."""
    return _interval(slot.arguments) * np.geomspace(max(data.steps, 4), 0.3, 7)


def matern(arguments: Arguments) -> Known:
    region = regions.Above(0, step=_interval(arguments))
    lengthscale = Kind(0, region, lambda slot, data: _alike(_scales(slot, data), data))
    return Known({"lengthscale": lengthscale, "variance": _variance()})


def integrated_wiener(arguments: Arguments) -> Known:
    def share(slot: Slot) -> float:
        order = arguments["order"]
        return float(0.1**order / _interval(slot.arguments) ** (2 * order + 1))

    return Known({"variance": _variance(share)}, (1,))


def _state_sizes(slot: Slot, rate: np.ndarray) -> np.ndarray:
    """Return as a column how large each state is, where the drift makes it a derivative."""
    cells = np.atleast_2d(as_cells("drift", slot.arguments["drift"]))
    links = [0 if isinstance(x, Entry) else to_host(read("drift", x)[0]) for x in cells.diagonal(1)]
    ratios = [1 + 0 * rate, *(rate / abs(x) if x else 1 + 0 * rate for x in links)]
    return np.cumprod(np.concatenate(ratios, axis=-2), axis=-2)


def _drifts(slot: Slot, data: Summary) -> np.ndarray:
    """Return decays, and then oscillations. Entries below the diagonal pull back like a spring."""
    decays, (i, j) = _alike(1 / _scales(slot, data), data), np.indices(slot.shape)
    waves = 2 * math.pi / _interval(slot.arguments) / _periods(slot, data)[:, : 6 * (len(i) > 1)]
    found = []
    for rate, above, along in ((decays, 0.1, -1), (waves, 1, -0.1)):
        size = _state_sizes(slot, rate := rate[..., None, None])
        found.append(rate * np.select([i < j, i > j], [above, -1], along) * size / size.mT)
    return np.concatenate(found, axis=1)


def _diffusions(slot: Slot, data: Summary) -> np.ndarray:
    dt, pattern = _interval(slot.arguments), 0.1 + np.equal(*np.indices(slot.shape))
    pattern = pattern * _state_sizes(slot, np.full((1, 1), 1 / dt))
    shares = np.array([1, 0.2, 0.03, 3e-3])[:, None, None]
    return np.sqrt(data.spread[:, :1, None, None] / dt) * shares * pattern


def continuous(arguments: Arguments) -> Known:
    return Known(
        {
            "drift": Kind(2, regions.Region(), _drifts),
            "diffusion": Kind(2, regions.Region(1.0), _diffusions),
            "observed": Kind(
                2, regions.Region(1.0), _weights(lambda shape: 0.5 + np.eye(shape[0], shape[1]) / 2)
            ),
        }
    )


def constrain(arguments: Arguments) -> Known:
    return Known({"matrix": Kind(2, regions.Region(1.0), _weights(np.ones))})


def aggregate(arguments: Arguments) -> Known:
    return Known({"weights": Kind(1, regions.Region(1.0), _weights(np.ones))})
