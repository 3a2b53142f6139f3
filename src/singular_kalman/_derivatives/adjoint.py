"""The gradient of the log-likelihood, by the adjoint recursion.

Step t has the innovation v, its covariance Σ, the gain G, the filtering covariance P and the
smoothed mean x̂, and is followed by the transition A. With ρ' and H' from the next step, which
are zero after the last, go backwards:

    u = Σ⁻¹v − GᵀAᵀρ'      D = Σ⁻¹ + GᵀAᵀH' A G
    ρ = Aᵀρ' + Cᵀu         H = CᵀΣ⁻¹C + (I − G C)ᵀAᵀH' A (I − G C)
    ∂d = u                 ∂Cov(sensor) = (u uᵀ − D)/2        ∂C = u x̂ᵀ − Gᵀ(I − AᵀH' A P)
    ∂b = ρ'                ∂Cov(process) = (ρ'ρ'ᵀ − H')/2     ∂A = ρ' x̂ᵀ − H' A P

The start takes the place of b and of the process noise before step 0. ρ is the adapter's solve
chain and a factor of H its LQ chain, and only Σ is inverted. With flat directions, the gradient
is the mean of this one over their coefficients' posterior, which turns each outer product into
a sum over the rows of the mean.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Iterable

from .._backend import Array, Chains, LqChain, SolveChain, namespace, tree_map
from .._estimation.factors import gains, in_user_coordinates
from .._estimation.forward import Stretch
from .._estimation.likelihood import score
from .._estimation.solution import Solution
from .._estimation.strategy import Needs
from .._estimation.tasks import Task
from .._linalg.matrices import (
    diagonal,
    epsilon,
    gram,
    in_sequence,
    mm,
    nan_unless,
    total,
    zeros,
)
from .._linalg.timelines import last, time_into_columns, time_into_rows, time_sum, window
from .._model.terms import Terms
from .._reduction.plans import Plan

EVERYTHING = frozenset((*Terms._fields, "y"))


def _outer(a: Array, b: Array, like: Array) -> Array:
    """Return Σ aᵀb over the rows, and over time as well if `like` is constant."""
    if like.shape[-3] == 1:
        a, b = time_into_rows(a), time_into_rows(b)
    return mm(a.mT, b)


def _gram(Z: Array, like: Array) -> Array:
    """Return Z Zᵀ, summed over time if `like` is constant."""
    return gram(time_into_columns(Z) if like.shape[-3] == 1 else Z)


def _as_timed(x: Array, like: Array | None) -> Array:
    """Sum over time, unless `like` varies in time."""
    return time_sum(x, 1) if like is None or like.shape[-3] == 1 else x


@dataclasses.dataclass(frozen=True)
class Adjoint(Task):
    """The log-likelihood, with each series' gradient in the `wanted` fields of `Terms`, and y.

    The gradients are shaped in time like those fields, and the others are None.
    """

    wanted: frozenset[str] = EVERYTHING
    with_entries = True
    may_pool = False

    @property
    def needs(self) -> Needs:
        return Needs(states=bool(self.wanted & {"A", "C"}), backward=True)

    def _pull_back(
        self, t: Terms, stretch: Stretch, A: Array, rho: Array, Z: Array, chains: Chains
    ) -> tuple[dict[str, Array], Array, Array]:
        """Go back through one stretch. Returns its share of the gradient, ρ, and H's factor Z."""
        f, C, length, wanted = stretch.factors, stretch.steps.C, stretch.length, self.wanted
        whiten, gain = gains(stretch.steps, f)
        ahead = mm(A, gain).mT
        r = mm(stretch.white, whiten)
        chain = SolveChain(rho, A.mT, length, "before", r=r, C=gain.mT, K=C.mT, reverse=True)
        later, u, rho = chains.solve(chain)
        closed = mm(-ahead.mT, C)
        closed += A
        load = mm(whiten, C).mT
        found = chains.lq(LqChain(Z, closed.mT, load, stretch.horizon, "before", reverse=True))
        root = found.L  # H' = root rootᵀ
        if stretch.horizon < length:  # they are summed, and the first stands for all before it
            root = in_sequence([math.sqrt(length - stretch.horizon) * window(root, 0, 1), root])
        seen, count = mm(ahead, root).mT, length if f.S.shape[-3] == 1 else 1
        share = {"y": -u[..., -1:, :]} if "y" in wanted else {}
        if "b" in wanted:
            share["b"] = _as_timed(later[..., -1:, :], t.b)
        if "d" in wanted:
            share["d"] = _as_timed(u[..., -1:, :], t.d)
        if "process" in wanted:
            share["process"] = (_outer(later, later, t.process) - _gram(root, t.process)) / 2
        if "sensor" in wanted:
            D = count * _outer(whiten, whiten, t.sensor) + _outer(seen, seen, t.sensor)
            share["sensor"] = (_outer(u, u, t.sensor) - D) / 2
        if self.needs.states:
            P, moved = gram(in_user_coordinates(stretch.steps, f.L)), mm(root.mT, A)
            smoothed, spread = stretch.mean + mm(later, A, P), mm(moved, P)
            share["A"] = _outer(later, smoothed, t.A) - _outer(root.mT, spread, t.A)
            share["C"] = (
                _outer(u, smoothed, t.C)
                + _outer(seen, spread, t.C)
                - count * _as_timed(gain.mT, t.C)
            )
            # Where this is large, H A P is a small difference of large terms.
            risk = total(moved * moved * diagonal(P).mT)[..., -stretch.horizon :, :, :]
            share["risk"] = namespace(A).max(risk, axis=-3, keepdims=True)
        return share, rho, found.final

    def collect(
        self, t: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        stretches = list(stretches)
        solution, found, _ = score(plan, stretches, True)
        value, xp, n = solution.log_likelihood, namespace(t.A), t.A.shape[-1]
        rho, Z = zeros((1, plan.origin.shape[-2], n), t.A), zeros((1, n, n), t.A)
        following = t.A if t.A.shape[-3] == 1 else in_sequence([t.A, last(t.A)])
        stop = sum(stretch.length for stretch in stretches)
        shares: list[dict[str, Array]] = []
        for stretch in reversed(stretches):
            if found is not None:
                mixed = functools.partial(mm, found.mixing)
                mean = mixed(stretch.mean) if self.needs.states else None
                stretch = stretch._replace(mean=mean, white=mixed(stretch.white))
            A, stop = window(following, stop - stretch.length, stop), stop - stretch.length
            share, rho, Z = self._pull_back(t, stretch, A, rho, Z, chains)
            shares.insert(0, share)

        whole = {"mean": rho[..., -1:, :], "start": (gram(rho.mT) - gram(Z)) / 2}
        if found is not None and plan.scales is not None:
            whole["diffuse"] = mm(rho.mT, found.mixing[..., :-1]) * plan.scales.diffuse.mT
        for name in sorted(self.wanted & shares[0].keys()):
            parts, like = [share[name] for share in shares], getattr(t, name, None)
            if name == "y":
                whole[name] = in_sequence(parts)
            elif like is None or like.shape[-3] == 1:
                whole[name] = functools.reduce(operator.add, parts)
            else:  # no transition follows the last step
                whole[name] = window(in_sequence(parts), 0, like.shape[-3])
            if name in ("A", "C"):
                risk = functools.reduce(xp.maximum, (share["risk"] for share in shares))
                whole[name] = nan_unless(risk < epsilon(t.A) ** -0.75, whole[name])
        unit = nan_unless(xp.isfinite(value), xp.ones_like(value))
        *fields, y = tree_map(
            lambda x: unit * x,
            tuple(
                whole.get(name) if name in self.wanted else None for name in (*Terms._fields, "y")
            ),
        )
        return solution._replace(gradient=Terms(*fields), y_gradient=y)
