"""The rotations that part the exactly known from the uncertain: the paper's section II."""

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


class Frame(Record):
    """Coordinates (y^c, y^u) = rotation (y − d) and s = projection x.

    The first ℓ rotated observations, y^c, have no noise, and x = basis s + pin y^c.
    """

    rotation: Array
    projection: Array
    lift: Array
    """[pin basis], which takes (y^c, s) to x."""
    log_jacobian: Array
    """log |det rotation|."""

    @property
    def exact(self) -> int:
        """ℓ."""
        return int(self.projection.shape[-1] - self.projection.shape[-2])

    @property
    def pin(self) -> Array:
        return self.lift[..., : self.exact]

    @property
    def basis(self) -> Array:
        return self.lift[..., self.exact :]


def _balanced(F: Array, unit: Array) -> tuple[Array, Array]:
    """Scale each sensor's noise to length 1, so that small is not mistaken for none."""
    xp = namespace(F)
    size = xp.where(row_norms(F) > 0, row_norms(F), unit)
    return xp.where(xp.isfinite(size), F / size, xp.zeros_like(F)), size


@compiled
def noise_rank(F: Array) -> Array:
    """Return the largest rank that a factor has at any time and in any series."""
    xp = namespace(F)
    values = decompose("svdvals", F / or_one(row_norms(F)))
    return xp.max(xp.count_nonzero(values > 4 * max(F.shape[-2:]) * epsilon(F), axis=-1))


def find_frame(C: Array, F: Array, scales: Scales, exact: int) -> tuple[Frame, Array]:
    """Factorise F for V, then V_cᵀ C = S_c W_cᵀ, both after balancing.

    Also tells whether S_c is invertible, without which the frame is of no use.
    """
    xp, m = namespace(C), C.shape[-2]
    V = eye(m, C)
    if exact < m:
        balanced, size = _balanced(F, scales.sensor)
        null = decompose("svd", balanced)[0][..., m - exact :]
        V = decompose("qr", null * (scales.sensor / size), mode="complete")[0]
    rotation = V.mT / scales.sensor.mT
    pinning, scaled = rotation[..., :exact, :], C * scales.state.mT
    W, upper = decompose("qr", mm(pinning, scaled).mT, mode="complete")
    S_c = upper[..., :exact, :].mT
    frame = Frame(
        rotation=rotation,
        projection=(W[..., exact:] / scales.state).mT,
        lift=hstack([mm(W[..., :exact], invert_lower(S_c)), W[..., exact:]]) * scales.state,
        log_jacobian=-total(xp.log(scales.sensor)),
    )
    return frame, clearly_invertible(S_c, mm(xp.abs(pinning), row_norms(scaled)))


def joint_rows(frame: Frame | None, H: Array, x: Array) -> Array:
    """Map columns in state space to (y^c, y^u, s), or without a frame to (y, x).

    H is the observation's matrix, times the frame's rotation if there is one.
    """
    return vstack([mm(H, x), x if frame is None else mm(frame.projection, x)])
