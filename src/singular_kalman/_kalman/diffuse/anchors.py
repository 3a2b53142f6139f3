"""Moving the anchor: describing the same distribution anew, so that it costs no digits.

The augmented filter holds the state as x = a + δ M + z Lᵀ. Left alone, the rows of M grow, decay or
turn parallel until a sensor sees them, and a and L grow along them. Between two steps, `re_anchor`
therefore changes variables, to x = a' + δ' M' + z' L'ᵀ.

Each direction of δ meets one of three fates:

- A *flat* one, which the data have not seen, is brought to echelon form at the state's own scale.
  Whatever lies along it is removed from a, from L and from the other directions, since a flat
  coefficient plus anything is still flat.
- The seen ones *collapse* if all of them are pinned down to an ordinary spread: their posterior
  goes into a' and L', as in the collapse of de Jong's filter.
- Otherwise the seen ones *stay* in the least-squares problem.

Fates are masks of zeros and ones, so shapes do not depend on values, and each series of a batch
has its own. The change of variables is affine. It is kept as a `Reanchoring`, which the smoother
and the adjoint run backwards. States here are never reduced, so L is n × n.
"""

from __future__ import annotations

from ..._backend import Array, Record, namespace
from ..._linalg import tolerances
from ..._linalg.echelon import echelon
from ..._linalg.matrices import (
    block_diagonal,
    compress,
    diagonal_matrix,
    epsilon,
    eye,
    hstack,
    indicator,
    lq,
    mm,
    or_one,
    pad,
    plus,
    row_norms,
    shared,
    total,
    vstack,
)
from .coefficients import solve_coefficients
from .directions import Directions
from .unknowns import RoundingEstimate, Unknowns

_CANCELLED_WITHIN = 8
"""An entry of a new basis within so many roundings of its terms is set to zero. It is empirical."""


class Reanchoring(Record):
    """The state under a new anchor, and the way back to the variables of the old one.

    The old coefficients are δ = c @ basis. With standard normal noise that is independent of all
    that follows,

        (z, c) = shift + (z', δ') Jᵀ + noise Bᵀ.

    There are d old coefficients, and d' ≤ d new ones. After `collapse`, there is no way back, and
    the fields from `shift` on are None.
    """

    mean: Array
    """(d' + 1, n): the new augmented mean [M'; a']."""
    L: Array
    """(n, n): the new factor L'."""
    R: Array | None
    """(n, n): the new factor of the rounding error, where the filter keeps one."""
    unknowns: Unknowns | None
    """The evidence about δ'. None means that d' = 0, so that the plain filter follows."""
    log_density: Array
    """(1, 1): what the log-likelihood keeps of the old unknowns."""
    misfit: Array
    """(1, 1): the sum of squared innovations that the old unknowns leave unexplained."""
    shift: Array = None
    """(1, n + d)."""
    J: Array = None
    """(n + d, n + d')."""
    B: Array = None
    """(n + d, n + d)."""
    basis: Array = None
    """(d, d)."""
    flat: Array = None
    """(d, n): the flat directions of the state as rows, and a zero row for each other direction."""
    dual: Array = None
    """(d, n): x @ dualᵀ are the coordinates of x along `flat`, read off the pivot columns."""

    def backwards(self) -> tuple[Array, Array, Array]:
        """Return the shift, J and B that give (z, δ) in the place of (z, c)."""
        to_old = block_diagonal(eye(self.L.shape[-1], self.L), self.basis)
        return mm(self.shift, to_old), mm(to_old.mT, self.J), mm(to_old.mT, self.B)


class _Separated(Record):
    """Coefficients c in which the flat directions stand apart: δ = c @ basis."""

    basis: Array
    """(d, d)."""
    log_volume: Array
    """(1, 1): log |det basis|."""
    seen_rows: Array
    """(d, n): the rows of basis @ M for the seen directions, and zeros for the flat ones."""
    flat: Array
    """(d, n): the rows of basis @ M for the flat directions, and zeros for the seen ones."""
    dual: Array
    """(d, n): as in `Reanchoring`."""
    flat_error: Array | None
    """(d, 1): the rounding error that the flat directions inherit, in units of ε."""


class _Fates(Record):
    """What becomes of each direction. All but `residual` are (d, 1), and masks hold 0 or 1."""

    flat: Array
    collapsing: Array
    staying: Array
    """Exactly one of these three masks is 1 for each direction."""
    pinned: Array
    """The mask of the directions that are pinned down. One that stays may be too weak for that."""
    strength: Array
    """As in `Directions`, but 1 for a flat direction."""
    residual: Array
    """(1, d): as in `Directions`, but 0 for a flat direction."""


def is_ordinary(spread: Array, scale: Array) -> Array:
    """Tell whether rows of spreads, (d, n), are small enough beside the `scale` to join L."""
    xp = namespace(spread)
    limit = epsilon(spread) ** tolerances.DIFFUSE_COLLAPSE_SPREAD * scale
    return xp.all(xp.abs(spread) <= limit, axis=(-2, -1), keepdims=True)


def collapse(augmented: Array, L: Array, unknowns: Unknowns, directions: Directions) -> Reanchoring:
    """Fold unknowns that are all pinned down into the state, for a pass that never looks back.

    This gives the state that `re_anchor` would, in a fraction of the time.
    """
    coefficients = solve_coefficients(unknowns, directions)
    spread = mm(directions.basis, shared(augmented[..., :-1, :], L))
    return Reanchoring(
        mean=mm(coefficients.mixing[..., -1:, :], augmented),
        L=lq(hstack([L, spread.mT])),
        R=None,
        unknowns=None,
        log_density=coefficients.log_density,
        misfit=directions.misfit,
    )


def re_anchor(
    augmented: Array,
    L: Array,
    R: Array | None,
    unknowns: Unknowns,
    directions: Directions,
    scale: Array,
) -> Reanchoring:
    """Move the anchor to the state that has the augmented mean [M; a] and the factor L.

    R is the state's factor of the rounding error, if it has one. `directions` is the diagonal form
    of `unknowns`, and `scale`, (1, n), holds powers of two that suit the steps to come. Unknowns
    without a rounding estimate must be fit to collapse, which the caller checks by `is_ordinary`.

    1. Choose coefficients c, with δ = c @ basis, that are independent given the data so far, and
       in which the flat directions are in echelon form. With effect = basis @ M,

           x = a + c @ effect + z Lᵀ.

    2. Give each c_j its fate, and write it in terms of a new coefficient δ'_j and a fresh standard
       normal η_j:

           collapsing:   c_j = (η_j − residual_j) / strength_j       its posterior
           staying:      c_j = δ'_j
           flat:         c_j = δ'_j + η_j − (a + z Lᵀ) @ dual_jᵀ

       Shifting a flat coefficient leaves it flat. Its last term cancels the part of a + z Lᵀ that
       lies along the direction, and η_j puts noise of the state's own scale in that part's place.
       For all three at once, with products entry by entry,

           c = centre + spread η + kept δ' − (a + z Lᵀ) @ dualᵀ.

    3. Put that into x. With the projection Π = I − dualᵀ flat, which removes the flat directions,

           x = (a Π + centre @ effect) + δ' (kept effect) + z Lᵀ Π + η (spread effect).

       The first bracket is a', and the second is M'.

    4. The last two terms must become z' L'ᵀ. One LQ decomposition finds L', and with it the
       distribution of (z, c) given z'. Its rows belong to x, z and c, and its columns to (z, η)
       on the left and to (z', noise) on the right:

           | Πᵀ L       (spread effect)ᵀ |   LQ    | L'    0 |
           | I          0                |  --->   | J_z   B |
           | −dual L    diag(spread)     |         |         |

       The reanchoring's J is J_z, with the columns diag(kept) for δ' beside it.

    5. Restart the evidence for δ', and settle the old unknowns' part of the log-likelihood.
    """
    n = L.shape[-1]
    d = directions.basis.shape[-1]
    mean = augmented[..., -1:, :]
    seen = directions.seen

    # Step 1.
    separated = _separate(shared(augmented[..., :-1, :], L), directions, seen, unknowns, scale)
    flat = separated.flat
    effect = separated.seen_rows + flat

    # Step 2.
    fates = _choose_fates(directions, seen, separated.seen_rows, scale)
    collapsing_std = fates.collapsing / fates.strength
    centre = -fates.residual * collapsing_std.mT
    spread = collapsing_std + fates.flat
    kept = 1 - fates.collapsing

    # Step 3.
    mean_along_flat = mm(mean, separated.dual.mT)
    new_mean = mean - mm(mean_along_flat, flat) + mm(centre, effect)
    new_M = kept * effect

    # Step 4. Where L' is singular, more than d columns of B may be in use, so all are kept.
    L_along_flat = mm(separated.dual, L)
    added_columns = (spread * effect).mT
    rows_of_x = hstack([L - mm(flat.mT, L_along_flat), added_columns])
    rows_of_z = eye(n, L, n + d)
    rows_of_c = hstack([-L_along_flat, diagonal_matrix(spread)])
    lower = lq(vstack([rows_of_x, rows_of_z, rows_of_c]))
    J = hstack([lower[..., n:, :n], pad(diagonal_matrix(kept), top=n)])

    new_R = None
    if R is not None:
        # A direction that collapsed at an earlier anchor has no effect, and must not count again.
        newly_collapsing_std = spread * fates.collapsing * indicator(row_norms(effect) > 0, L)
        new_R = _rounding_factor(R, L, separated, added_columns, newly_collapsing_std)

    # Step 5.
    log_density = solve_coefficients(unknowns, directions).log_density
    new_unknowns = None
    if unknowns.rounding is not None:
        log_density, deferred = _settle_likelihood(
            log_density, unknowns, directions, separated, fates, L
        )
        rounding = unknowns.rounding._replace(
            error=separated.flat_error + fates.staying * directions.error,
            term_sizes=namespace(L).abs(new_M),
            unpinned=1 - fates.pinned,
            scale=scale,
        )
        new_unknowns = _restarted_evidence(fates, rounding, deferred)

    reanchoring = Reanchoring(
        mean=vstack([new_M, new_mean]),
        L=lower[..., :n, :n],
        R=new_R,
        unknowns=new_unknowns,
        shift=pad(centre - mean_along_flat, left=n),
        J=J,
        B=lower[..., n:, n:],
        basis=separated.basis,
        flat=flat,
        dual=separated.dual,
        log_density=log_density,
        misfit=_misfit(directions, fates),
    )
    if new_unknowns is None:
        return _without_unknowns(reanchoring)
    return reanchoring


def _separate(
    M: Array, directions: Directions, seen: Array, unknowns: Unknowns, scale: Array
) -> _Separated:
    """Bring the flat directions to echelon form, and clear the seen ones of them.

    Neither change spoils the diagonal form of the evidence, which says nothing along flat
    directions: they may be combined with each other, and added to the seen ones, at will.
    """
    xp = namespace(M)
    rounding = unknowns.rounding
    basis = directions.basis
    log_volume = directions.log_volume
    rows = mm(basis, M)

    if rounding is None:  # No direction is flat.
        flat = 0 * rows
        dual = flat
        flat_error = None
    else:
        # The error that a flat direction has gathered must not grow each time it is rescaled.
        error_cap = 1 + xp.sqrt(rounding.age)
        gathered = xp.minimum(directions.error, error_cap) * rounding.scale
        term_sizes = mm(xp.abs(basis), rounding.term_sizes) + gathered
        unseen = 1 - seen
        flat, weights, log_det, dual = echelon(unseen * rows, unseen * term_sizes, scale)
        basis = _combined(weights, basis)
        log_volume = log_volume + log_det
        flat_error = unseen * xp.minimum(mm(xp.abs(weights), directions.error), error_cap)

    # Subtracting flat directions from seen ones is a shear, which keeps the volume.
    seen_rows = seen * rows
    overlap = mm(seen_rows, dual.mT)
    return _Separated(
        basis=_combined(eye(basis.shape[-1], M) - overlap, basis),
        log_volume=log_volume,
        seen_rows=seen_rows - mm(overlap, flat),
        flat=flat,
        dual=dual,
        flat_error=flat_error,
    )


def _combined(weights: Array, basis: Array) -> Array:
    """Return weights @ basis, with exact zeros where huge terms cancel to their rounding."""
    xp = namespace(basis)
    combined = mm(weights, basis)
    term_sizes = mm(xp.abs(weights), xp.abs(basis))
    significant = xp.abs(combined) > _CANCELLED_WITHIN * epsilon(basis) * term_sizes
    return combined * indicator(significant, basis)


def _choose_fates(directions: Directions, seen: Array, seen_rows: Array, scale: Array) -> _Fates:
    """Let a series' seen directions collapse, all or none: all must be pinned and ordinary."""
    pinned = directions.pinned
    strength = or_one(seen * directions.strength)
    all_seen_are_pinned = total(seen - pinned) == 0
    may_collapse = is_ordinary(seen_rows / strength, scale) & all_seen_are_pinned
    collapsing = seen * indicator(may_collapse, seen)
    return _Fates(
        flat=1 - seen,
        collapsing=collapsing,
        staying=seen - collapsing,
        pinned=pinned,
        strength=strength,
        residual=directions.residual * seen.mT,
    )


def _rounding_factor(
    R: Array, L: Array, separated: _Separated, added_columns: Array, collapsing_std: Array
) -> Array:
    """Carry the factor R of the rounding error, by which repeats are found, across a reanchoring.

    The old error is projected like L. It is also amplified, by 1 plus a bound on the spread that
    the collapsing directions give δ. The reanchoring's own sums then add a fresh error to each
    state, of the size of their terms.
    """
    xp = namespace(L)
    flat = separated.flat
    dual = separated.dual
    amplification = 1 + row_norms(mm(collapsing_std.mT, xp.abs(separated.basis)))
    carried = amplification * (R - mm(flat.mT, mm(dual, R)))

    std = row_norms(L)
    term_sizes = std + mm(xp.abs(flat.mT), mm(xp.abs(dual), std)) + row_norms(added_columns)
    return compress(carried, diagonal_matrix(term_sizes))


def _restarted_evidence(fates: _Fates, rounding: RoundingEstimate, deferred: Array) -> Unknowns:
    """Return the evidence about the new coefficients, which is diagonal.

    A direction that stays keeps its strength and its residual, and a flat one has neither. One
    that has collapsed keeps its place, as a standard normal coefficient without any effect.
    """
    return Unknowns(
        factor=diagonal_matrix(fates.staying * fates.strength + fates.collapsing),
        data=pad(fates.residual * fates.staying.mT, right=1),
        rounding=rounding,
        deferred=deferred,
    )


def _misfit(directions: Directions, fates: _Fates) -> Array:
    """Return the misfit, with the squared residuals of the flat directions, which explain none."""
    return directions.misfit + total((directions.residual - fates.residual) ** 2)


def _settle_likelihood(
    old_log_density: Array,
    unknowns: Unknowns,
    directions: Directions,
    separated: _Separated,
    fates: _Fates,
    L: Array,
) -> tuple[Array, Array]:
    """Return the reanchoring's log-density, and the constant that the new unknowns defer.

    Changing variables, and integrating the collapsing directions out, multiplies the likelihood
    by a constant, whose logarithm is

        exact = log |det basis| − Σ_collapsing log strength_j − (misfit + Σ_flat residual_j²) / 2.

    But while a direction is flat, the running log-likelihood depends on how that direction is
    scaled, and so adding `exact` would make it jump at each anchor. The reanchoring instead takes
    the value with which it does not jump: `old_log_density`, less what the new evidence starts
    with. The difference from `exact` is deferred until no direction is flat.
    """
    xp = namespace(L)
    unpinned = 1 - fates.pinned
    log_strengths = total(xp.log(or_one(fates.staying * fates.pinned * fates.strength)))
    unpinned_squares = total((fates.residual * unpinned.mT) ** 2)
    continuous = old_log_density + log_strengths + unpinned_squares / 2

    exact = (
        separated.log_volume
        - _misfit(directions, fates) / 2
        - total(xp.log(or_one(fates.collapsing * fates.strength)))
    )
    exact = plus(exact, unknowns.deferred)

    # The data cancel in the difference, so the series that share L share it too.
    deferred = shared(exact - continuous, L) * indicator(total(unpinned) > 0, L)
    return continuous, deferred


def _without_unknowns(reanchoring: Reanchoring) -> Reanchoring:
    """Drop all new coefficients, which must have collapsed."""
    n = reanchoring.L.shape[-1]
    return reanchoring._replace(
        mean=reanchoring.mean[..., -1:, :], J=reanchoring.J[..., :n], unknowns=None
    )


def without_collapsed(reanchoring: Reanchoring) -> Reanchoring:
    """Drop the new coefficients that have collapsed in every series. This reads values."""
    unknowns = reanchoring.unknowns
    assert unknowns is not None
    rounding = unknowns.rounding
    assert rounding is not None
    xp = namespace(reanchoring.L)
    n = reanchoring.L.shape[-1]
    d = rounding.error.shape[-2]

    # A collapsed coefficient is pinned down and has no error. NaN counts as in use, so that an
    # overflow is still there to be reported later.
    in_use = rounding.error + rounding.unpinned != 0
    (indices,) = xp.nonzero(xp.any(xp.reshape(in_use, (-1, d)), axis=0))
    if indices.shape[0] == d:
        return reanchoring
    if indices.shape[0] == 0:
        return _without_unknowns(reanchoring)

    select = xp.take(eye(d, reanchoring.L), indices, axis=0)
    select_augmented = block_diagonal(select, eye(1, select))
    fewer = unknowns._replace(
        factor=mm(select, unknowns.factor, select.mT),
        data=mm(unknowns.data, select_augmented.mT),
        rounding=rounding._replace(
            error=mm(select, rounding.error),
            term_sizes=mm(select, rounding.term_sizes),
            unpinned=mm(select, rounding.unpinned),
        ),
    )
    J = hstack([reanchoring.J[..., :n], mm(reanchoring.J[..., n:], select.mT)])
    return reanchoring._replace(mean=mm(select_augmented, reanchoring.mean), J=J, unknowns=fewer)
