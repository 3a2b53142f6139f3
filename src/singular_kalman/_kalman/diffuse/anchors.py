"""Describing the same distribution anew, so that flat directions cost no digits.

Left alone, the rows of M grow, decay or turn parallel until a sensor sees them, and the mean and
L grow along them. A new anchor, between two steps, deals with each direction c of δ:

- A flat one is brought to echelon form at the state's own scale. What lies along it is removed
  from the mean, from L and from the other directions, since its coefficient absorbs that.
- Those that have been seen *collapse* into L if that is of ordinary size in all of them.
  Otherwise they stay in the least-squares problem.
"""

from __future__ import annotations

from ..._backend import Array, Record, namespace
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
from .coefficients import Directions, solve_coefficients
from .unknowns import Unknowns, Watch


class Link(Record):
    """From one anchor to the next: (z, c) = shift + J (z', δ') + B noise, and δ = c @ basis."""

    mean: Array
    L: Array
    R: Array | None
    unknowns: Unknowns | None
    """These four are the new description. Without unknowns, the plain filter follows."""
    shift: Array
    J: Array
    B: Array
    basis: Array
    flat: Array
    """The flat directions of the state, as rows."""
    along: Array
    """x − x @ along.mT @ flat is what remains of x without them."""
    log_density: Array
    """What the log-likelihood keeps of the old unknowns."""

    def backwards(self) -> tuple[Array, Array, Array]:
        """Return the shift, J and B that give (z, δ)."""
        back = block_diagonal(eye(self.L.shape[-1], self.L), self.basis)
        return mm(self.shift, back), mm(back.mT, self.J), mm(back.mT, self.B)


def is_ordinary(spread: Array, scale: Array) -> Array:
    """Tell whether rows of spreads may join L. The adjoint loses the square of their size."""
    xp = namespace(spread)
    return xp.all(
        xp.abs(spread) <= epsilon(spread) ** (-1 / 6) * scale, axis=(-2, -1), keepdims=True
    )


def _rounding(R: Array, L: Array, flat: Array, along: Array, added: Array, gain: Array) -> Array:
    """Carry the checked step's factor of the rounding error across the link."""
    xp, size = namespace(L), row_norms(L)
    size = size + mm(xp.abs(flat.mT), mm(xp.abs(along), size)) + row_norms(added)
    return compress(gain * (R - mm(flat.mT, mm(along, R))), diagonal_matrix(size))


def _combined(weights: Array, basis: Array) -> Array:
    """Combine directions. Where huge entries cancel, their rounding must not remain."""
    xp, combined = namespace(basis), mm(weights, basis)
    size = mm(xp.abs(weights), xp.abs(basis))
    return combined * indicator(xp.abs(combined) > 8 * epsilon(basis) * size, basis)


def re_anchor(
    mean: Array, L: Array, R: Array | None, unknowns: Unknowns, found: Directions, scale: Array
) -> Link:
    """Move the anchor to here. `scale` is a row of powers of two, which suit the steps to come."""
    xp, (d, k), watch = namespace(L), (found.basis.shape[-1], L.shape[-1]), unknowns.watch
    rows, mean = mm(found.basis, shared(mean[..., :-1, :], L)), mean[..., -1:, :]
    seen = found.seen
    free, strength, pull = 1 - seen, or_one(seen * found.strength), found.pull * seen.mT
    basis, log_volume, flat, along = found.basis, found.log_volume, 0 * rows, 0 * rows
    if watch is not None:
        # The error that a flat direction has gathered must not grow each time it is rescaled.
        most = 1 + xp.sqrt(watch.age)
        size = mm(xp.abs(basis), watch.size) + xp.minimum(found.error, most) * watch.scale
        flat, turn, log_turn, along = echelon(free * rows, free * size, scale)
        basis, log_volume = _combined(turn, basis), log_volume + log_turn
        error = free * xp.minimum(mm(xp.abs(turn), found.error), most)
    drag = mm(seen * rows, along.mT)
    rows, basis = seen * rows - mm(drag, flat), _combined(eye(d, L) - drag, basis)
    collapses = is_ordinary(rows / strength, scale) & (total(seen - found.pinned) == 0)
    gone = seen * indicator(collapses, L)
    # Each c is shift + spread · noise + kept δ', less what it absorbs if it is flat.
    kept, spread, shift = 1 - gone, gone / strength + free, -pull * (gone / strength).mT
    effect = rows + flat
    added, moved = (spread * effect).mT, mm(along, L)
    joint = [
        hstack([L - mm(flat.mT, moved), added]),
        eye(k, L, k + d),
        hstack([-moved, diagonal_matrix(spread)]),
    ]
    lower = lq(vstack(joint))
    J = hstack([lower[..., k:, :k], pad(diagonal_matrix(kept), top=k)])
    level = mm(mean, along.mT)
    mean = vstack([kept * effect, mean - mm(level, flat) + mm(shift, effect)])
    if R is not None:
        # Those that collapsed at an earlier anchor have no effect, and must not count again.
        fresh = spread * gone * indicator(row_norms(effect) > 0, L)
        R = _rounding(R, L, flat, along, added, 1 + row_norms(mm(fresh.mT, xp.abs(basis))))
    after, log_density = None, solve_coefficients(unknowns, found).log_density
    if watch is not None:
        stays = seen - gone
        error = error + stays * found.error
        after = Unknowns(
            block=diagonal_matrix(stays * strength + gone),
            data=pad(pull * stays.mT, right=1),
            watch=Watch(
                error=error,
                size=xp.abs(kept * effect),
                doubtful=1 - found.pinned,
                age=watch.age,
                scale=scale,
                blur=watch.blur,
            ),
        )
        # The running likelihood does not jump here. What it then lacks is deferred.
        log_density = log_density + total(xp.log(or_one(stays * found.pinned * strength)))
        log_density = log_density + total((pull * (1 - found.pinned).mT) ** 2) / 2
        exact = log_volume - (found.misfit + total((found.pull - pull) ** 2)) / 2
        exact = plus(exact - total(xp.log(or_one(gone * strength))), unknowns.deferred)
        lacking = shared(exact - log_density, L) * indicator(total(1 - found.pinned) > 0, L)
        after = after._replace(deferred=lacking)
    shift = pad(shift - level, left=k)
    B = lower[..., k:, k:]  # where L' is singular, more than d columns may be in use
    link = Link(
        mean=mean,
        L=lower[..., :k, :k],
        R=R,
        unknowns=after,
        shift=shift,
        J=J,
        B=B,
        basis=basis,
        flat=flat,
        along=along,
        log_density=log_density,
    )
    return link if watch is not None else _with_unknowns(link, None)


def _with_unknowns(link: Link, pick: Array | None) -> Link:
    """Keep the new unknowns that the rows of `pick` select, or none."""
    k, unknowns = link.L.shape[-1], link.unknowns
    if pick is None or unknowns is None or unknowns.watch is None:
        return link._replace(mean=link.mean[..., -1:, :], J=link.J[..., :k], unknowns=None)
    watch, both = unknowns.watch, block_diagonal(pick, eye(1, pick))
    error, size, doubtful = (mm(pick, x) for x in (watch.error, watch.size, watch.doubtful))
    unknowns = unknowns._replace(
        block=mm(pick, unknowns.block, pick.mT),
        data=mm(unknowns.data, both.mT),
        watch=watch._replace(error=error, size=size, doubtful=doubtful),
    )
    J = hstack([link.J[..., :k], mm(link.J[..., k:], pick.mT)])
    return link._replace(mean=mm(both, link.mean), J=J, unknowns=unknowns)


def without_collapsed(link: Link) -> Link:
    """Drop the unknowns that have collapsed in every series. This reads values."""
    assert link.unknowns is not None
    assert link.unknowns.watch is not None
    xp, watch = namespace(link.L), link.unknowns.watch
    d = watch.error.shape[-2]
    stays = watch.error + watch.doubtful != 0  # as after an overflow, which is reported later
    (live,) = xp.nonzero(xp.any(xp.reshape(stays, (-1, d)), axis=0))
    if live.shape[0] == d:
        return link
    return _with_unknowns(link, xp.take(eye(d, link.L), live, axis=0) if live.shape[0] else None)
