"""The backward pass of the smoother, in whitened coordinates: Proposition 1.

z_{t-1} = E e_t + J z_t + B noise, where J is a block of an orthogonal matrix. So nothing is
inverted, errors cannot grow, and a singular predicted covariance needs no special case.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from .._backend import Array, backend
from .._linalg.matrices import epsilon, eye, mm, row_norms, zeros
from .._linalg.recurrences import affine, chunks_pay, quadratic, quadratic_until, respond
from .._linalg.timelines import backwards, window
from .forward import Run
from .settling import HORIZON
from .step import Factors


def _chunked(matrix: Array, load: Array, length: int, method: str) -> bool:
    return method == "parallel" or (method == "auto" and chunks_pay(matrix, load, length))


def rows_backwards(
    start: Array, matrix: Array, u: Array, into: Array, method: str, readout: Array | None = None
) -> tuple[Array, Array]:
    """Run x ← x matrixᵀ + u into from the last step to the first.

    Returns what enters each step, in the order of time and times `readout` if there is one,
    and what leaves the first.
    """
    if method != "sequential" and matrix.shape[-3] == 1:
        H = eye(matrix.shape[-1], u) if readout is None else readout
        if found := respond(start, matrix, into, u, [(H, None)], reverse=True):
            return found[0][0], found[1]
    load, length = mm(u, into), u.shape[-3]
    chunked = _chunked(matrix, load, length, method)
    states, final = affine(start, backwards(matrix), backwards(load), length, chunked)
    return backwards(states) if readout is None else mm(backwards(states), readout), final


def factors_backwards(
    start: Array,
    matrix: Array,
    load: Array,
    length: int,
    method: str,
    forgotten: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Do the same for a factor. If fewer steps come back, the first stands for all before it."""
    constant = length > 1 and matrix.shape[-3] == 1 == load.shape[-3]
    if constant and backend(load).compiles:  # it was frozen because it `forgets_soon`
        states, final = quadratic(start, matrix, load, min(length, HORIZON + 2), False)
    elif constant:
        states, final = quadratic_until(start, matrix, load, length, forgotten)
    else:
        few = (length >= 1024 and matrix.shape[-1] <= 8) or not backend(load).on_host(load)
        chunked = method == "parallel" or (few and _chunked(matrix, load, length, method))
        states, final = quadratic(start, backwards(matrix), backwards(load), length, chunked)
    return backwards(states), final


def in_user_coordinates(run: Run, x: Array) -> Array:
    """Take columns from the reduced state to the full one."""
    return x if run.steps.frame is None else mm(run.steps.frame.basis, x)


def smoothed_means(runs: Sequence[Run], method: str) -> list[Array]:
    """Return the rows of the smoothed mean for each run."""
    means, final = [], runs[-1]
    z = zeros((1, final.mean.shape[-2], final.factors.L.shape[-1]), final.mean)
    for run in reversed(runs):
        f, frame = run.factors, run.steps.frame
        if frame is None or f.L.shape[-3] == 1:
            readout = in_user_coordinates(run, f.L).mT
            change, z = rows_backwards(z, f.J, run.white, f.E.mT, method, readout)
        else:
            change, z = rows_backwards(z, f.J, run.white, f.E.mT, method, f.L.mT)
            change = mm(change, frame.basis.mT)
        change += run.mean
        means.append(change)
    return means[::-1]


def smoothed_spreads(runs: Sequence[Run], method: str) -> Iterator[tuple[Run, int, Array]]:
    """Yield, from the end, factors Z of Cov(z_t | all data), with the run and how many steps."""
    L = runs[-1].factors.L
    Z = eye(L.shape[-1], L)[None, ...]
    for run in reversed(runs):
        f = run.factors

        def forgotten(power: Array, f: Factors = f) -> Array:
            return row_norms(mm(f.L, power)) <= 64 * epsilon(power) * f.predicted_std()

        states, Z = factors_backwards(Z, f.J, f.B, run.length, method, forgotten)
        count = states.shape[-3]
        yield run, count, states
        if count < run.length:
            yield run, run.length - count, window(states, 0, 1)
