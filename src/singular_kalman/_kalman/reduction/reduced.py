"""`reduce`, and the plans that a model keeps."""

from __future__ import annotations

from ..._backend import (
    Array,
    Record,
    all_true,
    backend,
    builder,
    compiled,
    memoised,
    public_members,
    snapshot,
)
from ..._linalg.matrices import eye, mm, zeros
from ..._linalg.timelines import window
from ..._model.gaussians.checks import expect
from ..._model.gaussians.covariance_form import without_derivative
from ..._model.gaussians.distributions import describe
from ..._model.model import (
    Model,
    require_length,
    require_linear,
    sensor_count,
    sizes_of,
    state_count,
    time_length,
)
from ..._model.recipes import leaves_times_open
from ..._model.terms import Terms, terms
from .plans import Plan, Repeats, make_plan, with_repeats
from .pooling import Pool, find_pool
from .rotations import Frame, find_frame, joint_rows, noise_rank
from .scales import find_scales


@compiled
def _pins_state(t: Terms, *, exact: int) -> Array:
    return find_frame(t.C, t.sensor, find_scales(t), exact)[1]


def _reduction(t: Terms, prepare: bool = True) -> tuple[int, Plan | None]:
    """Find ℓ, from values where they can be read and from shapes elsewhere, and reduce by it."""
    (m, n), rank = t.C.shape[-2:], min(t.sensor.shape[-2:])
    if rank and backend(t.sensor).readable(t.sensor):
        found = noise_rank(t.sensor)
        rank = int(found) if backend(found).readable(found) else rank
    exact = m - rank if m - rank <= n else 0
    plan = with_repeats(t, make_plan(t, exact=exact)) if prepare else None
    doubtful = plan is None or plan.may_repeat
    if exact and doubtful and all_true(_pins_state(t, exact=exact)) is False:
        return 0, with_repeats(t, make_plan(t)) if prepare else None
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
    _pool: Pool | None
    _static = ("n_exact", "_pool")

    @property
    def n_states(self) -> int:
        """n, the size of the full state. The reduced state has n − ℓ entries."""
        return state_count(self.model)

    @property
    def n_noisy(self) -> int:
        """r = m − ℓ, the number of observations that the filter treats as noisy."""
        return sensor_count(self.model) - self.n_exact

    def _full_plan(self) -> Plan:
        return self._plan or make_plan(terms(self.model), exact=self.n_exact)

    def _frame(self) -> Frame:
        t, (n, m) = terms(self.model), sizes_of(self.model)
        if self.n_exact:
            return find_frame(t.C, t.sensor, find_scales(t), self.n_exact)[0]
        state = eye(n, t.C)[None, ...]
        return Frame(
            rotation=eye(m, t.C)[None, ...],
            projection=state,
            lift=state,
            log_jacobian=zeros((1, 1, 1), t.C),
        )

    def _shown(self, x: Array) -> Array:
        return without_derivative(x[0, ...] if x.shape[:-2] == (1,) else x, self.model)

    def _next_rows(self, x: Array) -> Array:
        frame = self._frame()
        H = mm(frame.rotation, terms(self.model).C)
        return joint_rows(window(frame, 1, H.shape[-3]), window(H, 1, H.shape[-3]), x)

    @property
    def rotation(self) -> Array:
        """(..., m, m). Its first ℓ rows span the observations that have no noise."""
        return self._shown(self._frame().rotation)

    @property
    def projection(self) -> Array:
        """(..., n − ℓ, n), from the full state to the reduced one."""
        return self._shown(self._frame().projection)

    @property
    def basis(self) -> Array:
        """(..., n, n − ℓ), from the reduced state back to the full one."""
        return self._shown(self._frame().basis)

    @property
    def pin(self) -> Array:
        """(..., n, ℓ), from the exact observations to the part of the state that they fix."""
        return self._shown(self._frame().pin)

    @property
    def matrix(self) -> Array:
        """(..., m + n − ℓ, n − ℓ), the effect of the previous reduced state."""
        return self._shown(self._full_plan().rest.G)

    @property
    def feedback(self) -> Array:
        """(..., m + n − ℓ, ℓ), the effect of the previous exact observations."""
        pin = self._frame().pin
        return self._shown(
            self._next_rows(mm(terms(self.model).A, window(pin, 0, pin.shape[-3] - 1)))
        )

    @property
    def offset(self) -> Array:
        """(..., m + n − ℓ), the effect of the transition's offset."""
        t = terms(self.model)
        return self._shown(self._next_rows(0 * t.A[..., :1] if t.b is None else t.b.mT))[..., 0]

    @property
    def factor(self) -> Array:
        """(..., m + n − ℓ, m + n − ℓ), the lower triangular factor of the noise."""
        return self._shown(self._full_plan().rest.N)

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
    require_linear(model, "reduce", "Its matrices depend on the data: pass it on as it is.")
    if (T := time_length(model.observation)) > 1 and not leaves_times_open(model):
        require_length(model, T, f"for an observation with {T}")
    model = snapshot(model)  # an optimiser's later steps must not reach one half only
    pool = find_pool(terms(model))
    exact, plan = _reduction(terms(model), prepare=pool is None)
    return Reduced(model=model, n_exact=exact, _plan=plan, _pool=pool)


def model_of(source: Model | Reduced) -> Model:
    return source.model if isinstance(source, Reduced) else source


class Reduction(Record):
    """What `reduce` has found, apart from its model."""

    n_exact: int
    plan: Plan | None
    pool: Pool | None
    _static = ("n_exact", "pool")

    def as_operand(self) -> Reduction:
        """Give all arrays a time axis. A plan of traced values is left to be made from values."""
        plan = self.plan
        if plan is None or plan.repeats is Repeats.UNKNOWN:
            return self._replace(plan=None)
        return self._replace(plan=plan._replace(regular=plan.regular[..., None, None, None]))

    def completed(self, t: Terms) -> Reduction:
        """Do the work that `as_operand` has left."""
        if self.plan is not None or self.pool is not None:
            return self
        if (pool := find_pool(t)) is not None:
            return self._replace(pool=pool)
        return self._replace(plan=with_repeats(t, make_plan(t, exact=self.n_exact)))


def reduction_of(source: Model | Reduced) -> Reduction | None:
    if not isinstance(source, Reduced):
        return None
    return Reduction(n_exact=source.n_exact, plan=source._plan, pool=source._pool)


@memoised
def full_plan(t: Terms) -> Plan:
    return with_repeats(t, make_plan(t))


@memoised
def reduced_plan(t: Terms) -> Plan:
    """Return the plan of `reduce`, which is the full one if there is nothing to remove."""
    plan = _reduction(t)[1]
    assert plan is not None
    return plan
