"""Fitting a family that holds for a Box–Cox transformation of y.

For a given power λ, the family within is fitted to the transformed data, and the Jacobian is added
to its maximum. That gives the *profile* ℓ(λ). A free power maximises the profile, by Newton's
method on differences. A joint search would follow a sharply curved ridge instead, since λ changes
the scale of all variances.

With the other estimates θ(λ), and their covariance V at a given λ,

    Var λ = −1 / ℓ″,        Cov θ = V + θ′ θ′ᵀ Var λ,        Cov(θ, λ) = θ′ Var λ.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._backend import Array, namespace
from .._inference.intake import matched
from .._kalman.solver import solve_quietly
from .._kalman.tasks import Task
from .._linalg import tolerances
from .._linalg.matrices import broadcast, constant, epsilon, nan_where, to_host
from .._model.description import description_of, facts_of, ingredients
from .._model.gaussians.box_cox import BoxCox
from .._model.model import Model, batch_of, transform_of
from .._model.series import kind_of_gaps
from .._progress import Advance
from .family.regions import Limits
from .family.slots import Slot
from .family.tree import FamilyTree, own_slots, parameter_index, prototype
from .run import Estimates, estimate, no_estimates
from .search.newton_state import Status

_GRID_POINTS = 4
"""The search begins at the best of so many powers, which are spread evenly between the bounds."""

_FIRST_RADIUS = 0.5
_SHRINKING = 4
"""A step is at most the radius, which is divided by this after a step that gains nothing."""

_STEP_FACTOR = 4
"""The step of the differences is this many times ε**POWER_STEP."""

_TOLERANCE = 1e-5
"""The search ends once a Newton step would gain less. The profile is known to about 1e-6."""

_TOLERANCE_IF_STALLED = 1e-2
"""Where another maximum takes over, the profile has a kink, which predicts a false gain."""


class _Profile:
    """Fits the family within, for a power of each series."""

    def __init__(
        self,
        family: FamilyTree,
        y: Array,
        start: np.ndarray | None,
        separately: bool,
        limit: int,
        method: str,
    ) -> None:
        (self.inner,) = ingredients(description_of(family))
        batch = batch_of(prototype(family), y=y.shape[:-2])
        self.y = broadcast(y, batch)
        self.count = math.prod(batch) if separately else 1
        self._shape_of_fits = batch if separately else ()
        self._start = start
        self._separately = separately
        self._limit = limit
        self._method = method

    def _by_fit(self, x: Array) -> np.ndarray:
        """Add up a number of each series of y, over those that share their parameters."""
        return to_host(x).reshape(self.count, -1).sum(axis=1)

    def _likelihood(self, model: Model, z: Array) -> Estimates:
        """Return the estimates of a model that has nothing to fit."""
        xp = namespace(z)
        has_infinity = self._by_fit(xp.any(xp.isinf(z), axis=(-2, -1))) > 0
        suited, z = matched(model, nan_where(xp.isinf(z), z), self._method)
        steps = self._by_fit(xp.count_nonzero(xp.any(~xp.isnan(z), axis=-1), axis=-1))
        solution = solve_quietly(suited, z, Task(), self._method, kind_of_gaps(z))
        value = self._by_fit(solution.log_likelihood)
        is_valid = np.isfinite(value) & (steps > 0) & ~has_infinity
        found = no_estimates(np.zeros(0), steps.astype(int), has_infinity)
        return found._replace(
            value=np.where(is_valid, value, math.nan),
            status=np.where(is_valid, Status.CONVERGED, Status.DROPPED),
        )

    def under(self, transform: BoxCox, y: Array, advance: Advance) -> Estimates:
        xp = namespace(y)
        z = transform.forward(y)
        if isinstance(self.inner, Model):
            found = self._likelihood(self.inner, z)
        else:
            found = estimate(
                self.inner, z, self._start, self._separately, self._limit, self._method, advance
            )
        is_not_positive = self._by_fit(xp.any(transform.is_outside(y), axis=(-2, -1))) > 0
        return found._replace(
            value=found.value + self._by_fit(transform.log_jacobian(y)),
            is_not_positive=is_not_positive,
        )

    def at(self, powers: np.ndarray, wanted: np.ndarray, advance: Advance) -> Estimates:
        """Fit the series that are marked as `wanted`. The others get no estimates."""
        power = constant(powers.reshape((*self._shape_of_fits, 1, 1, 1)), self.y)
        is_skipped = constant((~wanted).reshape((*self._shape_of_fits, 1, 1)) * 1.0, self.y) > 0
        y = nan_where(is_skipped, self.y)
        return self.under(BoxCox(power=power), y, lambda count, remark: advance(0, remark))


class _Point(NamedTuple):
    """A power for each series, and what the fits around it have found."""

    power: np.ndarray
    found: Estimates
    slope: np.ndarray
    curvature: np.ndarray
    """−ℓ″."""
    drift: np.ndarray
    """(series, p). θ′."""


def _merit(found: Estimates) -> np.ndarray:
    """Rank last a power that has left nothing but rounding of the data's changes."""
    is_usable = (found.status != Status.UNBOUNDED) & ~np.isnan(found.value)
    return np.where(is_usable, found.value, -math.inf)


def _first_powers(
    profile: _Profile, given: np.ndarray, low: float, high: float, advance: Advance
) -> np.ndarray:
    """Take the best power of a grid, for the series whose `given` start is NaN."""
    is_open = np.isnan(given)
    if not is_open.any():
        return given
    grid = np.linspace(low, high, _GRID_POINTS)
    merits = [_merit(profile.at(np.full(profile.count, x), is_open, advance)) for x in grid]
    return np.where(is_open, grid[np.argmax(merits, axis=0)], given)


def _examine(
    profile: _Profile, point: _Point, rows: np.ndarray, step: float, advance: Advance
) -> None:
    """Find the derivatives at the point, for the series that are marked in `rows`."""
    below = profile.at(point.power - step, rows, advance)
    above = profile.at(point.power + step, rows, advance)
    point.slope[rows] = ((above.value - below.value) / (2 * step))[rows]
    point.curvature[rows] = ((2 * point.found.value - above.value - below.value) / step**2)[rows]
    point.drift[rows] = ((above.params - below.params) / (2 * step))[rows]


def _with_power(point: _Point, is_on_a_bound: np.ndarray) -> Estimates:
    """Append the power to the other estimates, with the covariances of the module's formula."""
    found = point.found
    is_undetermined = ~(point.curvature > 0) & ~is_on_a_bound & ~np.isnan(found.value)
    has_variance = (point.curvature > 0) & ~is_on_a_bound
    error = np.where(has_variance, point.curvature, math.inf) ** -0.5

    def appended(x: np.ndarray, column: np.ndarray) -> np.ndarray:
        return np.hstack([x, column[:, None]])

    loading = appended(np.nan_to_num(point.drift) * error[:, None], error)
    loading[~has_variance, -1] = math.nan
    at_given_power = np.pad(found.cov, ((0, 0), (0, 1), (0, 1)))
    cov = at_given_power + loading[:, :, None] * loading[:, None, :]
    errors = np.hypot(appended(found.errors, 0 * error), loading)
    cov[np.isnan(errors)[:, :, None] | np.isnan(errors)[:, None, :]] = math.nan
    return found._replace(
        params=appended(found.params, point.power),
        cov=cov,
        errors=errors,
        undetermined=appended(found.undetermined, is_undetermined),
        capped=appended(found.capped, np.zeros(len(error), bool)),
    )


def _maximise_profile(
    profile: _Profile, slot: Slot, given: np.ndarray, limit: int, advance: Advance
) -> Estimates:
    eps = epsilon(profile.y)
    (entry,) = slot.entries.values()
    region = slot.kind.region.each((), Limits(eps=eps, steps=profile.y.shape[-2]))
    low = max(region.low, entry.low)
    high = min(region.high, entry.high)
    if ((given < low) | (given > high)).any():
        raise ValueError(
            f"start must have a power from {low:g} to {high:g}, but has "
            f"{given[(given < low) | (given > high)][0]:g}. Check that it is in the order of names."
        )

    power = _first_powers(profile, given, low, high, advance)
    found = profile.at(power, np.ones(profile.count, bool), advance)
    unknown = np.full(profile.count, math.nan)
    point = _Point(
        power=power.copy(),
        found=found,
        slope=unknown.copy(),
        curvature=unknown.copy(),
        drift=np.zeros_like(found.params),
    )

    difference_step = _STEP_FACTOR * eps**tolerances.POWER_STEP
    radius = np.full(profile.count, _FIRST_RADIUS)
    running = np.isfinite(_merit(found))
    is_searched = running.copy()
    moved = running
    for iteration in range(limit + 1):
        if moved.any():
            _examine(profile, point, moved, difference_step, advance)
        newton = np.where(point.curvature > 0, point.slope / point.curvature, np.sign(point.slope))
        full_step = np.clip(point.power + newton, low, high) - point.power
        gain = full_step * (point.slope - np.maximum(point.curvature, 0) * full_step / 2)
        has_stalled = radius < difference_step**2
        running = running & (gain > _TOLERANCE) & ~has_stalled
        if iteration == limit or not running.any():
            break

        step = np.where(running, np.clip(newton, -radius, radius), 0)
        trial_power = np.clip(point.power + step, low, high)
        trial = profile.at(trial_power, running, advance)
        moved = running & (_merit(trial) > found.value)
        radius = np.where(moved, radius, np.abs(trial_power - point.power) / _SHRINKING)
        point.power[moved] = trial_power[moved]
        for own, new in zip(found, trial, strict=True):
            own[moved] = new[moved]

    is_stuck = is_searched & ~running & ~(gain <= _TOLERANCE_IF_STALLED)
    found.status[running] = Status.RUNNING
    found.status[is_stuck] = Status.STALLED
    found.gain[running | is_stuck] = gain[running | is_stuck]
    advance(profile.count, "")
    return _with_power(point, is_on_a_bound=(point.power <= low) | (point.power >= high))


@np.errstate(all="ignore")  # A series without a likelihood has NaN throughout.
def estimate_for_y(
    family: FamilyTree,
    y: Array,
    start: np.ndarray | None,
    separately: bool,
    limit: int,
    method: str,
    advance: Advance,
) -> Estimates:
    """Do what `estimate` does, for a family that may hold for a transformation of y."""
    if not facts_of(family).is_transformed:
        return estimate(family, y, start, separately, limit, method, advance)

    if not own_slots(family):
        model, _ = matched(prototype(family), y, method)
        assert isinstance(model, Model)
        transform = transform_of(model)
        assert transform is not None
        profile = _Profile(family, y, start, separately, limit, method)
        return profile.under(transform, profile.y, advance)

    # The power is the last parameter.
    (slot,) = own_slots(family)
    (entry,) = slot.entries.values()
    inner_start = None if start is None else start[:, :-1]
    profile = _Profile(family, y, inner_start, separately, limit, method)
    if isinstance(profile.inner, FamilyTree) and entry in parameter_index(profile.inner):
        raise ValueError(
            "power must be a parameter of its own, but its free() stands in the model too. "
            "Call free() once more."
        )

    given = np.full(profile.count, math.nan if entry.start is None else entry.start)
    if start is not None:
        given = np.where(np.isnan(start[:, -1]), given, start[:, -1])
    return _maximise_profile(profile, slot, given, limit, advance)
