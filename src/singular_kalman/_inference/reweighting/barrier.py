"""The mode of a Gaussian model within bounds on its states, by a primal–dual interior point method.

Without bounds, the states have the mean x̂ and the spreads σ. Their *change* from x̂ has the
posterior of the same model with zeros for its means and its data, which no level can round. In
units of σ, let u be the change of a bounded state away from its bound, and b its *margin* at x̂.
The mode has a *slack* s and a *force* λ, the Lagrange multiplier, for each bound:

    s = b + u ≥ 0,        λ ≥ 0,        s λ = μ → 0,

and the forces balance the pull of the posterior. Newton's step on these equations is the smoothed
change, if each bound gets a stand-in that reads

    u = s − b + μ / λ,        with the weight λ / s.

A share of that step is taken which keeps s and λ positive. The first equation and the balance are
linear, so each step leaves 1 − share of their residuals. See Nocedal and Wright, *Numerical
Optimization* (2006), section 16.6. If no path keeps the bounds, the residuals cannot
vanish. Some slacks then close for good, and their forces grow without end.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backend import Array, Record, all_true, compiled, namespace
from ..._kalman.passes.solution import Solution
from ..._kalman.reduction.scales import find_scales
from ..._linalg import tolerances
from ..._linalg.matrices import (
    broadcast,
    clipped,
    constant,
    epsilon,
    eye,
    greatest,
    hstack,
    indicator,
    mm,
    nan_where,
    negligible,
    or_one,
    total,
    vstack,
    zero_for_nan,
)
from ..._model.gaussians.distributions import make_conditional
from ..._model.gaussians.noise import Noise, stacked
from ..._model.model import Model, make_model
from ..._model.series import kind_of_gaps
from ..._model.terms import terms
from .loop import Estimator, Problem, Search, reweight

# Unless a reason is given, the values are empirical.

MOST_PASSES = 200
"""About 20 are usual. A path that lies on a bound without being pressed there takes twice that."""

_TO_THE_BOUNDARY = 0.995
"""A step goes at most this share of the way to where a slack or a force would vanish."""

_LEAST_CENTRING = 0.01
_MOST_CENTRING = 0.3
"""μ is a share of the mean product s λ, within these limits. It is small after a long step."""

_LEAST_SLACK = 1 / 8
"""No slack is led below this share of the tolerance, where its steps would be rounding."""

_ROUNDINGS = 16
"""A state is taken to be off by so many roundings of its largest magnitude along the path."""


class Bounds(Record):
    """The inequalities `rows` x_t ≥ `least` at each step, for k bounds."""

    rows: Array
    """(k, n). A row has 1 for a state with a lower bound, or −1 for one with an upper bound."""
    least: Array
    """(..., T or 1, k). It is −∞ where a bound does not hold."""

    def margins(self, path: Array) -> Array:
        """Return by how much a path, (*batch, T, 1, n), keeps each bound, (*batch, T, k)."""
        return mm(path, self.rows.mT)[..., 0, :] - self.least

    def clipped(self, path: Array) -> Array:
        """Return the nearest path within the bounds."""
        xp = namespace(path)
        least = self.least[..., None]
        nothing = constant(-math.inf, path)
        lower = xp.max(xp.where(self.rows > 0, least, nothing), axis=-2, keepdims=True)
        upper = -xp.max(xp.where(self.rows < 0, least, nothing), axis=-2, keepdims=True)
        return clipped(path, lower, upper)

    def reflected(self, path: Array) -> Array:
        """Mirror what lies outside at its bound. If that passes the other bound, go half way."""
        nearest = self.clipped(path)
        image = 2 * nearest - path
        kept = self.clipped(image)
        return namespace(path).where(kept == image, image, (nearest + kept) / 2)

    def for_changes_of(self, path: Array) -> Bounds:
        return Bounds(rows=self.rows, least=-self.margins(path))


class BarrierSearch(Search):
    change: Array
    """(*batch, T, n)."""
    slack: Array
    force: Array
    """(*batch, T, k)."""
    target: Array
    """(*batch, T, k). The μ of the next step."""
    residual_share: Array
    """What is left of the linear equations' first residuals."""
    has_diverged: Array


class BarrierProblem(Problem):
    model: Model
    y: Array
    """The model and the data of the change."""
    rows: Array
    """(*batch, T, k, n). They read u."""
    margin: Array
    """(*batch, T, k). It is NaN where there is no bound to keep."""
    size: Array
    """The largest violation at x̂, and at least 1. Slacks and forces have this size at first."""

    def first_search(self) -> BarrierSearch:
        xp = namespace(self.margin)
        slack = xp.maximum(zero_for_nan(self.margin), self.size)
        product = self.size * self.size
        is_kept = ~xp.any(self.margin < 0, axis=(-2, -1), keepdims=True)
        return BarrierSearch(
            has_ended=is_kept,
            passes=0 * self.size,
            change=xp.zeros_like(self.rows[..., 0, :]),
            slack=slack,
            force=xp.where(is_kept, epsilon(slack) ** 2 / slack, product / slack),
            target=xp.where(is_kept, 0 * slack, _MOST_CENTRING * product),
            residual_share=xp.ones_like(self.size),
            has_diverged=self.size < 0,
        )

    def gaussian(self, search: BarrierSearch) -> tuple[Model, Array]:
        return _gaussian(self, search)

    def advanced(self, search: BarrierSearch, solution: Solution) -> BarrierSearch:
        return _advanced(self, search, solution.mean)


@compiled
def _gaussian(problem: BarrierProblem, search: BarrierSearch) -> tuple[Model, Array]:
    """Append the stand-ins to the sensors, each multiplied by the root of its weight."""
    model = problem.model
    scale = namespace(search.slack).sqrt(search.force / search.slack)
    value = search.slack - problem.margin + search.target / search.force
    matrix = vstack([model.observation.matrix, scale[..., None] * problem.rows])
    unit_noise = Noise(factor=eye(scale.shape[-1], scale), cov=None)
    observation = make_conditional(matrix, None, stacked(model.observation._noise, unit_noise))
    observation = observation._replace(_approximate=model.observation._approximate)
    with_stand_ins = make_model(model.initial, model.transition, observation, model.names)
    return with_stand_ins, hstack([problem.y, scale * value])


@compiled
def _advanced(problem: BarrierProblem, search: BarrierSearch, mean: Array) -> BarrierSearch:
    """Take a share of the step to the smoothed change, and set the next target."""
    xp = namespace(mean)
    slack = search.slack
    force = search.force
    slack_step = problem.margin + mm(problem.rows, mean.mT)[..., 0] - slack
    force_step = (search.target - force * slack_step) / slack - force
    slack_step = zero_for_nan(slack_step)
    force_step = zero_for_nan(force_step)

    fastest_fall = greatest(xp.maximum(-slack_step / slack, -force_step / force))
    share = _TO_THE_BOUNDARY / xp.maximum(fastest_fall, constant(_TO_THE_BOUNDARY, slack))
    slack = slack + share * slack_step
    force = force + share * force_step
    residual_share = (1 - share) * search.residual_share

    # A bound is undecided while neither its slack nor its force has vanished.
    tolerance = epsilon(slack) ** tolerances.BARRIER_CONVERGED
    least = tolerance * problem.size
    is_undecided = ~xp.isnan(problem.margin) & (slack > least) & (force > tolerance)
    undecided = indicator(is_undecided, slack)
    mean_product = total(undecided * slack * force) / or_one(total(undecided))
    centring = clipped(1 - share, constant(_LEAST_CENTRING, slack), constant(_MOST_CENTRING, slack))
    # A target μ leads to s = μ / λ or to λ = μ / s. Whichever of the two is vanishing, keep it at
    # an eighth of its tolerance or more.
    floor = _LEAST_SLACK * xp.where(
        slack / least < force / tolerance, least * force, tolerance * slack
    )

    has_converged = (total(undecided) == 0) & (residual_share <= tolerance)
    has_no_room = xp.any(slack < epsilon(slack) * least, axis=(-2, -1), keepdims=True)
    has_diverged = ~has_converged & (has_no_room | ~(greatest(force) * tolerance < problem.size))
    return BarrierSearch(
        has_ended=has_converged | has_diverged,
        passes=search.passes + 1,
        change=search.change + share * (mean[..., 0, :] - search.change),
        slack=slack,
        force=force,
        target=xp.maximum(centring * mean_product, floor),
        residual_share=residual_share,
        has_diverged=has_diverged,
    )


def _of_the_change(model: Model) -> Model:
    """Put zeros for the model's means and offsets."""
    observation = model.observation
    return make_model(
        model.initial._replace(_mean=0 * model.initial._mean),
        model.transition._replace(_offset=None),
        observation._replace(_matrix=zero_for_nan(observation.matrix), _offset=None),
        model.names,
    )


class BoundedPath(NamedTuple):
    """The mode within bounds."""

    path: Array
    """(*batch, T, 1, n)."""
    clipping: Array
    """How far each state was moved at the end, since the search lets the bounds give way."""
    blame: Array
    """(*batch, T, k). If no path keeps the bounds, this is largest at one that is at fault.

    Otherwise it is 0.
    """
    problem: BarrierProblem
    search: BarrierSearch


def within_bounds(
    model: Model, y: Array, mean: Array, std: Array, bounds: Bounds, limit: int = MOST_PASSES
) -> BoundedPath:
    """Find the mode, given the smoothed `mean` and `std` of y without bounds, (..., T, 1, n)."""
    xp = namespace(mean)
    selected = xp.abs(bounds.rows).mT
    margin = bounds.margins(mean)
    spread = broadcast(mm(std, selected)[..., 0, :], margin.shape, core=0)

    # The bounds give way by rounding, which leaves room between those that meet.
    scale = find_scales(terms(model)).state.mT
    peak = xp.max(xp.abs(mean), axis=-3, keepdims=True)
    least_spread = mm(negligible(mean) * scale, selected)[..., 0, :]
    rounding = least_spread + mm(_ROUNDINGS * epsilon(mean) * peak, selected)[..., 0, :]
    is_fixed = spread <= least_spread
    fixed_outside = xp.where(
        is_fixed & (margin < -rounding), -margin / rounding, xp.zeros_like(margin)
    )

    unit = xp.where(is_fixed, xp.ones_like(spread), spread)
    margin = nan_where(is_fixed | xp.isinf(margin), (margin + rounding) / unit)
    size = xp.maximum(greatest(-zero_for_nan(margin)), constant(1.0, margin))
    room = epsilon(mean) ** tolerances.BARRIER_CONVERGED * size
    problem = BarrierProblem(
        model=_of_the_change(model),
        y=broadcast(0 * y, margin.shape[:-2]),
        rows=bounds.rows / unit[..., None],
        margin=margin + room / 2,
        size=size,
    )
    gaps = kind_of_gaps(hstack([problem.y, margin]))
    estimator = Estimator(is_filter=False, method="auto", gaps=gaps)
    search = problem.first_search()
    if not all_true(search.has_ended):
        search = reweight(search, problem, estimator, limit)

    found = mean + search.change[..., None, :]
    path = bounds.clipped(found)
    forces = xp.where(search.has_diverged & ~xp.isnan(margin), search.force, xp.zeros_like(margin))
    blame = xp.where(greatest(fixed_outside) > 0, fixed_outside, zero_for_nan(forces))
    return BoundedPath(
        path=path, clipping=xp.abs(path - found), blame=blame, problem=problem, search=search
    )
