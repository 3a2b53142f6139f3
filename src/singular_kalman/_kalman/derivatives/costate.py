"""What the adjoint carries backwards, and how that crosses to an earlier anchor.

Under the last anchor, the rows of ρ are its mean and its spread over the unknowns' posterior.
Under an earlier one, all that follows is a quadratic function of the mean and of a tilt on the
unknowns. Its gradient is the last row. The others are responses to unit vectors, and its Hessian
weighs their products.
"""

from __future__ import annotations

from ..._backend import Array, Record, namespace
from ..._linalg.matrices import block_diagonal, broadcast, eye, gram, hstack, mm, pad, vstack, zeros
from ..diffuse.anchors import Link


class Costate(Record):
    rho: Array
    Z: Array
    """A factor of H."""
    mixing: Array | None
    """Takes the rows of a mean to those that belong to the rows of ρ."""
    weights: Array | None
    """None is the identity."""

    def weighted(self, rows: Array) -> Array:
        return rows if self.weights is None else mm(self.weights, rows)

    def mixed(self, rows: Array) -> Array:
        return rows if self.mixing is None or rows is None else mm(self.mixing, rows)

    def like_an_earlier_one(self, batch: tuple[int, ...]) -> Costate:
        """Return the same in the shapes that crossing a link gives, for a loop."""
        n, rows = self.Z.shape[-1], self.rho.shape[-2]
        top = n * (self.weights is None)
        weights = eye(n + rows, self.Z) if self.weights is None else self.weights
        rho, mixing, weights = (
            broadcast(x, (*batch, 1))
            for x in (pad(self.rho, top=top), pad(self.mixing, top=top), weights)
        )
        return Costate(rho=rho, Z=self.Z, mixing=mixing, weights=weights)


def across(link: Link, A: Array, later: Costate) -> Costate:
    """Go back through the transition A that follows a link, and then through the link."""
    xp, n = namespace(A), A.shape[-1]
    J, B, d = link.J[..., n:, :], link.B[..., n:, :], link.basis.shape[-1]

    def before(rho: Array) -> Array:
        rho = mm(rho, A)
        return hstack([rho - mm(rho, link.flat.mT, link.along), mm(rho, link.L, J[..., :n].mT)])

    rows = before(later.rho)
    if later.mixing is not None:
        rows = rows + pad(mm(later.mixing[..., :-1], J[..., n:].mT), left=n)
    absorbed = pad(link.along, top=n, right=d)
    hessian = mm(rows[..., :-1, :].mT, later.weighted(rows)[..., :-1, :])
    hessian = hessian - gram(before(later.Z.mT).mT) - absorbed - absorbed.mT
    hessian = hessian + gram(pad(hstack([J[..., :n], B]), top=n))
    rho, c = rows[..., -1:, :n], rows[..., -1:, n:] + link.shift[..., n:]
    mixing = [
        pad(link.basis, top=n, right=1),
        hstack([mm(c, link.basis), xp.ones_like(c[..., :1])]),
    ]
    weights = block_diagonal(hessian, eye(1, A))
    return Costate(
        rho=vstack([eye(n + d, A, n), rho]),
        Z=zeros((1, n, n), A),
        mixing=vstack(mixing),
        weights=weights,
    )
