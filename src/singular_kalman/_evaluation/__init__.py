"""How good is a model: beside others on the same data, and on data that it has not seen?

steps.py       each step's log-density and the steps that a diffuse start takes, on the host
compare.py     `compare`, which scores fits on the steps that none of them spends on its start
backtest.py    `backtest`, which forecasts from rolling origins
rolled.py      `Backtest`, its result, with the tables and the scores
"""
