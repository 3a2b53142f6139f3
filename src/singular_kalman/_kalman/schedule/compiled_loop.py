"""Freezing factors in compiled code, which reads no values, and whose size must not grow with T."""

from __future__ import annotations

from typing import Any

from ..._backend import Array, backend, namespace, tree_map
from ..._linalg.timelines import expand, last, merge, split, window
from ..._model.series import Gaps
from ..passes.factor_pass import Factors
from ..passes.forward import State, Stretch, take_steps
from ..reduction.plans import Steps
from .steady_state import try_to_freeze
from .strategy import Strategy


def _flat(tree: Any) -> Any:
    """Lay each step's matrix out as a row, so that the loop sees a slab as one matrix."""
    return tree_map(
        lambda x: namespace(x).reshape(x, (*x.shape[:-2], x.shape[-2] * x.shape[-1])), tree
    )


def take_in_loop(state: State, steps: Steps, y: Array, strategy: Strategy) -> Stretch:
    """Loop over short slabs. A complete one keeps the factors before it, if those had settled."""
    ops, xp, T, strategy = backend(y), namespace(y), y.shape[-3], strategy.trying
    width = 2 ** min(9, max(5, T.bit_length() // 2))
    sample = take_steps(state, steps.during(0, 1), window(y, 0, 1), strategy)  # for its shapes

    def slab(carry: tuple[State, Factors, Array], *now: Array) -> tuple[Any, Any]:
        (state, frozen, settled), (y, b, d) = carry, tree_map(lambda x: x[..., None, :], now)
        here = steps._replace(b=b, d=d)

        def take(frozen: Factors | None) -> tuple[State, tuple[Any, ...]]:
            stretch = take_steps(state, here, y, strategy, frozen)
            found = (stretch.factors._replace(final=None), stretch.mean, stretch.white)
            return stretch.end, tree_map(lambda x: expand(x, width), found)

        def take_and_try() -> tuple[Any, ...]:
            end, found = take(None)
            candidate, still = try_to_freeze(steps, found[0]._replace(final=end.L))
            return end, found, candidate, still & complete

        complete = xp.asarray(strategy.gaps is Gaps.NONE) | ~xp.any(xp.isnan(y))
        end, found, *outcome = ops.shortcut(
            settled & complete, lambda: (*take(frozen), frozen, settled), take_and_try
        )
        return (end, *outcome), _flat(found)

    start = (state, tree_map(xp.zeros_like, sample.factors), xp.asarray(False))
    slabs = _flat(split((y, steps.b, steps.d), width))
    _, rows = ops.scan(slab, start, slabs, -(-T // width), False)
    shapes = (sample.factors, sample.mean, sample.white)
    f, mean, white = merge(
        tree_map(lambda x, like: xp.reshape(x, (*x.shape[:-1], *like.shape[-2:])), rows, shapes), T
    )
    f = f._replace(final=last(f.L))
    return Stretch(
        steps=steps,
        factors=f,
        mean=mean,
        white=white,
        conflict=None,
        end=State(mean=last(mean), L=f.final),
        length=T,
        horizon=T,
    )
