"""Fitting a family that holds for a Box–Cox transformation of y.

For a given power λ, the family within is fitted to the transformed data, and the Jacobian is added
to its maximum. That gives the *profile* ℓ(λ). A free power maximises the profile, by Newton's
method on differences. A joint search would follow a sharply curved ridge instead, since λ changes
the scale of all variances.

A diffuse start takes d entries' worth of information, but the Jacobian counts all entries. So a
change of units, y → c y, would tilt the profile by d λ log c. The search therefore takes d average
entries out of the Jacobian, which is the same as measuring y in units of its geometric mean. The
fit still reports the plain log-likelihood.

With the other estimates θ(λ), and their covariance V at a given λ,

    Var λ = −1 / ℓ″,        Cov θ = V + θ′ θ′ᵀ Var λ,        Cov(θ, λ) = θ′ Var λ.
"""

from __future__ import annotations

import math

import numpy as np

from .._backend import Array, namespace
from .._inference.intake import matched
from .._kalman.solver import solve_quietly
from .._kalman.tasks import Task
from .._linalg import tolerances
from .._linalg.matrices import broadcast, constant, epsilon, indicator, nan_where, or_one, to_host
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
        diffuse = prototype(family).initial.diffuse
        self._flat_directions = 0 if diffuse is None else diffuse.shape[-1]
        self._tilt = self._spent_logs()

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

    def _spent_logs(self) -> np.ndarray:
        """Return d times the mean of log y, in which each sensor counts alike, for each fit."""
        xp = namespace(self.y)
        is_counted = xp.isfinite(self.y) & (self.y > 0)
        logs = xp.log(xp.where(is_counted, self.y, constant(1.0, self.y)))
        counts = xp.sum(indicator(is_counted, logs), axis=-2)
        mean_logs = xp.sum(logs, axis=-2) / or_one(counts)
        return self._flat_directions * self._by_fit(mean_logs) / self.y.shape[-1]

    def height(self, powers: np.ndarray, found: Estimates) -> np.ndarray:
        """Return the profile without its tilt, or −inf where the power is of no use.

        That is so where the transformation has left nothing but rounding of the data's changes.
        """
        is_usable = (found.status != Status.UNBOUNDED) & ~np.isnan(found.value)
        return np.where(is_usable, found.value - (powers - 1) * self._tilt, -math.inf)

    def at(self, powers: np.ndarray, wanted: np.ndarray, advance: Advance) -> Estimates:
        """Fit the series that are marked as `wanted`. The others get no estimates."""
        power = constant(powers.reshape((*self._shape_of_fits, 1, 1, 1)), self.y)
        is_wanted = constant(wanted.reshape((*self._shape_of_fits, 1, 1)).astype(float), self.y) > 0
        y = nan_where(~is_wanted, self.y)
        return self.under(BoxCox(power=power), y, lambda count, remark: advance(0, remark))


class _Climb:
    """Newton's method on the profile of each series. All arrays have a row for each."""

    def __init__(self, profile: _Profile, low: float, high: float, advance: Advance) -> None:
        self._profile = profile
        self._low = low
        self._high = high
        self._advance = advance
        self._step = _STEP_FACTOR * epsilon(profile.y) ** tolerances.POWER_STEP

    def _heights(self, powers: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, Estimates]:
        found = self._profile.at(powers, rows, self._advance)
        return self._profile.height(powers, found), found

    def begin(self, given: np.ndarray) -> None:
        """Set out from the `given` powers. Where those are NaN, take the best of a grid."""
        count = self._profile.count
        is_open = np.isnan(given)
        self.power = given.copy()
        if is_open.any():
            grid = np.linspace(self._low, self._high, _GRID_POINTS)
            heights = [self._heights(np.full(count, x), is_open)[0] for x in grid]
            self.power[is_open] = grid[np.argmax(heights, axis=0)][is_open]

        self.height, self.found = self._heights(self.power, np.ones(count, bool))
        self.radius = np.full(count, _FIRST_RADIUS)
        self.slope = np.zeros(count)
        self.curvature = np.zeros(count)
        """−ℓ″."""
        self.drift = np.zeros_like(self.found.params)
        """(series, p). θ′."""
        self._differentiate(np.isfinite(self.height))

    def _differentiate(self, rows: np.ndarray) -> None:
        """Take central differences for the series that are marked in `rows`."""
        if not rows.any():
            return
        h = self._step
        below, found_below = self._heights(self.power - h, rows)
        above, found_above = self._heights(self.power + h, rows)
        self.slope[rows] = ((above - below) / (2 * h))[rows]
        self.curvature[rows] = ((2 * self.height - above - below) / h**2)[rows]
        self.drift[rows] = ((found_above.params - found_below.params) / (2 * h))[rows]

    def _newton_step(self) -> np.ndarray:
        """Return the step to the top within the bounds. Without a top it is 1 uphill."""
        step = np.where(self.curvature > 0, self.slope / self.curvature, np.sign(self.slope))
        within_bounds: np.ndarray = np.clip(self.power + step, self._low, self._high) - self.power
        return within_bounds

    @property
    def gain(self) -> np.ndarray:
        """What that step would add to the profile."""
        step = self._newton_step()
        gain: np.ndarray = step * (self.slope - np.maximum(self.curvature, 0) * step / 2)
        return gain

    @property
    def is_running(self) -> np.ndarray:
        running: np.ndarray = (self.gain > _TOLERANCE) & (self.radius >= self._step**2)
        return running

    def take_step(self) -> None:
        """Move the running series that gain by it, and shrink the radius of the others."""
        running = self.is_running
        step = np.where(running, np.clip(self._newton_step(), -self.radius, self.radius), 0)
        power = np.clip(self.power + step, self._low, self._high)
        height, found = self._heights(power, running)

        moved = running & (height > self.height)
        self.radius = np.where(running & ~moved, np.abs(step) / _SHRINKING, self.radius)
        self.power[moved] = power[moved]
        self.height[moved] = height[moved]
        for own_field, new_field in zip(self.found, found, strict=True):
            own_field[moved] = new_field[moved]
        self._differentiate(moved)

    def estimates(self) -> Estimates:
        """Append the power to the other estimates, with the covariances of the module's formula."""
        found = self.found
        is_unfinished = ~(self.gain <= _TOLERANCE_IF_STALLED)
        status = np.select(
            [self.is_running, is_unfinished], [Status.RUNNING, Status.STALLED], found.status
        )

        is_on_a_bound = (self.power <= self._low) | (self.power >= self._high)
        has_variance = (self.curvature > 0) & ~is_on_a_bound
        is_undetermined = ~has_variance & ~is_on_a_bound & ~np.isnan(found.value)
        error = np.where(has_variance, self.curvature, math.inf) ** -0.5

        # The covariance is that at the given power, plus the outer product of this vector.
        loading = np.column_stack([np.nan_to_num(self.drift) * error[:, None], error])
        loading[~has_variance, -1] = math.nan
        errors = np.hypot(np.pad(found.errors, ((0, 0), (0, 1))), loading)
        cov = (
            np.pad(found.cov, ((0, 0), (0, 1), (0, 1))) + loading[:, :, None] * loading[:, None, :]
        )
        cov[np.isnan(errors)[:, :, None] | np.isnan(errors)[:, None, :]] = math.nan
        return found._replace(
            params=np.column_stack([found.params, self.power]),
            cov=cov,
            errors=errors,
            undetermined=np.column_stack([found.undetermined, is_undetermined]),
            capped=np.pad(found.capped, ((0, 0), (0, 1))),
            status=status,
            gain=np.fmax(found.gain, self.gain),
        )


def _maximise_profile(
    profile: _Profile, slot: Slot, given: np.ndarray, limit: int, advance: Advance
) -> Estimates:
    """Find the power of the `slot`, from each series' `given` start, which is NaN for none."""
    (entry,) = slot.entries.values()
    region = slot.kind.region.each((), Limits(eps=epsilon(profile.y), steps=profile.y.shape[-2]))
    low = max(region.low, entry.low)
    high = min(region.high, entry.high)
    is_outside = (given < low) | (given > high)
    if is_outside.any():
        raise ValueError(
            f"start must have a power from {low:g} to {high:g}, but has {given[is_outside][0]:g}. "
            "Check that it is in the order of names."
        )

    climb = _Climb(profile, low, high, advance)
    climb.begin(given)
    for _ in range(limit):
        if not climb.is_running.any():
            break
        climb.take_step()
    advance(profile.count, "")
    return climb.estimates()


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

    # The transformation is the root of the tree, so its power is the last parameter.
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
