"""Random hard models, and the verdict on each: right, refused with the cause, or wrong."""

import dataclasses
import decimal
import warnings

import numpy as np
import scipy.linalg

import singular_kalman as sk

from .cases import Case
from .precise import DIGITS, precise_answers, widened

SLACK = 1000
"""How many times the effect of rounding the inputs an error may be."""

CAUSES = ("digits", "pin down", "overflow", "beyond the range")


@dataclasses.dataclass
class Trial:
    """A case in ordinary units, to which repeats and units are applied exactly."""

    case: Case
    sensors: np.ndarray
    """Each row mixes the case's sensors into one that is observed."""
    missing: np.ndarray
    state_units: np.ndarray
    sensor_units: np.ndarray
    dtype: type
    traits: set
    fills: dict = dataclasses.field(default_factory=dict)
    """What the user's arrays C, F and d hold where y is missing, in place of their true rows."""

    def observed(self, case):
        mix = widened(self.sensors)
        C, F, d, y = (widened(x) for x in (case.C, case.F, case.d, case.y))
        F = mix @ F if F.size else np.zeros((len(mix), 0))
        y = np.where(self.missing, decimal.Decimal("NaN"), y @ mix.T)
        return case.but(C=mix @ C, F=F, d=d @ mix.T, y=y)

    def answers(self, case=None):
        with decimal.localcontext(prec=DIGITS):
            return precise_answers(
                self.observed(case or self.case), 4 * float(np.finfo(self.dtype).eps)
            )

    def not_quite_flat(self):
        """Return the trial with a prior so wide that only a rounding cannot pin it down."""
        case = self.case
        case = case.but(L0=np.hstack([case.L0, 1e10 * case.D]), D=None)
        return dataclasses.replace(self, case=case)

    def without_residues(self):
        """Return the trial in which sin(k π) is zero."""
        C = np.where(abs(self.case.C) < 1e-13, 0, self.case.C)
        return dataclasses.replace(self, case=self.case.but(C=C))

    def as_given(self):
        """Return the case as a user would hold it."""
        with decimal.localcontext(prec=DIGITS):
            fields = vars(self.observed(self.case)).items()
        plain = Case(**{name: x if x is None else x.astype(float) for name, x in fields})
        given = plain.in_units(self.state_units, self.sensor_units)
        filled = {}
        for name, fill in self.fills.items():
            x = getattr(given, name)
            if name == "d":
                filled[name] = np.where(self.missing, fill, x)
            else:
                filled[name] = np.where(self.missing[..., None] & (x != 0), fill, x)
        return given.but(**filled)

    def rounded(self, rng, names):
        """Move these fields by a rounding, and A and C by another one at each step."""
        case, T = self.case, len(self.case.y)
        each_step = {
            name: np.broadcast_to(x, (T, *x.shape[-2:]))
            for name, x in (("A", case.A), ("C", case.C))
        }
        moved = {}
        with decimal.localcontext(prec=DIGITS):
            for name in names:
                x = each_step.get(name, getattr(case, name))
                step = np.finfo(self.dtype).eps * rng.uniform(0.25, 0.75, x.shape)
                moved[name] = widened(x) + widened(x * step * rng.choice([-1, 1], x.shape))
        return case.but(**moved)


def _inputs(rng, T, large):
    t = np.arange(T)
    return {
        "plain": rng.normal(size=T),
        "late": 1.0 * (t >= rng.integers(T)),
        "never": np.zeros(T),
        "far": large * rng.uniform(1, 2) + t,
        "outlier": rng.normal(size=T) * np.where(t == rng.integers(T), large, 1),
        "wave": np.sin(np.pi * (t + 6) / 6),
    }[rng.choice(["plain", "late", "never", "far", "outlier", "wave"])]


def _block(rng, T, large):
    """Return a part's A, its states' weights at each step, whether it is flat, and its trait."""
    kind = rng.choice(["stable", "stable", "decaying", "unit roots", "wave", "regression"])
    k = rng.integers(1, 4)
    if kind == "regression":
        return np.eye(1), _inputs(rng, T, large)[:, None], True, "regressors"
    if kind == "unit roots":
        return np.eye(k) + np.eye(k, k=1), np.eye(1, k), rng.random() < 0.9, "unit roots"
    if kind == "wave":
        cos, sin = np.cos(angle := 10 ** rng.uniform(-2, 0.4)), np.sin(angle)
        return np.array([[cos, sin], [-sin, cos]]), np.eye(1, 2), True, "unit roots"
    if kind == "stable":
        A = rng.normal(size=(k, k))
        A *= rng.uniform(0.3, 0.99) / np.abs(np.linalg.eigvals(A)).max()
        return A, rng.normal(size=(1, k)), False, "stable"
    turn = rng.normal(size=(k, k)) + 2 * np.eye(k)
    A = turn * rng.uniform(0.7, 0.98, k) @ np.linalg.inv(turn)
    return A, rng.normal(size=(1, k)), True, "stable"


def _gaps(rng, T, m):
    missing = rng.random((T, m)) < rng.choice([0, 0, 0.1, 0.4])
    start, length = rng.choice([0, 0, 1, 2]), rng.integers(T - 8)
    if rng.random() < 0.5:
        missing[start : start + length, slice(None) if rng.random() < 0.6 else rng.integers(m)] = (
            True
        )
    return missing


def _sizes_in_time(rng, shape, orders):
    """Return factors for a noise at each step: drifting, scattered, or huge at some steps."""
    t = np.linspace(0, 1, shape[0])[:, None]
    kind = rng.choice(["drifting", "scattered", "huge at first", "huge here and there"])
    if kind == "drifting":
        exponents = np.cos(rng.uniform(1, 7) * t + rng.uniform(0, 7, shape[1])) / 2
    elif kind == "scattered":
        exponents = rng.uniform(-0.5, 0.5, shape)
    elif kind == "huge at first":
        exponents = (t < rng.uniform(0.05, 0.6)) * np.ones(shape)
    else:
        exponents = rng.random(shape) < rng.choice([0.05, 0.3, 0.6])
    return 10 ** (exponents * rng.uniform(2, orders))[..., None]


def _with_varying_noises(rng, case, T, dtype):
    """Let the sensors' noise, the process noise, both or neither change hugely in time."""
    traits = set()
    if case.F.size and rng.random() < 0.5:
        orders = 15 if dtype is np.float64 else 7
        case = case.but(F=case.F * _sizes_in_time(rng, (T, len(case.F)), orders))
        traits.add("sensor noise over many orders")
    if case.Q.any() and rng.random() < 0.2:
        orders = 8 if dtype is np.float64 else 4
        case = case.but(Q=case.Q * _sizes_in_time(rng, (T - 1, 1), orders))
        traits.add("process noise over many orders")
    return case, traits


def _fills(rng):
    """Choose fill values for some of C, F and d. The largest is netCDF's."""
    values = [1e20, 9.96921e36, -9999, 1e-20, 0]
    return {name: rng.choice(values) for name in "CFd" if rng.random() < 0.6}


def draw(seed, wide=True):
    """Draw a trial. Only a `wide` one may have fill values, and noises that change in time."""
    widening = np.random.default_rng([seed, 10279])
    rng = np.random.default_rng([seed, 2503])
    dtype, T, m = [np.float64, np.float32][seed % 3 == 2], rng.integers(12, 61), rng.integers(1, 4)
    large = 10 ** rng.uniform(0, 10 if dtype is np.float64 else 3)
    blocks = [_block(rng, T, large) for _ in range(rng.integers(1, 4))]
    matrices, weights, flats, traits = zip(*blocks, strict=True)
    A, sizes = scipy.linalg.block_diag(*matrices), [len(x) for x in matrices]
    n, flat, traits = len(A), np.repeat(flats, sizes), set(traits) - {"stable"}
    loadings = rng.choice([0, 1, 1, 0.5, -2], (m, len(blocks)))
    loadings[rng.integers(m, size=len(blocks)), np.arange(len(blocks))] = 1
    row = np.hstack([np.broadcast_to(x, (T, x.shape[1])) for x in weights])
    C = row[:, None, :] * np.repeat(loadings, sizes, axis=1)
    C = C if "regressors" in traits else C[0]
    still = np.repeat([x[3] == "regressors" or rng.random() < 0.15 for x in blocks], sizes)
    Q = np.diag(10 ** rng.uniform(-2, 0.5, n) * ~still)
    noisy = rng.integers(m + 1)
    if rng.random() < 0.3:
        Q = Q @ rng.normal(size=(n, rng.integers(1, m + 1)))
    L0 = (rng.normal(size=(n, n)) * ~flat[:, None])[:, : rng.choice([n, n, n, 0])]
    F = rng.normal(size=(m, noisy))
    b, d = rng.normal(size=n) * ~still * rng.integers(2), rng.normal(size=m) * rng.integers(2)
    case = Case(
        rng.normal(size=n) * ~flat,
        L0,
        A,
        b,
        Q,
        C,
        d,
        F,
        D=np.eye(n)[:, flat] if flat.any() else None,
    )
    if wide:
        case, noise_traits = _with_varying_noises(widening, case, T, dtype)
        traits |= noise_traits
    level = large * flat * (row[0] == 1) * (rng.random() < 0.3)
    case = case.but(y=case.but(m0=case.m0 + level).simulated(T, seed).y)
    sensors = np.eye(m)
    if rng.random() < 0.3:
        repeat = rng.choice([0, 1, 1 / 3, -0.7], m) if rng.random() < 0.7 else np.ones(m)
        sensors = rng.permutation(np.vstack([sensors, repeat]))
    span = (12 if dtype is np.float64 else 5) * (rng.random() < 0.5)
    units = [10 ** rng.uniform(-span, span, size) for size in (n, len(sensors))]
    missing = _gaps(rng, T, len(sensors))
    fills = _fills(widening) if wide and missing.any() and widening.random() < 0.4 else {}
    marks = {
        "fill values": fills,
        "diffuse start": flat.any(),
        "repeats": len(sensors) > m,
        "no more shocks than exact series": m - noisy >= max(1, np.linalg.matrix_rank(Q)),
        "gaps": missing.any(),
        "extreme units": span,
        "large level": level.max() > 100,
        dtype.__name__: True,
    }
    traits |= {trait for trait, holds in marks.items() if holds}
    return Trial(case, sensors, missing, *units, dtype, traits, fills)


def _distances(found, right, spread, eps, weights=0):
    """Return each step's error of the means and stds in spreads, where `found` claims to know them.

    A std so large that its rounding would hide the usual spread claims nothing.
    """
    # A flat direction may reach a state by less than rounding: in size, spreads or readings.
    by_size, by_spread, by_weight = (
        x <= SLACK * eps * x.max(axis=1, keepdims=True)
        for x in (right.flat_part, right.flat_part / spread, right.flat_part * weights)
    )
    faint = by_size | by_spread | (by_weight & (weights > 0))
    claimed = (found[1] < spread / (SLACK * eps)) & ~(faint & np.isinf(right.std))
    with np.errstate(invalid="ignore"):
        error = np.maximum(abs(found[0] - right.mean), abs(found[1] - right.std))
        error = np.nan_to_num(error / (right.std + spread), nan=np.inf, posinf=np.inf)
    return np.where(claimed | np.isnan(found[1]), error, 0).max(axis=1)


def _spread(moments, eps):
    """Return each entry's usual predicted std. An exactly known one has that of its rounding."""
    known = np.isfinite(moments.std)
    stds, sizes = (np.ma.masked_array(x, ~known) for x in (moments.std, abs(moments.mean)))
    usual = np.ma.median(stds, axis=0).filled(0)
    return np.where(usual > 1e-30, usual, 1 + sizes.max(axis=0).filled(0))


def _estimates(trial, be, method):
    model, y = trial.as_given().ready(be, dtype=trial.dtype)
    filtered, smoothed = sk.filter(model, y, method=method), sk.smooth(model, y, method=method)
    found = {
        "filtered": (filtered, trial.state_units),
        "smoothed": (smoothed, trial.state_units),
        "predicted_observations": (filtered.predicted_observations, trial.sensor_units),
    }
    moments = {k: (be.numpy(x.mean) / u, be.numpy(x.std) / u) for k, (x, u) in found.items()}
    if trial.fills:  # The prediction of a missing entry is that of its fill values.
        mean, std = moments["predicted_observations"]
        moments["predicted_observations"] = mean, np.where(trial.missing, np.inf, std)
    return moments, float(be.numpy(smoothed.log_likelihood))


def errors(trial, be, method="auto", meant=None):
    """Return each estimate's error beside what rounding the inputs causes, and what was said."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            found, value = _estimates(trial, be, method)
        except (ValueError, OverflowError) as refusal:
            return None, str(refusal)
    trial = meant or trial
    said, right = " ".join(str(x.message) for x in heard), trial.answers()
    rng, eps, exists = (
        np.random.default_rng(0),
        np.finfo(trial.dtype).eps,
        np.isfinite(right.log_likelihood),
    )
    # Rounding must not be what ends a repeat, or pins a direction down.
    alike, others = dataclasses.replace(trial, missing=right.used == 0), []
    for _ in range(3):
        for matrices in (["A", "C"], ["C"], []):
            other = alike.answers(
                trial.rounded(rng, ["y", "m0", "L0", "b", "Q", "d", "F", *matrices])
            )
            if (other.flat == right.flat).all():
                break
        others.append(other)
    sizes = {}
    for name, moments in found.items():
        spread = _spread(
            right.predicted if name != "predicted_observations" else right.predicted_observations,
            eps,
        )
        known = np.isfinite(getattr(right, name).std)
        pairs = [
            (getattr(x, name).mean, np.where(known, getattr(x, name).std, np.inf)) for x in others
        ]
        rounding = max(_distances(x, getattr(right, name), spread, eps).max() for x in pairs)
        C = abs(trial.case.C).reshape(-1, *trial.case.C.shape[-2:])
        weights = 0 if name == "predicted_observations" else np.median(C, axis=0).max(axis=0)
        sizes[name] = (
            _distances(moments, getattr(right, name), spread, eps, weights),
            rounding + eps,
        )
    if exists and not np.isnan(value):
        value += (right.used * np.log(trial.sensor_units)).sum()
        rounding = max(abs(x.log_likelihood - right.log_likelihood) for x in others)
        size = (
            abs(right.log_likelihood) + (right.used * (1 + abs(np.log(trial.sensor_units)))).sum()
        )
        error = abs(value - right.log_likelihood)
        sizes["log_likelihood"] = error, rounding + eps * size + 1e-12
    elif not np.isnan(value):
        sizes["log_likelihood"] = np.inf, 1
    withheld = np.isinf(found["smoothed"][1]).sum() > np.isinf(right.smoothed.std).sum()
    if withheld or (exists and np.isnan(value)):
        sizes["withheld"] = np.inf, 1
    return sizes, said if exists or withheld or "digits" in said else ""


def _excess(sizes):
    """Keep the errors that are beyond the slack."""
    return {k: np.where(x <= SLACK * rounding, 0, x) for k, (x, rounding) in sizes.items()}


def _other_readings(trial):
    """Where a mere rounding pins a direction down, it is as right to ignore that."""
    C, std = trial.case.C, trial.answers().filtered.std
    if (abs(C[C != 0]) < 1e-13).any():
        yield trial.without_residues()
    if trial.case.D is not None and (np.isfinite(std) & (std > 1e14)).any():
        yield trial.not_quite_flat()


def verdict(trial, be, method="auto"):
    """Return "right", the cause that a refusal or a warning gave, "close" or "wrong".

    Close is beyond the slack, but within a quarter of the digits. Also returns that error.
    """
    found, said = errors(trial, be, method)
    beyond = {"refused": np.inf} if found is None else _excess(found)
    for reading in _other_readings(trial) if found and any(map(np.any, beyond.values())) else ():
        other = _excess(errors(trial, be, method, reading)[0])
        beyond = {k: np.minimum(x, other.get(k, x)) for k, x in beyond.items()}
    excess = max(map(np.max, beyond.values()))
    if not excess:
        return "right", 0
    otherwise = "close" if excess < np.finfo(trial.dtype).eps ** 0.25 else "wrong"
    return next((cause for cause in CAUSES if cause in said), otherwise), excess
