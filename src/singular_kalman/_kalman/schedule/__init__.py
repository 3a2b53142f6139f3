"""How a call runs. No choice in this package changes the answer beyond rounding.

stretch
    Consecutive steps that go through the passes together, in one call of `take_steps`. A series is
    cut into stretches to bound the memory, and so that values can be read between them.
chunk
    One of the parts of equal length into which a stretch is split. A chain may advance all its
    chunks side by side, and a compiled loop takes them one after another.
steady state
    The factors of a constant model converge while no entry is missing. Once only rounding is left
    to move, they are *steady*: later steps reuse them, and compute only their means.
set of factors
    Series that share their matrices and their gaps share one set. The cost of the factor pass
    grows with the number of sets, and not with that of series.

The first three files choose, and only they ask what a backend can do. The others carry it out.

    planning.py       whether to pool sensors and to reduce the model, and which cases to trace
    strategy.py       the `Strategy` that the passes are handed
    costs.py          the estimates of time and memory behind a strategy
    stretches.py      the schedule for a proper start
    steady_state.py   the tests for the steady state
    compiled_loop.py  the steady state in compiled code
    pooled.py         a series of many independent sensors, through their summaries
"""
