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
a sum over the rows of the mean; see `costate.py`.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Iterable

from ..._backend import Array, namespace, tree_map
from ..._linalg.chains.definition import Chains, LqChain, SolveChain
from ..._linalg.matrices import (
    diagonal,
    epsilon,
    eye,
    gram,
    in_sequence,
    largest,
    mm,
    nan_unless,
    total,
    zeros,
)
from ..._linalg.timelines import (
    each_step,
    last,
    time_into_columns,
    time_into_rows,
    time_sum,
    window,
)
from ..._model.terms import Terms
from ..likelihood import score
from ..passes.factor_pass import gains, in_user_coordinates
from ..passes.forward import Stretch
from ..passes.solution import Solution
from ..reduction.plans import Plan
from ..schedule.strategy import Needs
from ..tasks import Sizes, Task
from .costate import Costate, across

EVERYTHING = frozenset((*Terms._fields, "y"))
Component = dict[str, Array]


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


def _part(stretch: Stretch, start: int, stop: int) -> Stretch:
    if stop - start == stretch.length:
        return stretch
    f, mean, white = window((stretch.factors, stretch.mean, stretch.white), start, stop)
    steps, length = stretch.steps.during(start, stop), stop - start
    return Stretch(
        steps=steps,
        factors=f,
        mean=mean,
        white=white,
        conflict=None,
        end=stretch.end,
        length=length,
        horizon=min(stretch.horizon, length),
    )


@dataclasses.dataclass(frozen=True)
class Adjoint(Task):
    """The log-likelihood, with each series' gradient in the `wanted` fields of `Terms`, and y.

    The gradients are shaped in time like those fields, and the others are None.
    """

    # The order of a set differs between processes, and a `repr` goes into compiled programs.
    wanted: frozenset[str] = dataclasses.field(default=EVERYTHING, repr=False)
    with_entries = True
    may_pool = False

    @property
    def needs(self) -> Needs:
        return Needs(states=bool(self.wanted & {"A", "C"}), backward=True)

    def outputs(self, t: Terms, T: int) -> Sizes:
        m, n = t.C.shape[-2:]
        matrices = {"mean": (1, n), "start": (n, n), "A": (n, n), "b": (1, n), "process": (n, n)}
        matrices |= {"C": (m, n), "d": (1, m), "sensor": (m, m)}
        if t.diffuse is not None:
            matrices["diffuse"] = t.diffuse.shape[-2:]
        sizes = super().outputs(t, T)
        for name in sorted(self.wanted & matrices.keys()):
            like = getattr(t, name)
            sizes[f"gradient.{name}"] = (1 if like is None else like.shape[-3], *matrices[name])
        if "y" in self.wanted:
            sizes["y_gradient"] = (T, 1, m)
        return sizes

    def _moves(
        self, t: Terms, costate: Costate, later: Array, root: Array, A: Array, mean: Array, L: Array
    ) -> tuple[Component, Array, Array]:
        """Return the share of the transitions that leave these states, x̂, and rootᵀ A P."""
        share, wanted, weighted, smoothed, spread = (
            {},
            self.wanted,
            costate.weighted(later),
            None,
            None,
        )
        if "b" in wanted:
            share["b"] = _as_timed(later[..., -1:, :], t.b)
        if "process" in wanted:
            share["process"] = (_outer(weighted, later, t.process) - _gram(root, t.process)) / 2
        if self.needs.states:
            P, moved = gram(L), mm(root.mT, A)
            smoothed, spread = costate.mixed(mean) + mm(later, A, P), mm(moved, P)
            share["A"] = _outer(weighted, smoothed, t.A) - _outer(root.mT, spread, t.A)
            # Where this is large, H A P is a small difference of large terms.
            share["risk"] = total(moved * moved * diagonal(P).mT)
        return share, smoothed, spread

    def _pull_back(
        self, t: Terms, stretch: Stretch, following: Array | None, costate: Costate, chains: Chains
    ) -> tuple[Component, Costate]:
        """Go back through one stretch, and the transitions that follow its steps, if any."""
        f, C, length, wanted = stretch.factors, stretch.steps.C, stretch.length, self.wanted
        A = eye(C.shape[-1], C)[None, ...] if following is None else following
        whiten, gain = gains(stretch.steps, f)
        ahead = mm(A, gain).mT
        r = mm(costate.mixed(stretch.white), whiten)
        chain = SolveChain(
            start=costate.rho,
            A=A.mT,
            length=length,
            states="before",
            r=r,
            C=gain.mT,
            K=C.mT,
            reverse=True,
        )
        later, u, rho = chains.solve(chain)
        closed = mm(-ahead.mT, C)
        closed += A
        load = mm(whiten, C).mT
        found = chains.lq(
            LqChain(
                start=costate.Z,
                G=closed.mT,
                N=load,
                length=stretch.horizon,
                states="before",
                reverse=True,
            )
        )
        root = found.L  # H' = root rootᵀ
        if stretch.horizon < length:  # they are summed, and the first stands for all before it
            root = in_sequence([math.sqrt(length - stretch.horizon) * window(root, 0, 1), root])
        seen, count = mm(ahead, root).mT, length if f.S.shape[-3] == 1 else 1
        L = in_user_coordinates(stretch.steps, f.L) if self.needs.states else None
        share, smoothed, spread = self._moves(t, costate, later, root, A, stretch.mean, L)
        if following is None:
            share = {}
        elif self.needs.states:
            share["risk"] = largest(share["risk"][..., -stretch.horizon :, :, :])
        if "y" in wanted:
            share["y"] = -u[..., -1:, :]
        if "d" in wanted:
            share["d"] = _as_timed(u[..., -1:, :], t.d)
        if "sensor" in wanted:
            D = count * _outer(whiten, whiten, t.sensor) + _outer(seen, seen, t.sensor)
            share["sensor"] = (_outer(costate.weighted(u), u, t.sensor) - D) / 2
        if "C" in wanted:
            share["C"] = (
                _outer(costate.weighted(u), smoothed, t.C)
                + _outer(seen, spread, t.C)
                - count * _as_timed(gain.mT, t.C)
            )
        return share, costate._replace(rho=rho, Z=found.final)

    def _cross(self, t: Terms, stretch: Stretch, costate: Costate) -> tuple[Component, Costate]:
        """Go back through the transition into a linked step, and through its link."""
        link, A = stretch.link, stretch.steps.A
        assert link is not None
        share = self._moves(t, costate, costate.rho, costate.Z, A, link.mean, link.L)[0]
        return share, across(link, A, costate)

    def _link_by_link(
        self, t: Terms, stretch: Stretch, costate: Costate, chains: Chains
    ) -> tuple[Component, Costate]:
        """Go back through a stretch that has a link before each of its steps."""
        batch = stretch.white.shape[:-3]
        names: list[str] = []

        def step(costate: Costate, here: Stretch) -> tuple[Costate, tuple[Array, ...]]:
            share, costate = self._pull_back(t, here, None, costate, chains)
            moves, costate = self._cross(t, here, costate)
            names[:] = share | moves
            return costate.like_an_earlier_one(batch), tuple((share | moves).values())

        single = stretch._replace(end=None, unknowns=None, running=None, length=1, horizon=1)
        start = costate.like_an_earlier_one(batch)
        costate, values = each_step(step, start, single, stretch.length, reverse=True)
        return dict(zip(names, values, strict=True)), costate

    def _shares(
        self, t: Terms, stretches: list[Stretch], costate: Costate, chains: Chains
    ) -> tuple[list[Component], Costate]:
        """Return the shares of the gradient in the order of time, and the earliest costate."""
        following = t.A if t.A.shape[-3] == 1 else in_sequence([t.A, last(t.A)])
        stop, crossed = sum(stretch.length for stretch in stretches), False
        shares: list[Component] = []
        for stretch in reversed(stretches):
            start, end = stop - stretch.length, stretch.length - crossed
            if stretch.link is not None and stretch.length > 1:
                share, costate = self._link_by_link(t, stretch, costate, chains)
                shares, stop, crossed = [share, *shares], start, True
                continue
            if crossed:  # the transition after its last step has been dealt with
                share, costate = self._pull_back(
                    t, _part(stretch, end, end + 1), None, costate, chains
                )
                shares.insert(0, share)
            if end:
                A = window(following, start, start + end)
                share, costate = self._pull_back(t, _part(stretch, 0, end), A, costate, chains)
                shares.insert(0, share)
            if stretch.link is not None:
                share, costate = self._cross(t, stretch, costate)
                shares.insert(0, share if start else {})
            stop, crossed = start, stretch.link is not None
        return shares, costate

    def collect(
        self, t: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        stretches = list(stretches)
        solution, found, latest = score(plan, stretches, True)
        value, xp, n = solution.log_likelihood, namespace(t.A), t.A.shape[-1]
        rho, Z = zeros((1, latest.white.shape[-2], n), t.A), zeros((1, n, n), t.A)
        shares, end = self._shares(
            t, stretches, Costate(rho=rho, Z=Z, mixing=found and found.mixing, weights=None), chains
        )
        weighted = end.weighted(end.rho).mT
        whole = {"mean": end.rho[..., -1:, :], "start": (mm(weighted, end.rho) - gram(end.Z)) / 2}
        if end.mixing is not None and plan.scales is not None:
            whole["diffuse"] = mm(weighted, end.mixing[..., :-1]) * plan.scales.diffuse.mT
        for name in sorted(self.wanted - {"mean", "start", "diffuse"}):
            parts, like = [share[name] for share in shares if name in share], getattr(t, name, None)
            if name == "y":
                whole[name] = in_sequence(parts)
            elif like is None or like.shape[-3] == 1:
                whole[name] = functools.reduce(operator.add, (time_sum(x, 1) for x in parts))
            else:  # no transition follows the last step
                whole[name] = window(in_sequence(parts), 0, like.shape[-3])
            if name in ("A", "C"):
                risk = largest(in_sequence([share["risk"] for share in shares if "risk" in share]))
                whole[name] = nan_unless(risk < epsilon(t.A) ** -0.75, whole[name])
        unit = nan_unless(xp.isfinite(value), xp.ones_like(value))
        *fields, y = tree_map(
            lambda x: unit * x,
            tuple(
                whole.get(name) if name in self.wanted else None for name in (*Terms._fields, "y")
            ),
        )
        return solution._replace(gradient=Terms(*fields), y_gradient=y)
