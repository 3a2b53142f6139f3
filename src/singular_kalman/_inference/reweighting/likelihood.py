"""From the likelihood of the stand-ins to that of the laws.

Once the stand-ins are at rest, each entry adds a *correction* that puts its law back:

    log p(y) ≈ log p(stand-ins) + Σ log (law / stand-in).

For counts that is Laplace's approximation, and for heavy tails that of expectation propagation.
"""

from __future__ import annotations

from ..._backend import Array, compiled, namespace
from ..._linalg.matrices import row_sums, zero_for_nan
from ..._model.laws.law import Law, Moments, StandIn
from .stand_ins import StandIns


@compiled
def corrections(stand_ins: StandIns, signal: Moments) -> tuple[Array, Array]:
    """Return each step's correction of the log-likelihood, and that of its squared distance."""
    xp = namespace(stand_ins.y)
    y = zero_for_nan(stand_ins.y)
    zero = xp.zeros_like(y)

    def of_law(law: Law, y: Array, stand_in: StandIn, signal: Moments) -> tuple[Array, Array]:
        excess = law.deviance(y, stand_in.point) - stand_in.slope**2 / stand_in.weight
        return law.log_ratio(y, stand_in, signal), excess

    laws = stand_ins.laws.filled()
    log_ratio, excess = laws.each(of_law, y, stand_ins.entries, signal, gaussian=(zero, zero))
    correction = log_ratio + stand_ins.log_normaliser()
    is_replaced = stand_ins.is_replaced
    return row_sums(xp.where(is_replaced, correction, zero)), row_sums(
        xp.where(is_replaced, excess, zero)
    )


def moved_to(mode: StandIn, stand_ins: StandIns) -> tuple[StandIn, Array]:
    """Give stand-ins the mode's points and slopes, with which the smoother finds that mode.

    Also return by how much each step's correction must grow, for the likelihood to stay. With the
    weights fixed, the Gaussian log-likelihood is quadratic in the peaks z. Its gradient is minus
    the slopes, which are g₀ before and g₁ after. So it changes by

        −Σ Δz (g₀ + g₁) / 2.
    """
    xp = namespace(stand_ins.y)
    before = stand_ins.entries
    change = mode.point - before.point + (mode.slope - before.slope) / before.weight
    growth = xp.where(
        stand_ins.is_replaced, change * (mode.slope + before.slope) / 2, xp.zeros_like(change)
    )
    return mode._replace(weight=before.weight), row_sums(growth)
