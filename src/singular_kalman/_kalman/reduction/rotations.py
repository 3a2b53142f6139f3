"""The coordinates that part the exactly known from the uncertain.

Let y = C x + d + F w, with m sensors, n states, and a noise factor F of rank m − ℓ. Choose
orthogonal matrices V = [V_c V_u] and W = [W_c W_u], whose first blocks have ℓ columns, such that

    V_cᵀ F = 0,    V_cᵀ C = S_c W_cᵀ,    with S_c lower triangular.

Then y^c = V_cᵀ (y − d) has no noise, and fixes W_cᵀ x = S_c⁻¹ y^c. What stays uncertain is the
*reduced state* s = W_uᵀ x, which the other observations y^u = V_uᵀ (y − d) see with noise. This is
section II-A of Krämer and Tronarp, arXiv:2503.10279, where c and u stand for constrained and
unconstrained, and s is called x^u.

Unlike the paper, the code first divides states and sensors by their scales (`scales.py`). So the
matrices of a `Frame` are orthogonal only up to that scaling.
"""

from __future__ import annotations

from ..._backend import Array, Record, compiled, namespace
from ..._linalg.matrices import (
    decompose,
    epsilon,
    eye,
    hstack,
    invert_lower,
    mm,
    or_one,
    row_norms,
    total,
    vstack,
)
from ..._linalg.ranks import clearly_invertible
from .scales import Scales

_RANK_ROUNDINGS = 4
"""A singular value counts as zero within so many roundings for each row or column. Empirical."""


class Frame(Record):
    """The coordinates (y^c, y^u) = rotation (y − d) and s = projection x.

    The first ℓ rotated observations, y^c, have no noise, and x = pin y^c + basis s.
    """

    rotation: Array
    """(*batch, time, m, m), which is Vᵀ with the sensors' scaling."""
    projection: Array
    """(*batch, time, n − ℓ, n), which is W_uᵀ with the states' scaling."""
    lift: Array
    """(*batch, time, n, n), the matrix [pin basis], which takes (y^c, s) to x."""
    log_jacobian: Array
    """(*batch, 1, 1, 1), log |det rotation|, which turns a log-density of (y^c, y^u) into y's."""

    @property
    def exact(self) -> int:
        """ℓ, the number of observations without noise."""
        return int(self.projection.shape[-1] - self.projection.shape[-2])

    @property
    def pin(self) -> Array:
        """(*batch, time, n, ℓ), from y^c to the part of the state that it fixes."""
        return self.lift[..., : self.exact]

    @property
    def basis(self) -> Array:
        """(*batch, time, n, n − ℓ), from the reduced state to the rest of the state."""
        return self.lift[..., self.exact :]


@compiled
def noise_rank(F: Array) -> Array:
    """Return the largest rank that a noise factor has, at any time and in any series.

    Each row is scaled to length 1, so that a small noise is not mistaken for none.
    """
    xp = namespace(F)
    singular_values = decompose("svdvals", F / or_one(row_norms(F)))
    rounding = _RANK_ROUNDINGS * max(F.shape[-2:]) * epsilon(F)
    return xp.max(xp.count_nonzero(singular_values > rounding, axis=-1))


def _sensor_rotation(F: Array, sensor_scale: Array, exact: int) -> Array:
    """Return V for the scaled sensors. Its first `exact` columns are orthogonal to their noise."""
    xp = namespace(F)
    m = F.shape[-2]

    # The null space is found with rows of length 1, so that a small noise is not mistaken for none.
    std = row_norms(F)
    row_scale = xp.where(std > 0, std, sensor_scale)
    balanced = xp.where(xp.isfinite(row_scale), F / row_scale, xp.zeros_like(F))
    U, _, _ = decompose("svd", balanced)
    null_space = U[..., m - exact :]

    V, _ = decompose("qr", null_space * (sensor_scale / row_scale), mode="complete")
    return V


def find_frame(C: Array, F: Array, scales: Scales, exact: int) -> tuple[Frame, Array]:
    """Find the frame for y = C x + F w, in which the first ℓ = `exact` observations have no noise.

    Also tells whether S_c is clearly invertible, (*batch, time, 1, 1). If it is not, the exact
    observations are redundant, and the frame is of no use.
    """
    xp = namespace(C)
    m = C.shape[-2]
    V = _sensor_rotation(F, scales.sensor, exact) if exact < m else eye(m, C)
    rotation = V.mT / scales.sensor.mT

    # The QR decomposition of the transpose is the LQ decomposition V_cᵀ C = [S_c 0] Wᵀ.
    exact_rows = rotation[..., :exact, :]
    scaled_C = C * scales.state.mT
    W, upper = decompose("qr", mm(exact_rows, scaled_C).mT, mode="complete")
    S_c = upper[..., :exact, :].mT
    W_c = W[..., :exact]
    W_u = W[..., exact:]

    frame = Frame(
        rotation=rotation,
        projection=(W_u / scales.state).mT,
        lift=hstack([mm(W_c, invert_lower(S_c)), W_u]) * scales.state,
        log_jacobian=-total(xp.log(scales.sensor)),
    )
    term_sizes = mm(xp.abs(exact_rows), row_norms(scaled_C))
    return frame, clearly_invertible(S_c, term_sizes)


def joint_rows(frame: Frame | None, H: Array, x: Array) -> Array:
    """Return the effect of columns x in state space on (y^c, y^u, s), or without a frame on (y, x).

    H is the observation's matrix C, or `frame.rotation` times C if there is a frame.
    """
    observations = mm(H, x)
    if frame is None:
        return vstack([observations, x])
    return vstack([observations, mm(frame.projection, x)])
