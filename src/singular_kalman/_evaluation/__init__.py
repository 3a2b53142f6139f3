"""How good is a model: beside others on the same data, and on data that it has not seen?

    blocks.py            filtering a large batch in blocks of series
    steps.py             each step's log-density, and the steps that a diffuse start takes
    compare.py           `compare`, which scores fits on the steps that none spends on its start
    backtest.py          `backtest`, which forecasts from rolling origins
    backtest_result.py   `Backtest`, with its tables and scores

Both public functions need values, and so refuse traced arrays.
"""
