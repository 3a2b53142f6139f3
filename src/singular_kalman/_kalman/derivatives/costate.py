"""What the adjoint carries backwards, and how that crosses to an earlier anchor.

The *costate* belongs to one state. It holds the gradient ρ and the negative Hessian H of the later
data's log-likelihood, in the mean of that state. Every derivative is linear in ρ, or in ρᵀρ − H, or
in a product of ρ with the smoothed mean; see `adjoint_recursion.py`.

With a diffuse start, ρ and the means are affine in the coefficients δ, and the gradient is the
expectation of the ordinary gradient over the posterior of δ. So ρ has several rows. The last is its
expectation, and the expectation of a product of two such quantities is a weighted sum over rows:

    E[aᵀ b] = (rows of a)ᵀ weights (rows of b).

- Under the last anchor, the other rows are a factor of ρ's covariance over δ, and the weights are
  the identity.
- Under an earlier anchor, all that follows the reanchoring is summed up in the quadratic function

      Φ(a, τ) = log ∫ exp(τ · c) p(all data | mean a before the reanchoring, c) dc,

  where c are the reanchoring's coefficients, δ = c @ basis. At τ = 0, the gradient of Φ is
  (E[ρ], E[c]), and its Hessian is the covariance of (ρ, c), less H in the block of ρ. The recursion
  is linear, so it goes on from one row for each unit vector of (ρ, c), and from the gradient as the
  last row. The Hessian is their weights. It includes H, whose own recursion therefore starts again
  from zero.

The words for diffuse starts are defined in the package `diffuse`. Shapes leave out (*batch, time).
"""

from __future__ import annotations

from ..._backend import Array, Record, namespace
from ..._linalg.matrices import block_diagonal, broadcast, eye, gram, hstack, mm, pad, vstack, zeros
from ..diffuse.anchors import Reanchoring


class Costate(Record):
    """The adjoint's state, with r rows: 1, or d + 1, or under an earlier anchor n + d + 1."""

    rho: Array
    """(r, n): the rows of ρ."""
    Z: Array
    """(n, n): a factor of H."""
    mixing: Array | None
    """(r, d + 1): the value of (δ, 1) that belongs to each row. None if there are no unknowns."""
    weights: Array | None
    """(r, r): the weights of products of rows. None is the identity."""

    def weighted(self, rows: Array) -> Array:
        """Return weights @ rows."""
        if self.weights is None:
            return rows
        return mm(self.weights, rows)

    def mixed(self, augmented: Array) -> Array:
        """Turn the d + 1 rows of an augmented mean or innovation into this costate's r rows."""
        if self.mixing is None:
            return augmented
        return mm(self.mixing, augmented)

    def in_loop_shapes(self, batch: tuple[int, ...]) -> Costate:
        """Return an equivalent costate in the shapes that crossing a reanchoring gives, for a loop.

        A costate of the last anchor gains n rows of zeros, and its weights are written out.
        """
        n = self.Z.shape[-1]
        rho = self.rho
        mixing = self.mixing
        weights = self.weights
        if weights is None:
            weights = eye(n + rho.shape[-2], self.Z)
            rho = pad(rho, top=n)
            mixing = pad(mixing, top=n)
        shape = (*batch, 1)
        return Costate(
            rho=broadcast(rho, shape),
            Z=self.Z,
            mixing=broadcast(mixing, shape),
            weights=broadcast(weights, shape),
        )


def back_across(reanchoring: Reanchoring, A: Array, later: Costate) -> Costate:
    """Go back through the transition A that follows a reanchoring, and then through the latter.

    The reanchoring says c = shift + z' J_zᵀ + δ' J_δᵀ + noise Bᵀ, with the blocks of its rows for
    c. To find Φ of the module's docstring, change the old mean by Δ, and tilt by exp(τ · c):

    - Δ moves the new mean by Δ (I − dualᵀ flat), and moves c by −Δ dualᵀ.
    - The tilt on the standard normal z' moves the new mean by τ J_z L'ᵀ. With the tilt on the noise
      it also adds (|τ J_z|² + |τ B|²) / 2.
    - The tilt on δ' is τ J_δ.

    So with Φ' for the same function after the reanchoring,

        Φ(a + Δ, τ) = Φ'(a' + Δ (I − dualᵀ flat) + τ J_z L'ᵀ, τ J_δ)
                      + τ · (shift − Δ dualᵀ) + (|τ J_z|² + |τ B|²) / 2 + constant,

    and the chain rule gives the gradient and the Hessian in (Δ, τ).
    """
    xp = namespace(A)
    n = A.shape[-1]
    d = reanchoring.basis.shape[-1]
    J_z = reanchoring.J[..., n:, :n]
    J_delta = reanchoring.J[..., n:, n:]
    B = reanchoring.B[..., n:, :]

    def through_the_mean(rows: Array) -> Array:
        """Turn gradients in the predicted mean after A into gradients in (Δ, τ)."""
        in_new_mean = mm(rows, A)
        in_old_mean = in_new_mean - mm(in_new_mean, reanchoring.flat.mT, reanchoring.dual)
        in_tilt = mm(in_new_mean, reanchoring.L, J_z.mT)
        return hstack([in_old_mean, in_tilt])

    rows = through_the_mean(later.rho)
    if later.mixing is not None:
        rows = rows + pad(mm(later.mixing[..., :-1], J_delta.mT), left=n)

    covariance = mm(rows[..., :-1, :].mT, later.weighted(rows)[..., :-1, :])
    H = gram(through_the_mean(later.Z.mT).mT)
    cross_term = pad(reanchoring.dual, top=n, right=d)
    tilt_term = gram(pad(hstack([J_z, B]), top=n))
    hessian = covariance - H - cross_term - cross_term.mT + tilt_term

    expected_rho = rows[..., -1:, :n]
    expected_c = rows[..., -1:, n:] + reanchoring.shift[..., n:]
    mixing_of_unit_rows = pad(reanchoring.basis, top=n, right=1)
    mixing_of_last_row = hstack(
        [mm(expected_c, reanchoring.basis), xp.ones_like(expected_c[..., :1])]
    )
    return Costate(
        rho=vstack([eye(n + d, A, n), expected_rho]),
        Z=zeros((1, n, n), A),
        mixing=vstack([mixing_of_unit_rows, mixing_of_last_row]),
        weights=block_diagonal(hessian, eye(1, A)),
    )
