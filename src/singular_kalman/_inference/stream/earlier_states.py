"""A stream's earlier states, for fixed-point and fixed-lag smoothing in constant memory.

The filter holds the latest state as x_t = a + δ M + z Lᵀ, with z standard normal given the data,
and δ the coefficients of a diffuse start. Call w_t = (z, δ) the *coordinates* of step t. Any
earlier state can be written in the same coordinates:

    x = mean + w_t readoutᵀ + η noiseᵀ,

with a standard normal η that is independent of w_t and of all later data. Each new step has a
backward transition, w_{t-1} = shift + w_t Jᵀ + η' Bᵀ, which is Proposition 1 of the paper. Putting
that in moves the description one step on:

    mean ← mean + shift readoutᵀ,    noise ← LQ [noise, readout B],    readout ← readout J.

The *width* of the coordinates is n + d when a description is made. Coefficients that collapse later
are replaced by zeros, so that shapes stay the same. Shapes below leave out (*batch, time).
"""

from __future__ import annotations

from ..._backend import Array, Record, namespace, tree_map
from ..._kalman.passes.backward import with_unknowns
from ..._kalman.passes.forward import State, Stretch
from ..._kalman.schedule.strategy import chains_for_short_stretch
from ..._linalg.chains.definition import SolveChain
from ..._linalg.matrices import broadcast, compress, eye, hstack, in_sequence, mm, move_axis, pad
from ..._linalg.timelines import expand, time_sum


class EarlierState(Record):
    """A state in the coordinates w of the latest step: x = mean + w readoutᵀ + η noiseᵀ."""

    mean: Array
    """(1, n)."""
    readout: Array
    """(n, width)."""
    noise: Array
    """(n, n), or without columns for the latest state itself."""


class RecentSteps(Record):
    """Consecutive steps along the time axis, the oldest first, each in its own coordinates.

    x_t = mean_t + w_t readout_tᵀ,        w_{t-1} = shift_t + w_t J_tᵀ + η B_tᵀ.
    """

    mean: Array
    """(1, n)."""
    readout: Array
    """(n, width)."""
    shift: Array
    """(1, width)."""
    J: Array
    """(width, width)."""
    B: Array
    """(width, width)."""


def width_of(state: State) -> int:
    """Return the number of a filter state's coordinates, n + d."""
    return int(state.L.shape[-1] + state.mean.shape[-2] - 1)


def _in_coordinates(augmented: Array, L: Array, width: int) -> tuple[Array, Array]:
    """Return the mean a and the readout [L, Mᵀ, 0] of states with the augmented mean [M; a]."""
    readout = hstack([L, augmented[..., :-1, :].mT])
    return augmented[..., -1:, :], pad(readout, right=width - readout.shape[-1])


def latest_state(state: State) -> EarlierState:
    """Describe the filter's own state, which has no noise beyond its coordinates."""
    mean, readout = _in_coordinates(state.mean, state.L, width_of(state))
    return EarlierState(mean=mean, readout=readout, noise=state.L[..., :0])


def pinned_at(state: State) -> EarlierState:
    """Describe the filter's own state in the shapes that it will keep as it is moved on."""
    mean, readout = _in_coordinates(state.mean, state.L, width_of(state))
    batch = mean.shape[:-2]
    return EarlierState(
        mean=mean, readout=broadcast(readout, batch), noise=broadcast(0 * state.L, batch)
    )


def first_window(state: State, lag: int) -> RecentSteps:
    """Fill a window of lag + 1 steps with the state x_0, joined by transitions that do nothing."""
    width = width_of(state)
    mean, readout = _in_coordinates(state.mean, state.L, width)
    identity = eye(width, readout)
    # The batch shapes are those of real steps, so that a compiled loop can carry the window.
    one_step = RecentSteps(
        mean=mean,
        readout=readout,
        shift=0 * mm(mean, readout),
        J=broadcast(identity, readout.shape[:-2]),
        B=0 * broadcast(identity, state.L.shape[:-2]),
    )
    return tree_map(lambda x: expand(x, lag + 1), one_step)


def _steps_of(stretch: Stretch, width: int, start: int = 0) -> RecentSteps:
    """Return the steps of a stretch from `start` on, with any reanchorings crossed."""
    crossing = None if stretch.reanchoring is None else stretch.reanchoring.backwards()
    augmented_shift, J_of_z, B = with_unknowns(stretch, crossing)
    # The first rows of the augmented shift multiply δ, and so are further columns of J.
    J = hstack([J_of_z, augmented_shift[..., :-1, :].mT])
    unused = width - J.shape[-2]
    mean, readout = _in_coordinates(stretch.mean, stretch.factors.L, width)

    def each(x: Array) -> Array:
        return expand(x, stretch.length)[..., start:, :, :]

    return RecentSteps(
        mean=each(mean),
        readout=each(readout),
        shift=each(pad(augmented_shift[..., -1:, :], right=unused)),
        J=each(pad(J, right=width - J.shape[-1], bottom=unused)),
        B=each(compress(pad(B, bottom=unused))),
    )


def _moved_on(earlier: EarlierState, shift: Array, J: Array, B: Array) -> EarlierState:
    """Put the backward transitions of several steps into a description, the oldest first.

    The readouts before each step are one chain, and all else is a sum over the steps.
    """
    length = J.shape[-3]
    chain = SolveChain(start=earlier.readout, A=J.mT, length=length, states="before")
    readouts, _, last_readout = chains_for_short_stretch(J).solve(chain)

    noises = move_axis(mm(readouts, B), -3, -2)  # (*batch, n, steps, width)
    side_by_side = namespace(B).reshape(noises, (*noises.shape[:-3], 1, noises.shape[-3], -1))
    return EarlierState(
        mean=earlier.mean + time_sum(mm(shift, readouts.mT), length),
        readout=last_readout,
        noise=compress(earlier.noise, side_by_side),
    )


def pinned_after(pinned: EarlierState, stretch: Stretch) -> EarlierState:
    """Describe the same state in the coordinates of the last step of a further stretch."""
    steps = _steps_of(stretch, pinned.readout.shape[-1])
    return _moved_on(pinned, steps.shift, steps.J, steps.B)


def window_after(recent: RecentSteps, stretch: Stretch) -> RecentSteps:
    """Append the steps of a further stretch to the window, and drop as many of the oldest."""
    size, _, width = recent.readout.shape[-3:]
    new = _steps_of(stretch, width, start=max(0, stretch.length - size))
    return tree_map(lambda old, new: in_sequence([old, new])[..., -size:, :, :], recent, new)


def oldest_state(recent: RecentSteps, state: State) -> EarlierState:
    """Describe the oldest step of the window in the coordinates of the latest, which is `state`."""
    oldest = EarlierState(
        mean=recent.mean[..., :1, :, :], readout=recent.readout[..., :1, :, :], noise=0 * state.L
    )
    shift = recent.shift[..., 1:, :, :]
    return _moved_on(oldest, shift, recent.J[..., 1:, :, :], recent.B[..., 1:, :, :])
