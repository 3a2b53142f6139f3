"""The two chains: their definitions against dense algebra, and their chunked forms likewise."""

import numpy as np
import pytest
from support.chains import gram, lq_defect, random_lq, random_solve, solve_densely

from singular_kalman._backend import caller, compiled, tree_map
from singular_kalman._linalg.chains import parallel
from singular_kalman._linalg.chains.definition import STEPWISE, SolveChain
from singular_kalman._linalg.timelines import backwards

WAYS = pytest.mark.parametrize(
    ("chains", "length"),
    [(STEPWISE, 7), (parallel.IN_CHUNKS, 71), (parallel.IN_NARROW_CHUNKS, 301)],
    ids=["stepwise", "in chunks", "in narrow chunks"],
)


@caller  # which keeps JAX's arrays in JAX
@compiled
def _apply(chain, *, way):
    return way(chain)


def run(be, way, chain):
    return tree_map(be.numpy, _apply(tree_map(be.array, chain), way=way))


@pytest.fixture
def longest_loop(be, monkeypatch, traced_anew):
    """Return a function that tells the most steps that the chunked forms have taken in a row."""
    lengths = [0]
    for name in ("lq", "solve"):
        real = getattr(parallel, name)
        monkeypatch.setattr(parallel, name, be.noting(lengths, lambda chain: chain.length, real))
    return lambda: max(lengths)


@WAYS
@pytest.mark.parametrize(
    "options",
    [{"rotations": True}, {"gaps": False, "varying": False}, {"m": 0, "reverse": True}],
    ids=["rotations", "constant", "backward"],
)
def test_each_step_of_the_lq_chain_rotates_its_rows(be, chains, length, options, longest_loop):
    chain = random_lq(length=length, states="before", **options)
    found = run(be, chains.lq, chain)
    assert lq_defect(chain, found) < 1e-12
    assert not np.triu(found.S, 1).any()
    assert not np.triu(found.final, 1).any()
    be.close(gram(found.L[:, -1 if chain.reverse else 0]), gram(chain.start[:, 0]))
    assert longest_loop() < 20


@WAYS
@pytest.mark.parametrize("reverse", [False, True])
def test_the_solve_chain_solves_the_banded_system(be, chains, length, reverse, longest_loop):
    chain = random_solve(length=length, states="after", varying=reverse, reverse=reverse)
    chain = chain._replace(lift=np.eye(3, k=1)[None]) if reverse else chain
    in_order = backwards if reverse else lambda x: x
    x, e = solve_densely(in_order(chain))
    found = run(be, chains.solve, chain)
    for actual, expected in zip(found, (*in_order((x, e)), x[:, -1:]), strict=True):
        be.close(actual, expected, 1e-12)
    assert longest_loop() < 20


@pytest.mark.parametrize("chains", [parallel.IN_CHUNKS, parallel.IN_NARROW_CHUNKS])
def test_chunks_that_do_not_meet_give_way_to_single_steps(be, chains, longest_loop):
    """A state that rests on an unstable fixed point stays there only in exact steps."""
    start, A = np.full((1, 1, 1), 0.25), np.full((1, 1, 1), 2.0**20)
    chain = SolveChain(start=start, A=A, length=100, states="after", b=start - A * start)
    be.close(run(be, chains.solve, chain)[0], np.full((100, 1, 1), 0.25), 0)
    assert longest_loop() == 100
