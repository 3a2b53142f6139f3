"""The public `reduce` and its result, and the plans that a model keeps.

Reducing removes the ℓ directions of the state that exact observations fix (`rotations.py`). A
`Reduced` keeps the outcome for any number of series. For a plain `Model`, the estimators ask for
`full_plan` or `reduced_plan`, which are kept with the model's terms.

Reducing is optional. The filter never inverts the sensor noise, so a plan that removes fewer
directions, or none, gives the same answers.
"""

from __future__ import annotations

from ..._backend import (
    Array,
    Record,
    all_true,
    backend,
    builder,
    compiled,
    is_memoised,
    memoised,
    public_members,
)
from ..._linalg.matrices import eye, mm, zeros
from ..._linalg.timelines import window
from ..._model.description import facts_of
from ..._model.gaussians.checks import expect
from ..._model.gaussians.covariance_form import nan_warning, without_derivative
from ..._model.gaussians.distributions import describe
from ..._model.lengths import require_length
from ..._model.model import (
    Model,
    require_gaussian,
    require_linear,
    sensor_count,
    sizes_of,
    snapshot_of,
    state_count,
)
from ..._model.terms import Terms, terms
from ..._model.time_axis import time_length
from .plans import Plan, Repeats, Steps, make_plan, with_repeats
from .pooling import Pool, find_pool
from .rotations import Frame, find_frame, joint_rows, noise_rank
from .scales import find_scales

_OF_THE_MATRICES = nan_warning(
    "a Reduced's matrices", "Differentiate the model's own, or an estimator's result."
)


def _count_exact(t: Terms) -> int:
    """Return ℓ, the number m of sensors less the rank of their noise, or 0 if that exceeds n.

    The rank comes from the values where they can be read, and else from the factor's shape.
    """
    m, n = t.C.shape[-2:]
    rank = min(t.sensor.shape[-2:])
    if rank > 0 and backend(t.sensor).readable(t.sensor):
        numerical_rank = noise_rank(t.sensor)
        # Under `jit`, even a result of readable arrays may be traced.
        if backend(numerical_rank).readable(numerical_rank):
            rank = int(numerical_rank)
    exact: int = m - rank
    if exact > n:  # More exact observations than states must be redundant.
        return 0
    return exact


@compiled
def _frame_is_usable(t: Terms, *, exact: int) -> Array:
    _, invertible = find_frame(t.C, t.sensor, find_scales(t), exact)
    return invertible


def _exact_rows_are_redundant(t: Terms, exact: int) -> bool:
    """Tell whether the ℓ = `exact` exact observations are seen to fix fewer than ℓ directions."""
    return exact > 0 and all_true(_frame_is_usable(t, exact=exact)) is False


def _reduce_terms(t: Terms) -> tuple[int, Plan]:
    """Return the number of directions that can be removed, and the plan without them."""
    exact = _count_exact(t)
    plan = with_repeats(t, make_plan(t, exact=exact))
    # A regular plan has a usable frame, so only the others need the test.
    if plan.may_repeat and _exact_rows_are_redundant(t, exact):
        return 0, with_repeats(t, make_plan(t))
    return exact, plan


@public_members
class Reduced(Record):
    """A model whose exactly known directions have been removed; see `reduce`.

    With (y^c, y^u) = `rotation @ (y − d)` and s = `projection @ x`, the model reads

        (y^c_t, y^u_t, s_t) = matrix @ s_{t-1} + feedback @ y^c_{t-1} + offset + factor @ ε_t
        x_t = basis @ s_t + pin @ y^c_t

    Matrices have the shape (*batch, time, rows, columns), or two axes alone if they are
    constant and not batched. Their derivatives are NaN; those of the estimators are not.

    Attributes
    ----------
    model : Model
        The original, which gaps and repeated observations fall back on.
    n_exact : int
        ℓ, the number of directions removed.
    """

    model: Model
    n_exact: int
    _plan: Plan | None
    """The reduced plan, or None if there is a pool, whose smaller model depends on y's gaps."""
    _pool: Pool | None
    """The sensors to summarise, or None if that would not pay."""
    _static = ("n_exact", "_pool")

    @property
    def n_states(self) -> int:
        """n, the size of the full state. The reduced state has n − ℓ entries."""
        return state_count(self.model)

    @property
    def n_noisy(self) -> int:
        """r = m − ℓ, the number of observations that the filter treats as noisy."""
        return sensor_count(self.model) - self.n_exact

    def _later_steps(self) -> Steps:
        """Return the reduced steps after the first, of all sensors even if some are pooled."""
        if self._plan is not None:
            return self._plan.rest
        return make_plan(terms(self.model), exact=self.n_exact).rest

    def _frame(self) -> Frame:
        """Return the frame at all steps. If nothing is removed, its matrices are identities."""
        t = terms(self.model)
        if self.n_exact:
            frame, _ = find_frame(t.C, t.sensor, find_scales(t), self.n_exact)
            return frame
        n, m = sizes_of(self.model)
        identity = eye(n, t.C)[None, ...]
        return Frame(
            rotation=eye(m, t.C)[None, ...],
            projection=identity,
            lift=identity,
            log_jacobian=zeros((1, 1, 1), t.C),
        )

    def _for_user(self, x: Array) -> Array:
        """Drop the time axis of a constant that has no batch axes, and make derivatives NaN."""
        if x.shape[:-2] == (1,):
            x = x[0, ...]
        return without_derivative(x, self.model, _OF_THE_MATRICES)

    def _effect_on_later_steps(self, columns: Array) -> Array:
        """Return the effect on (y^c_t, y^u_t, s_t) of columns that are added to x_t, for t ≥ 1."""
        frame = self._frame()
        H = mm(frame.rotation, terms(self.model).C)
        T = H.shape[-3]
        return joint_rows(window(frame, 1, T), window(H, 1, T), columns)

    @property
    def rotation(self) -> Array:
        """(..., m, m). Its first ℓ rows span the observations that have no noise."""
        return self._for_user(self._frame().rotation)

    @property
    def projection(self) -> Array:
        """(..., n − ℓ, n), from the full state to the reduced one."""
        return self._for_user(self._frame().projection)

    @property
    def basis(self) -> Array:
        """(..., n, n − ℓ), from the reduced state back to the full one."""
        return self._for_user(self._frame().basis)

    @property
    def pin(self) -> Array:
        """(..., n, ℓ), from the exact observations to the part of the state that they fix."""
        return self._for_user(self._frame().pin)

    @property
    def matrix(self) -> Array:
        """(..., m + n − ℓ, n − ℓ), the effect of the previous reduced state."""
        return self._for_user(self._later_steps().G)

    @property
    def feedback(self) -> Array:
        """(..., m + n − ℓ, ℓ), the effect of the previous exact observations."""
        pin = self._frame().pin
        previous_pin = window(pin, 0, pin.shape[-3] - 1)
        effect_on_state = mm(terms(self.model).A, previous_pin)
        return self._for_user(self._effect_on_later_steps(effect_on_state))

    @property
    def offset(self) -> Array:
        """(..., m + n − ℓ), the effect of the transition's offset."""
        t = terms(self.model)
        column = 0 * t.A[..., :1] if t.b is None else t.b.mT
        return self._for_user(self._effect_on_later_steps(column))[..., 0]

    @property
    def factor(self) -> Array:
        """(..., m + n − ℓ, m + n − ℓ), the lower triangular factor of the noise."""
        return self._for_user(self._later_steps().N)

    def __repr__(self) -> str:
        sizes = f"n_states={self.n_states}, n_exact={self.n_exact}, n_noisy={self.n_noisy}"
        return f"Reduced({sizes}, {describe(self.model.initial._mean)})"


@builder
def reduce(model: Model | Reduced) -> Reduced:
    """Do the work that needs no data: remove the ℓ directions that are observed exactly.

    The result is accepted wherever a model is, gives the same answers, and serves any number
    of series. ℓ is m less the rank of the sensor noise. Where values are traced, the shape of
    its factor decides; where the exact rows repeat each other, nothing is removed.
    """
    if isinstance(model, Reduced):
        return model
    expect("model", model, Model, "Build one: Model(initial, transition, observation).")
    remedy = "Its matrices depend on the data: pass it on as it is."
    require_linear(model, "reduce", remedy)
    require_gaussian(model, "reduce", remedy)
    T = time_length(model.observation)
    if T > 1 and not facts_of(model).has_open_times:
        require_length(model, T, f"for an observation with {T}")

    # An optimiser may later change the model's arrays in place. The plan would not follow.
    model = snapshot_of(model)
    t = terms(model)
    pool = find_pool(t)
    if pool is None:
        exact, plan = _reduce_terms(t)
        return Reduced(model=model, n_exact=exact, _plan=plan, _pool=None)

    # The filter will run on the summaries, so a plan for all sensors would go unused.
    exact = _count_exact(t)
    if _exact_rows_are_redundant(t, exact):
        exact = 0
    return Reduced(model=model, n_exact=exact, _plan=None, _pool=pool)


def model_of(source: Model | Reduced) -> Model:
    """Return the model itself, whether or not it has been reduced."""
    if isinstance(source, Reduced):
        return source.model
    return source


class Reduction(Record):
    """What `reduce` has found, without the model. This is the part that the solver reads."""

    n_exact: int
    """ℓ, the number of directions removed."""
    plan: Plan | None
    """The reduced plan, or None if there is a pool or the plan is still to be made."""
    pool: Pool | None
    """The sensors to summarise, or None."""
    _static = ("n_exact", "pool")

    def as_operand(self) -> Reduction:
        """Prepare to be passed from a traced program to a solve that runs on the host.

        Each array of such a call must have the axes (time, rows, columns). A plan that was made
        from traced values is dropped, so that `completed` makes it where values can be read.
        """
        if self.plan is None or self.plan.repeats is Repeats.UNKNOWN:
            return self._replace(plan=None)
        regular = self.plan.regular[..., None, None, None]
        return self._replace(plan=self.plan._replace(regular=regular))

    def completed(self, t: Terms) -> Reduction:
        """Find a pool, or else make the plan, if `as_operand` has left neither."""
        if self.plan is not None or self.pool is not None:
            return self
        pool = find_pool(t)
        if pool is not None:
            return self._replace(pool=pool)
        return self._replace(plan=with_repeats(t, make_plan(t, exact=self.n_exact)))


def reduction_of(source: Model | Reduced) -> Reduction | None:
    """Return what `reduce` has found, or None for a model that has not been reduced."""
    if not isinstance(source, Reduced):
        return None
    return Reduction(n_exact=source.n_exact, plan=source._plan, pool=source._pool)


@memoised
def full_plan(t: Terms) -> Plan:
    """Return the plan that removes nothing from the state."""
    return with_repeats(t, make_plan(t))


def has_full_plan(t: Terms) -> bool:
    """Tell whether `full_plan` has been made for these terms already."""
    return is_memoised(t, full_plan)


@memoised
def reduced_plan(t: Terms) -> Plan:
    """Return the plan of `reduce`, which is the full one if there is nothing to remove."""
    _, plan = _reduce_terms(t)
    return plan
